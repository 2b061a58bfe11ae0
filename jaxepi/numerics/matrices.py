"""Linear algebra for small matrices. Sizes 1 and 2 are written out, which vectorises."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(-1)


def row_norm(matrix: Array) -> Array:
    """The largest sum of a row's magnitudes, which no eigenvalue exceeds."""
    return jnp.abs(matrix).sum(-1).max()


def solve(a: Array, b: Array) -> Array:
    """x with a x = b, for a vector b. It is not finite if `a` is singular."""
    if b.size == 1:
        return b / a[0]
    if b.size == 2:
        crossed = jnp.stack([a[1, 1] * b[0] - a[0, 1] * b[1], a[0, 0] * b[1] - a[1, 0] * b[0]])
        return crossed / (a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0])
    return jnp.linalg.solve(a, b)


def null_projector(rows: Array, tolerance: float) -> Array:
    """The projector onto the vectors that all `rows` send to 0. There must be enough rows."""
    _, sizes, directions = jnp.linalg.svd(rows, full_matrices=False)
    null = jnp.where((sizes <= tolerance)[:, None], directions, 0)
    return (null[:, :, None] * null[:, None, :]).sum(0)


def eigenvalues(a: Array) -> Array:
    """Complex, in no order, and with no derivatives."""
    a = lax.stop_gradient(a)
    if len(a) == 1:
        return lax.complex(a[0], jnp.zeros_like(a[0]))
    if len(a) == 2:
        square = ((a[0, 0] - a[1, 1]) / 2) ** 2 + a[0, 1] * a[1, 0]
        apart = jnp.sqrt(jnp.abs(square)) * jnp.array([1, -1], a.dtype)
        mean = (a[0, 0] + a[1, 1]) / 2
        return lax.complex(mean + jnp.where(square < 0, 0, apart), jnp.where(square < 0, apart, 0))
    # JAX's routine for a GPU works on the host, and cannot be exported.
    return lax.platform_dependent(a, cpu=jnp.linalg.eigvals, default=eigenvalues_by_qr)


@jax.jit
def eigenvalues_by_qr(a: Array) -> Array:
    """Shifted QR steps on a leading block, which shrinks whenever its last row has settled."""
    index, scale = jnp.arange(len(a)), row_norm(a)
    small = len(a) * float(jnp.finfo(a.dtype).eps) * scale

    def step(state: Any) -> Any:
        block, values, last, tries = state
        corner, row = block[last, last], block[last]
        off = jnp.where(index < last, jnp.abs(row), 0).max()
        # Wilkinson's shift, and now and then an odd one, for matrices that permute in a cycle.
        half = (block[last - 1, last - 1] - corner) / 2
        apart = jnp.sqrt(half**2 + block[last - 1, last] * row[last - 1])
        nearer = jnp.where(jnp.abs(half + apart) < jnp.abs(half - apart), apart, -apart)
        shift = corner + jnp.where(tries % 10 == 9, off * (0.6 + 0.5j), half + nearer)
        diagonal = jnp.diag(jnp.where(index <= last, shift, 0))
        q, r = jnp.linalg.qr(block - diagonal)
        settled = off <= small
        values = jnp.where(settled & (index == last), corner, values)
        last -= settled.astype(last.dtype)
        block = jnp.where(settled, block, jnp.matmul(r, q, precision="highest") + diagonal)
        inside = (index <= last)[:, None] & (index <= last)
        return jnp.where(inside, block, 0), values, last, jnp.where(settled, 0, tries + 1)

    block = lax.complex(a, jnp.zeros_like(a))
    first = block, jnp.full_like(block[0], jnp.nan), index[-1], index[0]
    return lax.while_loop(lambda s: (s[2] >= 0) & (s[3] < 300) & jnp.isfinite(scale), step, first)[
        1
    ]


def eigenvector(a: Array, value: Array) -> Array:
    """The eigenvector of length 1 for `value`, by inverse iteration. Its largest entry is real."""
    nudge = float(jnp.finfo(a.dtype).eps) ** 0.7 * (
        row_norm(a) + (row_norm(a) == 0).astype(a.dtype)
    )
    shifted = a.astype(value.dtype) - (value + nudge.astype(value.dtype)) * jnp.eye(
        len(a), dtype=value.dtype
    )

    def refine(_: Array, vector: Array) -> Array:
        vector = solve(shifted, vector)
        return vector / vector[jnp.argmax(jnp.abs(vector))]

    vector = lax.fori_loop(0, 2, refine, jnp.asarray(2 + np.sin(np.arange(len(a))), value.dtype))
    return vector / jnp.linalg.norm(vector).astype(value.dtype)


def _leading(a: Array, rank: Callable[[Array], Array]) -> Array:
    values = eigenvalues(a)
    return values[jnp.argmax(rank(values))]


def _change_of_eigenvalue(a: Array, value: Array, change: Array, turn: Any = 1) -> Array:
    """The real part of `turn` times the first-order change of the simple eigenvalue `value`."""
    left, right = jax.vmap(eigenvector, (0, None))(jnp.stack([a.T, a]), value)
    return ((turn * left[:, None] * right / (left * right).sum()).real * change).sum()


@jax.custom_jvp
def spectral_radius(a: Array) -> Array:
    """The largest modulus of an eigenvalue. Other eigenvalues may be defective."""
    return jnp.abs(_leading(a, jnp.abs))


@spectral_radius.defjvp
def _radius_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (a,), (change,) = primals, tangents
    value = _leading(a, jnp.abs)
    if len(a) == 1:
        return jnp.abs(value), jnp.where(a[0, 0] < 0, -change[0, 0], change[0, 0])
    turn = jnp.where(value == 0, 1, jnp.sign(value).conj())
    return jnp.abs(value), _change_of_eigenvalue(a, value, change, turn)


@jax.custom_jvp
def spectral_abscissa(a: Array) -> Array:
    """The largest real part of an eigenvalue."""
    return _leading(a, jnp.real).real


@spectral_abscissa.defjvp
def _abscissa_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _leading(*primals, jnp.real)
    return value.real, _change_of_eigenvalue(*primals, value, *tangents)
