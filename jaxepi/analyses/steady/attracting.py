"""The equilibrium that a model settles at, and how it comes there.

Two searches along the level of infection, one from above and one from below, settle most points.
Where they leave a doubt there is a wide search, and where that finds nothing that attracts, or a
continuum of states, the orbit is followed to its end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import status_from
from jaxepi.analyses.steady.cases import Case
from jaxepi.analyses.steady.disease_free import (
    DiseaseFree,
    WithoutInfection,
    checked_r0,
    next_generation_ratio,
)
from jaxepi.analyses.steady.equations import Equations
from jaxepi.analyses.steady.search import RAREST, Roots, WideSearch
from jaxepi.analyses.steady.stability import (
    Stability,
    infected_oscillate,
    slowest_mode_turns,
    stability_of,
)
from jaxepi.models.dynamics.base import Dynamics
from jaxepi.models.parameters import Named, values_of
from jaxepi.numerics.integration.relaxation import End
from jaxepi.numerics.lanes import any_lane, either, only_if
from jaxepi.numerics.linear.eigenvalues import Complex
from jaxepi.numerics.linear.matrices import times
from jaxepi.numerics.roots.bracketing import with_slopes_of
from jaxepi.numerics.roots.newton import Level, Solution, attached, newton
from jaxepi.status import Status

_MOST_ROOTS, _LOW_START, _BRIEF_EFFORT = 8, 1e-7, 0.003
_AT_THRESHOLD = 1e-10


class Outlook(NamedTuple):
    """The answer at one point. `x` has NaN for a counter that has no level."""

    x: Array
    r0: Array
    case: Array
    status: Array


class _Invasion(NamedTuple):
    clear: DiseaseFree
    r0: Array
    resists: Array
    """The disease-free state attracts."""
    imported: Array
    crowded: Array
    """A state in which most of the hosts are infected."""


class _Candidate(NamedTuple):
    x: Array
    stability: Stability
    merit: Array
    """−∞ while there is no candidate."""

    @property
    def exists(self) -> Array:
        return self.merit > -jnp.inf


class _Survey(NamedTuple):
    roots: Roots
    best: _Candidate
    attractors: Array
    degenerates: Array
    doubtful: Array
    scale: Array


class _Route(NamedTuple):
    """Which entries of the answer come from where, for its derivatives."""

    x: Array
    clear: DiseaseFree | None
    is_clear: Array
    from_orbit: Array
    watched: Array
    scale: Array


def wide_starts(states: int) -> int:
    return min(16 * states, 48)


def equilibrium_of(dynamics: Dynamics, p: Named) -> Outlook:
    values = dict(values_of(p))
    outlook, route = _Finder(Equations(dynamics, Named(lax.stop_gradient(values)))).outlook()

    def smooth(route: _Route, values: dict[str, Array]) -> tuple[Array, Array]:
        equations = Equations(dynamics, Named(values)).rescaled(route.scale)
        orbit = equations.follow(route.watched, jnp.where(route.from_orbit.any(), 1.0, 0.0))
        x, r0 = attached(equations.residual, route.x), jnp.zeros(())
        if route.clear:
            clear = WithoutInfection(equations).sloped(route.clear)
            x, r0 = jnp.where(route.is_clear, clear, x), next_generation_ratio(equations, clear)
        return jnp.where(route.from_orbit, orbit.x[: x.size], x), r0

    x, r0 = with_slopes_of(smooth, (outlook.x, outlook.r0), route, values)
    return outlook._replace(x=x, r0=r0)


class _Finder:
    def __init__(self, equations: Equations) -> None:
        self.dynamics = dynamics = equations.dynamics
        self.ill = dynamics.infected[: dynamics.unknowns]
        self.invasion: _Invasion | None = None
        if self.ill.any():
            self.invasion, equations = _invasion_of(equations)
        self.equations = equations
        self._stability = jax.jit(
            lambda x: stability_of(dynamics, equations.stabilised(equations.jacobian(x)))
        )

    def outlook(self) -> tuple[Outlook, _Route]:
        equations, invasion, no = self.equations, self.invasion, jnp.array(False)
        survey = self._survey()
        best, resists = survey.best, invasion.resists if invasion else no
        is_clear = (
            resists & ~best.stability.attracts & (invasion.clear.isolated if invasion else no)
        )
        rivals = survey.attractors + jnp.where(resists, 1, 0) > 1
        open_question = ~(best.stability.attracts | is_clear) | (survey.degenerates > 1)
        open_question |= no if invasion else rivals
        x = jnp.where(is_clear, invasion.clear.x, best.x) if invasion else best.x

        counters, n = equations.structure.counters, self.dynamics.states
        counting = only_if(counters.any() & ~open_question, lambda: equations.growing(x), counters)
        tallies = counters & ~counting
        watched = jnp.where(open_question, ~counters, tallies | self.ill[:n])
        brief = open_question & best.exists & (survey.degenerates <= 1) & ~rivals
        effort = jnp.where(open_question | tallies.any(), jnp.where(brief, _BRIEF_EFFORT, 1.0), 0.0)
        end = only_if(
            effort > 0, lambda: equations.follow(watched, effort), End.at(equations.structure.start)
        )
        last, polished = only_if(open_question, lambda: self._last_state(end), (self._nobody(), no))
        arrived = open_question & last.exists
        x, stability = either(arrived, (last.x, last.stability), (x, best.stability))
        if invasion:
            # Hosts that never settle leave no attracting state, even where infection fades.
            restless = (
                open_question & ~arrived & ~best.exists & (invasion.r0 <= 1) & ~invasion.imported
            )
            restless &= ~invasion.clear.unbounded & ~invasion.clear.attracts
            x, is_clear = jnp.where(restless, invasion.clear.x, x), is_clear | restless
        lost = ~(arrived | best.exists | is_clear)

        counting = only_if(counters.any() & arrived, lambda: equations.growing(x), counting)
        tallied = jnp.append(counters & ~counting & end.settled, np.zeros(x.size - n, bool))
        route = _Route(
            x,
            invasion.clear if invasion else None,
            is_clear,
            tallied | (arrived & ~polished),
            watched,
            equations.structure.scale,
        )
        attracts = arrived | jnp.where(is_clear, resists, stability.attracts)
        case = self._case(x, stability.modes, attracts, rivals & ~(arrived & ~polished))
        x = jnp.where(tallied, end.x[: x.size], jnp.where(equations.counters[: x.size], jnp.nan, x))
        r0 = invasion.r0 if invasion else jnp.zeros(())
        status = status_from(
            (lost & end.escaped, self.dynamics.escape_status),
            (lost & end.unbounded & ~jnp.isnan(r0), Status.UNBOUNDED),
            (lost & ~jnp.isfinite(end.x).all(), Status.NOT_FINITE),
            (lost | jnp.isnan(r0), Status.NOT_CONVERGED),
        )
        return Outlook(
            jnp.where(lost, jnp.nan, x), r0, jnp.where(lost, jnp.int8(-1), case), status
        ), route

    def _case(self, x: Array, modes: Complex, attracts: Array, rivals: Array) -> Array:
        dynamics, equations, invasion = self.dynamics, self.equations, self.invasion
        if invasion:
            absent = jnp.all(jnp.where(self.ill, x, 0) == 0)
            dies_out = absent & ~invasion.imported
            phase, clear = (dynamics.phase(z, equations.p) for z in (x, invasion.clear.x))
            matrix = equations.stabilised(equations.jacobian(x))
            oscillates = infected_oscillate(
                dynamics, matrix, modes, phase, clear, attracts & ~absent & ~rivals
            )
        else:
            dies_out = jnp.all((x == 0) | equations.counters[: x.size]) & ~rivals
            oscillates = slowest_mode_turns(dynamics, modes)
        case = jnp.where(oscillates, Case.DAMPED_OSCILLATION.value, Case.MONOTONE.value)
        case = jnp.where(
            dies_out, Case.DIES_OUT.value, jnp.where(rivals, Case.BISTABLE.value, case)
        )
        return jnp.where(attracts, case, Case.UNSTABLE.value).astype(jnp.int8)

    def _nobody(self) -> _Candidate:
        no, modes = jnp.array(False), jnp.zeros(self.dynamics.phases)
        blank = Stability(Complex(modes, modes), no, no, no)
        return _Candidate(jnp.zeros(self.dynamics.unknowns), blank, jnp.array(-np.inf))

    def _survey(self) -> _Survey:
        """The searches are numbered: −2 from above, −1 from below, and from 0 the wide ones."""
        equations, invasion, system = self.equations, self.invasion, self.equations.system
        n = self.dynamics.states
        centre = (
            jnp.maximum(invasion.crowded, equations.structure.start[: self.ill.size])[:n]
            if invasion
            else None
        )
        wide = WideSearch(equations, wide_starts(n), centre)

        def search(state: tuple[_Survey, Array]) -> tuple[_Survey, Array]:
            survey, number = state
            if not invasion:
                x, scale = wide.start(number, survey.scale)
                return self._noted(survey._replace(scale=scale), newton(system, x))[0], number + 1
            first_look = number < 0
            x, scale = lax.cond(
                first_look,
                lambda: (
                    jnp.where(self.ill & (number == -1), _LOW_START, 1)
                    * jnp.where(
                        number == -1,
                        jnp.where(self.ill, invasion.crowded, self._hosts()),
                        invasion.crowded,
                    ),
                    survey.scale,
                ),
                lambda: wide.start(number, survey.scale),
            )
            along = Level(
                jnp.where(self.ill, 1 / (self.ill.sum() * invasion.crowded), 0),
                self._rarest(),
                True,
            )
            level = either(first_look, along, wide.level(number, x))
            wanted = jnp.where(
                first_look, (number == -2) | ~invasion.resists, self._needs_wide(survey)
            )
            root = newton(system, x, wanted, level)
            survey, new = self._noted(survey._replace(scale=scale), root)
            agrees = jnp.where(
                root.converged, (number == -2) == new, root.vanished & invasion.resists
            )
            return survey._replace(
                doubtful=survey.doubtful | (first_look & wanted & ~agrees)
            ), number + 1

        def goes_on(state: tuple[_Survey, Array]) -> Any:
            survey, number = state
            return (number < 0) | ((number < wide.count) & any_lane(self._needs_wide(survey)))

        zero, room = jnp.zeros((), int), _MOST_ROOTS
        first = _Survey(
            Roots.none(room, self.ill.size),
            self._nobody(),
            zero,
            zero,
            jnp.array(not invasion),
            wide.first_scale(),
        )
        return lax.while_loop(goes_on, search, (first, jnp.int32(-2 if invasion else 0)))[0]

    def _hosts(self) -> Array:
        assert self.invasion
        clear, start = self.invasion.clear, self.equations.structure.start[: self.ill.size]
        return jnp.where(clear.found & ~clear.unbounded, clear.x, start)

    def _needs_wide(self, survey: _Survey) -> Array:
        """In a closed population only the orbit can tell."""
        return survey.doubtful & self.invasion.clear.isolated if self.invasion else survey.doubtful

    def _rarest(self) -> Array:
        """Just below the threshold, rounding blurs the disease-free state into its neighbours."""
        assert self.invasion
        blurred = jnp.where(self.invasion.r0 > 1 - 1e-5, 1e-7, 1e-11)
        return jnp.where(self.invasion.resists, blurred, RAREST)

    def _noted(self, survey: _Survey, root: Solution) -> tuple[_Survey, Array]:
        """The survey with the root, and whether that is a new one."""
        equations, x = self.equations, root.x
        new, blur = root.converged, jnp.asarray(2e-7)
        if self.invasion:
            merit = jnp.where(self.ill, x, 0).sum() / equations.structure.scale
            new &= merit > self._rarest() / 2
            # Near the threshold, a step with 1 − exp(−x) in it has few digits left for the level.
            blur = jnp.clip(1e-14 / merit**2, blur, 0.1)
        else:
            # Among unstable points, one at which classes are missing says least about the model.
            distance = jnp.abs(x - equations.structure.start[: x.size]).sum() / survey.scale
            merit = jnp.sum(x != 0) + 1 / (2 + distance)
        new &= ~survey.roots.holds(root, equations.system.unit, blur)

        def with_root() -> _Survey:
            steady, stability, best = equations.is_steady(x), self._stability(x), survey.best
            steady &= jnp.isfinite(stability.modes.real).all()
            same_kind = stability.attracts == best.stability.attracts
            better = steady & jnp.where(same_kind, merit > best.merit, stability.attracts)
            # Where one strain is missing, another may hold the field as well.
            suspect = (
                ~(steady & stability.attracts)
                | stability.degenerate
                | jnp.any(self.ill[: self.dynamics.states] & (x[: self.dynamics.states] == 0))
            )
            return _Survey(
                survey.roots.extended(x, steady),
                either(better, _Candidate(x, stability, merit), best),
                survey.attractors + jnp.where(steady & stability.attracts, 1, 0),
                survey.degenerates + jnp.where(steady & stability.degenerate, 1, 0),
                survey.doubtful | suspect,
                survey.scale,
            )

        return only_if(new, with_root, survey), new

    def _last_state(self, end: End) -> tuple[_Candidate, Array]:
        """Where the orbit comes to rest, if it does, and whether that is an isolated root."""
        equations, size = self.equations, self.ill.size
        start, counters = equations.structure.start[:size], equations.counters[:size]
        stopped = jnp.where(counters, start, end.x[:size])
        root = newton(equations.system, stopped, ~end.unbounded & ~end.escaped)
        faded = (
            jnp.where(self.ill, stopped, 0).sum()
            <= 1e-7 * jnp.where(self.ill, end.peak[:size], 0).sum()
        )
        stopped = jnp.where(self.ill & faded, 0, stopped)
        both = lax.map(self._stability, jnp.stack([root.x, stopped]))
        at_root, at_end = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
        near = jnp.all(
            jnp.abs(root.x - stopped) <= 1e-3 * end.peak[:size] + 1e-9 * equations.structure.scale
        )
        polished = (
            root.converged & at_root.attracts & ~at_root.degenerate & equations.is_steady(root.x)
        )
        polished &= near | ~end.settled
        # An orbit also rests on a state that repels, if it has nothing to leave it with.
        seeded = jnp.any(self.ill & (start != 0)) | (
            self.invasion.clear.isolated if self.invasion else True
        )
        extinct = jnp.all(counters | (jnp.abs(stopped) <= 1e-12 * end.peak[:size].max()))
        rests = end.settled & (~at_end.repels | ~seeded | (extinct & self.ill.any()))
        x, stability = either(polished, (root.x, at_root), (stopped, at_end))
        x = jnp.where(self.ill & (x < RAREST * equations.structure.scale), 0, x)
        return _Candidate(x, stability, jnp.where(polished | rests, 0, -jnp.inf)), polished


def _invasion_of(equations: Equations) -> tuple[_Invasion, Equations]:
    """What a first case meets, and the equations on the scale of the hosts that it meets."""
    dynamics, start = equations.dynamics, equations.structure.start
    n, healthy = dynamics.states, WithoutInfection(equations)
    clear = healthy.state()
    r0, imported = checked_r0(equations, clear), healthy.imports_cases(clear.x)
    resists = (r0 <= 1 + _AT_THRESHOLD) & clear.attracts & ~imported
    hosts = jnp.maximum(jnp.where(clear.found & ~clear.unbounded, clear.x[:n], 0), start[:n])
    scale = jnp.maximum(equations.structure.scale, hosts.sum())
    ill, takers = dynamics.infected[:n], healthy.origins.sum(0)
    shares = times(healthy.origins, hosts / jnp.maximum(takers, 1))
    shares = jnp.where(ill, jnp.where(shares > 0, shares, scale / ill.sum()), 0)
    crowded = jnp.where(ill, 0.9 * scale * shares / shares.sum(), 0.1 * hosts + 0.01 * scale / n)
    crowded = jnp.minimum(
        crowded, 0.9 * dynamics.box.high[:n] + 0.1 * np.maximum(dynamics.box.low[:n], 0)
    )
    crowded = dynamics.phase(crowded, equations.p)[: dynamics.unknowns]
    return _Invasion(clear, r0, resists, imported, crowded), equations.rescaled(scale)
