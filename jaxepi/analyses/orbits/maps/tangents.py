"""Tangent vectors that follow an orbit, and the Lyapunov exponents that their growth gives."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.models.state import State, real
from jaxepi.numerics.functions.special import log

_MOST_APART = 3
"""Up to this many vectors are separate arrays. More are stacked, so that the code stays small."""


class Tangents(NamedTuple):
    """Vectors shaped like a phase, and how often each has doubled beyond its present length."""

    vectors: Any
    doublings: Any


class Frame:
    """`count` tangent vectors of a map, kept apart by Gram–Schmidt and in range by powers of 2."""

    def __init__(self, phase: State, count: int, project: Callable[[State], State]) -> None:
        self.count, self._stacked = count, count > _MOST_APART
        self._shapes = {key: x.shape for key, x in sorted(phase.items())}
        self._project = project

    def first(self) -> Tangents:
        """Fixed vectors in general position."""
        draw = np.random.default_rng(0).normal
        vectors = {
            key: real(draw(size=(self.count, *shape))) for key, shape in self._shapes.items()
        }
        vectors = jax.vmap(self._project)(vectors)
        if self._stacked:
            return Tangents(vectors, jnp.zeros(self.count, float))
        apart = [{key: x[i] for key, x in vectors.items()} for i in range(self.count)]
        return Tangents(apart, [real(0)] * self.count)

    def advanced(self, tangents: Tangents, linear: Callable[[State], State]) -> Tangents:
        """The tangents after a step whose derivative is `linear`.

        Orthogonalise them before the step and not after it, so that no result of the step is
        needed twice: XLA would compute it twice.
        """
        vectors, doublings = tangents

        def moved(vector: State) -> State:
            return self._project(linear(vector))

        return Tangents(
            jax.vmap(moved)(vectors) if self._stacked else [*map(moved, vectors)], doublings
        )

    def restarted(self, tangents: Tangents) -> Tangents:
        """Count growth from here on. If any vector has vanished, start again from the first."""
        clean = self.orthogonalised(tangents)
        growth = self._log_lengths(clean.vectors)
        alive = jnp.isfinite(growth[0]) & (jnp.isfinite(growth).all() | self._stacked)
        vectors = jax.tree.map(
            lambda old, new: jnp.where(alive, old, new), clean.vectors, self.first().vectors
        )
        blank = self.first().doublings
        so_far = jnp.nan_to_num(self.log_growth(Tangents(vectors, blank)), neginf=0) / -math.log(2)
        return Tangents(vectors, so_far if self._stacked else list(so_far))

    def leading(self, tangents: Tangents) -> tuple[State, Array]:
        """The first vector, and how often it has doubled beyond its length."""
        vectors, doublings = tangents
        first = {key: x[0] for key, x in vectors.items()} if self._stacked else vectors[0]
        return first, doublings[0]

    def log_growth(self, tangents: Tangents) -> Array:
        """The logarithm of each vector's growth, at right angles to those before it."""
        vectors, doublings = self.orthogonalised(tangents)
        return self._log_lengths(vectors) + math.log(2) * jnp.asarray(doublings)

    def _log_lengths(self, vectors: Any) -> Array:
        if self._stacked:
            return log(jax.vmap(_dot)(vectors, vectors)) / 2
        return log(jnp.stack([_dot(vector, vector) for vector in vectors])) / 2

    def orthogonalised(self, tangents: Tangents) -> Tangents:
        """The same growth, in vectors at right angles and of about unit length."""
        if self._stacked:
            return self._orthogonalised_stack(tangents)
        vectors: list[State] = []
        doublings = []
        for vector, before in zip(*tangents, strict=True):
            for earlier in vectors:
                vector = _without(vector, earlier)
            vector, exponent = rescaled(vector)
            vectors.append(vector)
            doublings.append(before + exponent)
        return Tangents(vectors, doublings)

    def _orthogonalised_stack(self, tangents: Tangents) -> Tangents:
        def clear(i: Array, vectors: State) -> State:
            pivot = rescaled({key: x[i] for key, x in vectors.items()})[0]
            return jax.vmap(lambda v, j: _without(v, pivot, j > i))(vectors, jnp.arange(self.count))

        vectors = lax.fori_loop(0, self.count - 1, clear, tangents.vectors)
        vectors, exponents = jax.vmap(rescaled)(vectors)
        return Tangents(vectors, tangents.doublings + exponents)


def _dot(a: State, b: State) -> Array:
    return functools.reduce(jnp.add, ((a[key] * b[key]).sum() for key in a))


def _without(vector: State, other: State, wanted: Any = True) -> State:
    """`vector` less its part along `other`, which has been rescaled."""
    square = _dot(other, other)
    share = jnp.where(wanted & (square > 0), _dot(vector, other) / square, 0)
    return {key: x - share * other[key] for key, x in vector.items()}


def rescaled(vector: Any) -> tuple[Any, Array]:
    """(v, e) with vector = v 2^e and v's largest entry in [2, 4): exact, and with no logarithm."""
    largest = functools.reduce(jnp.maximum, (jnp.abs(x).max() for x in jax.tree.leaves(vector)))
    info = jnp.finfo(largest.dtype)
    whole, bias = jnp.dtype(f"int{info.bits}"), info.maxexp - 1
    biased = jnp.maximum(lax.bitcast_convert_type(largest, whole) >> info.nmant, 1) & (2 * bias + 1)
    scale = lax.bitcast_convert_type((2 * bias + 1 - biased) << info.nmant, largest.dtype)
    return jax.tree.map(lambda x: x * scale, vector), real(biased - bias - 1)
