"""The master equation of a jump process, on a window of states that follows the probability."""

import math
from collections.abc import Iterator

import numpy as np

from jaxepi.analyses.exact.markov.distributions import (
    MOST_ENTRIES,
    Distributions,
    Evolve,
    by_squaring,
    normalised,
    squaring_cost,
)
from jaxepi.analyses.exact.markov.lattice import Jumps, grown, keys_of, looked_up, rate_rules
from jaxepi.analyses.exact.markov.points import Point, PointFailed, infectives, initial_counts
from jaxepi.analyses.exact.markov.sizes import MOST_CHAIN_STATES, MOST_JUMP_STATES, closed_states
from jaxepi.analyses.exact.markov.stretches import Stretches
from jaxepi.models.jumps import JumpProcess
from jaxepi.numerics.linear.absorbing import as_matrix
from jaxepi.status import Status

_FEWEST_TICKS, _MOST_TICKS = 25, 400
"""The mean number of ticks of the uniform clock in one stride. exp(−ticks) must not underflow."""
_TICKS_AT_ONCE = 16
_MOST_WORK, _WORK_OF_A_CALL = 2e11, 5e3
"""In multiplications. The first is some minutes."""


class MasterEquation:
    """Gives the pmfs at any point, at the `times`, some at a time. It loses `tolerance` at most."""

    def __init__(self, process: JumpProcess, times: tuple[float, ...], tolerance: float) -> None:
        self.process, self.times, self.tolerance = process, np.array(times), tolerance
        self.rates, self.changes = rate_rules(process), process.changes
        # On a line, a few hundred spare states would reach far higher rates, and so more ticks.
        self.fewest_added = 256 if np.linalg.matrix_rank(self.changes) > 1 else 32
        self.stretches = Stretches(process, self.rates, times[-1])

    def __call__(self, point: Point) -> Iterator[Distributions]:
        edges = self.stretches.ends(point)
        solution = _Solution(self, point)
        if self.times[0] == 0:
            yield solution.pmfs
        for edge in edges:
            yield from solution.until(edge)


