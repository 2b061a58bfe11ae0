"""Equilibria of the SIS maps against closed forms and mpmath."""

import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi as jx
from jaxepi.analyses import Equilibrium
from jaxepi.models import ContactSIS, DelaySIS, PairwiseSIS, VerticalSIS

R0 = np.array([1 + 1e-6, 1.001, 1.5, 4, 100, 1e4, 1e6])


def root(f, low=1e-30, high=1):
    """Bisection on a falling function, with 60 digits."""
    with mp.workdps(60):
        low, high = mp.mpf(low), mp.mpf(high)
        for _ in range(120):
            middle = mp.sqrt(low * high)
            low, high = (middle, high) if f(middle) > 0 else (low, middle)
        return low


GENERATING_FUNCTIONS = {
    "poisson": ({}, lambda z, m: mp.exp(m * (z - 1))),
    "geometric": ({}, lambda z, m: 1 / (1 + m * (1 - z))),
    "bernoulli": ({}, lambda z, m: 1 - m + m * z),
    "binomial": ({"trials": 3}, lambda z, m: (1 - m / 3 + m / 3 * z) ** 3),
    "negative_binomial": ({"k": 0.25}, lambda z, m: (1 + 4 * m * (1 - z)) ** -0.25),
    "fractional_linear": ({"c": 0.75}, lambda z, m: 1 - m * (1 - z) / (4 - 3 * z)),
}


@pytest.mark.parametrize("law", GENERATING_FUNCTIONS)
def test_levels_keep_their_digits_from_the_threshold_to_a_million(law):
    extra, generate = GENERATING_FUNCTIONS[law]
    m1 = 1.0 if law == "bernoulli" else 3.0
    ds = jx.sweep(
        ContactSIS(law),
        Equilibrium(),
        grid={"g": 0.25 * m1 / R0},
        params={"m1": m1, "phi": 0.25, **extra},
    )
    np.testing.assert_allclose(ds.r0, R0, rtol=1e-14)
    for g, level, slope in zip(ds.g.values, ds.y_star.values, ds.slope.values, strict=True):

        def f(y, g=g):
            return (1 - mp.mpf(g)) * y + (1 - y) * (1 - generate(1 - y / 4, mp.mpf(m1)))

        right = root(lambda y: f(y) - y, 1e-20)
        assert level == pytest.approx(float(right), rel=1e-8, abs=0)
        assert slope == pytest.approx(float(mp.diff(f, right)), abs=1e-10)


def test_geometric_contacts_match_their_closed_forms_everywhere():
    rng = np.random.default_rng(0)
    a, g = 10 ** rng.uniform(-2, 6, 4000), 10 ** rng.uniform(-4, 0, 4000)
    ds = jx.sweep(ContactSIS("geometric"), Equilibrium(derivatives=["g"]), points={"m1": a, "g": g})
    np.testing.assert_allclose(ds.y_star, np.maximum(a - g, 0) / (a * (1 + g)), rtol=1e-10)
    slope = np.where(a > g, -(1 + a) / (a * (1 + g) ** 2), 0)
    np.testing.assert_allclose(ds.d_y_star_d_g, slope, rtol=1e-9)
    with np.errstate(invalid="ignore"):
        alternates = (a >= 3) & (g > 2 / (a - 1 + np.sqrt((a - 1) ** 2 - 4)))
    assert np.array_equal(ds.case, np.where(a <= g, 1, np.where(alternates, 3, 2)))
    turning = (np.sqrt((1 + a) / g) - 1) / a
    np.testing.assert_allclose(ds.y_turning, np.where(turning <= 1, turning, np.nan), rtol=1e-9)
    assert np.array_equal(ds.case == 3, ds.y_turning < ds.y_star)


def test_exactly_at_the_threshold_is_case_one():
    g = np.linspace(0.001, 1, 1000)
    contact = jx.sweep(
        ContactSIS(), Equilibrium(), grid={"g": g}, derived={"m1": "g / phi"}, params={"phi": 0.3}
    )
    delay = jx.sweep(
        DelaySIS(), Equilibrium(), grid={"sigma": range(1, 1001)}, derived={"gamma": "1 / sigma"}
    )
    for ds in (contact, delay):
        assert np.all(ds.case == 1) and np.all(ds.y_star == 0) and not ds.status.any()


def test_delay_levels_invert_the_closed_form_for_every_sigma():
    sigma = np.arange(1, 1001)
    level = np.random.default_rng(1).uniform(1e-6, 1, 1000) * sigma / (sigma + 1)
    gamma = -np.log1p(-level / (sigma * (1 - level))) / level
    ds = jx.sweep(DelaySIS(), Equilibrium(), points={"sigma": sigma, "gamma": gamma})
    np.testing.assert_allclose(ds.y_star, level, rtol=1e-9)
    np.testing.assert_allclose(ds.r0, gamma * sigma, rtol=1e-14)
    # h′(y⁺) = 0
    np.testing.assert_allclose(
        gamma * (1 - ds.y_turning), np.expm1(gamma * ds.y_turning), rtol=1e-9
    )


