"""The search for the steady states of one point, and the best of those that it finds.

Two searches along the level of infection, one from above and one from below, settle most points.
Where they leave a doubt there is a wide search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.steady.equations import Equations
from jaxepi.analyses.steady.invasion import Invasion
from jaxepi.analyses.steady.search import RAREST, Roots, WideSearch
from jaxepi.analyses.steady.stability import (
    Stability,
    stability_of,
)
from jaxepi.compiler.lanes import any_lane, either, only_if
from jaxepi.models.dynamics.base import Dynamics
from jaxepi.numerics.linear.eigenvalues import Complex
from jaxepi.numerics.roots.newton import MOST_STEPS, Level, Solution, newton

_MOST_ROOTS, _LOW_START, _EMPTY = 8, 1e-7, 1e-11
_RETREAT, _LOWEST_RETREAT, _STEPS_BEFORE_RETREAT = 0.25, 1e-5, 18
_MOST_SEARCHED_WIDELY = 12
_FIRM_PULL = 64
"""Totals must hold on the way too, or the growth at a level is misjudged and roots are passed."""
_FROM_ABOVE, _FROM_BELOW = -2, -1
"""The searches are numbered: these two come first, and the wide ones count from 0."""


class Candidate(NamedTuple):
    x: Array
    stability: Stability
    merit: Array
    """−∞ while there is no candidate."""

    @classmethod
    def none(cls, dynamics: Dynamics) -> "Candidate":
        no, modes = jnp.array(False), jnp.zeros(dynamics.phases)
        blank = Stability(Complex(modes, modes), no, no, no)
        return cls(jnp.zeros(dynamics.unknowns), blank, jnp.array(-np.inf))

    @property
    def exists(self) -> Array:
        return self.merit > -jnp.inf


class Survey(NamedTuple):
    roots: Roots
    best: Candidate
    attractors: Array
    degenerates: Array
    doubtful: Array
    scale: Array


def wide_starts(states: int) -> int:
    return min(16 * states, 48)


class Surveyor:
    """`invasion` is None for a model that has no infected classes."""

    def __init__(self, equations: Equations, invasion: Invasion | None) -> None:
        self.dynamics = dynamics = equations.dynamics
        self.equations, self.invasion = equations, invasion
        self.ill = dynamics.infected[: dynamics.unknowns]
        self.stability = jax.jit(
            lambda x: stability_of(dynamics, equations.stabilised(equations.jacobian(x)))
        )

    def survey(self) -> Survey:
        invasion, n = self.invasion, self.dynamics.states
        start = self.equations.structure.start[: self.ill.size]
        centre = jnp.maximum(invasion.crowded, start)[:n] if invasion else None
        wide = WideSearch(self.equations, wide_starts(n), centre)
        search = self._search_with_infection if invasion else self._search_without_infection

        def goes_on(state: tuple[Survey, Array]) -> Any:
            survey, number = state
            return (number < 0) | ((number < wide.count) & any_lane(self._needs_wide(survey)))

        zero = jnp.zeros((), int)
        empty = Survey(
            Roots.none(_MOST_ROOTS, self.ill.size),
            Candidate.none(self.dynamics),
            zero,
            zero,
            jnp.array(not invasion),
            wide.first_scale(),
        )
        first = empty, jnp.int32(_FROM_ABOVE if invasion else 0)
        return lax.while_loop(goes_on, lambda s: (search(wide, *s), s[1] + 1), first)[0]

    def _search_without_infection(self, wide: WideSearch, survey: Survey, number: Array) -> Survey:
        x, scale = wide.start(number, survey.scale)
        return self._noted(survey._replace(scale=scale), newton(self.equations.system, x))[0]

    def _search_with_infection(self, wide: WideSearch, survey: Survey, number: Array) -> Survey:
        assert self.invasion
        invasion, first_look, from_above = self.invasion, number < 0, number == _FROM_ABOVE
        x, scale = lax.cond(
            first_look,
            lambda: (self._first_start(number == _FROM_BELOW), survey.scale),
            lambda: wide.start(number, survey.scale),
        )
        weights = jnp.where(self.ill, 1 / (self.ill.sum() * invasion.crowded), 0)
        level = either(first_look, Level(weights, self._rarest(), True), wide.level(number, x))
        wanted = jnp.where(first_look, from_above | ~invasion.resists, self._needs_wide(survey))
        root = self._root_from(x, wanted, level, from_above)
        survey, new = self._noted(survey._replace(scale=scale), root)
        agrees = jnp.where(root.converged, from_above == new, root.vanished & invasion.resists)
        doubt = ~agrees | self._may_hide_roots(root)
        return survey._replace(doubtful=survey.doubtful | (first_look & wanted & doubt))

    def _may_hide_roots(self, root: Solution) -> Array:
        """Whether a first search could have passed a pair of endemic states."""
        if self.ill.sum() == 1:
            return root.may_have_skipped
        # With several stages θ often rises near a lone endemic state, by the shift between them,
        # and a slow stage can hide the rise that betrays a backward bifurcation.
        if self.dynamics.states <= _MOST_SEARCHED_WIDELY:
            return root.vanished
        return root.vanished & root.may_have_skipped

    def _root_from(
        self, x: Array, wanted: Array, level: Level | None, from_above: Array
    ) -> Solution:
        """With groups, a search from above that goes astray starts again from a lower level.

        Where hardly anyone is susceptible the groups come apart, and Newton's method is singular.
        """
        assert self.invasion
        model, no = self.dynamics.model, jnp.array(False)
        system = self.equations.system._replace(f=lambda x: self.equations.residual(x, _FIRM_PULL))
        if level is None or not any(map(model.dims_of, model.infected)):
            return newton(system, x, wanted, level)
        level = level._replace(cautious=level.steered)
        healthy, may_retreat = self._first_start(~no), from_above & self.invasion.clear.isolated
        steps = jnp.where(may_retreat, _STEPS_BEFORE_RETREAT, MOST_STEPS)

        def attempt(state: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
            _, share, _ = state
            root = newton(system, share * x + (1 - share) * healthy, True, level, steps)
            astray = ~root.converged & ~root.vanished
            return root, share * _RETREAT, astray & may_retreat & (share > _LOWEST_RETREAT)

        first = Solution(x, jnp.zeros_like(x), no, no, no), jnp.ones(()), jnp.asarray(wanted)
        return lax.while_loop(lambda state: state[2], attempt, first)[0]

    def _first_start(self, from_below: Array) -> Array:
        """Most of the hosts infected, or a trace of infection among healthy hosts."""
        assert self.invasion
        clear, crowded = self.invasion.clear, self.invasion.crowded
        start = self.equations.structure.start[: self.ill.size]
        hosts = jnp.where(clear.found & ~clear.unbounded, clear.x, start)
        return jnp.where(from_below, jnp.where(self.ill, _LOW_START * crowded, hosts), crowded)

    def _needs_wide(self, survey: Survey) -> Array:
        """In a closed population only the orbit can tell."""
        return survey.doubtful & self.invasion.clear.isolated if self.invasion else survey.doubtful

    def _rarest(self) -> Array:
        """Just below the threshold, rounding blurs the disease-free state into its neighbours."""
        assert self.invasion
        blurred = jnp.where(self.invasion.r0 > 1 - 1e-5, 1e-7, 1e-11)
        return jnp.where(self.invasion.resists, blurred, RAREST)

    def _noted(self, survey: Survey, root: Solution) -> tuple[Survey, Array]:
        """The survey with the root, and whether that is a new one."""
        equations, x = self.equations, root.x
        new, blur = root.converged, jnp.asarray(2e-7)
        if self.invasion:
            merit = jnp.where(self.ill, x, 0).sum() / equations.structure.scale
            new &= merit > self._rarest() / 2
            # Among hosts that grow in proportion, a search can slide down to the empty state.
            people = jnp.where(equations.counters[: x.size], 0, jnp.abs(x)).sum()
            empty = people < _EMPTY * equations.structure.scale
            new &= ~(self.invasion.clear.unbounded & empty)
            # Near the threshold, a step with 1 − exp(−x) in it has few digits left for the level.
            blur = jnp.clip(1e-14 / merit**2, blur, 0.1)
        else:
            # Among unstable points, one at which classes are missing says least about the model.
            distance = jnp.abs(x - equations.structure.start[: x.size]).sum() / survey.scale
            merit = jnp.sum(x != 0) + 1 / (2 + distance)
        new &= ~survey.roots.holds(root, equations.system.unit, blur)

        def with_root() -> Survey:
            steady, stability, best = equations.is_steady(x), self.stability(x), survey.best
            steady &= jnp.isfinite(stability.modes.real).all()
            same_kind = stability.attracts == best.stability.attracts
            better = steady & jnp.where(same_kind, merit > best.merit, stability.attracts)
            # Where one strain is missing, another may hold the field as well.
            suspect = (
                ~(steady & stability.attracts)
                | stability.degenerate
                | jnp.any(self.ill[: self.dynamics.states] & (x[: self.dynamics.states] == 0))
            )
            return Survey(
                survey.roots.extended(x, steady),
                either(better, Candidate(x, stability, merit), best),
                survey.attractors + jnp.where(steady & stability.attracts, 1, 0),
                survey.degenerates + jnp.where(steady & stability.degenerate, 1, 0),
                survey.doubtful | suspect,
                survey.scale,
            )

        return only_if(new, with_root, survey), new
