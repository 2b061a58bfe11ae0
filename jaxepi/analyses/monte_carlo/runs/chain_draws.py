"""Any chain binomial, with a draw for each flow in each step."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import status_from
from jaxepi.analyses.monte_carlo.runs.base import Method, Run, count_status, start_status
from jaxepi.models.base import State
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.individuals.counts import LARGEST_COUNT
from jaxepi.models.individuals.draws import Draws, Split
from jaxepi.models.individuals.whole_effects import whole_effect
from jaxepi.models.parameters import Named, replaced
from jaxepi.models.timing.actions import At, When
from jaxepi.models.timing.firing import after_step, endless_by, marks_of, without_marks
from jaxepi.models.views.mean_field import invalid_chances, invalid_mean
from jaxepi.numerics.sampling import samplers
from jaxepi.numerics.sampling.streams import bits, offset
from jaxepi.status import Status

_NO_NOISE = 1e-32
"""A variance below this moves no digit of 1."""


class _RandomDraws(Draws):
    """The draws of one run in one step. One that is impossible moves nobody, and is noted."""

    def __init__(self, stream: Array, step: Array) -> None:
        self._stream, self._numbers = bits(stream, step), itertools.count()
        self.invalid = self.overflow = jnp.array(False)

    def streams(self, shape: tuple[int, ...] = ()) -> Array:
        """One for each cohort and group, numbered so that the room for cohorts does not matter."""
        places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return self._stream + offset(offset(np.uint64(1), next(self._numbers)), places)

    def split(self, count: Array, chances: Sequence[Array]) -> Split:
        return self.split_each([count], [chances])[0]

    def split_each(
        self, counts: Sequence[Array], chances: Sequence[Sequence[Array]]
    ) -> list[Split]:
        moving = list(itertools.compress(counts, chances))
        for count, rivals in zip(moving, filter(None, chances), strict=True):
            self.invalid |= invalid_chances(count, rivals)
        safe = [[jnp.where(x > 0, jnp.where(x < 1, x, 1), 0) for x in xs] for xs in chances if xs]
        drawn = iter(samplers.multinomials(self.streams(), moving, safe) if moving else ())
        moved = [next(drawn) if rivals else [] for rivals in chances]
        return [(own, count - sum(own)) for own, count in zip(moved, counts, strict=True)]

    def scatter(self, count: Array, moved: Array, chances: Array) -> Array:
        self.invalid |= invalid_chances(count, [chances.min(-1)])
        weights = jnp.where(chances > 0, chances, 0)
        return samplers.scattered(self.streams(moved.shape), moved, weights)

    def offspring(self, law: str, parents: Array, mean: Array, trials: Array) -> Array:
        invalid = invalid_mean(law, parents, mean, trials)
        overflow = parents * jnp.maximum(mean, trials) > LARGEST_COUNT
        self.invalid, self.overflow = self.invalid | invalid, self.overflow | overflow.any()
        mean = jnp.where(invalid | overflow | (parents == 0), 0, mean)
        return samplers.offspring(self.streams(parents.shape), law, parents, mean, trials)

    def noise(self, variance: Array, shape: tuple[int, ...]) -> Array:
        """Gamma variates of mean 1."""
        variance = jnp.maximum(variance, _NO_NOISE)
        drawn = samplers.gamma(self.streams(shape), 1 / variance)
        return jnp.where(variance > _NO_NOISE, drawn * variance, 1)


class ChainDraws(Method):
    def __init__(self, chain: ChainBinomial, p: Named, size: int) -> None:
        self._chain, self._p, self._size = chain, p, size

    def start(self, stream: Array, monitor: Any = None) -> Run:
        zero = jnp.zeros((), int)
        draws = _RandomDraws(stream, zero)
        counts = self._chain.start(self._p, self._size, draws)
        run = Run(counts, start_status(self._chain, self._p), stream, monitor)
        return self._settled(run, draws, zero)

    def advance(self, run: Run, start: Array, stop: Array) -> Run:
        def step(t: Array, run: Run) -> Run:
            draws = _RandomDraws(run.stream, t + 1)
            after = self._chain.step(run.counts, self._with_noise(draws), t, draws)[0]
            return self._settled(run._replace(counts=after | marks_of(run.counts)), draws, t + 1)

        return lax.fori_loop(start, stop, step, run)

    def _with_noise(self, draws: _RandomDraws) -> Named:
        chain, p = self._chain, self._p
        drawn = {
            name: draws.noise(p[sigma] ** 2 / chain.time_step, chain.groups.shape(name))
            for name, sigma in chain.noise.items()
        }
        return replaced(p, drawn) if drawn else p

    def _settled(self, run: Run, draws: _RandomDraws, step: Array) -> Run:
        """Once the step's draws are checked, its actions have acted, and the monitor has looked."""
        chain, counts, overflow = self._chain, run.counts, draws.overflow
        if chain.births:
            overflow |= ~(chain.total(counts, chain.state) <= LARGEST_COUNT)
            counts = counts | {k: jnp.where(overflow, 0, x) for k, x in counts.items()}
        status = status_from(
            (draws.invalid, Status.INVALID_PROBABILITY), (overflow, Status.COUNT_OVERFLOW)
        )
        run = run._replace(counts=counts).failing(status)
        if chain.actions:
            run = self._acted(run, draws.streams(), step)
        return run._replace(monitor=run.monitor and run.monitor.at_step(run.counts, self._p, step))

    def _acted(self, run: Run, stream: Array, step: Array) -> Run:
        chain, p = self._chain, self._p

        def effect(action: At | When, phase: State, t: Array, number: Array) -> State:
            return whole_effect(chain, action, phase, p, t, bits(stream, number))

        counts = after_step(chain.actions, run.counts, p, step, chain.time_step, effect)
        endless = endless_by(chain.actions, counts, p, step, chain.time_step)
        run = run.failing(count_status(chain, counts, endless))
        # A failed run goes on beside the others, and must not hold up their samplers.
        emptied = {k: jnp.where(run.status != 0, 0, x) for k, x in without_marks(counts).items()}
        return run._replace(counts=counts | emptied)
