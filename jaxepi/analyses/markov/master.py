"""The master equation of a jump process, on a window of states that follows the probability."""

from collections.abc import Iterator

import numpy as np

from jaxepi.analyses.markov.lattice import Jumps, grown, keys_of, looked_up, rate_rules
from jaxepi.analyses.markov.sizes import MOST_CHAIN_STATES, MOST_JUMP_STATES, closed_states
from jaxepi.analyses.markov.states import Law, Point, PointFailed, infectives, initial_counts
from jaxepi.models.jumps import JumpProcess
from jaxepi.models.tracing import depends_on_time
from jaxepi.status import Status

_TICKS = 400
"""The mean number of ticks of the uniform clock in one stride. exp(−ticks) must not underflow."""
_MOST_WORK, _WORK_OF_A_CALL = 2e11, 1e4
"""In multiplications. The first is some minutes."""
_FEWEST_ADDED = 128


class MasterEquation:
    """Gives the law at any point, at each of the `times`, and loses `tolerance` at most."""

    def __init__(self, process: JumpProcess, times: tuple[float, ...], tolerance: float) -> None:
        self.process, self.times, self.tolerance = process, times, tolerance
        self.rates, self.changes = rate_rules(process), process.changes
        self._breaks = process.breaks if depends_on_time(process) else ()

    def __call__(self, point: Point) -> Iterator[Law]:
        end = self.times[-1]
        breaks = {float(formula(point)) for formula in self._breaks}
        edges = sorted({0.0, end} | {at for at in breaks if 0 < at < end})
        solution, now = _Solution(self, point), 0.0
        for time in self.times:
            while now < time:
                era = int(np.searchsorted(edges, now, side="right"))
                stop = min(time, edges[era])
                solution.advance(stop - now, (edges[era - 1] + edges[era]) / 2)
                now = stop
            yield solution.law


class _Window:
    """Uniformisation: events happen at the ticks of a Poisson clock, so no term is negative.

    The states just outside, the rim, come last in `counts`. They keep what leaks into them.
    """

    def __init__(self, equation: MasterEquation, point: Point, inner: np.ndarray, t: float) -> None:
        from scipy.sparse import csr_array

        changes, self.inner, self.t = equation.changes, len(inner), t
        rates, targets, faults = Jumps.among(inner, changes, equation.rates(inner, point, t))
        source, event = np.nonzero(rates)
        target = targets[source, event]
        outside = inner[source[target < 0]] + changes[event[target < 0]]
        _, first, rim = np.unique(keys_of(outside), return_index=True, return_inverse=True)
        target[target < 0] = self.inner + rim
        self.counts = np.concatenate([inner, outside[first]])
        self.alive = infectives(equation.process, self.counts) > 0
        self._faulty, self._faults = np.flatnonzero(faults), faults[faults > 0]

        size = len(self.counts)
        leaving = np.append(rates.sum(axis=1), np.zeros(first.size))
        self.clock = float(leaving.max()) or 1e-300
        chances = np.append(rates[source, event], self.clock - leaving) / self.clock
        ends = tuple(np.append(end, np.arange(size)).astype(np.int32) for end in (target, source))
        self._tick = csr_array((chances, ends), shape=(size, size))
        self.work = self._tick.nnz + _WORK_OF_A_CALL

    def adopted(self, law: Law) -> Law:
        """`law` laid out on this window. Whatever it has elsewhere is lost."""
        rows = looked_up(self.counts[: self.inner], keys_of(law.counts))
        mass, survivors = (
            np.bincount(rows[rows >= 0], x[rows >= 0], len(self.counts))
            for x in (law.mass, law.survivors)
        )
        return Law(self.counts, mass, survivors, law.lost + law.mass[rows < 0].sum())

    def after(self, law: Law, weights: np.ndarray) -> Law:
        def mixed(mass: np.ndarray) -> np.ndarray:
            total = weights[0] * mass
            for weight in weights[1:]:
                mass = self._tick @ mass
                total += weight * mass
            return total

        law = law.after(mixed, self.alive)
        entered = (law.mass + law.survivors)[self._faulty] > 0
        if entered.any():
            raise PointFailed(Status(self._faults[entered].min()))
        return law


