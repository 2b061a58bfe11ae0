"""What is kept of a run as its steps go by: the state at given times, and a peak."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.integration.problems import INSTANT, Piece
from jaxepi.numerics.lanes import only_if
from jaxepi.numerics.linear.matrices import row_of, with_row

_LEVEL = 1e-8


class Saved(NamedTuple):
    """The states at ascending times. One at the moment of an action is the state after it."""

    rows: Array
    count: Array

    @classmethod
    def none(cls, times: np.ndarray, y: Array) -> "Saved":
        return cls(jnp.full((times.size, y.size), jnp.nan), jnp.int32(0))

    def passing(self, times: np.ndarray, piece: Piece) -> "Saved":
        ahead = jnp.asarray(np.append(times, np.inf))

        def due(saved: Saved) -> Array:
            return piece.taken & (
                row_of(ahead, saved.count) < piece.end - INSTANT * jnp.abs(piece.end)
            )

        curve = piece.curve_if(due(self))

        def save(saved: Saved) -> Saved:
            return Saved(
                with_row(saved.rows, saved.count, curve(row_of(ahead, saved.count))),
                saved.count + 1,
            )

        return lax.while_loop(due, save, self)


class Peak(NamedTuple):
    """The greatest value so far of a sum of variables, and when it first came."""

    height: Array
    time: Array

    def with_point(self, height: Array, time: Array) -> "Peak":
        higher = height > self.height
        return Peak(jnp.where(higher, height, self.height), jnp.where(higher, time, self.time))

    def passing(self, summed: np.ndarray, initial: Array, piece: Piece) -> "Peak":
        def total(y: Array) -> Array:
            return y[summed].sum()

        last, rise = total(piece.last), total(piece.last_slope)
        turns = piece.taken & (total(piece.first_slope) >= 0) & (rise < 0)
        curve = piece.curve_if(turns)
        top = only_if(
            turns,
            lambda: summit(lambda t: total(curve(t)), piece.start, piece.end),
            (last, piece.end),
        )
        peak = self.with_point(total(piece.first), piece.start).with_point(*top)
        # On a plateau the solver's error would pick the time. One that was reached from below is
        # in truth still rising, and one that was there from the start is highest at the start.
        level = jnp.abs(rise) * (piece.end - piece.start) <= _LEVEL * peak.height
        level &= (
            piece.taken
            & (last >= peak.height * (1 - _LEVEL))
            & (piece.end - piece.start > 1e-6 * piece.end)
        )
        risen = peak.height > initial * (1 + _LEVEL)
        return peak._replace(time=jnp.where(level, jnp.where(risen, piece.end, 0), peak.time))


def summit(curve: Callable[[Array], Array], start: Array, end: Array) -> tuple[Array, Array]:
    """The height and the time of the top of a curve that rises from `start` and falls to `end`."""

    def sloped(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))

    def improve(_: Array, search: tuple[Array, ...]) -> tuple[Array, ...]:
        # Only the last Newton step is differentiated, which is the implicit function theorem.
        t, low, high, _ = lax.stop_gradient(search)
        (height, slope), (_, bend) = sloped(sloped(curve))(t)
        low, high = jnp.where(slope >= 0, t, low), jnp.where(slope >= 0, high, t)
        newton, margin = t - slope / lax.stop_gradient(bend), 1e-9 * (end - start)
        bracketed = (newton >= low - margin) & (newton <= high + margin)
        return jnp.where(bracketed, newton, (low + high) / 2), low, high, height

    t, _, _, height = lax.fori_loop(0, 10, improve, ((start + end) / 2, start, end, jnp.zeros(())))
    return height, t
