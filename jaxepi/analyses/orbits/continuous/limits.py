"""The equilibrium or the cycle that an orbit is on or is closing in on, by Newton's method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.analyses.orbits.continuous.orbit import Orbit
from jaxepi.analyses.orbits.continuous.tangents import Frame, Smooth, Tangents
from jaxepi.compiler.lanes import either
from jaxepi.models.dynamics.collocation import Collocated
from jaxepi.models.state import real
from jaxepi.numerics.functions.special import log
from jaxepi.numerics.integration.problems import Progress, Run
from jaxepi.numerics.integration.solver import Solver
from jaxepi.numerics.linear.eigenvalues import eigenvalues
from jaxepi.numerics.linear.matrices import row_of, solve, times

MOST_MULTIPLIERS, MOST_EIGENVALUES = 64, 200
_MOST_ITERATIONS = 10
_RESOLVED_TURN = 25.0
"""The largest size of an eigenvalue, times the delay, that the collocated history can show."""


class Limit(NamedTuple):
    found: Array
    point: Array
    exponents: Array
    """Per unit of time, from the largest. Those that rounding has swallowed are NaN."""
    damping: Array
    """The slowest rate at which it draws orbits in."""
    distance: Array
    """From the orbit, beside the size of each entry."""
    bend: Array
    """The share of that distance that Newton's first step missed: 0 for linear equations."""
    time: Array
    """Of a cycle's least period, or in which an equilibrium's slow modes turn by a radian."""
    samples: Array
    """In that period."""


class _Search(NamedTuple):
    offset: Array
    first_offset: Array
    size: Array
    """Of the last step. One that does not halve it started too far away to prove anything."""
    going: Array
    learnt: Any


