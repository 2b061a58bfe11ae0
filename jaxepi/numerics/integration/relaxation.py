"""Follow dx/dt = f(x) until it stops, on whatever time scales that takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.compiler.lanes import either
from jaxepi.numerics.integration.methods import IMPLICIT_ORDER, explicit_step, extrapolated, pace_of
from jaxepi.numerics.linear.matrices import times
from jaxepi.numerics.roots.newton import System, value_and_jacobian

_TOLERANCE, _COARSE_TOLERANCE = 1e-10, 1e-7
_LARGE, _EXPLICIT_STEPS_EACH = 24, 12
"""In a larger system an implicit step costs hundreds of explicit ones, so those are tried first."""
RUNAWAY = 1e18
"""An orbit that has grown so many times is taken to grow for ever."""


class Watch(NamedTuple):
    """Sees each state of an orbit, and may stop it."""

    first: Any = ()
    seen: Callable[[Any, Array], tuple[Any, Any]] = lambda memory, x: (memory, False)
    """From its memory and a state: its memory, and whether to stop."""
    coarse: Any = False
    """Only the orbit's fate is wanted, and not the digits of its end."""


UNWATCHED = Watch()


class End(NamedTuple):
    """How far an orbit has come."""

    x: Array
    peak: Array
    """The largest size that each variable has had."""
    settled: Array
    escaped: Array
    """It has left the states that the model allows."""
    unbounded: Array
    memory: Any
    stopped: Array
    """By its `Watch`, whose `memory` that is."""

    @classmethod
    def at(cls, x: Array, watch: Watch = UNWATCHED) -> "End":
        no = jnp.array(False)
        return cls(x, lax.stop_gradient(jnp.abs(x)), no, no, no, watch.first, no)

    def moved(self, x: Array, watch: Watch, **news: Any) -> "End":
        memory, stopped = watch.seen(self.memory, x)
        return self._replace(x=x, memory=memory, stopped=jnp.asarray(stopped), **news)

    @property
    def over(self) -> Array:
        ended = self.settled | self.escaped | self.unbounded | self.stopped
        return ended | ~jnp.isfinite(self.x).all()


def relaxed(
    system: System,
    start: Array,
    wanted: Any,
    most_steps: Any,
    watched: Any = True,
    watch: Watch = UNWATCHED,
) -> End:
    """The orbit from `start`, once its `watched` variables rest."""
    tolerance = jnp.where(watch.coarse, _COARSE_TOLERANCE, _TOLERANCE)

    def attempt(state: tuple[End, Array, Array]) -> tuple[End, Array, Array]:
        end, h, count = state
        value, jacobian = lax.stop_gradient(value_and_jacobian(system.f, end.x))
        size = lax.stop_gradient(jnp.abs(end.x))
        noise = system.noise * (1e3 * times(jnp.abs(jacobian), size) + system.subtracts * size)
        rests = jnp.all((jnp.abs(value) <= noise + 1e-17 * end.peak) | ~jnp.asarray(watched))
        change, error = extrapolated(lambda _, x: system.f(x), 0.0, end.x, value, jacobian, h)
        peak = jnp.maximum(end.peak, jnp.abs(lax.stop_gradient(end.x + change)))
        allowed = tolerance * (size + jnp.abs(change) + 1e-6 * peak + 1e-18 * system.unit)
        allowed += 1e-13 * jnp.abs(change).max() * (h * pace_of(jacobian) > 1)
        excess = lax.stop_gradient(
            jnp.max(jnp.abs(error) / (allowed + 1e3 * h * system.subtracts * noise))
        )
        x = system.box.clip(end.x + change)
        after = end.moved(
            x,
            watch,
            peak=peak,
            escaped=jnp.any(
                jnp.abs(x - end.x - change) > 1e3 * tolerance * (system.unit + peak.max())
            ),
            unbounded=jnp.any((peak > RUNAWAY * system.unit) & watched),
        )
        factor = jnp.clip(0.8 * excess ** (-1 / IMPLICIT_ORDER), 0.2, 6)
        length = lax.stop_gradient(h * jnp.where(excess < jnp.inf, factor, 0.2))
        return either((excess <= 1) & ~rests, after, end._replace(settled=rests)), length, count + 1

    zero = jnp.zeros((), start.dtype)
    first = End.at(start, watch), zero + 0.1, zero
    if start.size > _LARGE:
        budget = jnp.where(wanted & (most_steps > 0), _EXPLICIT_STEPS_EACH * start.size, 0)
        first = *_explicitly(system, *first[:2], budget, watched, watch), zero
    return lax.while_loop(lambda s: wanted & ~s[0].over & (s[2] < most_steps), attempt, first)[0]


def _explicitly(
    system: System, end: End, h: Array, budget: Array, watched: Any, watch: Watch
) -> tuple[End, Array]:
    """Part of the way, and the last length of step. It stops short of a wall or a runaway."""

    def attempt(state: tuple[End, Array, Array, Array]) -> tuple[End, Array, Array, Array]:
        end, slope, h, left = state
        trial = explicit_step(lambda _, x: system.f(x), jnp.zeros_like(h), end.x, slope, h, True)
        peak = jnp.maximum(end.peak, jnp.abs(lax.stop_gradient(trial.y)))
        allowed = jnp.where(watch.coarse, _COARSE_TOLERANCE, _TOLERANCE) * (
            jnp.abs(end.x) + jnp.abs(trial.y) + 1e-6 * peak + 1e-18 * system.unit
        )
        excess, x = lax.stop_gradient(trial.error(allowed)), system.box.clip(trial.y)
        plain = jnp.all((jnp.abs(x - trial.y) <= 100 * allowed) & (peak < RUNAWAY * system.unit))
        rests = jnp.all((jnp.abs(trial.slope) <= 1e-14 * peak) | ~jnp.asarray(watched))
        accepted, factor = excess <= 1, jnp.clip(0.8 * excess ** (-1 / 8), 0.2, 6)
        moved = either(
            accepted & plain, (end.moved(x, watch, peak=peak), trial.slope), (end, slope)
        )
        left = jnp.where(accepted & (rests | ~plain | moved[0].stopped), 0, left - 1)
        return *moved, h * jnp.where(excess < jnp.inf, factor, 0.2), left

    end, _, h, _ = lax.while_loop(lambda s: s[3] > 0, attempt, (end, system.f(end.x), h, budget))
    return end, jnp.maximum(h, 1e-6)
