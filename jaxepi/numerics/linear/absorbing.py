"""Linear systems of a Markov process that is absorbed in the end, however late that is."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.numerics.functions.log_distributions import log_sums

Solve = Callable[[np.ndarray, bool], np.ndarray]
"""Gives x with A x = b, or with x A = b if its second argument is true."""

_MOST_ANCHORS = 16
_SLOWEST = 1e-280


class Unsolved(ArithmeticError):
    """The digits asked for could not be had."""


@dataclass(frozen=True)
class Network:
    """Moves between states, and out of them all, as logs of rates or of chances in one step."""

    source: np.ndarray
    target: np.ndarray
    log_rate: np.ndarray
    log_exit: np.ndarray

    @property
    def size(self) -> int:
        return self.log_exit.size

    def cut(self, moves: np.ndarray) -> "Network":
        """The same states, with the marked `moves` turned into exits."""
        leaving = log_sums(self.source[moves], self.log_rate[moves], self.size)
        return dataclasses.replace(
            self._only(~moves), log_exit=np.logaddexp(self.log_exit, leaving)
        )

    def within(self, states: np.ndarray) -> "Network":
        """The marked `states` alone. A move to any other is an exit."""
        if states.all():
            return self
        own = self._only(states[self.source])
        own, numbers = own.cut(~states[own.target]), np.cumsum(states, dtype=np.int32) - 1
        return Network(numbers[own.source], numbers[own.target], own.log_rate, own.log_exit[states])

    def log_inflow(self, log_mass: np.ndarray) -> np.ndarray:
        return log_sums(self.target, log_mass[self.source] + self.log_rate, self.size)

    def reached(self, start: np.ndarray, backward: bool = False) -> np.ndarray:
        """Marks the states that can follow the marked ones, themselves included."""
        from scipy.sparse.csgraph import dijkstra

        links = self.links.T if backward else self.links
        return np.isfinite(dijkstra(links, indices=np.flatnonzero(start), min_only=True))

    @functools.cached_property
    def links(self) -> Any:
        return _sparse(self.source, self.target, np.ones(self.source.size), self.size)

    @functools.cached_property
    def moves(self) -> Any:
        """The rates between different states."""
        rates = np.exp(self.log_rate) * (self.source != self.target)
        return as_matrix(self.source, self.target, rates, self.size)

    @functools.cached_property
    def stays(self) -> np.ndarray:
        """The chance that a step changes nothing."""
        own = self.source == self.target
        return np.bincount(self.source[own], np.exp(self.log_rate[own]), self.size)

    @functools.cached_property
    def leaving(self) -> np.ndarray:
        """The rate of leaving each state, as a sum and not as 1 − `stays`."""
        return self.moves.sum(axis=1) + np.exp(self.log_exit)

    def _only(self, moves: np.ndarray) -> "Network":
        return Network(self.source[moves], self.target[moves], self.log_rate[moves], self.log_exit)


def as_matrix(rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, size: int) -> Any:
    """An array if it is small or well filled, and else sparse. Entries in one place add up."""
    if size > 100 and entries.size < size**2 / 5:
        return _sparse(rows, columns, entries, size)
    cells = rows.astype(np.int64) * size + columns
    return np.bincount(cells, entries, size**2).astype(float, copy=False).reshape(size, size)


def dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _sparse(rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, size: int) -> Any:
    from scipy.sparse import csr_array

    ends = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    return csr_array((entries, ends), shape=(size, size))


def factorised(moves: Any, diagonal: np.ndarray) -> Solve:
    """For A = diag(diagonal) − moves. Without pivoting, only the diagonal sees a subtraction."""
    from scipy.linalg.lapack import dgetrf, dgetrs
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import splu

    if not diagonal.size:
        return lambda b, left: b
    if isinstance(moves, np.ndarray):
        # LAPACK moves no row of the transpose for as long as the diagonal dominates.
        factors, pivots, _ = dgetrf((np.diag(diagonal) - moves).T, overwrite_a=True)
        in_order = np.arange(diagonal.size, dtype=np.int32)
        if np.any(pivots != in_order):
            factors = (np.diag(diagonal) - moves).T
            _eliminate(factors)
        return lambda b, left: dgetrs(factors, in_order, b, trans=int(not left))[0]
    try:
        sparse = splu(
            csc_array(diags_array(diagonal) - moves),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise Unsolved from error
    return lambda b, left: sparse.solve(b, "T" if left else "N")


def _eliminate(matrix: np.ndarray) -> None:
    """LU in place, by halves, since LAPACK has none that leaves the rows in order."""
    from scipy.linalg.blas import dtrsm

    size, half = len(matrix), len(matrix) // 2
    if size <= 16:
        for k in range(size - 1):
            matrix[k + 1 :, k] /= matrix[k, k]
            matrix[k + 1 :, k + 1 :] -= matrix[k + 1 :, k, None] * matrix[k, k + 1 :]
        return
    first = matrix[:half, :half]
    _eliminate(first)
    matrix[:half, half:] = dtrsm(1.0, first, matrix[:half, half:], lower=1, diag=1)
    matrix[half:, :half] = dtrsm(1.0, first, matrix[half:, :half], side=1)
    matrix[half:, half:] -= matrix[half:, :half] @ matrix[:half, half:]
    _eliminate(matrix[half:, half:])


class Occupation:
    """The time spent in each state before the exit, from any start, with digits in every entry.

    Plain elimination loses as many digits as the process makes moves before its exit. So a state
    in each place where it lingers is set apart as an anchor. The others reach an anchor soon,
    which makes their system harmless. Among the anchors, each pivot is summed from the rates of
    leaving and nothing is subtracted, as in Grassmann, Taksar and Heyman's algorithm.

    A `shift` is taken off every exit rate, and must be less than the slowest rate of decay.
    """

    def __init__(self, network: Network, anchors: tuple[int, ...] = (), shift: float = 0) -> None:
        # An exit that is the same everywhere changes no shape, and keeps the times finite.
        slowest = _SLOWEST * max(network.leaving.max(), 1e-20)
        self._moves, self._exits = network.moves, np.exp(network.log_exit) + (slowest - shift)
        self._diagonal = network.leaving * (1 + 4 * np.finfo(float).eps) + (slowest - shift)
        self.anchors = anchors
        while self._factorise() > (1e-8 if self.anchors else 1e-12) and not shift:
            if len(self.anchors) == _MOST_ANCHORS:
                raise Unsolved
            lingering = np.abs(self._solve(np.ones(self._rest.size), True))
            self.anchors += (int(self._rest[np.argmax(lingering)]),)

    def _factorise(self) -> float:
        """Returns the error in the chances of an anchor or an exit, which must sum to 1."""
        anchors = np.array(self.anchors, int)
        self._rest = rest = np.delete(np.arange(self._exits.size), anchors)
        others = self._moves[rest]
        self._solve = factorised(others[:, rest], self._diagonal[rest])
        self._outward = dense(self._moves[anchors])
        ways_out = np.column_stack([dense(others[:, anchors]), self._exits[rest]])
        self._ends = self._solve(ways_out, False)
        direct = np.column_stack([self._outward[:, anchors], self._exits[anchors]])
        self._times = _times_among(direct + self._outward[:, rest] @ self._ends)
        return float(np.nan_to_num(np.abs(self._ends.sum(axis=1) - 1), nan=1).max(initial=0))

    def __call__(self, start: np.ndarray) -> np.ndarray:
        anchors, rest = list(self.anchors), self._rest
        times = np.empty_like(start)
        times[anchors] = (start[anchors] + start[rest] @ self._ends[:, :-1]) @ self._times
        times[rest] = self._solve(start[rest] + (times[anchors] @ self._outward)[rest], True)
        return times


def _times_among(rates: np.ndarray) -> np.ndarray:
    """The mean time in each state from each, given the rates and, in a last column, the exits."""
    rates, times = rates.copy(), np.eye(len(rates))
    for k in range(len(rates)):
        rates[k, k] = 0
        leaving = rates[k].sum()
        rates[k], times[k] = rates[k] / leaving, times[k] / leaving
        entering, rates[:, k] = rates[:, k, None].copy(), 0
        rates, times = rates + entering * rates[k], times + entering * times[k]
    return times
