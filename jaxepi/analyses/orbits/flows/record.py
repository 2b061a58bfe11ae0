"""What is kept of a long orbit as its steps go by. Its size does not depend on their number."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.lanes import either, only_if
from jaxepi.models.state import real
from jaxepi.numerics.integration.problems import Piece
from jaxepi.numerics.linear.matrices import row_of, with_row

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_LEVEL = 1e-13
"""A change of this share is rounding, as on a plateau where a lockdown holds the cases."""


class Sample(NamedTuple):
    t: Array
    y: Array
    integral: Array
    """Of y over time, from any fixed moment."""


class Samples(NamedTuple):
    """The latest samples, in a ring."""

    rows: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def none(cls, least: int, y: Array) -> "Samples":
        return cls(jnp.zeros((2 ** (least - 1).bit_length(), 1 + 2 * y.size)), jnp.int32(0))

    @property
    def kept(self) -> Array:
        return jnp.minimum(self.count, len(self.rows))

    def back(self, lag: Any) -> Sample:
        """The last sample has the lag 0."""
        row = row_of(self.rows, (self.count - 1 - jnp.int32(lag)) & (len(self.rows) - 1))
        return Sample(row[0], *row[1:].reshape(2, -1))

    def with_sample(self, new: Sample) -> "Samples":
        row = jnp.concatenate([new.t[None], new.y, new.integral])
        return Samples(with_row(self.rows, self.count & (len(self.rows) - 1), row), self.count + 1)


class Record(NamedTuple):
    samples: Samples
    low: Array
    high: Array
    integral: Array
    last: Array
    """The state at the end of the last step, before any action."""
    rising: Array

    @classmethod
    def starting(cls, room: int, y: Array) -> "Record":
        return cls(Samples.none(room, y), y, y, jnp.zeros_like(y), y, jnp.array(False))


@dataclass(frozen=True)
class Recorder:
    """An observer for one window of time."""

    span: Array
    """About how long a run is."""
    measured: Array
    """Extremes between the ends of steps are wanted, and integrals."""
    peaking: np.ndarray | None
    """The entries whose sum is sampled at its peaks."""

    def __call__(self, record: Record, piece: Piece) -> Record:
        rises, turns = jnp.array(False), jnp.array(False)
        if self.peaking is not None:
            rises = self._rises(piece, piece.first, piece.first_slope)
            turns = piece.taken & rises & ~self._rises(piece, piece.last, piece.last_slope)
        measured = self.measured & piece.taken
        curve = piece.curve_if(measured | turns)
        area, turn = only_if(
            measured,
            lambda: (_area(curve, piece.start, piece.end), _turning_values(curve, piece)),
            (jnp.zeros_like(piece.last), piece.last),
        )
        low = jnp.minimum(jnp.minimum(piece.first, piece.last), turn)
        high = jnp.maximum(jnp.maximum(piece.first, piece.last), turn)
        new = Record(
            record.samples,
            jnp.minimum(record.low, low),
            jnp.maximum(record.high, high),
            record.integral + area,
            piece.last,
            record.rising,
        )
        if self.peaking is None:
            return either(piece.taken, new, record)
        new = new._replace(rising=self._rises(piece, piece.last, piece.last_slope))
        samples = self._with_corner(record, piece, rises)
        samples = self._with_smooth_peak(samples, record.integral, piece, curve, turns)
        return either(piece.taken, new, record)._replace(samples=samples)

    def _sum(self, y: Array) -> Array:
        return y[self.peaking].sum()

    def _rises(self, piece: Piece, y: Array, slope: Array) -> Array:
        return self._sum(slope) * (self.span / 1e6) > _LEVEL * jnp.abs(self._sum(y))

    def _with_corner(self, record: Record, piece: Piece, rises: Array) -> Samples:
        """A peak between two steps, where a switch or an action ends the rise."""
        before, after = self._sum(record.last), self._sum(piece.first)
        drops, leaps = (way * (after - before) > _LEVEL * jnp.abs(before) for way in (-1, 1))
        peaks = piece.taken & jnp.where(drops, record.rising, (record.rising | leaps) & ~rises)
        top = Sample(piece.start, jnp.where(drops, record.last, piece.first), record.integral)
        return self._added(record.samples, peaks, lambda: top)

    def _with_smooth_peak(
        self, samples: Samples, integral: Array, piece: Piece, curve: Any, turns: Array
    ) -> Samples:
        def top() -> Sample:
            slopes = self._sum(piece.first_slope), self._sum(piece.last_slope)
            t = _turning_time(lambda t: self._sum(curve(t)), piece, *slopes, tries=6)
            area = jnp.where(self.measured, _area(curve, piece.start, t), 0)
            return Sample(t, curve(t), integral + area)

        return self._added(samples, turns, top)

    def _added(self, samples: Samples, wanted: Array, sample: Callable[[], Sample]) -> Samples:
        # A loop of one turn at most, which unlike a branch changes the ring in place.
        def add(state: tuple[Samples, Array]) -> tuple[Samples, Array]:
            return state[0].with_sample(sample()), jnp.array(False)

        return lax.while_loop(lambda state: state[1], add, (samples, wanted))[0]


def _area(curve: Callable[[Array], Array], start: Array, end: Array) -> Array:
    half = (end - start) / 2
    values = (w * curve(start + half * (1 + x)) for x, w in zip(_NODES, _WEIGHTS, strict=True))
    return half * sum(values, real(0))


def _turning_values(curve: Callable[[Array], Array], piece: Piece) -> Array:
    """Each entry's value where it turns within the step, at a time of its own."""
    turns = (piece.first_slope > 0) != (piece.last_slope > 0)

    def found() -> Array:
        t = _turning_time(curve, piece, piece.first_slope, piece.last_slope, tries=3)
        return jnp.where(turns, curve(t), piece.last)

    return only_if(turns.any(), found, piece.last)


def _turning_time(
    curve: Callable[[Array], Array], piece: Piece, first: Array, last: Array, tries: int
) -> Array:
    """Where a curve's slope is 0, on its way from `first` to `last`."""

    def slope(t: Array) -> Array:
        return jax.jvp(curve, (t,), (jnp.ones_like(t),))[1]

    def improve(_: Array, t: Array) -> Array:
        rise, curvature = jax.jvp(slope, (t,), (jnp.ones_like(t),))
        return jnp.clip(t - jnp.where(curvature == 0, 0, rise / curvature), piece.start, piece.end)

    share = jnp.clip(jnp.where(first == last, 0.5, first / (first - last)), 0, 1)
    return lax.fori_loop(0, tries, improve, piece.start + share * (piece.end - piece.start))
