"""The cycle with which a model repeats: a season, or the interval of an action."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError, listed
from jaxepi.models.base import Model
from jaxepi.models.parameters import Named, values_of
from jaxepi.models.state import State, real
from jaxepi.models.tracing.traces import actions_depend_on_time, depends_on_time
from jaxepi.numerics.formulas import Formula

_MOST_LAPS = 1024
_SAME = 1e-6
"""The share by which equations may change from one cycle to the next: π may be 3.141593."""


def cycle_of(model: Model) -> Formula | None:
    """The model's own `cycle`. Without one, the interval of its actions, if nothing else varies."""
    if model.cycle is not None:
        return model.formula(str(model.cycle))
    timed = model.actions.timed
    intervals = {action.every if action.until is None else None for action in timed}
    if len(intervals) != 1 or None in intervals:
        return None
    varies = depends_on_time(model) or actions_depend_on_time(model)
    return None if varies else model.formula(str(timed[0].every))


def steps_in(cycle: Formula, model: Model, p: Named) -> Array:
    steps = jnp.asarray(cycle(values_of(p), jnp), float) / (model.time_step or 1)
    return lax.stop_gradient(jnp.maximum(jnp.round(steps), 1))


def moments_apart(model: Model, p: Named, since: Array, look: Array) -> tuple[Array, Array]:
    """A time in the cycle from `since`, and one a whole number of cycles later. Maps count steps.

    Successive values of `look` spread evenly over the cycle, and on a log scale over the gap.
    """
    cycle, shares = cycle_of(model), _shares(look)
    assert cycle is not None
    laps = jnp.floor(_MOST_LAPS ** shares[1])
    if model.time_step is None:
        length = real(cycle(values_of(p), jnp))
        return since + length * shares[0], since + length * (shares[0] + laps)
    steps = steps_in(cycle, model, p)
    early = jnp.asarray(since, int) + jnp.floor(steps * shares[0]).astype(int)
    return early, early + (steps * laps).astype(int)


def repeats_at(model: Model, p: Named, since: Array, look: Array, effects: bool = False) -> Array:
    """Whether the equations agree at those `moments_apart`, at a state that varies with `look`.

    A NaN is no difference, so a table need hold only one cycle. With `effects`, those of the
    actions that never end must agree too.
    """
    early, late = moments_apart(model, p, since, look)
    start = model.initial_state(p)
    extra = (model.total(jax.tree.map(jnp.abs, start), model.state) + 1e-3) * 1e-6 ** _shares(look)[
        2
    ]
    state = {name: x + extra for name, x in start.items()}
    endless = [x for x in model.actions.timed if effects and x.every and x.until is None]

    def changes(t: Array) -> list[State]:
        time = t if model.time_step in (None, 1) else t * model.time_step
        change = model.change(state, [state] * len(model.lags), p, t)
        return [change, *(action.applied(state, p, time) for action in endless)]

    cycle = real(cycle_of(model)(values_of(p), jnp)) / (model.time_step or 1)  # type: ignore[misc]
    rounding = 64 * jnp.finfo(cycle.dtype).eps * late / cycle
    share = _SAME * (late - early) / cycle + rounding

    def differs(x: Array, a: Array, b: Array) -> Array:
        return jnp.any(jnp.abs(a - b) > share * (jnp.abs(a) + jnp.abs(x) / cycle))

    pairs = zip(changes(early), changes(late), strict=True)
    return ~jnp.stack([differs(state[k], a[k], b[k]) for a, b in pairs for k in model.state]).any()


def _shares(look: Array) -> Array:
    """Weyl's sequence in the unit cube."""
    return (real(look) + 1) * real(np.sqrt([5, 2, 3]) / [2, 1, 1] % 1) % 1


def actions_keep_cycle(model: Model, p: Named) -> Array:
    """Whether each action that never ends comes a whole number of times in a cycle."""
    cycle, kept = cycle_of(model), jnp.array(True)
    for action in model.actions.timed if cycle else ():
        if action.every is not None and action.until is None:
            firings = cycle(values_of(p), jnp) / action.value_of("every", p)  # type: ignore[misc]
            kept &= jnp.abs(firings - jnp.round(firings)) <= 1e-9 * firings
    return kept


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
