"""Any chain binomial, with a draw for each flow in each step."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.base import status_from
from jaxepi.analyses.monte_carlo.runs.base import Runs, action_status, start_status, stepped_monitor
from jaxepi.models.base import State
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.individuals.counts import LARGEST_COUNT
from jaxepi.models.individuals.whole_effects import whole_effect
from jaxepi.models.parameters import Named
from jaxepi.models.timing.actions import At, When
from jaxepi.models.timing.firing import after_step, endless_by, marks_of, without_marks
from jaxepi.models.views.mean_field import invalid_chances, invalid_mean
from jaxepi.numerics.sampling import samplers
from jaxepi.numerics.sampling.streams import bits
from jaxepi.status import Status

_DRAWS_IN_A_STEP = 2**24


class _RandomDraws:
    """The draws of one run in one step. One that is impossible moves nobody, and is noted."""

    def __init__(self, stream: Array, step: Array) -> None:
        self._stream, self._next = stream, step * _DRAWS_IN_A_STEP
        self.invalid = self.overflow = jnp.array(False)

    def _streams(self, like: Array) -> Array:
        """One for each cohort and group, numbered so that the room for cohorts does not matter."""
        self._next += 1
        stream = bits(self._stream, self._next)
        return bits(stream, jnp.arange(like.size).reshape(like.shape)) if like.ndim else stream

    def split(self, count: Array, chances: Sequence[Array]) -> tuple[list[Array], Array]:
        if not chances:
            return [], count
        self.invalid |= invalid_chances(count, chances)
        safe = [jnp.where(chance > 0, jnp.minimum(chance, 1), 0) for chance in chances]
        return samplers.multinomial(self._streams(count), count, safe)

    def scatter(self, count: Array, moved: Array, chances: Array) -> Array:
        self.invalid |= invalid_chances(count, [chances.min(-1)])
        return samplers.scattered(self._streams(moved), moved, jnp.where(chances > 0, chances, 0))

    def offspring(self, law: str, parents: Array, mean: Array, trials: Array) -> Array:
        invalid = invalid_mean(law, parents, mean, trials)
        overflow = parents * jnp.maximum(mean, trials) > LARGEST_COUNT
        self.invalid, self.overflow = self.invalid | invalid, self.overflow | overflow.any()
        mean = jnp.where(invalid | overflow | (parents == 0), 0, mean)
        return samplers.offspring(self._streams(parents), law, parents, mean, trials)


class ChainDraws:
    def __init__(self, chain: ChainBinomial, p: Named, size: int) -> None:
        self._chain, self._p, self._size = chain, p, size

    def start(self, streams: Array) -> Runs:
        def begin(stream: Array) -> tuple[State, Array]:
            draws = _RandomDraws(stream, jnp.zeros((), int))
            counts, status = self._checked(draws, self._chain.start(self._p, self._size, draws))
            return self._acted(counts, status, stream, jnp.zeros((), int))

        counts, status = jax.vmap(begin)(streams)
        before = start_status(self._chain, self._p)
        return Runs(counts, jnp.where(before != 0, before, status))

    def advance(self, runs: Runs, streams: Array, start: Array, stop: Array) -> Runs:
        def step(t: Array, runs: Runs) -> Runs:
            def one(counts: State, stream: Array) -> tuple[State, Array]:
                draws = _RandomDraws(stream, t + 1)
                after, status = self._checked(draws, self._chain.step(counts, self._p, t, draws)[0])
                return self._acted(after | marks_of(counts), status, stream, t + 1)

            counts, status = jax.vmap(one)(runs.counts, streams)
            monitor = stepped_monitor(runs.monitor, counts, self._p, t + 1)
            return Runs(counts, jnp.where(runs.status != 0, runs.status, status), monitor)

        return lax.fori_loop(start, stop, step, runs)

    def _acted(
        self, counts: State, status: Array, stream: Array, step: Array
    ) -> tuple[State, Array]:
        """The counts and the status once the actions that are due at this step have acted."""
        chain, p = self._chain, self._p
        if not chain.actions:
            return counts, status

        def effect(action: At | When, phase: State, t: Array, number: Array) -> State:
            own = bits(bits(stream, step * _DRAWS_IN_A_STEP), number)
            return whole_effect(chain, action, phase, p, t, own)

        counts = after_step(chain.actions, counts, p, step, chain.time_step, effect)
        endless = endless_by(chain.actions, counts, p, step, chain.time_step)
        status = jnp.where(status != 0, status, action_status(chain, counts, endless))
        # A failed run goes on beside the others, and must not hold up their samplers.
        return counts | {
            name: jnp.where(status != 0, 0, x) for name, x in without_marks(counts).items()
        }, status

    def _checked(self, draws: _RandomDraws, counts: State) -> tuple[State, Array]:
        overflow = draws.overflow
        if self._chain.births:
            overflow |= ~(self._chain.total(counts, self._chain.state) <= LARGEST_COUNT)
            counts = {name: jnp.where(overflow, 0, count) for name, count in counts.items()}
        return counts, status_from(
            (draws.invalid, Status.INVALID_PROBABILITY), (overflow, Status.COUNT_OVERFLOW)
        )
