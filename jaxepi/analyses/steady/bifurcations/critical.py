"""The minimally augmented system of a steady state with a mode that neither grows nor fades.

Its further equation is the corner entry g of the inverse of the bordered matrix
[[A − λ, w], [vᴴ, 0]], which is 0 just where A has the eigenvalue λ. The borders are the last null
vectors. It stays regular where two eigenvalues meet, and has the slopes of −wᴴ(A − λ)v with v and w
held. λ is given by the `angle` through which its mode turns: 0 at a fold, and π at a flip.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.steady.bifurcations.family import Family
from jaxepi.analyses.steady.bifurcations.spectrum import Kind
from jaxepi.analyses.steady.states.equations import Equations
from jaxepi.numerics.linear.eigenvalues import Complex
from jaxepi.numerics.linear.matrices import solve
from jaxepi.numerics.roots.newton import attached


class NullVectors(NamedTuple):
    """Of length 1, each with a row for its real part and one for its imaginary part."""

    right: Array
    left: Array

    @classmethod
    def arbitrary(cls, size: int) -> "NullVectors":
        """Any borders will do at a point that is on the curve already."""
        entries = np.stack([2 + np.sin(1.0 + np.arange(size)), np.zeros(size)])
        return cls(jnp.asarray(entries), jnp.asarray(entries))


def _times_i(v: Array) -> Array:
    return jnp.stack([-v[1], v[0]])


def _shifted(matrix: Array, mode: Complex) -> Array:
    """matrix − mode, as it acts on real and imaginary parts end to end."""
    eye = jnp.eye(len(matrix))
    real, imag = matrix - mode.real * eye, mode.imag * eye
    return jnp.block([[real, imag], [-imag, real]])


def null_vectors(matrix: Array, mode: Complex, borders: NullVectors) -> NullVectors:
    rows, columns = (jnp.stack([v.ravel(), _times_i(v).ravel()]) for v in borders)
    bordered = jnp.block([[_shifted(matrix, mode), columns.T], [rows, jnp.zeros((2, 2))]])
    unit = jnp.asarray(np.eye(len(bordered))[-2])
    both = lax.map(lambda m: solve(m, unit)[:-2], jnp.stack([bordered, bordered.T]))
    both *= lax.rsqrt((both * both).sum(1, keepdims=True))
    return NullVectors(*both.reshape(2, 2, -1))


class Critical:
    """z is the state, the family's values and the angle."""

    def __init__(self, family: Family, kind: Array, pinned: Array | np.ndarray) -> None:
        """At a threshold the `pinned` entries are held at 0: their own equations are singular."""
        self.family, self.kind, self.pinned = family, kind, pinned & (kind == Kind.THRESHOLD.value)

    def split(self, z: Array) -> tuple[Array, Array, Array]:
        n = self.family.dynamics.unknowns
        return z[:n], z[n:-1], z[-1]

    def mode(self, angle: Array) -> Complex:
        return self.family.dynamics.critical(angle).each(lambda x: x / self.family.structure.pace)

    def around(
        self, z: Array, borders: NullVectors
    ) -> tuple[Callable[[Array], Array], NullVectors, Array]:
        """The equations, right to first order at `z`, with its null vectors and matrix."""
        x, values, angle = self.split(lax.stop_gradient(z))
        near = self.family.near(values)
        matrix = lax.stop_gradient(self.family.linearised(x, values, near)[2])
        v, w = vectors = lax.stop_gradient(null_vectors(matrix, self.mode(angle), borders))

        def residual(z: Array) -> Array:
            x, values, angle = self.split(z)
            equations, mode = near(values), self.mode(angle)
            phase = equations.off_the_walls(x)
            drift, pushed = jax.vmap(
                lambda v: jax.jvp(equations.pulled_drift, (phase,), (v,)), out_axes=(None, 0)
            )(v)
            misfit = pushed - mode.real * v - mode.imag * _times_i(v)
            held = angle - jnp.where(self.kind == Kind.FLIP.value, np.pi, 0)
            turns = jnp.where(self.kind == Kind.HOPF.value, (_times_i(w) * misfit).sum(), held)
            steady = jnp.where(self.pinned, x, drift[: x.size])
            return jnp.append(steady, jnp.stack([(w * misfit).sum(), turns]))

        return residual, vectors, matrix

    def attached(self, z: Array) -> Array:
        """`z` in a family of one parameter, with its derivatives by the others."""
        borders = NullVectors.arbitrary(self.family.dynamics.phases)
        return attached(self.around(z, borders)[0], z)


def lyapunov_coefficient(
    equations: Equations, x: Array, matrix: Array, angle: Array, vectors: NullVectors
) -> Array:
    """The first, at a Hopf point of a flow, with an eigenvector q of length 1 and ⟨p, q⟩ = 1:

    Re ⟨p, C(q, q, q̄) − 2 B(q, A⁻¹B(q, q̄)) + B(q̄, (2iω − A)⁻¹B(q, q))⟩ / 2ω,

    where B and C are the second and third derivatives. The unit of time cancels.
    """
    phase, (a, b), omega = (
        equations.off_the_walls(x),
        vectors.right,
        angle / equations.structure.pace,
    )

    def slope(f: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
        return lambda x: jax.jvp(f, (x,), (direction,))[1]

    def second(pair: Array) -> Array:
        return slope(slope(equations.pulled_drift, pair[0]), pair[1])(phase)

    def third(three: Array) -> Array:
        return slope(slope(slope(equations.pulled_drift, three[0]), three[1]), three[2])(phase)

    aa, bb, ab = lax.map(second, jnp.array([[a, a], [b, b], [a, b]]))
    sources = jnp.array([[aa + bb, 0 * aa], [aa - bb, 2 * ab]]).reshape(2, -1)
    responses = lax.map(
        lambda given: solve(_shifted(matrix, Complex(0 * omega, given[0])), -given[1]),
        (jnp.stack([0 * omega, 2 * omega]), sources),
    )
    (mean, _), (c, d) = responses.reshape(2, 2, -1)
    am, bm, ac, bd, ad, bc = lax.map(
        second, jnp.array([[a, mean], [b, mean], [a, c], [b, d], [a, d], [b, c]])
    )
    aaa, abb, aab, bbb = lax.map(third, jnp.array([[a, a, a], [a, b, b], [a, a, b], [b, b, b]]))
    total = jnp.stack([aaa + abb + 2 * am + ac + bd, aab + bbb + 2 * bm + ad - bc])

    def inner(v: Array) -> Complex:
        return Complex((vectors.left * v).sum(), (_times_i(vectors.left) * v).sum())

    overlap = inner(vectors.right)
    return inner(total).times(overlap.conjugate()).real / (2 * omega * overlap.square())
