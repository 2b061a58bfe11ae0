"""The cycle with which a model repeats: a season, or the interval of an action."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.errors import InputError, listed
from jaxepi.models.base import Model
from jaxepi.models.parameters import Named, values_of
from jaxepi.models.tracing.traces import actions_depend_on_time, depends_on_time
from jaxepi.numerics.formulas import Formula


def cycle_of(model: Model) -> Formula | None:
    """The model's own `cycle`. Without one, the interval of its actions, if nothing else varies."""
    if model.cycle is not None:
        return Formula(str(model.cycle))
    timed = model.actions.timed
    intervals = {action.every if action.until is None else None for action in timed}
    if len(intervals) != 1 or None in intervals:
        return None
    varies = depends_on_time(model) or actions_depend_on_time(model)
    return None if varies else model.formula(str(timed[0].every))


def steps_in(cycle: Formula, model: Model, p: Named) -> Array:
    steps = jnp.asarray(cycle(values_of(p), jnp), float) / (model.time_step or 1)
    return lax.stop_gradient(jnp.maximum(jnp.round(steps), 1))


def check_steady_actions(model: Model, purpose: str) -> None:
    """Refuse actions that do not come back with every cycle."""
    advice = "Use attractor or trajectory."
    if model.actions.triggered:
        raise InputError(
            f"What a jx.When does depends on the path so far, so {purpose} cannot follow the "
            f"actions of {model.name}. {advice}"
        )
    if any(action.every is None or action.until is not None for action in model.actions.timed):
        raise InputError(
            f"{model.name} has a jx.At that does not repeat for ever, so {purpose} cannot follow "
            f"it. {advice}"
        )
    if model.actions and cycle_of(model) is None:
        intervals = listed(sorted({str(action.every) for action in model.actions.timed}))
        raise InputError(
            f"{model.name} has actions every {intervals}, and {purpose} needs the time after which "
            "they and all else that changes with t repeat together: cycle=365, say."
        )


def check_positive(model: Model, largest: Callable[[str], float]) -> None:
    """Refuse a sweep in which a cycle or an action's interval is 0 or less."""
    for length in (model.cycle, *(action.every for action in model.actions.timed)):
        if isinstance(length, str) and largest(f"1 - ceil({length})") > 0:
            raise InputError(f"{model.name} repeats every {length}, which must be above 0.")


def check_whole_steps(model: Model, largest: Callable[[str], float]) -> None:
    """Refuse a sweep in which a cycle is no whole number of steps, or of an action's intervals.

    `largest` gives the largest value of a formula over the sweep.
    """
    cycle = cycle_of(model)
    if cycle is None:
        return
    step = model.time_step
    parts = {} if step is None else {repr(step): f"steps of {step:g}"}
    for action in model.actions.timed:
        if action.every is not None and action.until is None and action.every != cycle.text:
            parts[str(action.every)] = f"intervals of its action (every {action.every})"
    for part, words in parts.items():
        ratio = f"({cycle.text}) / ({part})"
        if largest(f"abs({ratio} - round({ratio}))") > 1e-6:
            raise InputError(
                f"{model.name} repeats after {cycle.text}, which must be a whole number of {words} "
                "at every point for this analysis. Otherwise use trajectory."
            )
