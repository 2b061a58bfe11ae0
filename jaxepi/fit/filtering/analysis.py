"""The particle filter as an analysis, and the choice between exact events and short steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.analyses.base import Call, Extent, Plan, Results, Variable, history_size
from jaxepi.errors import InputError
from jaxepi.fit.optimiser.evaluation import Prediction
from jaxepi.fit.optimiser.likelihood import Likelihood
from jaxepi.models.base import Model
from jaxepi.models.parameters import Named
from jaxepi.status import Status

FEW_EVENTS, MAX_EVENTS = 5e4, 1e7
"""Beyond the first number of events in a run, steps that are short enough cost less."""
_FIRST_STEPS, _MOST_STEPS = 8, 2**12
"""Between two observations."""
_POINTS, _REPEATS = 8, 4

Evaluate = Callable[[Model, np.ndarray, float], Prediction]
"""The filter of a view at some numbered points, with a limit on the events of a run."""


@dataclass(frozen=True)
class FilterLikelihood(Likelihood):
    """`predict` is a `ParticleFilter`, and `data` its `Schedule`."""

    random = True

    def plan(self, model: Model, extent: Extent) -> Plan:
        def compute(p: Named, call: Call) -> Results:
            found = self.predict(p, call.size, (self.data, call.stream))
            return {
                self.name: found.log_likelihood,
                f"{self.name}_se": jnp.sqrt(found.extras.variance),
                "ess_min": found.extras.ess_min,
                "status": found.status,
            }

        variables = {
            self.name: Variable("log-likelihood"),
            f"{self.name}_se": Variable("Monte Carlo standard error of the log-likelihood"),
            "ess_min": Variable("least effective number of particles"),
        }
        steps = self.data.stops[-1] if model.time_step else 200
        return Plan(
            variables,
            compute,
            cost=30.0 * self.predict.particles * model.entries * (steps + len(self.data.stops)),
            lanes=8,
            working_set=512,
            size=history_size(model),
            key=self.digest,
            random="own",
            needs_float64=True,
        )


def simulated_view(
    view: Model, times: np.ndarray, points: int, evaluate: Evaluate
) -> tuple[Model, list[str]]:
    """A jump process itself, or if its events are too many, the same in steps, with a note.

    The step is halved until that moves the log-likelihood by less than its Monte Carlo error, at
    the likeliest of the `points`.
    """
    process: Any = view
    if (
        view.time_step
        or not (
            evaluate(view, np.arange(points), FEW_EVENTS).status == Status.TOO_MANY_EVENTS
        ).any()
    ):
        return view, []
    spacing = float(np.median(np.diff(np.unique(np.append(0, times))))) if times[-1] else 1.0
    steps = _FIRST_STEPS
    try:
        coarse = evaluate(process.stepped(spacing / steps), np.arange(points), 0)
    except InputError:  # Some events cannot be stepped.
        return view, []
    chosen = np.resize(np.argsort(-coarse.log_likelihood)[:_POINTS], _POINTS).repeat(_REPEATS)

    def at(steps: int) -> tuple[np.ndarray, np.ndarray]:
        found = evaluate(process.stepped(spacing / steps), chosen, 0)
        means = (
            x.reshape(_POINTS, -1).mean(1) for x in (found.log_likelihood, found.extras.variance)
        )
        return next(means), next(means)

    known: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    while steps < _MOST_STEPS:
        known |= {n: at(n) for n in (steps, 2 * steps) if n not in known}
        (first, _), (second, variance) = known[steps], known[2 * steps]
        with np.errstate(invalid="ignore"):
            squares = ((first - second) ** 2 / (variance + 1e-4))[np.isfinite(first + second)]
        # Chance alone adds 2 / _REPEATS to the squared move, which is in units of the error.
        move = math.sqrt(max(np.median(squares) - 2 / _REPEATS, 0)) if squares.size else 0
        if move < 1:
            step = spacing / (2 * steps)
            return process.stepped(step), [
                f"Exact events would take too long, so the filter took steps of {step:.3g}. Steps "
                "twice as long move the log-likelihood by less than its Monte Carlo error."
            ]
        steps *= 2 ** min(math.ceil(math.log2(move + 1e-9)), 3)  # The error is of first order.
    return view, []
