"""What happens at an instant: actions fire, and the rates take up their new modes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics.integration.crossings import Held
from jaxepi.numerics.integration.problems import INSTANT, Problem, Progress, reached
from jaxepi.numerics.integration.step_control import slack_for
from jaxepi.status import Status

_MOST_AT_ONCE = 200


def earliest(first: Any, *others: Any) -> Any:
    """Unlike `minimum`, this takes all its derivatives from one of several equal times."""
    for other in others:
        if other is not jnp.inf:
            first = jnp.where(other < first, other, first)
    return first


def next_action(problem: Problem, now: Progress) -> Any:
    jumps = enumerate(problem.jumps)
    return earliest(jnp.inf, *(jump.time_of(now.fired[i]) for i, jump in jumps if jump.time_of))


def settled(
    problem: Problem, now: Progress, lagged: Callable[[Array], Any], short: Array
) -> Progress:
    """Apply the actions that are due, and take the modes and the slope afresh."""
    rates = problem.rates
    y, fired, rounds = _after_actions(problem, now, lagged(now.t))
    modes = rates.read(None, now.t, y, lagged(now.t)).modes
    flipped = (modes != now.modes) & ~jnp.isnan(now.modes) & rates.of_state & rates.compares
    sliding = jnp.where(now.sliding.any(), now.sliding, flipped) & (rounds == 1)
    sliding &= Held(rates, lagged, modes, sliding).slides(now.t, y)
    hurried = jnp.where(now.t - now.last_event <= short, now.hurried + 1, 0)
    endless = (rounds > _MOST_AT_ONCE) | (hurried > _MOST_AT_ONCE)
    failure = Status.ENDLESS_ACTION if problem.jumps else Status.ODE_FAILED
    undefined = jnp.isnan(next_action(problem, now)) | jnp.isnan(y).any()
    status = jnp.where(endless, failure.value, jnp.where(undefined, Status.NOT_FINITE.value, 0))
    trough, factor = now.trough.passed(lax.stop_gradient(y), may_lift=False)
    y *= factor
    return now._replace(
        y=y,
        slope=Held(rates, lagged, modes, sliding).slope(now.t, y),
        slack=jnp.maximum(now.slack, slack_for(y)),
        trough=trough,
        modes=modes,
        sliding=sliding,
        fired=fired,
        unsettled=jnp.array(False),
        hurried=hurried,
        last_event=lax.stop_gradient(now.t),
        status=status.astype(jnp.int8),
    )


def _after_actions(problem: Problem, now: Progress, lagged: Any) -> tuple[Array, Array, Array]:
    """The state, the record of firings, and one more than the number of rounds with any."""
    t = now.t
    if not problem.jumps:
        return now.y, now.fired, jnp.ones(())

    triggered = [place for place, jump in enumerate(problem.jumps) if not jump.time_of]

    def one_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        y, before, rounds, _ = state
        fired, any_fired = list(before), jnp.array(False)
        for place, jump in enumerate(problem.jumps):
            # A condition that one action turns false may be turned true again by the next.
            conditions = problem.rates.read(None, t, y, lagged).results[1] if triggered else ()
            holds = dict(zip(triggered, conditions, strict=True))
            for other in triggered:
                fired[other] *= holds[other]
            if jump.time_of:
                moment = jump.time_of(fired[place])
                passed = reached(moment, t)
                fires = passed & (moment >= t - 2 * INSTANT * jnp.abs(t))
            else:
                fires = passed = holds[place] & (fired[place] == 0)
            fired[place] += passed
            y, any_fired = jnp.where(fires, jump.applied(t, y), y), any_fired | passed
        return y, jnp.stack(fired), rounds + 1, any_fired

    first: tuple[Array, ...] = now.y, now.fired, jnp.zeros(()), jnp.array(True)
    y, fired, rounds, _ = lax.while_loop(lambda s: s[3] & (s[2] <= _MOST_AT_ONCE), one_round, first)
    return y, fired, rounds