class _Window:
    """Uniformisation: events happen at the ticks of a Poisson clock, so no term is negative.

    The states just outside, the rim, come last in `counts`. They keep what leaks into them, and
    so do the states whose rates are at fault.
    """

    def __init__(self, equation: MasterEquation, point: Point, inner: np.ndarray, t: float) -> None:
        changes, self.inner, self.t = equation.changes, len(inner), t
        rates, targets, faults = Jumps.among(
            inner, changes, equation.stretches.rates(inner, point, t)
        )
        source, event = np.nonzero(rates)
        target = targets[source, event]
        outside = inner[source[target < 0]] + changes[event[target < 0]]
        _, first, rim = np.unique(keys_of(outside), return_index=True, return_inverse=True)
        target[target < 0] = self.inner + rim
        self.counts = np.concatenate([inner, outside[first]])
        self._alive = infectives(equation.process, self.counts) > 0
        self._alive_within = self._alive & (np.arange(len(self.counts)) < self.inner)
        self._faulty, self._faults = np.flatnonzero(faults), faults[faults > 0]

        size = len(self.counts)
        leaving = np.append(rates.sum(axis=1), np.zeros(first.size))
        self.clock = float(leaving.max()) or 1e-300
        chances = np.append(rates[source, event], self.clock - leaving) / self.clock
        rows, columns = (np.append(end, np.arange(size)) for end in (target, source))
        self._tick = as_matrix(rows, columns, chances, size)
        self.work = self._tick.size + _WORK_OF_A_CALL
        self._last_leap: dict[str, Evolve] = {}

    def after(self, pmfs: Distributions, durations: np.ndarray) -> Distributions:
        """One run of ticks serves all the `durations`, each with its own Poisson weights."""
        weights, needed = _poisson_weights(self.clock * durations)

        def evolve(pmf: np.ndarray, surviving: bool) -> np.ndarray:
            sums, ticks = np.zeros((len(weights), pmf.size)), np.empty((_TICKS_AT_ONCE, pmf.size))
            for start in range(0, needed[-1], _TICKS_AT_ONCE):
                part = weights[needed.searchsorted(start, "right") :, start:][:, :_TICKS_AT_ONCE]
                for tick in ticks[: part.shape[1]]:
                    tick[:], pmf = pmf, self._tick @ pmf
                sums[-len(part) :] += part @ ticks[: part.shape[1]]
            return sums

        return self._evolved(pmfs, evolve, durations)

    def after_long(self, pmfs: Distributions, duration: float) -> Distributions:
        """By squaring the matrix of about one tick, for few states and very many ticks."""
        # Evenly spaced times differ in their last bits.
        key = f"{duration:.12e}"
        if key not in self._last_leap:
            steps = 2 ** math.ceil(math.log2(self.clock * duration))
            power = np.eye(len(self.counts))
            forward = np.zeros_like(power)
            for weight in _poisson_weights(np.array([self.clock * duration / steps]))[0][0]:
                forward, power = forward + weight * power, self._tick @ power
            self._last_leap = {key: by_squaring(forward, steps, self._alive_within)}
        return self._evolved(pmfs, self._last_leap[key], np.array([duration]))

    def _evolved(
        self, before: Distributions, evolve: Evolve, durations: np.ndarray
    ) -> Distributions:
        pmfs, inner = before.after(evolve, self._alive_within), self.inner
        entered = (pmfs.mass[:, self._faulty] + pmfs.survivors[:, self._faulty]).any(axis=0)
        if entered.any():
            raise PointFailed(Status(self._faults[entered].min()))
        # Survivors in the rim cannot die out, and would come to outweigh the rest. So their leak
        # is judged from how fast they enter it, and as a share of the most that were alive.
        entering = (self._tick[inner:] @ pmfs.survivors.T).T * (self.clock * durations[:, None])
        alive = np.maximum(before.mass[-1] @ self._alive, pmfs.mass @ self._alive)
        share = pmfs.mass[:, inner:] / np.maximum(alive, 1e-300)[:, None]
        pmfs.survivors[:, inner:] = np.maximum(entering, share) * self._alive[inner:]
        return pmfs