def _poisson_weights(mean: float) -> np.ndarray:
    """The chances of 0, 1, ... ticks, until the rest is below rounding."""
    ratios = mean / np.arange(1, mean + 10 * mean**0.5 + 20)
    weights = np.cumprod(np.append(1, ratios))
    weights /= weights.sum()
    return weights[: np.flatnonzero(weights > 1e-19)[-1] + 2]


class _Solution:
    """The law at one point so far. A stride that leaks too much is redone on a wider window."""

    def __init__(self, equation: MasterEquation, point: Point) -> None:
        self._equation, self._point = equation, point
        start = initial_counts(equation.process, point)[None]
        self.law = Law.of(start, np.ones(1), infectives(equation.process, start) > 0)
        self._whole = closed_states(equation.process, int(start.sum())) <= MOST_CHAIN_STATES
        self._first = grown(
            start, start, equation.changes, np.inf if self._whole else _FEWEST_ADDED
        )
        self._work, self._longest = 0.0, np.inf
        self._window: _Window

    def advance(self, duration: float, t: float) -> None:
        """Go on for `duration`, with the rates of time `t`."""
        if not self._work:
            self._move_to(self._first, t)
        elif self._window.t != t:
            self._move_to(self.law.counts[: self._window.inner], t)
        while duration > 0:
            window = self._window
            strides = np.ceil(duration / min(_TICKS / window.clock, self._longest, duration))
            if not self._work + window.clock * duration * window.work / 10 < _MOST_WORK:
                raise PointFailed(Status.TOO_MANY_EVENTS)
            if self._stride(duration / strides):
                duration -= duration / strides

    def _stride(self, duration: float) -> bool:
        window, before = self._window, self.law
        weights = _poisson_weights(window.clock * duration)
        self._work += weights.size * window.work
        law, inner = window.after(before, weights), window.inner
        # The survivors' own law is held to the tolerance too, however few they are.
        weight = np.maximum(law.mass, law.survivors)
        allowed = self._equation.tolerance / 2 * duration / self._equation.times[-1]
        leaks = weight[inner:]
        if leaks.sum() > allowed:
            if law.mass @ window.alive <= 1e-3 * (before.mass @ window.alive) > 0:
                self._longest = duration / 2
            self._widen(leaks > allowed / leaks.size / 100, 0.5)
            return False
        self.law = law._replace(lost=law.lost + law.mass[inner:].sum())
        law.mass[inner:] = law.survivors[inner:] = 0
        needed = weight[:inner] > allowed / inner / 100
        if not self._whole and needed.sum() < inner / 2 - _FEWEST_ADDED:
            core = law.counts[:inner][needed]
            extra = len(core) / 3 + _FEWEST_ADDED / 2
            self._move_to(grown(core, core, self._equation.changes, extra), window.t)
        elif leaks.sum() > allowed / 30:
            self._widen(leaks > allowed / leaks.size / 100, 0.15)
        return True

    def _widen(self, leaking: np.ndarray, share: float) -> None:
        window = self._window
        if window.inner > MOST_JUMP_STATES:
            raise PointFailed(Status.MASS_LOST)
        seeds = window.counts[window.inner :][leaking]
        inner = np.concatenate([window.counts[: window.inner], seeds])
        extra = share * (window.inner + _FEWEST_ADDED)
        self._move_to(grown(inner, seeds, self._equation.changes, extra), window.t)

    def _move_to(self, inner: np.ndarray, t: float) -> None:
        self._window = _Window(self._equation, self._point, inner, t)
        self.law = self._window.adopted(self.law)
