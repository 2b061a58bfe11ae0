"""Actions on whole individuals. A fraction of one is rounded up with that probability."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.compiler.frontend.reading import traced
from jaxepi.models.individuals.counts import Counts
from jaxepi.models.individuals.whole_numbers import snapped
from jaxepi.models.parameters import Named
from jaxepi.models.state import State
from jaxepi.models.timing.actions import At, When
from jaxepi.models.tracing.dependence import reaching
from jaxepi.models.tracing.gateway import inspecting
from jaxepi.numerics.sampling.streams import uniform


def whole_effect(
    model: Counts, action: At | When, phase: State, p: Named, t: Array, stream: Array
) -> State:
    """The phase after an action, with the effect's own values as its mean."""
    state = {name: phase[name] for name in model.state}
    new = action.changed(state, p, t)
    classes = _classes(model, action, state, p, t)
    if classes:
        before, after = ([values[name] for name in classes] for values in (state, new))
        new |= dict(zip(classes, _rounded(before, after, uniform(stream, 0)), strict=True))
    cohorts = {
        f"_{name}": _cohorts(phase[f"_{name}"], new[name], uniform(stream, number))
        for number, name in enumerate(new, 1)
        if f"_{name}" in phase
    }
    return phase | new | cohorts


def _classes(model: Counts, action: At | When, state: State, p: Named, t: Array) -> list[str]:
    """Those of the action's variables that count individuals, and are not settings like `closed`.

    A class is changed by events too, or the action changes one that is, and adds to this one.
    """
    with inspecting():
        trace, returned = traced(lambda s: action.changed(s, p, t), state)
    names = sorted(state)
    inputs = dict(zip(sorted(returned), reaching(trace), strict=True))
    moving = model.moving_classes & inputs.keys()

    def fed(name: str) -> bool:
        return any(names[place] in (name, *moving) for place in inputs[name])

    classes = [k for k in state if k in moving or (moving and k in inputs and fed(k))]
    linked = np.array([[names.index(b) in inputs[a] for b in classes] for a in classes], bool)
    return [classes[place] for place in _side_by_side(linked)] if classes else []


def _side_by_side(linked: np.ndarray) -> list[int]:
    """An order in which classes that feed each other are neighbours, and so keep their total."""
    reach = linked | linked.T | np.eye(len(linked), dtype=bool)
    first = np.linalg.matrix_power(reach, len(reach)).argmax(axis=1)
    return np.argsort(first, kind="stable").tolist()


def _rounded(before: list[Array], after: list[Array], u: Array) -> list[Array]:
    """`after` in whole numbers, without bias, from one uniform number.

    Where one entry gains just what another loses, it still does. The other entries are rounded
    along their running sum (Madow's systematic sampling), which keeps their total if it is whole.
    """
    alike = len({x.shape for x in after}) == 1

    def flat(arrays: list[Array]) -> Array:
        """Group by group, so that each group's own total is kept too."""
        if alike:
            return jnp.stack(arrays, axis=-1).ravel()
        return jnp.concatenate([x.ravel() for x in arrays])

    old, new = flat(before), flat(after)
    sizes = jnp.maximum(jnp.abs(old), jnp.abs(new))
    scale = sizes.max()
    change = snapped(new - old, [scale], jnp)
    slack = 8 * jnp.finfo(old.dtype).eps * jnp.maximum(sizes[:, None], sizes)
    same, opposite = (jnp.abs(change[:, None] - x) <= slack for x in (change, -change))
    paired = same.sum(axis=1) == opposite.sum(axis=1)
    # Entries that differ only by rounding must round alike.
    amount = jnp.where(same | opposite, jnp.abs(change), 0).max(axis=1)
    moved = jnp.sign(change) * (jnp.floor(amount) + (amount - jnp.floor(amount) > u))
    running = snapped(jnp.cumsum(jnp.where(paired, 0, change - jnp.floor(change))), [scale], jnp)
    spread = jnp.floor(change) + jnp.diff(jnp.floor(running + u), prepend=0)
    whole = old + jnp.where(paired & jnp.isfinite(change), moved, spread)
    if alike:
        return list(jnp.unstack(whole.reshape(*after[0].shape, -1), axis=-1))
    ends = [sum(x.size for x in after[:place]) for place in range(1, len(after))]
    return [part.reshape(x.shape) for part, x in zip(jnp.split(whole, ends), after, strict=True)]


def _cohorts(before: Array, total: Array, u: Array) -> Array:
    """Of a class with a stay, for a new `total`: all cohorts lose alike, or the newest gains."""
    running = jnp.cumsum(before, axis=0)
    old = running[-1]
    kept = jnp.where(running == old, total, jnp.floor(running * total / jnp.maximum(old, 1) + u))
    return jnp.where(total < old, jnp.diff(kept, axis=0, prepend=0), before.at[0].add(total - old))
