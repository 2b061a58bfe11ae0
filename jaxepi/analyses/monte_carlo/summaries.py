"""A quantity over many runs: summed up in each lane, and merged in order on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Sums(NamedTuple):
    """Of one lane's runs. Offsets from the first keep the digits of a variance that is small
    beside the mean."""

    count: Any  # type: ignore[assignment]
    first: Any
    offsets: Any
    squares: Any

    @classmethod
    def none(cls, like: Array, skips_nan: bool) -> "Sums":
        zero = jnp.zeros(like.shape)
        return cls(zero if skips_nan else jnp.zeros((1,) * like.ndim), zero, zero, zero)

    def added(self, value: Array, counted: Array, skips_nan: bool) -> "Sums":
        counted = counted & ~jnp.isnan(value) if skips_nan else counted
        first = jnp.where(counted & (self.count == 0), value, self.first)
        offset = jnp.where(counted, value - first, 0)
        return Sums(self.count + counted, first, self.offsets + offset, self.squares + offset**2)


class Sample:
    """Arrays have the points first. The first `kept` runs are held whole."""

    def __init__(self, kept: int) -> None:
        self.count: Any = 0.0
        self.squares: Any = 0.0
        """Of the deviations from the mean."""
        self._origin: Any = None
        self._offsets: Any = 0.0
        self._wanted, self._runs = kept, list[np.ndarray]()

    def add(self, lanes: Sums) -> None:
        """One block, with its lanes second, by Chan's rule for merging."""
        with np.errstate(all="ignore"):
            self._origin = lanes.first[:, 0].copy() if self._origin is None else self._origin
            shares = 1 / np.maximum(lanes.count, 1)
            within = lanes.offsets * shares
            shifts = lanes.first - self._origin[:, None]
            count, offsets = lanes.count.sum(1), (lanes.offsets + lanes.count * shifts).sum(1)
            mean, both = offsets / np.maximum(count, 1), self.count + count
            between = lanes.count * (shifts + within - mean[:, None]) ** 2
            squares = (lanes.squares - lanes.offsets * within + between).sum(1)
            gap = mean - self._offsets / np.maximum(self.count, 1)
            squares += gap**2 * self.count * count / np.maximum(both, 1)
        self.squares = self.squares + np.maximum(squares, 0)
        self.count, self._offsets = both, self._offsets + offsets

    def keep(self, runs: np.ndarray | None) -> None:
        if runs is not None and self._wanted > 0:
            self._runs.append(
                runs.reshape(len(runs), -1, *runs.shape[3:])[:, : self._wanted].copy()
            )
            self._wanted -= self._runs[-1].shape[1]

    @property
    def total(self) -> np.ndarray:
        return self._origin * self.count + self._offsets

    def statistics(self) -> dict[str, np.ndarray]:
        """NaN where there are too few runs."""
        count = np.where(self.count > 0, self.count, np.nan)
        variance = self.squares / np.where(count > 1, count - 1, np.nan)
        return {"mean": self.total / count, "var": variance, "se": np.sqrt(variance / count)}

    def paths(self, most: int | None = None) -> np.ndarray:
        return np.concatenate([part[:, :most] for part in self._runs], 1)[:, :most]

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Over the runs that are in the sample."""
        runs = np.ascontiguousarray(np.moveaxis(self.paths(), 1, -1))
        empty = np.broadcast_to(self.count == 0, runs.shape[:-1])
        runs[empty] = 0  # NumPy would warn of rows that are all NaN.
        quantile = np.quantile if np.all(self.count == runs.shape[-1]) else np.nanquantile
        return np.moveaxis(np.where(empty, np.nan, quantile(runs, levels, axis=-1)), 0, 1)
