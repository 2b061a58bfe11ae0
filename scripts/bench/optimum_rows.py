"""The best lockdown on a grid, against a loop of SciPy's SLSQP over a solver in Numba."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from numba import njit
from races import Race, flat, sweep
from scipy import optimize
from scipy.stats import qmc
from solver_baselines import dormand_prince, inlined

import jaxepi as jx

RTOL, DAYS, BUDGET, END, STARTS = 1e-8, 120.0, 70.0, 365.0, 8
LATEST, HARDEST = 100.0, 0.8


@inlined
def _rates(t: float, y: np.ndarray, beta: Any, slope: np.ndarray) -> None:
    infections, onsets = beta * y[0] * y[2], y[1] / 3
    slope[0], slope[1], slope[2] = -infections, infections - onsets, onsets - y[2] / 5


@njit(fastmath=True)
def _outbreak(beta: float, start: float, cut: float) -> tuple[float, float]:
    """The attack rate and the peak."""
    y, room, peak = np.array([1 - 5e-5, 0, 5e-5]), np.empty((8, 3)), np.zeros(1)
    for rate, length in ((beta, start), (beta * (1 - cut), DAYS), (beta, END - start - DAYS)):
        dormand_prince(_rates, y, rate, length, RTOL, room, peak)
    return 1 - y[0], peak[0]


def _by_slsqp(beta: float, beds: float) -> float:
    """The best end from as many starts as ours, or NaN. Each run serves both functions."""
    run = functools.cache(lambda x, y: _outbreak(beta, LATEST * x, HARDEST * y))

    def room(x: np.ndarray) -> list[float]:
        return [1 - run(*x)[1] / beds, 1 - HARDEST * x[1] * DAYS / BUDGET]

    options = {"bounds": [(0, 1)] * 2, "constraints": {"type": "ineq", "fun": room}, "tol": 1e-8}
    ends = (optimize.minimize(lambda x: run(*x)[0], x, method="SLSQP", **options) for x in _STARTS)
    return min((end.fun for end in ends if min(room(end.x)) > -1e-6), default=np.nan)


_STARTS = qmc.Sobol(2, rng=0).random(STARTS)


def lockdown(side: int = 32) -> Race:
    def rates(s: Any, p: Any, t: Any) -> dict[str, Any]:
        in_force = (p.start <= t) & (t < p.start + DAYS)
        infections, onsets = p.beta * jnp.where(in_force, 1 - p.cut, 1) * s.S * s.I, s.E / 3
        return {"S": -infections, "E": infections - onsets, "I": onsets - s.I / 5}

    def check(ds: xr.Dataset, found: np.ndarray) -> None:
        ours = ds["optimum"].values.ravel()
        missed = np.isfinite(ours) & ~(found < ours * (1 + 1e-4))
        print(f"{'':12} SLSQP missed the optimum at {missed.sum()} points")
        assert np.all(np.isnan(found) | (ours < found * (1 + 1e-4)))

    state, params = {"S": 1 - 5e-5, "E": 0, "I": 5e-5}, {"beta": 0.5, "start": 0, "cut": 0}
    model = jx.ODE(rates, state=state, params=params, infected=["E", "I"])
    best = jx.analyses.Optimum(
        "final(1 - S)",
        over={"start": [0, LATEST], "cut": [0, HARDEST]},
        subject_to=["max(I) <= beds", f"cut * {DAYS} <= {BUDGET}"],
        until=END,
        starts=STARTS,
        rtol=RTOL,
    )
    grid = {"beta": np.linspace(0.3, 0.7, side), "beds": np.linspace(0.02, 0.15, side)}
    rivals = {"SLSQP": lambda: np.array(list(map(_by_slsqp, *flat(grid))))}
    return Race(side**2, sweep(model, best, grid=grid), rivals, check)
