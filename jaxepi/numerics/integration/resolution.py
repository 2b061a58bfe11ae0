"""Keep a step short enough that nothing which depends on time can hide between its stages.

A method's error estimate sees a rate only at its stages. Interval arithmetic sees all of it: it
bounds every quantity that is computed from the time, over the step and over each quarter. Once the
step is short enough, even loose bounds are in proportion to their interval, so a quarter has about
a quarter of the width. A quarter that has nearly all of it holds a pulse or a steep rise, and if
none has a fair share, the bounds are still too loose to tell.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.intervals.enclosure import enclosure
from jaxepi.numerics.intervals.rules import Interval
from jaxepi.numerics.roots.bracketing import undifferentiated

Quantities = Callable[[Array], list[Array]]

_PARTS = 4
_SHARES = np.array([*((k, k + 1) for k in range(_PARTS)), (0, _PARTS), (0, 0)]) / _PARTS
"""The ends of each part, of the whole step, and of its first instant."""
_LEAST_SHARE, _MOST_SHARE = 1 / 32, 0.85
"""Of the widest part. It is 1/16 for bounds that close in quadratically, 0.75 for a parabola about
its vertex, and 0.85 for an exponential over 7.6 e-folds."""
_ROUNDING = 1e-14
"""Of a quantity's size, or of 1, from which the tail of a pulse may have been subtracted."""
_LARGEST = 1e300


def resolved_length(quantities: Quantities, t: Array, length: Array, shortest: Array) -> Array:
    """`length`, or less, so that a step from `t` resolves all `quantities`. It is a constant."""

    def shortened(state: tuple[Array, Array]) -> tuple[Array, Array]:
        part = first_unresolved(quantities, t, state[0])
        shorter = jnp.maximum(state[0] * jnp.clip(part, 1, _PARTS / 2) / _PARTS, shortest)
        return jnp.where(part < _PARTS, shorter, state[0]), (part < _PARTS) & (shorter > shortest)

    return undifferentiated(
        lambda: lax.while_loop(lambda state: state[1], shortened, (length, length > shortest))[0]
    )


def is_resolved(quantities: Quantities, t: Array, length: Array) -> Array:
    return undifferentiated(lambda: first_unresolved(quantities, t, length)) == _PARTS


def first_unresolved(quantities: Quantities, t: Array, length: Array) -> Array:
    """The number of the first part that is not resolved, or else the number of parts."""

    def bounds(shares: Array) -> list[Interval]:
        start, end = t + length * shares
        return [x for x in enclosure(quantities, start, end, strict=False) if not x.is_exact]

    def first(bounds: Interval) -> Array:
        low, high = (jnp.clip(x, -_LARGEST, _LARGEST).reshape(len(_SHARES), -1) for x in bounds)
        widths, whole = (high - low)[:_PARTS], high.max(0) - low.min(0)
        matters = whole > _ROUNDING * (1 + jnp.abs(high).max(0))
        # No step resolves what has no value, as in a branch that `where` discards.
        matters &= (high - low)[-1] < _LARGEST / 2
        wrong = (widths > _MOST_SHARE * whole) | (widths.max(0) < _LEAST_SHARE * whole)
        return jnp.where(matters & wrong, np.arange(float(_PARTS))[:, None], _PARTS).min()

    found = map(first, lax.map(bounds, _SHARES))
    return functools.reduce(jnp.minimum, found, jnp.array(float(_PARTS)))
