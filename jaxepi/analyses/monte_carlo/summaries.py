"""A quantity over many runs: summed up in each lane, and merged in order on the host."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.linear.matrices import row_of

_FROM_0 = {"allow_negative_indices": False}


def no_sums(like: Array) -> Array:
    """For each entry, over one lane's runs: their count, the first, and the sum of the offsets from
    that and of their squares. Offsets keep the digits of a variance that is small beside the mean.
    """
    return jnp.zeros((4, like.size))


def with_run(sums: Array, values: Array, counted: Array, skips_nan: bool) -> Array:
    def add(entry: Array, sums: Array) -> Array:
        count, first, offsets, squares = lax.dynamic_index_in_dim(sums, entry, 1, False, **_FROM_0)
        value = row_of(values.ravel(), entry)
        counts = counted & ~jnp.isnan(value) if skips_nan else counted
        first = jnp.where(counts & (count == 0), value, first)
        offset = jnp.where(counts, value - first, 0)
        after = jnp.stack([count + counts, first, offsets + offset, squares + offset**2])
        return lax.dynamic_update_index_in_dim(sums, after, entry, 1, **_FROM_0)

    return lax.fori_loop(jnp.int32(0), values.size, add, sums)


class Sample:
    """Arrays have the points first. The first `kept` runs are held whole."""

    def __init__(self, kept: int) -> None:
        self.count: Any = 0.0
        self.squares: Any = 0.0
        """Of the deviations from the mean."""
        self._origin: Any = None
        self._offsets: Any = 0.0
        self._wanted, self._runs = kept, list[np.ndarray]()

    def add(self, sums: np.ndarray) -> None:
        """One block, with its lanes second, by Chan's rule for merging."""
        counts, first, own_offsets, own_squares = np.moveaxis(sums, 2, 0)
        with np.errstate(all="ignore"):
            self._origin = first[:, 0].copy() if self._origin is None else self._origin
            within, shifts = own_offsets / np.maximum(counts, 1), first - self._origin[:, None]
            count, offsets = counts.sum(1), (own_offsets + counts * shifts).sum(1)
            mean, both = offsets / np.maximum(count, 1), self.count + count
            between = counts * (shifts + within - mean[:, None]) ** 2
            squares = (own_squares - own_offsets * within + between).sum(1)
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
