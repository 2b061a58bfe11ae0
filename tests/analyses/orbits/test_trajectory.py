"""Paths of differential equations and maps, against SciPy and closed forms."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxepi as jx
from jaxepi import Status
from jaxepi.analyses import Trajectory
from jaxepi.models import GeneralSIR, OpenSIRS

TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-30, "dense_output": True, "first_step": 1e-6}


def transmission(s, p, t):
    held = (t >= p.start) & (t < p.start + p.length)
    return 0.5 * jnp.where(held, 1 - p.cut, 1) * s.x * s.y / 1e6


SEIR = jx.JumpProcess(
    state={"x": 999_990, "e": 0, "y": 10, "z": 0},
    params={"start": 30, "length": 40, "cut": 0.5},
    infected=["e", "y"],
    breaks=["start + length", "start"],
    events=[
        jx.Event({"x": -1, "e": 1}, transmission),
        jx.Event({"e": -1, "y": 1}, lambda s, p, t: 0.25 * s.e),
        jx.Event({"y": -1, "z": 1}, lambda s, p, t: 0.2 * s.y),
    ],
)


def seir_by_scipy(start, length, cut, times):
    """The states at `times`, and the peak's height and time."""
    edges = np.clip([0, start, start + length, times[-1]], 0, times[-1])
    state, states, tops = [999_990, 0, 10, 0], {}, [(10, 0)]
    for (low, high), beta in zip(itertools.pairwise(edges), [0.5, 0.5 - cut / 2, 0.5], strict=True):

        def slope(t, s, beta=beta):
            new = beta * s[0] * s[2] / 1e6
            return [-new, new - 0.25 * s[1], 0.25 * s[1] - 0.2 * s[2], 0.2 * s[2]]

        if high > low:
            piece = solve_ivp(
                slope, (low, high), state, events=lambda t, s: sum(slope(t, s)[1:3]), **TIGHT
            )
            states |= {t: piece.sol(t) for t in times if low <= t <= high}
            tops += [(piece.sol(t)[1:3].sum(), t) for t in (*piece.t_events[0], high)]
            state = piece.y[:, -1]
    return np.array([states[t] for t in times]), np.array(max(tops))


def test_breaks_as_axes_with_the_peak_and_derivatives_by_a_break(lowered_for_cuda):
    times = [0, 12.5, 60, 200]
    points = {
        "start": [30, 70, 80, -5, 300, 0, 60, 50],
        "length": [40, 500, 10, 40, 40, 900, 0.01, 0],
        "cut": [0.5, 0.9, 0.2, 1, 1, 1, 1, 1],
    }
    ds = jx.sweep(SEIR, Trajectory(times, peak=True, derivatives="start"), points=points)
    assert not ds.status.any()
    for point, (start, *others) in enumerate(zip(*points.values(), strict=True)):
        found = ds.isel(point=point)
        states, peak = seir_by_scipy(start, *others, times)
        assert_allclose(found[list("xeyz")].to_dataarray().T, states, rtol=1e-8)
        assert_allclose([found.peak_height, found.peak_time], peak, rtol=1e-7)
        if point < 5:
            after, before = (seir_by_scipy(start + h, *others, times) for h in (1e-3, -1e-3))
            slopes, peak_slopes = ((a - b) / 2e-3 for a, b in zip(after, before, strict=True))
            assert_allclose(found.d_z_d_start, slopes[:, 3], rtol=1e-5, atol=1e-5)
            found_slopes = [found.d_peak_height_d_start, found.d_peak_time_d_start]
            assert_allclose(found_slopes, peak_slopes, rtol=1e-5, atol=2e-4)


def test_general_sir_peaks_where_theory_says_and_keeps_the_digits_of_its_tail():
    points = {"alpha": [0, 0, 1, 1, 2], "beta": [0.003, 0.0005, 2, 0, 4000], "a": [1, 1, 1, 1, 0]}
    ds = jx.sweep(GeneralSIR(), Trajectory([3, 200], peak=True), points=points, params={"n": 1000})
    rho = 1 / 0.003
    assert ds.peak_height[0] == pytest.approx(1001 - rho + rho * np.log(rho / 1000), rel=1e-9)
    assert_allclose(ds.x[0], 1000 * np.exp(-ds.z[0] / rho), rtol=1e-9)
    assert ds.peak_height[1] == 1 and ds.peak_time[1] == 0
    # With α = 1, y/x grows at the rate β − μ (Gleissner).
    assert ds.peak_time[2] == pytest.approx(np.log(1000), rel=1e-8)
    assert_allclose(ds.x[2], 1000 * (1001 / (1000 + np.exp(ds.time))) ** 2, rtol=1e-7)
    assert_allclose(ds.y[3], np.exp(-ds.time), rtol=1e-7)
    assert np.all(ds.y[4] == 0) and not ds.status.any()


