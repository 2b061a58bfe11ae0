"""Bistable regions, at so many random points that a search which skips roots is caught."""

import numpy as np
from numpy.testing import assert_allclose

import jaxepi as jx
from jaxepi.analyses import Equilibrium

POINTS, N = 10_000, 1e6


def swept(rates, points):
    model = jx.ODE(
        rates, state={"S": N - 1, "I": 1}, params=dict.fromkeys(points, 1.0), infected="I"
    )
    ds = jx.sweep(model, Equilibrium(), points=points, progress=False)
    assert not ds["status"].any()
    return ds["I_star"].values / N, ds["case"].values == 4


def drawn(**ranges):
    rng = np.random.default_rng(1)
    return {name: np.exp(rng.uniform(*np.log(ends), POINTS)) for name, ends in ranges.items()}


def test_treatment_that_saturates_in_a_closed_population():
    def rates(s, p, t):
        net = p.b * s.S * s.I / N - 0.1 * s.I - p.k * s.I / (p.h + s.I / N)
        return {"S": -net, "I": net}

    b, k, h = (points := drawn(b=(0.05, 3), k=(1e-3, 1), h=(1e-3, 0.5))).values()
    middle = (b - 0.1 - b * h) / (2 * b)
    square = middle**2 + ((b - 0.1) * h - k) / b
    highest = np.where(square > 0, middle + np.sqrt(abs(square)), 0).clip(0)
    level, bistable = swept(rates, points)
    assert_allclose(level, highest, atol=1e-10)
    assert np.array_equal(bistable, (highest > 0) & (b < 0.1 + k / h))


def test_transmission_that_jumps_with_prevalence_and_endemic_states_that_coexist():
    def force(y, b, k, h):
        return b * (1 + k * y**4 / (h**4 + y**4))

    def rates(s, p, t):
        net = force(s.I / N, p.b, p.k, p.h) * s.S * s.I / N - 0.1 * s.I
        return {"S": -net, "I": net}

    points = drawn(b=(0.06, 0.15), k=(0.3, 30), h=(0.03, 0.6))
    y = np.linspace(0, 1, 1001)[:, None]
    grows = force(y, **points) * (1 - y) > 0.1
    stable = grows[:-1] & ~grows[1:]
    level, bistable = swept(rates, points)
    assert_allclose(level, (stable * y[1:]).max(0), atol=1e-3)
    assert np.array_equal(bistable, stable.sum(0) + ~grows[0] > 1)


def test_an_upper_state_counts_only_where_it_has_not_begun_to_oscillate():
    def rates(s, p, t):
        new, treated = p.b * s.S * s.I / N, p.k * s.I / (p.h + s.I / N)
        return {"S": 0.05 * (N - s.S) - new, "I": new - 0.1 * s.I - treated}

    b, k, h = (points := drawn(b=(0.05, 3), k=(1e-3, 0.1), h=(1e-3, 0.5))).values()
    middle = (0.05 * b - 0.005 - b * (0.1 * h + k)) / (0.2 * b)
    square = middle**2 + 0.05 * (b * h - 0.1 * h - k) / (0.1 * b)
    y = np.where(square > 0, middle + np.sqrt(abs(square)), 0).clip(0)
    attracts = (y > 0) & (k * y / (h + y) ** 2 < 0.05 + b * y)
    level, bistable = swept(rates, points)
    assert_allclose(level[attracts], y[attracts], rtol=1e-9)
    assert np.array_equal(bistable, attracts & (b < 0.1 + k / h))


def test_a_latent_stage_does_not_hide_the_upper_state():
    def rates(s, p, t):
        new, cured = p.b * s.S * s.I / N, 0.1 * s.I + p.k * s.I / (p.h + s.I / N)
        return {"S": 0.05 * (N - s.S) - new, "E": new - 0.3 * s.E, "I": 0.3 * s.E - cured}

    b, k, h = (points := drawn(b=(0.3, 1), k=(0.005, 0.03), h=(3e-3, 0.06))).values()
    middle = (0.05 * b - 0.005 - b * (0.1 * h + k)) / (0.2 * b)
    square = middle**2 + 0.05 * (b * h - 0.1 * h - k) / (0.1 * b)
    y = np.where(square > 0, middle + np.sqrt(abs(square)), 0).clip(0)
    spread, curing, zero = b * 0.05 / (0.05 + b * y), 0.1 + k * h / (h + y) ** 2, 0 * y
    rows = [-0.05 - b * y, zero, -spread], [b * y, zero - 0.3, spread], [zero, zero + 0.3, -curing]
    attracts = (y > 0) & (np.linalg.eigvals(np.moveaxis(rows, 2, 0)).real.max(1) < 0)
    state = {"S": N - 1, "E": 0, "I": 1}
    model = jx.ODE(rates, state=state, params=dict.fromkeys(points, 1.0), infected=["E", "I"])
    ds = jx.sweep(model, Equilibrium(), points=points, progress=False)
    assert_allclose(ds["I_star"].values[attracts], N * y[attracts], rtol=1e-9)
    assert np.array_equal(ds["case"] == 4, attracts & (b < 0.1 + k / h))
