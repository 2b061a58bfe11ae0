"""The equilibrium of any map or differential equation, and how the model comes to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Results, status_from
from jaxepi.analyses.next_generation import disease_free, infected_entries, reproduction_number
from jaxepi.analyses.sis_levels import Case
from jaxepi.analyses.steady import Steady, conserved_sums
from jaxepi.models.base import real
from jaxepi.models.parameters import Named
from jaxepi.numerics.lanes import any_lane
from jaxepi.numerics.matrices import eigenvalues, row_norm, times
from jaxepi.numerics.newton import attached, value_and_jacobian
from jaxepi.numerics.roots import undifferentiated
from jaxepi.status import Status

STARTS, _MOST_ROOTS, _MOST_STEPS = 48, 8, 300_000
_NEUTRAL = 1e-10
"""An eigenvalue this near the edge of stability is on it."""


class _Stability(NamedTuple):
    stable: Array
    neutral: Array
    """An eigenvalue says that the equilibrium may be one of a continuum."""
    oscillates: Array


class _End(NamedTuple):
    phase: Array
    time: Array
    settled: Array
    broken: Array


def general_equilibrium(steady: Steady, p: Named) -> Results:
    """The state `x` with its `case` and `status`, and `r0` if the model has infected classes."""
    laws, n, infectious = conserved_sums(steady, p), steady.states, bool(steady.model.infected)
    ill = infected_entries(steady)[: steady.unknowns]
    results: Results = {}
    centre, no = None, jnp.array(False)
    if infectious:
        clear = disease_free(steady, p, laws)
        results["r0"] = r0 = jnp.where(
            clear.converged, reproduction_number(steady, clear.x, p), jnp.nan
        )
        centre = jnp.maximum(clear.x[:n], steady.start(p)[:n])

    def search() -> tuple[Array, Array, _Stability]:
        starts = steady.starts(p, STARTS, centre)
        roots = steady.roots(p, laws, starts, _MOST_ROOTS).roots
        return (
            roots,
            steady.typical(starts),
            jax.vmap(lambda x: _stability(steady, x, p, laws))(roots),
        )

    def prevalence(x: Array) -> Array:
        return jnp.where(ill[:n], x[..., :n], 0).sum(-1) / jnp.abs(x[..., :n]).sum(-1)

    roots, typical, kinds = undifferentiated(search)
    found = ~jnp.isnan(roots[:, 0])
    continuum = (found & kinds.neutral).sum() > (0 if steady.has_breaks else 1)
    if infectious:
        resists = (r0 <= 1 + _NEUTRAL) & steady.genuine(clear.x, p, steady.pace(p))
        # Just below the threshold, rounding blurs the disease-free state into its neighbours.
        found &= prevalence(roots) > jnp.where(resists, 1e-7, 1e-11)
        # A lone unstable level beside a stable disease-free state is only a watershed.
        found &= kinds.stable | ~resists | (found.sum() > 1)
        continuum = ~clear.isolated | ((found & kinds.neutral).sum() > 1)
    stable = found & kinds.stable
    dies_out = resists & ~found.any() & ~continuum if infectious else no
    rivals = stable.sum() + (resists.astype(int) if infectious else 0) > 1
    lost = continuum | ~(found.any() | dies_out)

    followed = lost | (no if infectious else rivals)
    end = _orbit_end(steady, p, followed)
    last = end.phase[: steady.unknowns]
    if infectious:
        merit = jnp.where(ill[:n], roots[:, :n], 0).sum(-1)
    else:
        merit = -jnp.abs(roots - jnp.where(followed & end.settled, last, typical)).sum(-1)
        # Among unstable points, the origin says least about the model.
        merit = jnp.where(jnp.all(roots == 0, axis=1) & ~stable, -np.finfo(float).max, merit)
    best = jnp.argmax(jnp.where(jnp.where(stable.any(), stable, found), merit, -jnp.inf))
    pace = steady.pace(p)
    x = attached(lambda x: steady.residual(x, p, laws, pace), roots[best])
    if infectious:
        vanished = ~(prevalence(last) > 1e-8)
        x = jnp.where(lost, jnp.where(ill & vanished, 0, last), jnp.where(dies_out, clear.x, x))
        dies_out |= lost & vanished
    else:
        x = jnp.where(lost, last, x)
        dies_out = jnp.all(x == 0) & stable.any() & ~rivals

    kind = undifferentiated(lambda: _stability(steady, x, p, laws))
    case = jnp.where(kind.oscillates, Case.DAMPED_OSCILLATION.value, Case.MONOTONE.value)
    case = jnp.where(rivals & ~lost, Case.BISTABLE.value, case)
    case = jnp.where(
        dies_out, Case.DIES_OUT.value, jnp.where(kind.stable, case, Case.UNSTABLE.value)
    )
    status = status_from(
        (
            lost & end.broken,
            Status.INVALID_RATE if steady.continuous else steady.model.escape_status,
        ),
        (lost & ~jnp.isfinite(last).all(), Status.NOT_FINITE),
        (lost & ~end.settled, Status.NOT_CONVERGED),
        (jnp.isnan(results.get("r0", 0.0)), Status.NOT_CONVERGED),
    )
    return results | {"x": x, "case": case.astype(jnp.int8), "status": status}


def _stability(steady: Steady, x: Array, p: Named, laws: Array) -> _Stability:
    matrix = steady.linearised(x, p, laws)
    values = eigenvalues(matrix)
    if steady.continuous:
        values /= jnp.maximum(row_norm(matrix), np.finfo(float).tiny).astype(values.dtype)
    growth = values.real if steady.continuous else jnp.abs(values) - 1
    still = jnp.abs(values if steady.continuous else values - 1) <= _NEUTRAL
    leading = values[jnp.argmax(jnp.where(still, -jnp.inf, growth))]
    # Rounding splits a double eigenvalue by about 1e-8.
    turns = jnp.abs(leading.imag) > 1e-7 * jnp.abs(leading) + _NEUTRAL
    alternates = (leading.real < -1e-14) & (not steady.continuous)
    return _Stability(growth.max() <= _NEUTRAL, still.any(), turns | alternates)


def _orbit_end(steady: Steady, p: Named, wanted: Array) -> _End:
    """Follow the orbit until it stops: only the start can choose among a continuum of states."""
    first, ill = steady.start(p), infected_entries(steady)
    floor = 1e-3 * jnp.abs(first).max()

    def step(state: tuple[_End, Array]) -> tuple[_End, Array]:
        end, count = state
        after = (_flowed if steady.continuous else _lapped)(steady, p, end)
        change = after.phase - end.phase
        quiet = jnp.abs(change).max() <= 1e-14 * (jnp.abs(end.phase).max() + floor)
        # An outbreak that is still too small to see has not ended.
        quiet &= jnp.where(ill, change - 1e-14 * end.phase, 0).sum() <= 0
        after = after._replace(settled=after.settled & quiet)
        return jax.tree.map(lambda new, old: jnp.where(busy(end), new, old), after, end), count + 1

    def busy(end: _End) -> Array:
        return wanted & ~end.settled & ~end.broken & jnp.isfinite(end.phase).all()

    most = _MOST_STEPS // p[steady.model.cycle].astype(int) if steady.forced else _MOST_STEPS
    no = jnp.array(False)
    return lax.while_loop(
        lambda state: any_lane(busy(state[0])) & (state[1] < most),
        step,
        (_End(first, real(0), no, no), jnp.zeros((), int)),
    )[0]


def _lapped(steady: Steady, p: Named, end: _End) -> _End:
    model, before = steady.model, steady.unpacked(end.phase)
    broken = model.checked_step(before, p, steady.late(p))[1] | model.outside(before)
    return _End(steady.lap(end.phase, p), end.time, jnp.array(True), broken)


def _step_length(steady: Steady, p: Named, x: Array, t: Array) -> Array:
    """Accurate for what is changing now, and stable for the fastest rate that could."""
    slope, jacobian = value_and_jacobian(lambda x: steady.motion(x, p, t), x)
    fastest = row_norm(jacobian) + steady.pace(p) / 100
    turning = jnp.abs(times(jacobian, slope)).max() / jnp.abs(slope).max()
    present = jnp.nan_to_num(turning) + jnp.where(slope == 0, 0, jnp.abs(slope / x)).max()
    return 0.03 / jnp.clip(2 * present, fastest / 30, fastest)


def _flowed(steady: Steady, p: Named, end: _End) -> _End:
    """One Runge–Kutta step, short against the present rates, so no time scale need be known."""
    x, breaks = end.phase, jnp.append(steady.model.break_times(p), jnp.inf)
    ahead = jnp.where(breaks > end.time, breaks, jnp.inf).min()
    t = lax.stop_gradient(jnp.where(ahead < jnp.inf, (end.time + ahead) / 2, steady.late(p)))
    h = undifferentiated(lambda: _step_length(steady, p, x, t))
    arrives = end.time + h >= ahead
    h = jnp.where(arrives, ahead - end.time, h)

    def stage(slope: Array, reach: Array) -> tuple[Array, Array]:
        return (steady.motion(x + reach * h * slope, p, t),) * 2

    slopes = lax.scan(stage, jnp.zeros_like(x), real([0, 0.5, 0.5, 1]))[1]
    after = x + h * times(slopes.T, real([1, 2, 2, 1]) / 6)
    negative = after.min() < -1e-7 * jnp.abs(after).max()
    return _End(after, jnp.where(arrives, ahead, end.time + h), ahead == jnp.inf, negative)
