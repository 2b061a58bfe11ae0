"""Random numbers by counting: draw n of a stream is a hash of the stream and n.

The hash is that of Steele, Lea and Flood, "Fast splittable pseudorandom number generators"
(SplitMix64). It has no state to carry, and vectorises.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

STRIDE = np.uint64(0x9E3779B97F4A7C15)


def mixed(x: Any) -> Any:
    """A one-to-one scrambling of 64 bits, for NumPy and JAX arrays alike."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def onward(stream: Array, draws: Any) -> Array:
    """The rest of a stream, after so many draws."""
    return stream + jnp.asarray(draws).astype(jnp.uint64) * STRIDE


def bits(stream: Array, number: Any) -> Array:
    """Draw `number` of `stream`: 64 random bits, which may serve as a stream in turn."""
    return mixed(onward(stream, number + 1))


def offset(of: Any, number: Any) -> Any:
    """A constant that, added to a stream, leads to an unrelated one at no cost in hashing."""
    with np.errstate(over="ignore"):
        return mixed(of + (np.asarray(number, np.uint64) + np.uint64(1)) * STRIDE)


def to_uniform(random_bits: Array) -> Array:
    """A float64 strictly between 0 and 1, from the top 52 bits."""
    one_to_two = (random_bits >> np.uint64(12)) | np.uint64(0x3FF0000000000000)
    return lax.bitcast_convert_type(one_to_two, jnp.float64) - (1 - 2.0**-53)


def uniform(stream: Array, number: Any) -> Array:
    return to_uniform(bits(stream, number))
