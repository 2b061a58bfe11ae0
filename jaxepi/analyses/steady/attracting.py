"""The equilibrium that a model settles at, and how it comes there.

A survey of the steady states decides most points. Where it finds nothing that attracts, or a
continuum of states, the orbit is followed to its end.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import status_from
from jaxepi.analyses.steady.cases import Case
from jaxepi.analyses.steady.disease_free import (
    DiseaseFree,
    WithoutInfection,
    next_generation_ratio,
)
from jaxepi.analyses.steady.equations import Equations
from jaxepi.analyses.steady.invasion import Invasion, invasion_of
from jaxepi.analyses.steady.orbit_end import resting_state
from jaxepi.analyses.steady.stability import (
    infected_oscillate,
    slowest_mode_turns,
)
from jaxepi.analyses.steady.survey import Candidate, Survey, Surveyor
from jaxepi.compiler.lanes import either, only_if
from jaxepi.models.dynamics.base import Dynamics
from jaxepi.models.parameters import Named, values_of
from jaxepi.numerics.integration.relaxation import End
from jaxepi.numerics.linear.eigenvalues import Complex
from jaxepi.numerics.roots.bracketing import with_slopes_of
from jaxepi.numerics.roots.newton import attached
from jaxepi.status import Status

_BRIEF_EFFORT = 0.003


class Outlook(NamedTuple):
    """The answer at one point. `x` has NaN for a counter that has no level."""

    x: Array
    r0: Array
    case: Array
    status: Array


class _Verdict(NamedTuple):
    """What the survey alone says."""

    x: Array
    is_clear: Array
    """The answer is the disease-free state."""
    rivals: Array
    """More than one state attracts."""
    undecided: Array


class _Route(NamedTuple):
    """Which entries of the answer come from where, for its derivatives."""

    x: Array
    clear: DiseaseFree | None
    is_clear: Array
    from_orbit: Array
    watched: Array
    scale: Array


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
        self.invasion: Invasion | None = None
        if self.ill.any():
            self.invasion, equations = invasion_of(equations)
        self.equations, self.surveyor = equations, Surveyor(equations, self.invasion)
        self.resists = self.invasion.resists if self.invasion else jnp.array(False)

    def outlook(self) -> tuple[Outlook, _Route]:
        equations, invasion = self.equations, self.invasion
        survey = self.surveyor.survey()
        best, (x, is_clear, rivals, undecided) = survey.best, self._verdict(survey)

        counters = equations.structure.counters
        counting = only_if(counters.any() & ~undecided, lambda: equations.growing(x), counters)
        brief = best.exists & ~best.stability.degenerate & (survey.degenerates <= 1) & ~rivals
        end, watched = self._orbit(undecided, brief, tallies=counters & ~counting)
        nothing = Candidate.none(self.dynamics), jnp.array(False)
        last, polished = only_if(undecided, lambda: resting_state(self.surveyor, end), nothing)
        arrived = undecided & last.exists
        x, stability = either(arrived, (last.x, last.stability), (x, best.stability))
        if invasion:
            restless = undecided & ~arrived & ~best.exists & _fades_among_restless_hosts(invasion)
            x, is_clear = jnp.where(restless, invasion.clear.x, x), is_clear | restless
        # One state of a continuum says nothing about where the orbit goes.
        arbitrary = undecided & best.stability.degenerate
        lost = ~(arrived | (best.exists & ~arbitrary) | is_clear)

        counting = only_if(counters.any() & arrived, lambda: equations.growing(x), counting)
        tallied = counters & ~counting & end.settled
        tallied = jnp.append(tallied, np.zeros(x.size - self.dynamics.states, bool))
        clear, on_continuum = invasion.clear if invasion else None, arrived & ~polished
        route = _Route(
            x, clear, is_clear, tallied | on_continuum, watched, equations.structure.scale
        )

        attracts = arrived | jnp.where(is_clear, self.resists, stability.attracts)
        case = self._case(x, stability.modes, attracts, rivals & ~on_continuum)
        x = jnp.where(tallied, end.x[: x.size], jnp.where(equations.counters[: x.size], jnp.nan, x))
        r0 = invasion.r0 if invasion else jnp.zeros(())
        x, case = jnp.where(lost, jnp.nan, x), jnp.where(lost, jnp.int8(-1), case)
        return Outlook(x, r0, case, self._status(lost, end, r0)), route

    def _verdict(self, survey: Survey) -> _Verdict:
        invasion, best = self.invasion, survey.best
        rivals = survey.attractors + jnp.where(self.resists, 1, 0) > 1
        continuum = survey.degenerates > 1
        if not invasion:
            undecided = ~best.stability.attracts | continuum | rivals
            return _Verdict(best.x, jnp.array(False), rivals, undecided)
        is_clear = self.resists & ~best.stability.attracts & invasion.clear.isolated
        undecided = ~(best.stability.attracts | is_clear) | continuum
        return _Verdict(jnp.where(is_clear, invasion.clear.x, best.x), is_clear, rivals, undecided)

    def _orbit(self, undecided: Array, brief: Array, tallies: Array) -> tuple[End, Array]:
        """The end of the orbit, and the states that had to settle for it.

        It is followed where the survey leaves the point `undecided`, and for the final values of
        `tallies`: the counters that stop.
        """
        equations, structure = self.equations, self.equations.structure
        ill = self.ill[: self.dynamics.states]
        watched = jnp.where(undecided, ~structure.counters, tallies | ill)
        effort = jnp.where(undecided & brief, _BRIEF_EFFORT, 1.0)
        effort = jnp.where(undecided | tallies.any(), effort, 0.0)
        unmoved = End.at(structure.start)
        return only_if(effort > 0, lambda: equations.follow(watched, effort), unmoved), watched

    def _status(self, lost: Array, end: End, r0: Array) -> Array:
        status = status_from(
            (lost & end.unbounded & ~jnp.isnan(r0), Status.UNBOUNDED),
            (lost & ~jnp.isfinite(end.x).all(), Status.NOT_FINITE),
            (lost | jnp.isnan(r0), Status.NOT_CONVERGED),
        )
        escape = self.dynamics.escape_status(end, self.equations.p).astype(jnp.int8)
        return jnp.where(lost & end.escaped, escape, status)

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


def _fades_among_restless_hosts(invasion: Invasion) -> Array:
    """Hosts that never settle leave no attracting state, even where infection fades."""
    clear = invasion.clear
    return (invasion.r0 <= 1) & ~invasion.imported & ~clear.unbounded & ~clear.attracts