def _newton(move: Any, unknowns: int, learnt: Any, wanted: Array, accuracy: float) -> _Search:
    """move(offset) gives the next step, and what was learnt at that offset."""

    def improve(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, old = state
        step, learnt = move(old.offset)
        size, offset = jnp.abs(step).max(), old.offset + step
        going = (size > accuracy) & (size < old.size / 2)
        first = jnp.where(count == 0, offset, old.first_offset)
        return count + 1, _Search(offset, first, size, going, learnt)

    start = _Search(jnp.zeros(unknowns), jnp.zeros(unknowns), real(4), wanted, learnt)
    return lax.while_loop(
        lambda s: s[1].going & (s[0] < _MOST_ITERATIONS), improve, (jnp.int32(0), start)
    )[1]


def _reach(search: _Search, count: int, accuracy: float) -> tuple[Array, Array]:
    distance = jnp.abs(search.offset[:count]).max()
    missed = jnp.abs(search.offset - search.first_offset)[:count].max()
    return distance, missed / jnp.maximum(distance, 1e4 * accuracy)


def _displacement(orbit: Orbit, offset: Array, sizes: Array) -> Array:
    """The change of y for a relative change of the movable entries."""
    directions = orbit.directions
    spread = np.arange(directions.entries)[:, None] == directions.movable
    return directions.projected(jnp.where(spread, offset, 0).sum(1) * sizes)


def _descending(exponents: Array) -> Array:
    return -jnp.sort(-exponents)


def equilibrium_modes(orbit: Orbit) -> int:
    history = orbit.delays.entries.size * orbit.delays.lengths.size if orbit.delays else 0
    return orbit.directions.movable.size + Collocated.NODES * history


def nearest_equilibrium(orbit: Orbit, y: Array, sizes: Array, wanted: Array) -> Limit:
    """Of the equations as they are at the end of the run."""
    problem, model, movable, t = (
        orbit.problem,
        orbit.model,
        orbit.directions.movable,
        orbit.stops[-1],
    )

    def drift(offset: Array) -> Array:
        state = problem.unpacked(y + _displacement(orbit, offset, sizes))
        slopes = model.slopes(state, [state] * len(model.lags), orbit.p, t)
        return (problem.packed(slopes) / sizes)[movable]

    def move(offset: Array) -> tuple[Array, tuple]:
        # The shift lets the step exist where equilibria form a line, as in a closed SIR.
        matrix = 1e-4 / t * jnp.eye(movable.size) - jax.jacfwd(drift)(offset)
        return solve(matrix, drift(offset)), ()

    search = _newton(move, movable.size, (), wanted, 1e-8)
    point = y + _displacement(orbit, search.offset, sizes)
    found = search.size <= 1e-6
    jacobian = _jacobian_with_history(orbit, point, sizes) if orbit.delays else None
    jacobian = jax.jacfwd(drift)(search.offset) if jacobian is None else jacobian
    modes = eigenvalues(jnp.where(found, jacobian, 0))
    rates, paces = modes.real, abs(modes)
    for _ in range(orbit.directions.hidden_totals):
        is_total = jnp.arange(rates.size) == jnp.argmin(paces)
        rates, paces = jnp.where(is_total, -jnp.inf, rates), jnp.where(is_total, jnp.inf, paces)
    rates = jnp.where(jnp.abs(rates) <= 1e-12 * abs(modes).max(), 0, rates)
    exponents = _descending(rates)
    damping = -exponents[0]
    if orbit.delays:
        unresolved = paces * orbit.delays.lengths.max() > _RESOLVED_TURN
        exponents = jnp.where(
            exponents > jnp.where(unresolved, rates, -jnp.inf).max(), exponents, jnp.nan
        )
    slow_pace = jnp.where(rates >= -10 * jnp.abs(damping), paces, 0).max()
    found &= jnp.isfinite(exponents[0])
    reach = _reach(search, movable.size, 1e-8)
    return Limit(found, point, exponents, damping, *reach, 1 / slow_pace, jnp.int32(1))


def _jacobian_with_history(orbit: Orbit, y: Array, sizes: Array) -> Array:
    view, problem, movable = (
        Collocated(orbit.model, orbit.p),
        orbit.problem,
        orbit.directions.movable,
    )
    at_rest = view.settled(problem.unpacked(y), orbit.p, 0)
    history, unravel = ravel_pytree({key: at_rest[key] for key in view.pasts})

    def drift(change: Array) -> Array:
        state = problem.unpacked(y + _displacement(orbit, change[: movable.size], sizes))
        phase = state | unravel(history + change[movable.size :])
        slopes = view.slopes(phase, [], orbit.p, orbit.stops[-1])
        ageing = ravel_pytree({key: slopes[key] for key in view.pasts})[0]
        return jnp.concatenate([(problem.packed(slopes) / sizes)[movable], ageing])

    return jax.jacfwd(drift)(jnp.zeros(movable.size + history.size))


def restarted(solver: Solver, now: Progress, y: Array) -> Run:
    """A run without delays from `now`, but with another y."""
    begun = solver.begin(now.t, y, now.fired)[0]
    return begun._replace(trough=now.trough), None


class _Lap(NamedTuple):
    monodromy: Array
    flow: Array
    """The direction of the orbit at its start."""
    samples: Array
    """After how many it first came back."""


def nearest_cycle(
    orbit: Orbit,
    now: Progress,
    floor: Array,
    samples: Array,
    time: Array,
    on_it: Array,
    near_it: Array,
) -> Limit:
    """The cycle through `now`, or near it, that has so many `samples` in about that `time`.

    Without forcing the time is an unknown too, and the search keeps at right angles to the orbit.
    """
    solver, movable = orbit.compact_solver(), orbit.directions.movable
    frame, sizes = Frame(orbit, solver, 1, floor), orbit.sizes(now.y, floor)
    count, timed, accuracy = movable.size, orbit.cycle is None, orbit.tolerance / 10
    identity = jnp.eye(count)

    def point_at(offset: Array) -> Array:
        y = now.y + _displacement(orbit, offset[:count], sizes)
        return jnp.where((floor == 0) & (y * jnp.sign(now.y) < 0), 0, y)

    def relative(y: Array, there: Progress) -> Array:
        return (y / sizes * jnp.exp(there.trough.log_scale - now.trough.log_scale))[movable]

    def column(y: Array, length: Array, offset: Array) -> tuple[Array, Array, Array, Array]:
        def begun(y: Array) -> tuple[Smooth, Run]:
            run = restarted(solver, now, y)
            return Smooth.of(run), run

        def miss(tangents: Tangents) -> Array:
            there = tangents.run[0]
            return jnp.where(
                there.status == 0, relative(there.y, there) - relative(y, now), jnp.nan
            )

        def part(k: Array, state: tuple[Tangents, Array]) -> tuple[Tangents, Array]:
            tangents = frame.advance(state[0], now.t + length * real(k) / real(samples))
            back = (jnp.abs(miss(tangents)).max() <= 10 * orbit.tolerance) & (samples % k == 0)
            return tangents, jnp.where(back, jnp.minimum(k, state[1]), state[1])

        _, vector, run = jax.jvp(begun, (y,), (_displacement(orbit, offset, sizes),), has_aux=True)
        end, least = lax.fori_loop(
            jnp.int32(1), samples + 1, part, (frame.of(run, vector), samples)
        )
        moved = relative(frame.displacements(end)[0], end.run[0]) * jnp.exp(end.growth[0])
        return moved, miss(end), relative(end.run[0].slope, end.run[0]) * length, least

    def move(offset: Array) -> tuple[Array, _Lap]:
        y, length = point_at(offset), time * (1 + offset[-1]) if timed else time
        columns, *others = lax.map(lambda row: column(y, length, row), identity)
        missed, flow, least = (x[0] for x in others)
        # The shift lets the step exist where cycles form a family.
        matrix = (1 + accuracy / 10) * identity - columns.T
        if timed:
            matrix = jnp.block([[matrix, -flow[:, None]], [flow[None], jnp.zeros((1, 1))]])
            missed = jnp.append(missed, 0)
        return jnp.where(on_it, 0, solve(matrix, missed)), _Lap(columns.T, flow, least)

    blank = _Lap(identity, jnp.ones(count), samples)
    search = _newton(move, count + timed, blank, on_it | near_it, accuracy)
    found = (search.size <= accuracy) & jnp.isfinite(search.learnt.monodromy).all()
    lap = either(found, search.learnt, blank)
    length = time * (1 + search.offset[-1]) if timed else time
    if timed:
        # Newton's method would as gladly end on the equilibrium inside a spiral.
        speed = jnp.abs(relative(now.slope, now)).max() * time
        found &= jnp.abs(lap.flow).max() > speed / 2
    exponents, largest = _log_multipliers(lap, timed, accuracy)
    least = length * real(lap.samples) / real(samples)
    reach = _reach(search, count, accuracy)
    point = point_at(search.offset)
    return Limit(found, point, exponents / length, -largest / length, *reach, least, lap.samples)


def _log_multipliers(lap: _Lap, timed: bool, accuracy: float) -> tuple[Array, Array]:
    """All of them, and the largest but for that along the orbit, which is exactly 0."""
    matrix = lap.monodromy
    if timed:
        along = lap.flow / jnp.sqrt((lap.flow**2).sum())
        matrix -= along[:, None] * times(matrix.T, along)
    moduli = abs(eigenvalues(matrix))
    logs = log(moduli)
    logs = jnp.where(jnp.abs(logs) <= accuracy, 0, logs)
    noise = jnp.maximum(1e3 * jnp.maximum(moduli.max(), timed), jnp.abs(lap.monodromy).max())
    known = jnp.where(moduli > jnp.minimum(accuracy * noise, 0.1), logs, jnp.nan)
    known = jnp.append(known, 0) if timed else known
    return _descending(known)[: len(matrix)], row_of(_descending(logs), jnp.int32(0))
