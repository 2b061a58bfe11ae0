"""Small sweeps with answers in closed form, one for each family of kernels."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxepi as jx
from jaxepi.engine.planning.widths import FILLS_A_GPU

_ROW = "  {:<38}{:<7}{:>16}{:>11}{:>10}{:>14}{:>10}"
HEADING = _ROW.format("", "", "error", "first run", "second", "runs a second", "compiler")
_RUNS_ON_A_CPU = 2**14


class Trial(NamedTuple):
    """A sweep, and what one of its variables should be.

    A random answer has a `standard_error`, and may be 5 of them out.
    """

    model: Any
    analysis: Any
    grid: dict[str, np.ndarray]
    variable: str
    answer: Any
    tolerance: float = 5
    standard_error: float | None = None


def _beverton_holt(runs: int) -> Trial:
    model = jx.Map(lambda s, p, t: {"x": p.r * s.x / (1 + s.x)}, state={"x": 1}, params={"r": 2})
    r, steps = np.linspace(1.001, 1.01, runs), 1000
    answer = 1 / (r**-steps + (1 - r**-steps) / (r - 1))
    return Trial(model, jx.analyses.Trajectory([steps]), {"r": r}, "x", answer, 1e-10)


def _sis_equation(runs: int) -> Trial:
    model = jx.ODE(
        lambda s, p, t: {"I": p.beta * s.I * (1 - s.I / 1e6) - s.I},
        state={"I": 10},
        params={"beta": 2},
    )
    beta = np.linspace(1.5, 4, runs)
    level = 1e6 * (1 - 1 / beta)
    answer = level / (1 + (level / 10 - 1) * np.exp(-10 * (beta - 1)))
    return Trial(model, jx.analyses.Trajectory([10]), {"beta": beta}, "I", answer, 1e-7)


def _endemic_sir(runs: int) -> Trial:
    def rates(s: Any, p: Any, t: Any) -> dict[str, Any]:
        return {"S": 0.02 * (1 - s.S) - p.beta * s.S * s.I, "I": (p.beta * s.S - 1.02) * s.I}

    model = jx.ODE(rates, state={"S": 0.99, "I": 0.01}, params={"beta": 2}, infected="I")
    beta = np.linspace(1.5, 20, runs)
    answer = 0.02 * (1 / 1.02 - 1 / beta)
    return Trial(model, jx.analyses.Equilibrium(), {"beta": beta}, "I_star", answer, 1e-9)


def _recoveries_by_events(runs: int) -> Trial:
    model = jx.JumpProcess(state={"I": 50}, events=[jx.Event({"I": -1}, lambda s, p, t: s.I)])
    return _survivors(model, runs, 50, np.exp(-2))


def _recoveries_by_steps(runs: int) -> Trial:
    flows = [jx.Flow("I", "R", lambda s, p, t: 0.3)]
    return _survivors(jx.ChainBinomial(state={"I": 10**6, "R": 0}, flows=flows), runs, 10**6, 0.49)


def _survivors(model: Any, runs: int, start: int, chance: float) -> Trial:
    """The number still ill at time 2 is binomial."""
    error = np.sqrt(start * chance * (1 - chance) / runs)
    ensemble = jx.analyses.Ensemble(replicates=runs, times=[2])
    return Trial(model, ensemble, {}, "I_mean", start * chance, standard_error=error)


CHECKS: dict[str, Callable[[int], Trial]] = {
    "A map, for 1,000 steps": _beverton_holt,
    "An SIS differential equation": _sis_equation,
    "The endemic equilibrium of an SIR": _endemic_sir,
    "A jump process, event by event": _recoveries_by_events,
    "A chain binomial of a million": _recoveries_by_steps,
}


def carried_out(name: str, check: Callable[[int], Trial], on_cpu: bool) -> tuple[bool, str]:
    """Whether the check passed, and its line of the table. The first run includes compiling."""
    runs = _RUNS_ON_A_CPU if on_cpu else 4 * FILLS_A_GPU
    try:
        trial = check(runs)
        (first, error, _), (second, again, compiler) = _timed(trial), _timed(trial)
    except Exception as failure:  # Whatever a device raises, the other checks should still run.
        return False, f"  {name:<38}FAILED {type(failure).__name__}: {failure}"
    error = float(np.max([error, again]))
    passed = error <= trial.tolerance
    size = f"{error:.1f} std errors" if trial.standard_error else f"{error:.0e} relative"
    times = f"{first:.2f} s", f"{second:.3f} s", f"{runs / second:,.0f}"
    return passed, _ROW.format(name, "ok" if passed else "WRONG", size, *times, compiler)


def _timed(trial: Trial) -> tuple[float, float, str]:
    started = time.perf_counter()
    ds = jx.sweep(trial.model, trial.analysis, grid=trial.grid, progress=False)
    seconds, found = time.perf_counter() - started, ds[trial.variable].values.squeeze()
    error = np.max(np.abs(found - trial.answer) / (trial.standard_error or trial.answer))
    return seconds, error, ds.attrs["compiler"]
