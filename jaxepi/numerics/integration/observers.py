"""What is kept of a run as its steps go by: the state at given times."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.integration.problems import INSTANT, Piece
from jaxepi.numerics.linear.matrices import row_of, with_row


class Saved(NamedTuple):
    """The states at ascending times. One at the moment of an action is the state after it."""

    rows: Array
    filled: Array

    @classmethod
    def none(cls, times: np.ndarray, y: Array) -> "Saved":
        return cls(jnp.full((times.size, y.size), jnp.nan), jnp.int32(0))

    def passing(self, times: np.ndarray, piece: Piece) -> "Saved":
        ahead = jnp.asarray(np.append(times, np.inf))

        def due(saved: Saved) -> Array:
            return piece.taken & (
                row_of(ahead, saved.filled) < piece.end - INSTANT * jnp.abs(piece.end)
            )

        curve = piece.curve_if(due(self))

        def save(saved: Saved) -> Saved:
            return Saved(
                with_row(saved.rows, saved.filled, curve(row_of(ahead, saved.filled))),
                saved.filled + 1,
            )

        return lax.while_loop(due, save, self)