def test_open_sirs_with_arrivals_that_follow_x0():
    def slope(t, s, x0):
        x, y, z = s
        new = 0.4 * x * y / (x + y + z - 1)
        return [0.02 * (x0 - x) - new + 0.05 * z, new - 0.18 * y, 0.1 * y - 0.07 * z]

    params = {"cbeta": 0.4, "recovery": 0.1, "waning": 0.05}
    ds = jx.sweep(OpenSIRS(), Trajectory([10, 300]), grid={"x0": [30, 300]}, params=params)
    for x0 in (30, 300):
        exact = solve_ivp(slope, (0, 300), [x0, 1, 0], args=(x0,), **TIGHT).sol([10, 300])
        assert_allclose(ds.sel(x0=x0)[list("xyz")].to_dataarray(), exact, rtol=1e-8)


TROUBLE = jx.JumpProcess(
    state={"y": 1},
    params={"wave": 0, "root": 9, "drain": 0, "square": 0, "quick": 0},
    events=[
        jx.Event({"y": 1}, lambda s, p, t: 1 + p.wave * jnp.sin(t) + 1e-99 * (p.root - t) ** 0.5),
        jx.Event({"y": 1}, lambda s, p, t: p.square * s.y**2 + p.quick),
        jx.Event({"y": -1}, lambda s, p, t: p.drain + p.quick * s.y),
    ],
)
OUTCOMES = [
    ({"wave": 0.5}, Status.OK),
    ({"wave": 2}, Status.INVALID_RATE),
    ({"drain": -1}, Status.INVALID_RATE),
    ({"root": 2}, Status.INVALID_RATE),
    ({"root": -1}, Status.INVALID_RATE),
    ({"drain": 2}, Status.NEGATIVE_COUNT),
    ({"square": 1}, Status.ODE_FAILED),
    ({"quick": 1e9}, Status.ODE_FAILED),
]


def test_each_failure_has_its_status_and_spoils_no_other_point():
    points = {
        name: [changed.get(name, parameter.default) for changed, _ in OUTCOMES]
        for name, parameter in TROUBLE.parameters.items()
    }
    with pytest.warns(jx.SweepWarning, match="7 of 8 points"):
        ds = jx.sweep(TROUBLE, Trajectory([1, 6]), points=points, dtype="float32")
    assert ds.status.values.tolist() == [status for _, status in OUTCOMES]
    assert_allclose(ds.y[0], 1.5 + ds.time - 0.5 * np.cos(ds.time), rtol=1e-6)
    assert_allclose(ds.y[5], 1 - ds.time, atol=1e-6)
    assert ds.y.drop_isel(point=[0, 5]).isnull().all() and ds.y.dtype == np.float32


def test_the_implicit_method_takes_a_stiff_equation(lowered_for_cuda):
    quick = np.array([1, 1e9])
    ds = jx.sweep(TROUBLE, Trajectory([1, 6], stiff=True), grid={"quick": quick})
    assert_allclose(ds.y, 1 - np.expm1(-ds.quick * ds.time) / ds.quick, rtol=1e-9)


def test_the_peak_of_a_map_may_lie_between_the_saved_times():
    rise_and_fall = jx.Map(
        lambda s, p, t: {"y": s.y * p.k / (t + 1)}, state={"y": 1.0}, params={"k": 1}, infected="y"
    )
    analysis = Trajectory([0, 10], peak=True, derivatives="k")
    ds = jx.sweep(rise_and_fall, analysis, grid={"k": [0.5, 3.5, 20]})
    assert_allclose(ds.peak_height, [1, 3.5**3 / 6, 20**10 / 3628800])
    assert ds.peak_time.values.tolist() == [0, 3, 10]
    assert ds.d_peak_height_d_k[1] == pytest.approx(3.5**2 / 2)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (TROUBLE, {"peak": True}, "infected="),
        (SEIR, {"times": [2, 1]}, "rise"),
        (SEIR, {"times": [-1, 1]}, "0 or later"),
        (SEIR, {"derivatives": ["strat"]}, 'Did you mean "start"'),
        (SEIR.stepped(0.5), {"stiff": True}, "differential equations"),
        (SEIR.stepped(0.5), {"times": [0.7]}, "steps of 0.5"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.sweep(model, Trajectory(**options))
