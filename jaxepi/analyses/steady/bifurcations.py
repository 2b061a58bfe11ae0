"""Parameter values at which some steady state has a mode that neither grows nor fades.

Steady states are sought at nodes along the parameter. From each, Newton's method then solves for
the state, the parameter and the critical eigenvector together. That system is regular at a fold,
where the state alone is not, and no neutral saddle solves it. As a check, the growing modes are
counted at the nodes: where their number changes, a crossing must have been found.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.steady.equations import Equations, structure_of
from jaxepi.analyses.steady.search import Roots, WideSearch
from jaxepi.analyses.steady.stability import growth_rates
from jaxepi.compiler.lanes import either, only_if
from jaxepi.models.base import real
from jaxepi.models.dynamics.base import Dynamics
from jaxepi.models.parameters import Named, Parameter, formulas_of, replaced, values_of
from jaxepi.numerics.linear.eigenvalues import Complex, eigenvalues, eigenvector
from jaxepi.numerics.linear.matrices import row_of, solve
from jaxepi.numerics.roots.bracketing import Root, with_slopes_of
from jaxepi.numerics.roots.newton import Box, Solution, System, attached, newton

REAL_EIGENVALUES = {"fold": 0.0, "flip": -2.0}
"""Of the drift, which has the multipliers less 1. Other conditions are of a complex pair."""
_SMALLEST_TURN, _MOST_PASSES = 1e-5, 6
_NEARLY_STABLE = 4
"""A state with more growing modes than this does not become stable before the next node."""


def starts_at_each_node(states: int, period: int) -> int:
    return min(8 * (1 + min(states, 5)) * 2 ** (period - 1), 512)


class _Census(NamedTuple):
    """Over all the steady states at a node."""

    states: Array
    stable: Array
    growing: Array
    """Modes that grow."""
    beyond_fold: Array
    beyond_flip: Array
    """Real modes that grow, with a multiplier above 1 and below −1."""


class _Walk(NamedTuple):
    roots: Roots
    crossings: Roots
    """Each row holds the unknowns, and then 1 if no other mode grows there."""


class Crossings:
    """The unknowns are the parameter, the state, and the eigenvector v. For a complex mode v has
    a real and an imaginary part, and the rate at which it turns comes last."""

    def __init__(
        self, dynamics: Dynamics, name: str, condition: str, nodes: np.ndarray, stable_only: bool
    ) -> None:
        self.dynamics, self.name, self.condition, self.nodes = dynamics, name, condition, nodes
        self.stable_only = stable_only
        self.eigenvalue = REAL_EIGENVALUES.get(condition)
        self.parts = 2 if self.eigenvalue is None else 1
        free = np.full(self.parts * (dynamics.phases + 1) - 1, np.inf)
        self.box = Box(
            np.concatenate([nodes[:1], dynamics.box.low, -free]),
            np.concatenate([nodes[-1:], dynamics.box.high, free]),
        )

    def lowest(self, p: Named, count: int) -> Root:
        """The lowest `count` values, padded with NaN."""
        values, formulas = dict(values_of(p)), formulas_of(p)
        crossings, missed = self._walk(Named(lax.stop_gradient(values), formulas), count)
        rows = crossings.lowest(count)[:, :-1]

        def smooth(rows: Array, values: dict[str, Array]) -> Array:
            return lax.map(lambda z: self._attached(z, Named(values, formulas)), rows)

        found = with_slopes_of(smooth, rows[:, 0], rows, values)
        return Root(found, (missed == jnp.inf) | (found[-1] <= missed))

    def _walk(self, p: Named, count: int) -> tuple[Roots, Array]:
        """All crossings, and the lowest value from which on one may have been missed."""
        dynamics, nodes = self.dynamics, real(self.nodes)
        starts, room = starts_at_each_node(dynamics.states, dynamics.period), 12 * dynamics.period

        def visit(walk: _Walk, value: Array) -> tuple[_Walk, tuple[_Census, Array]]:
            equations = Equations(dynamics, replaced(p, {self.name: value}))
            roots = WideSearch(equations, starts).roots(room, walk.roots)

            def from_root(i: Array, state: tuple[Roots, _Census]) -> tuple[Roots, _Census]:
                x, (crossings, census) = row_of(roots.rows, i), state
                exists = ~jnp.isnan(x[0])
                matrix = equations.stabilised(equations.jacobian(jnp.where(exists, x, 0)))
                modes = eigenvalues(matrix)
                own = self._census(modes)
                census = either(exists, jax.tree.map(jnp.add, census, own), census)
                start, promising = self._start(value, x, matrix, modes)
                promising &= (own.growing <= _NEARLY_STABLE) | (not self.stable_only)
                return only_if(
                    exists & promising,
                    lambda: self._extended(crossings, start, p, exists & promising),
                    crossings,
                ), census

            nobody = _Census(*jnp.zeros(5, int))
            crossings, census = lax.fori_loop(0, roots.filled, from_root, (walk.crossings, nobody))
            defined = jnp.isfinite(equations.structure.coupling).all() | (roots.number > 0)
            allowed = dynamics.model.allows(values_of(equations.p), jnp)
            return _Walk(roots, crossings), (census, jnp.stack([allowed, defined]))

        first = _Walk(
            Roots.none(room, dynamics.unknowns), Roots.none(count + 32, self.box.low.size + 1)
        )
        census: _Census
        flags: Array
        walk, (census, flags) = lax.scan(visit, first, nodes)
        rows = walk.crossings.rows
        rows = jnp.where((rows[:, -1:] > 0) | (not self.stable_only), rows, jnp.nan)
        values, margin = rows[:, :1], 1e-6 * jnp.diff(nodes)
        explained = jnp.any(
            (values >= nodes[:-1] - margin) & (values <= nodes[1:] + margin), axis=0
        )
        allowed = flags[1:, 0] & flags[:-1, 0]
        missed = (self._must_cross(census) & ~explained & allowed) | ~flags[:, 1].any()
        missed |= walk.crossings.number > len(values)
        return walk.crossings._replace(rows=rows), jnp.where(missed, nodes[:-1], jnp.inf).min()

    def _census(self, modes: Complex) -> _Census:
        grows = growth_rates(self.dynamics, modes) > 1e-9 * abs(modes).max()
        grows &= abs(modes) > self._blur(modes)
        straight = grows & (jnp.abs(modes.imag) <= 1e-7 * abs(modes))
        counts = (
            jnp.sum(x, dtype=int)
            for x in (grows, straight & (modes.real > 0), straight & (modes.real < 0))
        )
        return _Census(jnp.ones((), int), jnp.where(grows.any(), 0, 1), *counts)

    def _blur(self, modes: Complex) -> Array:
        """How well any mode is known. A huge one, as of a rare infection, hides all the others."""
        return 1e3 * self.dynamics.noise * abs(modes).max()

    def _is_sharp(self, modes: Complex) -> Array:
        return self.dynamics.subtracts * self._blur(modes) < 0.1

    def _must_cross(self, census: _Census) -> Array:
        """For each cell between nodes, whether the counts at its ends prove a crossing in it."""
        states, stable, growing, folds, flips = (jnp.diff(x) for x in census)
        matters = (stable != 0) | (not self.stable_only)
        if self.condition == "fold":
            return matters & (jnp.abs(states) == 2) & (folds % 2 == 1)
        same = matters & (states == 0) & (folds % 2 == 0)
        if self.condition == "flip":
            return same & (flips % 2 == 1)
        return same & (folds == 0) & (flips == 0) & (growing != 0)

    def _start(self, value: Array, x: Array, matrix: Array, modes: Complex) -> tuple[Array, Array]:
        """The unknowns at a steady state, with its mode that is nearest to the condition."""
        if self.eigenvalue is None:
            exponents = self.dynamics.exponents(modes)
            turning = modes.imag > _SMALLEST_TURN * abs(modes)
            distance = jnp.where(turning, jnp.abs(exponents.real), jnp.inf)
        else:
            distance = abs(modes._replace(real=modes.real - self.eigenvalue))
        mode = modes.at_largest(-distance)
        v = eigenvector(matrix, mode, real=self.parts == 1)
        rest = [v.real] if self.parts == 1 else [*v, exponents.at_largest(-distance).imag[None]]
        return jnp.concatenate([value[None], x, *rest]), (
            distance.min() < jnp.inf
        ) & self._is_sharp(modes)

    def _extended(self, crossings: Roots, start: Array, p: Named, wanted: Array) -> Roots:
        """With the crossing that Newton reaches from `start`, if that is a new one."""

        def another_pass(state: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
            root = newton(self._system(state[0].x, p), state[0].x)
            moved = jnp.abs(root.x[0] - state[0].x[0]) > 1e-9 * jnp.abs(root.x[0]) + root.spread[0]
            return root, root.converged & moved, state[2] + 1

        no = jnp.array(False)
        first = Solution(start, start, no, no, no), wanted, jnp.int32(0)
        root, moved, _ = lax.while_loop(lambda s: s[1] & (s[2] < _MOST_PASSES), another_pass, first)
        value, x, _ = self._split(root.x)
        equations = Equations(self.dynamics, replaced(p, {self.name: value}))
        modes = eigenvalues(equations.stabilised(equations.jacobian(x)))
        decisive = growth_rates(self.dynamics, modes).max() <= 1e-6 * abs(modes).max()
        width = self.nodes[-1] - self.nodes[0]
        same = jnp.abs(crossings.rows[:, 0] - value) <= 2e-7 * jnp.abs(value) + 1e-12 * min(
            width, 1
        )
        genuine = root.converged & ~moved & self._genuine(root.x, equations, modes)
        # Of two crossings at one value, as of the points of a cycle, one that decides counts.
        rows = crossings.rows.at[:, -1].add(jnp.where(same & genuine & decisive, 1.0, 0.0))
        row = jnp.append(root.x, jnp.where(decisive, 1.0, 0.0))
        return crossings._replace(rows=rows).extended(row, genuine & ~same.any())

    def _split(self, z: Array) -> tuple[Array, Array, Array]:
        after, length = 1 + self.dynamics.unknowns, self.parts * self.dynamics.phases
        return z[0], z[1:after], z[after : after + length].reshape(self.parts, -1)

    def _system(self, reference: Array, p: Named) -> System:
        """The part of v along the reference's v keeps its size, which fixes v's scale and angle.

        The totals follow the parameter along their tangent, so a search is repeated from its end.
        """
        dynamics, (middle, _, c) = self.dynamics, self._split(reference)
        structure, slopes = jax.jvp(
            lambda value: structure_of(dynamics, replaced(p, {self.name: value})),
            (middle,),
            (jnp.ones(()),),
        )

        def residual(z: Array) -> Array:
            value, x, v = self._split(z)
            start = structure.start + (value - middle) * slopes.start
            totals = structure.totals + (value - middle) * slopes.totals
            here = replaced(p, {self.name: value})
            equations = Equations(dynamics, here, structure._replace(start=start, totals=totals))
            phase = equations.off_the_walls(x)
            pushed = jax.vmap(lambda v: jax.jvp(equations.pulled_drift, (phase,), (v,))[1])(v)
            scale = [(c * (v - c)).sum()]
            if self.eigenvalue is None:
                quarter_turned, mode = jnp.stack([-v[1], v[0]]), dynamics.critical(z[-1])
                multiplied = (mode.real * v + mode.imag * quarter_turned) / structure.pace
                scale.append((c * quarter_turned).sum())
            else:
                multiplied = self.eigenvalue * v
            misfit = (pushed - multiplied).ravel()
            # Each equation stands in the place of an unknown of its own size.
            return jnp.concatenate([scale[0][None], equations.residual(x), misfit, real(scale[1:])])

        unit = jnp.concatenate(
            [
                jnp.abs(middle)[None] + min(self.nodes[-1] - self.nodes[0], 1),
                jnp.full(dynamics.unknowns, structure.scale),
                jnp.full(self.parts * dynamics.phases, 1e3),
                jnp.full(self.parts - 1, 1 + structure.pace),
            ]
        )
        return System(
            residual, self.box, lax.stop_gradient(unit), dynamics.subtracts, dynamics.noise
        )

    def _genuine(self, z: Array, equations: Equations, modes: Complex) -> Array:
        value, x, _ = self._split(z)
        model = self.dynamics.model
        genuine = (
            self._is_sharp(modes)
            & equations.is_steady(x)
            & model.allows(values_of(equations.p), jnp)
        )
        # A model is often degenerate at an end that its range leaves out, such as no recovery.
        parameter: Parameter = model.nameable.get(self.name, Parameter(0))
        for end, bracket in zip((parameter.low, parameter.high), parameter.ends, strict=True):
            if bracket in "()":
                genuine &= jnp.abs(value - end) > 1e-10 * min(self.nodes[-1] - self.nodes[0], 1)
        if self.eigenvalue is not None:
            return genuine
        mode = self.dynamics.critical(z[-1])
        genuine &= self.dynamics.resolves(z[-1], equations.p)
        return genuine & (
            jnp.abs(mode.imag) > _SMALLEST_TURN * jnp.maximum(abs(mode), 1e-2 * abs(modes).max())
        )

    def _attached(self, z: Array, p: Named) -> Array:
        """The value, with its derivatives. Where two branches cross, the system gives none."""
        system = self._system(z, p)
        sizes = jnp.abs(z) + 1e-2 * jnp.minimum(system.unit, 1)
        push = lax.stop_gradient(sizes) * (2 + np.sin(np.arange(z.size)))

        def response(at: Array) -> Array:
            return jnp.abs(solve(jax.jacfwd(system.f)(at), push) / push).max()

        here, beside = lax.stop_gradient(lax.map(response, jnp.stack([z, z + 1e-5 * push])))
        return attached(system.f, z)[0] * jnp.where(here < 8 * beside, 1, jnp.nan)
