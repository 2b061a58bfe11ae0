"""Parameter values at which a multiplier of some fixed point lies on the unit circle.

Fixed points are sought at nodes along the parameter. From each, Newton's method then solves for
the point, the parameter and the critical eigenvector together. That system is regular at a fold,
where the fixed point alone is not, and no neutral saddle solves it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.steady import Steady
from jaxepi.models.base import real
from jaxepi.models.parameters import Named, Parameter, replaced, values_of
from jaxepi.numerics.lanes import largest_lane
from jaxepi.numerics.matrices import eigenvalues, eigenvector
from jaxepi.numerics.newton import Box, attached, change_of, distinct, newton
from jaxepi.numerics.roots import Function, undifferentiated

MULTIPLIERS = {"fold": 1.0, "flip": -1.0, "neimark_sacker": None}
"""The critical multiplier, or None for a pair e^(±iθ)."""
_SMALLEST_TURN = 1e-5


def starts_at_each_node(states: int, period: int) -> int:
    return min(12 * (1 + states) * 2 ** (period - 1), 512)


class Crossings:
    """The unknowns are the parameter, the point, and the eigenvector v. For a complex multiplier
    v has a real and an imaginary part, and the angle θ comes last."""

    def __init__(
        self, steady: Steady, p: Named, name: str, condition: str, nodes: np.ndarray, stable: bool
    ) -> None:
        self.steady, self.name, self.nodes, self.stable_only = steady, name, nodes, stable
        self.at: Callable[[Array], Named] = lambda value: replaced(p, {name: value})
        self.multiplier = MULTIPLIERS[condition]
        self.parts = 1 if self.multiplier else 2
        free = np.full(self.parts * (steady.phases + 1) - 1, np.inf)
        self.box = Box(
            np.concatenate([nodes[:1], steady.box.low, -free]),
            np.concatenate([nodes[-1:], steady.box.high, free]),
        )

    def lowest(self, count: int, differentiable: bool) -> Array:
        """The lowest `count` values, padded with NaN."""
        solutions, laws = undifferentiated(lambda: self._search(count))
        if differentiable:
            solutions = jax.vmap(lambda z: self._attached(z, laws))(solutions)
        return solutions[:, 0]

    def _search(self, count: int) -> tuple[Array, Array]:
        steady, nodes = self.steady, real(self.nodes)
        many, most = starts_at_each_node(steady.states, steady.period), 8 * steady.period
        starts = jax.vmap(lambda value: steady.starts(self.at(value), many))(nodes)
        laws = steady.conserved(
            jax.vmap(lambda v, s: steady.unconserved(self.at(v), s))(nodes[::4], starts[::4])
        )
        points = lax.map(
            lambda a: steady.roots(self.at(a[0]), laws, a[1], most).roots, (nodes, starts)
        )
        points, values = points.reshape(-1, steady.unknowns), jnp.repeat(nodes, most)
        found = ~jnp.isnan(points[:, 0])
        order = jnp.argsort(~found)

        def solve_next(i: Array, solutions: Array) -> Array:
            row = order[i]
            return solutions.at[i].set(self._solved(values[row], points[row], laws, found[row]))

        blank = jnp.full((found.size, self.box.low.size), jnp.nan, float)
        solutions = lax.fori_loop(0, largest_lane(found.sum()), solve_next, blank)
        valid = ~jnp.isnan(solutions[:, 0])
        lowest = distinct(solutions[:, :1], valid, self.box.unit[:1], count)[0]
        rows = jnp.argmax(solutions[:, 0] == lowest, axis=1)
        return jnp.where(jnp.isnan(lowest), jnp.nan, solutions[rows]), laws

    def _solved(self, value: Array, x: Array, laws: Array, wanted: Array) -> Array:
        """The solution that Newton reaches from the fixed point `x`, or NaN."""
        matrix = self.steady.linearised(x, self.at(value), laws)
        values = eigenvalues(matrix)
        if self.multiplier:
            distance = jnp.abs(values - self.multiplier)
        else:
            turning = values.imag > _SMALLEST_TURN * jnp.abs(values)
            distance = jnp.where(turning, jnp.abs(jnp.log(jnp.abs(values))), jnp.inf)
        nearest = values[jnp.argmin(distance)]
        v = eigenvector(matrix, nearest)
        rest = [v.real] if self.multiplier else [v.real, v.imag, jnp.angle(nearest)[None]]
        start = jnp.concatenate([value[None], x, *rest])
        root = newton(
            self._equations(start, laws), start, self.box, wanted & (distance.min() < jnp.inf)
        )
        kept = root.converged & self._genuine(root.x)
        if self.stable_only:
            value, x, _ = self._split(root.x)
            others = eigenvalues(self.steady.linearised(x, self.at(value), laws))
            kept &= jnp.abs(others).max() <= 1 + 1e-6
        return jnp.where(kept, root.x, jnp.nan)

    def _split(self, z: Array) -> tuple[Array, Array, Array]:
        after = 1 + self.steady.unknowns
        return (
            z[0],
            z[1:after],
            z[after:][: self.parts * self.steady.phases].reshape(self.parts, -1),
        )

    def _equations(self, reference: Array, laws: Array) -> Function:
        """The part of v along the reference's v keeps its size, which fixes v's scale and angle."""
        steady, c = self.steady, self._split(reference)[2]

        def equations(z: Array) -> Array:
            value, x, v = self._split(z)
            p = self.at(value)

            def pushed(v: Array) -> Array:
                moved = jax.jvp(lambda z: steady.motion(z, p), (steady.phase(x, p),), (v,))[1]
                return moved - steady.along_sums(x, p, laws, v)

            scale = [(c * (v - c)).sum()]
            if self.multiplier:
                multiplied = self.multiplier * v
            else:
                quarter_turned = jnp.stack([-v[1], v[0]])
                multiplied = jnp.cos(z[-1]) * v + jnp.sin(z[-1]) * quarter_turned
                scale.append((c * quarter_turned).sum())
            misfit = (jax.vmap(pushed)(v) - multiplied).ravel()
            # Each equation stands in the place of an unknown of its own size.
            return jnp.concatenate(
                [scale[0][None], steady.residual(x, p, laws), misfit, real(scale[1:])]
            )

        return equations

    def _genuine(self, z: Array) -> Array:
        value, x, _ = self._split(z)
        p, model = self.at(value), self.steady.model
        genuine = self.steady.genuine(x, p) & model.allows(values_of(p), jnp)
        # A model is often degenerate at an end that its range leaves out, such as no recovery.
        parameter: Parameter = model.parameters.get(self.name, Parameter(0))
        for end, bracket in zip((parameter.low, parameter.high), parameter.ends, strict=True):
            if bracket in "()":
                genuine &= jnp.abs(value - end) > 1e-10 * self.box.unit[0].item()
        return genuine if self.multiplier else genuine & (jnp.abs(jnp.sin(z[-1])) > _SMALLEST_TURN)

    def _attached(self, z: Array, laws: Array) -> Array:
        """Where two branches cross, the system is singular and gives no derivative."""
        equations = self._equations(z, laws)
        nudge = (
            1e-5 * (jnp.abs(z) + real(1e-2 * self.box.unit)) * real(2 + np.sin(np.arange(z.size)))
        )

        def regular() -> Array:
            both = jax.vmap(jax.jacfwd(equations))(jnp.stack([z, z + nudge]))
            here, beside = jnp.linalg.slogdet(both)[1]
            return (here > -jnp.inf) & ~(here < beside - 2)

        return z + change_of(
            attached(equations, z) * jnp.where(undifferentiated(regular), 1, jnp.nan)
        )
