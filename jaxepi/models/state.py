"""A model's state: an array for each variable."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

State = dict[str, Array]


def real(value: Any) -> Array:
    """`value` in the sweep's floating-point type."""
    return jnp.asarray(value, dtype=float)


def end_to_end(arrays: Iterable[Array]) -> Array:
    """The entries of numbers and arrays, in one vector."""
    return jnp.concatenate([jnp.ravel(array) for array in arrays])
