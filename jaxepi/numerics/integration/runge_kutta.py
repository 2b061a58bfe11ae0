"""Follow a differential equation through given times, with Diffrax's Runge–Kutta steps.

The loop around the steps is our own. `diffeqsolve` checks its input by host callbacks, and has no
place for a running maximum or for a status of the caller's. Derivatives are those of the steps
taken, whose lengths count as constants unless a break ends them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.lanes import any_lane
from jaxepi.status import Status

_TOLERANCE = 1e-10
_UNDERFLOW, _OVERFLOW = 1e-280, 1e150
# Fractions of the whole span. A step that is this short is held to an absolute error, because no
# step keeps the relative error small where a variable leaves 0 at a kink.
_SHORT_STEP, _FIRST_STEP, _LONGEST_STEP = 1e-8, 1e-3, 1 / 32
# Steps are granted as the solution gets on, so a hopeless point does not hold up its neighbours.
_STEPS_AT_ONCE, _STEPS_IN_ALL = 20_000, 500_000
_BREAK_MARGIN, _LEVEL = 1e-14, 1e-8


class Problem(NamedTuple):
    """y' = slope(t, y) from `start` at time 0. The slope may jump at the ascending `breaks`.

    `watch(memory, t, y)` gives new memory and a status, at the start and after every step.
    """

    slope: Callable[[Array, Array], Array]
    start: Array
    breaks: Array
    watch: Callable[[Any, Array, Array], tuple[Any, Array]]
    memory: Any


class Solution(NamedTuple):
    values: Array
    status: Array
    peak: tuple[Array, ...]


class _Progress(NamedTuple):
    t: Array
    y: Array
    length: Array
    """Of the next step, unless a break or a saved time comes first."""
    piece: Array
    """How many breaks are behind."""
    steps: Array
    status: Array
    memory: Any
    peak: tuple[Array, ...]


def integrate(
    problem: Problem, times: np.ndarray, summed: np.ndarray | None = None, stiff: bool = False
) -> Solution:
    """y at `times`, each variable to about 1e-9 of its own size.

    The peak is the height and time of the maximum of the sum of the variables that `summed` marks.
    """
    stepper = _Stepper(problem, float(times[-1]) or 1.0, summed, stiff)

    def leg(now: _Progress, target: Array) -> tuple[_Progress, Array]:
        now = lax.while_loop(
            lambda now: (now.t < target) & (now.status == Status.OK.value),
            lambda now: stepper.attempt(now, target),
            now,
        )
        return now, now.y

    end, values = lax.scan(leg, stepper.begin(), jnp.asarray(times))
    return Solution(values, end.status, end.peak)


class _Stepper:
    def __init__(
        self, problem: Problem, span: float, summed: np.ndarray | None, stiff: bool
    ) -> None:
        self.problem, self.span, self.summed = problem, span, summed
        self.edges = jnp.concatenate(
            [jnp.array([-span]), jnp.clip(problem.breaks, -span, 2 * span), jnp.array([2 * span])]
        )
        self.stiff = stiff

    def _solver(self, y: Array) -> Any:
        if not self.stiff:
            return diffrax.Dopri8(scan_kind="lax")
        # The stages solve for increments, which are nearly all rounding in a settled variable.
        enough: Any = _TOLERANCE * jnp.abs(lax.stop_gradient(y)) + _UNDERFLOW
        newton = diffrax.VeryChord(rtol=_TOLERANCE, atol=enough, norm=_above_rounding)
        return diffrax.Kvaerno5(root_finder=newton, scan_kind="lax")

    def begin(self) -> _Progress:
        problem, zero = self.problem, jnp.zeros(())
        memory, status = problem.watch(problem.memory, zero + self._margin, problem.start)
        status = jnp.where(jnp.isnan(problem.breaks).any(), Status.ODE_FAILED.value, status)
        return _Progress(
            t=zero,
            y=problem.start,
            length=zero + _FIRST_STEP * self.span,
            piece=jnp.sum(problem.breaks < 0),
            steps=jnp.zeros((), int),
            status=status.astype(jnp.int8),
            memory=memory,
            peak=() if self.summed is None else (self._sum(problem.start), zero),
        )

    def attempt(self, now: _Progress, target: Array) -> _Progress:
        """Try one step, which ends at the next break or at `target` if it would pass them.

        A break at the present time gets a step of length 0, which carries the derivative by it.
        """
        low, high = self.edges[now.piece], self.edges[now.piece + 1]
        stop = jnp.where(high < target, high, target)
        arrives = now.t + now.length >= stop
        t = jnp.where(arrives, stop, now.t + now.length)
        h = t - now.t

        def inside(time: Array) -> Array:
            """Strictly between the breaks, so that t < b and t <= b mean the same."""
            moved = jnp.minimum(jnp.maximum(time, low + self._margin), high - self._margin)
            return time + lax.stop_gradient(moved - time)

        term = diffrax.ODETerm(lambda u, y, _: h * self.problem.slope(inside(now.t + u * h), y))
        solver, unit = self._solver(now.y), (jnp.zeros(()), jnp.ones(()))
        fresh = solver.init(term, *unit, now.y, None)
        y, error, dense, _, _ = solver.step(term, *unit, now.y, None, fresh, False)
        undefined = jnp.isnan(y).any()
        y = jnp.where((h == 0) & undefined, now.y, y)
        accepted, length = self._judged(now, *lax.stop_gradient((h, y, error)))
        # A variable that has died away would otherwise hold the steps to its own quick pace.
        y = jnp.where((jnp.abs(y) < _UNDERFLOW) & (jnp.abs(y) < jnp.abs(now.y)), 0, y)

        memory, status = self.problem.watch(now.memory, *lax.stop_gradient((inside(t), y)))
        after = now._replace(
            t=t,
            y=y,
            piece=now.piece + (arrives & (high < target)),
            status=jnp.where(h > 0, status, now.status).astype(jnp.int8),
            memory=memory,
            peak=self._peak(now, h, dense, accepted & (h > 0)) if now.peak else (),
        )
        after = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), after, now)
        after = after._replace(length=length, steps=now.steps + ~(accepted & arrives))
        return after._replace(status=self._verdict(after, undefined))

    @property
    def _margin(self) -> float:
        return _BREAK_MARGIN * self.span

    def _judged(self, now: _Progress, h: Array, y: Array, error: Array) -> tuple[Array, Array]:
        """Whether a step is accurate enough, and the length of the next."""
        size = jnp.maximum(jnp.abs(lax.stop_gradient(now.y)), jnp.abs(y))
        short, is_short = _SHORT_STEP * self.span, h <= 1.5 * _SHORT_STEP * self.span
        size += jnp.where(is_short, 1e-3 * jnp.maximum(size.sum(), 1), _UNDERFLOW)
        excess = _largest(error / size) / _TOLERANCE
        excess = jnp.where(jnp.isfinite(y).all() & ~jnp.isnan(excess), excess, jnp.inf)
        accepted = (excess <= 1) | (h == 0)
        length = h * jnp.clip(0.8 * excess ** (-1 / (5 if self.stiff else 8)), 0.2, 5)
        length = jnp.where(is_short, length, jnp.maximum(length, short))
        cut_short = accepted & (h < 0.99 * now.length)
        length = jnp.where(cut_short, jnp.maximum(length, now.length), length)
        return accepted, jnp.minimum(length, _LONGEST_STEP * self.span)

    def _verdict(self, now: _Progress, undefined: Array) -> Array:
        """The status, given whether the last trial was NaN."""
        stuck = now.length < 4e-16 * now.t + 1e-30 * self.span
        tired = now.steps > _STEPS_AT_ONCE + _STEPS_IN_ALL * now.t / self.span
        no_slope = stuck & undefined & (_largest(now.y) < _OVERFLOW)
        failure = jnp.where(no_slope, Status.INVALID_RATE.value, Status.ODE_FAILED.value)
        fails = (stuck | tired) & (now.status == Status.OK.value)
        return jnp.where(fails, failure, now.status).astype(jnp.int8)

    def _sum(self, y: Array) -> Array:
        return jnp.where(np.asarray(self.summed), y, 0).sum(axis=-1)

    def _peak(self, now: _Progress, h: Array, dense: Any, counts: Array) -> tuple[Array, Array]:
        """The peak so far, after a step whose dense output is `dense`."""
        dense = jax.tree.map(self._sum, dense)
        curve = self._solver(now.y).interpolation_cls(t0=0.0, t1=1.0, **dense).evaluate
        first, last = dense["k"][0], dense["k"][-1]
        turns = counts & (first >= 0) & (last < 0)
        share, top = lax.cond(
            any_lane(turns), lambda: _summit(curve), lambda: (jnp.ones_like(h), dense["y1"])
        )
        share, top = jnp.where(turns, share, 1), jnp.where(turns, top, dense["y1"])
        height, time = now.peak
        time = jnp.where(top > height, now.t + share * h, time)
        height = jnp.where(top > height, top, height)
        # On a plateau the solver's error would pick the time. One that was reached from below is
        # in truth still rising, and one that was there from the start is highest at the start.
        level = (jnp.abs(last) * now.length <= _LEVEL * height * h) & (
            dense["y1"] >= height * (1 - _LEVEL)
        )
        risen = height > self._sum(self.problem.start) * (1 + _LEVEL)
        return height, jnp.where(level, jnp.where(risen, now.t + h, 0), time)


def _largest(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def _above_rounding(correction: Array) -> Array:
    """The size of a Newton correction, in tolerances. Diffrax would take noise for divergence."""
    size = _largest(correction)
    return jnp.where(size < 1e-3, 0, size)


def _summit(curve: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Where on [0, 1] a curve that first rises and then falls is highest, and its height there."""

    def along(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        return lambda u: jax.jvp(function, (u,), (jnp.ones_like(u),))

    def improve(_: Array, search: tuple[Array, ...]) -> tuple[Array, ...]:
        # Only the last Newton step is differentiated, which is the implicit function theorem.
        u, low, high, _ = lax.stop_gradient(search)
        (height, slope), (_, bend) = along(along(curve))(u)
        low, high = jnp.where(slope >= 0, u, low), jnp.where(slope >= 0, high, u)
        newton = u - slope / lax.stop_gradient(bend)
        bracketed = (newton >= low - 1e-9) & (newton <= high + 1e-9)
        return jnp.where(bracketed, newton, (low + high) / 2), low, high, height

    zero = jnp.zeros(())
    u, _, _, height = lax.fori_loop(0, 10, improve, (zero + 0.5, zero, zero + 1, zero))
    return u, height