def _poisson_weights(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rising `means`: the chances of 0, 1, ... ticks, and how many of those matter."""
    ticks = np.arange(1, means[-1] + 10 * means[-1] ** 0.5 + 20)
    weights = np.cumprod(np.column_stack([np.ones(means.size), means[:, None] / ticks]), axis=1)
    weights = normalised(weights)
    needed = np.minimum(ticks.size + 2 - (weights[:, ::-1] > 1e-19).argmax(axis=1), ticks.size)
    return weights[:, : needed.max()], np.maximum.accumulate(needed)


class _Solution:
    """The pmf at one point so far. What leaks too much in a stride is redone on a wider window."""

    def __init__(self, equation: MasterEquation, point: Point) -> None:
        self._equation, self._point = equation, point
        start = initial_counts(equation.process, point)[None]
        self.pmfs = Distributions.of(start, np.ones(1), infectives(equation.process, start) > 0)
        self._whole = closed_states(equation.process, int(start.sum())) <= MOST_CHAIN_STATES
        self._inner = grown(
            start, start, equation.changes, np.inf if self._whole else equation.fewest_added
        )
        self._now = self._work = 0.0
        self._ticks = _MOST_TICKS if self._whole else _FEWEST_TICKS
        self._window: _Window

    def until(self, edge: float) -> Iterator[Distributions]:
        """The distributions at the times up to `edge`. The rates are steady until then."""
        times = self._equation.times
        self._move_to(self._inner, (self._now + edge) / 2)
        while self._now < edge:
            due = times[times.searchsorted(self._now, "right") : times.searchsorted(edge, "right")]
            stops, pmfs = self._stride(due, edge)
            kept, pmfs, window = self._judged(stops, pmfs)
            if (wanted := np.flatnonzero(np.isin(stops[:kept], due))).size:
                yield pmfs.at(wanted)
            if window is not None:
                self._move_to(window, self._window.t)

    def _stride(self, due: np.ndarray, edge: float) -> tuple[np.ndarray, Distributions]:
        """Some later times, among them all that are `due` until the last, and their pmfs."""
        window, now, size = self._window, self._now, len(self._window.counts)

        def costs(duration: float) -> tuple[float, float]:
            ticks = window.clock * duration
            leap = squaring_cost(size, ticks) if ticks > 10 * _MOST_TICKS else np.inf
            return 1.5 * ticks * window.work, leap

        far, reach = due[0] if due.size else edge, self._ticks / window.clock
        ticking, leaping = costs(far - now)
        self._work += leaping if leaping < ticking else costs(min(reach, edge - now))[0]
        # The window may shrink later, so only what is far out of reach is given up early.
        if not self._work + min(costs(edge - now)) / 10 < _MOST_WORK:
            raise PointFailed(Status.TOO_MANY_EVENTS)
        if leaping < ticking:
            return np.array([far]), window.after_long(self.pmfs, far - now)
        stop = min(now + reach, edge)
        if stop == now:
            raise PointFailed(Status.TOO_MANY_EVENTS)
        stops = np.union1d(due[due < stop], [min(now + reach / 2, stop), stop])
        stops = stops[stops > now]
        stops = stops[: min(MOST_ENTRIES // size + 2, 256)]
        return stops, window.after(self.pmfs, stops - now)

    def _judged(
        self, stops: np.ndarray, pmfs: Distributions
    ) -> tuple[int, Distributions, np.ndarray | None]:
        """Moves on through the `stops` that leak little enough. Gives their number, the pmfs
        without their leaks, and the states of a better window if there is one."""
        window, inner, equation = self._window, self._window.inner, self._equation
        allowed = equation.tolerance / 2 * (stops - self._now) / equation.times[-1]
        # The survivors' own distribution is held to the tolerance too, however few they are.
        leaks = np.maximum(pmfs.mass[:, inner:], pmfs.survivors[:, inner:])
        excess = leaks.sum(axis=1) / allowed
        kept = int(np.argmax(np.append(excess > 1, True)))
        leaking = leaks[-1] > allowed[-1] / (leaks.shape[1] + 1) / 100
        if kept < stops.size:
            leaking |= leaks[kept] > allowed[kept] / leaks.shape[1] / 100
        pmfs = pmfs._replace(lost=pmfs.lost + pmfs.mass[:, inner:].sum(axis=1))
        pmfs.mass[:, inner:] = pmfs.survivors[:, inner:] = 0
        if kept:
            self.pmfs, self._now = pmfs.at(slice(kept - 1, kept)), float(stops[kept - 1])
        if kept < stops.size:
            self._ticks = max(self._ticks // 2, _FEWEST_TICKS)
            return kept, pmfs, self._wider(leaking, 0.5)
        self._ticks = min(2 * self._ticks, _MOST_TICKS)
        needed = np.maximum(pmfs.mass[-1], pmfs.survivors[-1]) > allowed[-1] / inner / 100
        if not self._whole and needed.sum() < inner / 2 - equation.fewest_added:
            core = window.counts[needed]
            extra = len(core) / 3 + equation.fewest_added / 2
            return kept, pmfs, grown(core, core, equation.changes, extra)
        return kept, pmfs, self._wider(leaking, 0.15) if excess[-1] > 1 / 30 else None

    def _wider(self, leaking: np.ndarray, share: float) -> np.ndarray:
        window = self._window
        if window.inner > MOST_JUMP_STATES:
            raise PointFailed(Status.MASS_LOST)
        seeds = window.counts[window.inner :][leaking]
        inner = np.concatenate([window.counts[: window.inner], seeds])
        return grown(
            inner,
            seeds,
            self._equation.changes,
            share * (window.inner + self._equation.fewest_added),
        )

    def _move_to(self, inner: np.ndarray, t: float) -> None:
        self._inner, self._window = inner, _Window(self._equation, self._point, inner, t)
        self.pmfs = self.pmfs.moved(
            self._window.counts, looked_up(inner, keys_of(self.pmfs.counts))
        )
