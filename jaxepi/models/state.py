"""A model's state: an array for each variable."""

from typing import Any

import jax.numpy as jnp
from jax import Array

State = dict[str, Array]


def real(value: Any) -> Array:
    """`value` in the sweep's floating-point type."""
    return jnp.asarray(value, dtype=float)
