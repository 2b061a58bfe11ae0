"""The rows for differential equations."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import own_models
import solver_baselines as baselines
import xarray as xr
from numpy.testing import assert_allclose
from races import Race, flat, sweep

from jaxepi.analyses import Outcomes, Trajectory

RTOL = 1e-8


def as_accurate(names: str, truth: np.ndarray, allowed: float) -> Callable[[xr.Dataset, Any], None]:
    """Our largest relative error is within what is `allowed`. Both sides' are printed."""

    def check(ds: xr.Dataset, found: np.ndarray) -> None:
        ours = np.stack([ds[name].values[:, :, 0] for name in names], axis=2)
        errors = [abs(x.reshape(truth.shape) / truth - 1).max() for x in (ours, found)]
        print(f"{'':12} largest errors: {errors[0]:.1e}, and a rival's {errors[1]:.1e}")
        assert errors[0] <= allowed and errors[1] < 1e-3

    return check


def against_solvers(
    model: Any, numba: Any, rates: Any, grid: Any, starts: np.ndarray, end: float
) -> Race:
    """The truth is the baseline's at a tolerance of 1e-13, and our error is at most its error."""
    truth, params = numba(*grid.values(), end, 1e-13), np.stack(flat(grid), axis=1)
    rivals = {
        "Numba": lambda: numba(*grid.values(), end, RTOL),
        "Diffrax": baselines.by_diffrax(
            lambda t, y, p: jnp.stack(rates(t, y, p, jnp)), starts, params, end, RTOL, stiff=False
        ),
    }
    allowed = abs(rivals["Numba"]() / truth - 1).max()
    # heyoka's tolerance is absolute for small values, so it gets the loosest that is as accurate.
    for tolerance in np.logspace(-8, -22, 15) if importlib.util.find_spec("heyoka") else ():
        rivals["heyoka"] = baselines.by_heyoka(rates, starts, params, end, tolerance)
        if abs(rivals["heyoka"]().reshape(truth.shape) / truth - 1).max() <= allowed:
            break
    check = as_accurate("SEI", truth, allowed)
    return Race(len(params), sweep(model, Trajectory([end], rtol=RTOL), grid=grid), rivals, check)


def seir() -> Race:
    def rates(t: Any, y: Any, p: Any, xp: Any) -> list[Any]:
        new = p[0] * y[0] * y[2]
        return [-new, new - 0.25 * y[1], 0.25 * y[1] - p[1] * y[2]]

    grid = {"beta": np.linspace(0.2, 1, 128), "g": np.linspace(0.1, 0.3, 256)}
    starts = np.tile([0.9998, 1e-4, 1e-4], (128 * 256, 1))
    return against_solvers(own_models.SEIR, baselines.seir, rates, grid, starts, 200.0)


def outcomes(sides: tuple[int, int] = (128, 256)) -> Race:
    """Four outcomes, against the bare path to the same time. The target is half its speed."""
    grid = {"beta": np.linspace(0.5, 1, sides[0]), "g": np.linspace(0.1, 0.3, sides[1])}
    four = {
        "peak": "max(I)",
        "attack": "final(1 - S)",
        "days_ill": "integral(I)",
        "days_over": "duration(I > 0.01)",
    }

    def check(ds: xr.Dataset, path: xr.Dataset) -> None:
        end = path.isel(time=0)
        assert_allclose(ds["attack"], 1 - end["S"], rtol=100 * RTOL)
        recovered = 1 - end["S"] - end["E"] - end["I"]
        assert_allclose(ds["days_ill"] * ds["g"], recovered, rtol=100 * RTOL)
        assert np.array_equal(ds["days_over"] > 0, ds["peak"] > 0.01)

    return Race(
        sides[0] * sides[1],
        sweep(own_models.SEIR, Outcomes(four, until=200, rtol=RTOL), grid=grid),
        {"trajectory": sweep(own_models.SEIR, Trajectory([200], rtol=RTOL), grid=grid)},
        check,
    )


def ages() -> Race:
    grid = {"beta": np.linspace(0.2, 1, 32), "g": np.linspace(0.1, 0.3, 128)}
    numba = functools.partial(baselines.seir_by_age, *grid.values(), own_models.mixing(16), 200.0)
    truth = numba(1e-13)
    return Race(
        32 * 128,
        sweep(own_models.seir_by_age(16), Trajectory([200], rtol=RTOL), grid=grid),
        {"Numba": lambda: numba(RTOL)},
        as_accurate("SEI", truth, abs(numba(RTOL) / truth - 1).max()),
    )


def measles() -> Race:
    def rates(t: Any, y: Any, p: Any, xp: Any) -> list[Any]:
        new = p[0] * (1 + p[1] * xp.cos(2 * np.pi * t)) * y[0] * y[2]
        return [0.02 * (1 - y[0]) - new, new - 35.86 * y[1], 35.84 * y[1] - 100.02 * y[2]]

    grid = {"beta": np.linspace(500, 1400, 16), "epsilon": np.linspace(0, 0.05, 128)}
    starts = np.stack(np.broadcast_arrays(100 / flat(grid)[0], 5e-4, 2e-4), axis=1)
    return against_solvers(own_models.MEASLES, baselines.measles, rates, grid, starts, 100.0)


def blowflies() -> Race:
    grid = {"r": np.linspace(8, 12, 128), "tau": np.linspace(1, 4, 128)}
    return Race(
        128**2,
        sweep(own_models.BLOWFLIES, Trajectory([50], rtol=3e-8), grid=grid),
        {"Numba": lambda: baselines.blowflies(*grid.values(), 50.0, 64)},
        as_accurate("x", baselines.blowflies(*grid.values(), 50.0, 1024), 1e-6),
    )


def stiff() -> Race:
    """An SIR with births in days, for 100 years after its start near the endemic level."""

    def rates(t: Any, y: Any, p: Any) -> Any:
        new, mu = p[0] * y[0] * y[1], own_models.BIRTHS
        return jnp.stack([mu * (1 - y[0]) - new, new - (p[1] + mu) * y[1]])

    grid = {"beta": np.linspace(0.5, 1, 16), "g": np.linspace(0.1, 0.3, 16)}
    params, end = np.stack(flat(grid), axis=1), 36500.0
    starts = np.stack(np.broadcast_arrays(params[:, 1] / params[:, 0], 1e-4), axis=1)
    truth = baselines.by_diffrax(rates, starts, params, end, 1e-13, stiff=False)()
    return Race(
        256,
        sweep(own_models.ENDEMIC_SIR, Trajectory([end], rtol=RTOL, stiff=True), grid=grid),
        {"Diffrax": baselines.by_diffrax(rates, starts, params, end, RTOL, stiff=True)},
        as_accurate("SI", truth, 1e-5),
    )