def test_mass_action_passes_through_each_case():
    ds = jx.sweep(
        DelaySIS("mass_action"), Equilibrium(), grid={"gamma": [0.1, 0.3, 0.41, 1.399, 1.401]}
    )
    assert ds.case.values.tolist() == [1, 2, 3, 3, 5]
    np.testing.assert_allclose(ds.y_star, np.maximum(1 - 1 / (5 * ds.gamma), 0))


def test_logistic_incidence():
    ds = jx.sweep(DelaySIS("logistic"), Equilibrium(), grid={"gamma": [0.1, 0.5, 12]})
    rate = np.expm1(ds.gamma)
    np.testing.assert_allclose(ds.r0, 5 * rate)
    np.testing.assert_allclose(ds.y_star, np.maximum(5 * rate - 1, 0) / (6 * rate))


def test_pairwise_is_poisson_with_another_mean():
    ds = jx.sweep(PairwiseSIS(), Equilibrium(), params={"N": 50, "p": 0.03, "g": 0.4})
    assert ds.r0 == pytest.approx(-50 * np.log(0.97) / 0.4)
    assert ds.y_star == pytest.approx(
        float(root(lambda y: (1 - y) * (1 - mp.mpf(0.97) ** (50 * y)) - 0.4 * y))
    )


def test_vertical_figures_and_limits():
    points = {"a": [1, 0.01, 0.5, 1, 1], "b": [0.3, 0.01, 0.5, 1, 0.9], "q": [0.7, 0.01, 0, 0, 0.7],
              "p": [0.3, 0.99, 0, 0, 0.3]}  # fmt: skip
    ds = jx.sweep(VerticalSIS(), Equilibrium(), points=points, params={"y0": 0.4})
    np.testing.assert_allclose(ds.y_star, [0.206432, 0.657716, 1, 0.4, 0], atol=5e-7)
    assert ds.slope[1] == pytest.approx(-0.3699, abs=5e-5)
    np.testing.assert_allclose(ds.B, -np.log(ds.a * ds.b) - ds.p - ds.q, atol=1e-14)
    np.testing.assert_allclose(ds.r0, (1 - ds.q - np.log(ds.a * ds.b)) / (1 + ds.p))


def test_a_users_escape_function_gives_the_same_level():
    own = VerticalSIS(newborn_escape=lambda y, p: p.base**y, params={"base": 0.3})
    assert jx.sweep(own, Equilibrium(), params={"b": 0.9}).y_star == pytest.approx(
        0.206432, abs=5e-7
    )


def test_a_power_response_changes_the_threshold():
    ds = jx.sweep(
        ContactSIS("bernoulli", "power"),
        Equilibrium(),
        grid={"a": [0.5, 1, 2], "g": [0.1, 0.2499999, 0.3]},
        params={"m1": 1},
    )
    np.testing.assert_allclose(ds.r0.isel(g=0), [np.inf, 10, 0])
    assert ds.case.sel(a=2).values.tolist() == [4, 4, 1]
    g = ds.g.values
    np.testing.assert_allclose(ds.y_star.sel(a=2), [*(0.5 + np.sqrt(0.25 - g[:2])), 0], rtol=1e-11)
    np.testing.assert_allclose(ds.y_star.sel(a=1), 1 - g)
    np.testing.assert_allclose(ds.y_star.sel(a=0.5), ((np.sqrt(g**2 + 4) - g) / 2) ** 2)


def test_min_contacts_makes_the_level_bistable():
    ds = jx.sweep(
        ContactSIS(min_contacts=2), Equilibrium(), grid={"m1": [1, 6]}, params={"g": 0.25}
    )
    right = optimize.brentq(
        lambda y: (1 - y) * stats.poisson.sf(1, 6 * y) - 0.25 * y, 0.4, 1, xtol=1e-15
    )
    assert ds.case.values.tolist() == [1, 4]
    np.testing.assert_allclose(ds.y_star, [0, right], rtol=1e-12)


def test_a_large_optimised_grid_is_right_at_every_point():
    r0 = np.concatenate([1 + np.geomspace(1e-6, 1, 1024), np.geomspace(2.1, 1e6, 1024)])
    grid = {"g": np.linspace(0.001, 1, 64), "r": r0}
    ds = jx.sweep(ContactSIS(), Equilibrium(), grid=grid, derived={"m1": "r * g"})
    g, y, turn = grid["g"][:, None], ds.y_star.values.astype(np.longdouble), ds.y_turning.values
    m = g * r0
    for _ in range(3):
        risk = -np.expm1(-m * y)
        y -= ((1 - y) * risk - g * y) / ((1 - y) * m * (1 - risk) - risk - g)
    np.testing.assert_allclose(ds.y_star, y, rtol=2e-9)
    np.testing.assert_allclose(ds.y_star[:, 1024:], y[:, 1024:], rtol=1e-12)
    assert np.array_equal(np.isnan(turn), np.exp(-m) > g)
    assert np.nanmax(abs(np.exp(-m * turn) * (1 + m * (1 - turn)) / g - 1)) < 1e-9
