"""How strongly each mode of a linear system answers a push, in what is seen of the system."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics.linear.eigenvalues import Complex, hessenberg
from jaxepi.numerics.linear.matrices import row_of


class Response(NamedTuple):
    """seen · (z − matrix)⁻¹ push. In Hessenberg form, each z costs n² operations and not n³."""

    columns: Array
    """Of the matrix, with `seen` above it and `push`, now a single number, to its left."""

    @classmethod
    def of(cls, matrix: Array, push: Array, seen: Array) -> "Response":
        bordered = jnp.block([[jnp.zeros((1, 1)), seen[None]], [push[:, None], matrix]])
        return cls(hessenberg(bordered).T)

    def amplitude(self, mode: Complex) -> Array:
        """The size of the residue at an eigenvalue, from a z just beside it."""
        gap = 1e-8 * abs(mode)
        return gap * self._size_at(mode._replace(real=mode.real + gap))

    def _size_at(self, z: Complex) -> Array:
        """Combine columns from the right, until only the rows of `seen` and `push` are left."""
        n, index = len(self.columns) - 1, jnp.arange(len(self.columns))

        def shifted(k: Array) -> Complex:
            shift = z.each(lambda x: jnp.where(index == k, x, 0))
            return Complex(row_of(self.columns, k) - shift.real, -shift.imag)

        def clear_row(back: Array, combined: Complex) -> Complex:
            row = n - back
            below = row_of(row_of(self.columns, row - 1), row)
            own = combined.each(lambda x: row_of(x, row))
            scale = 1 / jnp.hypot(below, abs(own))
            cleared = shifted(row - 1).times(own).plus(combined, -below)
            return cleared.each(lambda x: x * scale)

        sizes = abs(lax.fori_loop(0, n - 1, clear_row, shifted(index[-1])).each(lambda x: x[:2]))
        return jnp.abs(self.columns[0, 1]) * sizes[0] / sizes[1]
