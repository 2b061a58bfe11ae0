"""Summaries of replicates: taken tile by tile on the device, and merged in order on the host."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.base import Results

ALIVE = "_alive"
FOLDS = 8
"""The number of lanes is a multiple of this."""


def by_entry(values: Mapping[str, Array]) -> Array:
    """A row of lanes for each quantity, or for each of its groups."""
    return jnp.concatenate([x.reshape(len(x), -1).T for x in values.values()])


def tile_moments(values: Mapping[str, Array], counted: Array) -> Array:
    """For each quantity: its first lane, and the sum of the lanes' offsets and of their squares.

    Offsets from a lane keep the digits of a variance that is small beside the mean.
    """
    folded = []
    if any(x.ndim > 1 for x in values.values()):
        table = by_entry(values)
        offsets = jnp.where(counted, table - table[:, :1], 0)
        return jnp.column_stack([table[:, 0], offsets.sum(1), (offsets * offsets).sum(1)])
    for lanes in values.values():
        # XLA sums along a row one number at a time, but adds whole rows as vectors.
        rows = jnp.split(jnp.where(counted, lanes - lanes[0], 0), FOLDS)
        folded += [sum(rows), sum(row * row for row in rows)]
    sums = jnp.stack(folded).sum(-1).reshape(-1, 2)
    return jnp.column_stack([jnp.stack([lanes[0] for lanes in values.values()]), sums])


class Moments:
    """The running count, sum and sum of squared deviations, by Chan's rule for merging."""

    def __init__(self) -> None:
        self.count = 0
        self.total: Any = 0.0
        self.squares: Any = 0.0

    def add(self, tile: np.ndarray, count: int) -> None:
        first, offsets, squares = np.moveaxis(tile, -1, 0)
        total, squares = first * count + offsets, np.maximum(squares - offsets**2 / count, 0)
        if self.count:
            gap = total / count - self.total / self.count
            squares = squares + gap**2 * (self.count * count / (self.count + count))
        self.count, self.total, self.squares = (
            self.count + count,
            self.total + total,
            self.squares + squares,
        )


class Summary:
    """Named quantities over the replicates of several points. `shapes` are those of any groups."""

    def __init__(
        self,
        names: Sequence[str],
        replicates: int,
        lanes: int,
        kept: int,
        shapes: Mapping[str, tuple[int, ...]] | None = None,
    ) -> None:
        self._names, self._replicates, self._lanes, self._kept = names, replicates, lanes, kept
        self._shapes = {name: (shapes or {}).get(name, ()) for name in names}
        self._moments = Moments()
        self._values: list[np.ndarray] = []

    def add(self, moments: np.ndarray, values: np.ndarray | None) -> None:
        """One block: (point, tile, ..., quantity), and then the 3 moments or the lanes."""
        for tile in range(moments.shape[1]):
            done = self._moments.count
            if done < self._kept and values is not None:
                self._values.append(values[:, tile, ..., : self._kept - done].copy())
            if done < self._replicates:
                self._moments.add(moments[:, tile], min(self._lanes, self._replicates - done))

    def variables(self, paths: int, quantiles: Sequence[float], infected: Sequence[str]) -> Results:
        count = self._replicates
        found: Results = {}
        totals = self._by_name(self._moments.total)
        squares = self._by_name(self._moments.squares)
        with np.errstate(all="ignore"):
            for name in self._names:
                variance = squares[name] / (count - 1)
                found |= {
                    f"{name}_mean": totals[name] / count,
                    f"{name}_var": variance,
                    f"{name}_se": np.sqrt(variance / count),
                }
            if ALIVE in totals:
                extinct = (count - totals[ALIVE]) / count
                found |= {"extinct": extinct, "extinct_se": found[f"{ALIVE}_se"]}
                for name in infected:
                    alive = totals[ALIVE][(..., *[None] * len(self._shapes[name]))]
                    # Runs that are extinct hold 0, so the sums over all runs serve.
                    mean = totals[name] / alive
                    among = np.maximum(squares[name] - mean**2 * alive * (count - alive) / count, 0)
                    error = np.where(alive > 1, np.sqrt(among / (alive - 1) / alive), np.nan)
                    found |= {f"{name}_mean_surviving": mean, f"{name}_mean_surviving_se": error}
        for name, values in self._kept_values():
            found[f"{name}_paths"] = np.moveaxis(values[..., :paths], -1, 1)
            if quantiles:
                found[f"{name}_quantile"] = np.moveaxis(
                    np.quantile(values, quantiles, axis=-1), 0, 1
                )
        return found

    def _kept_values(self) -> Iterator[tuple[str, np.ndarray]]:
        parts = [self._by_name(np.moveaxis(part, -1, 0)) for part in self._values]
        for name in self._names if parts else ():
            if name != ALIVE:
                yield name, np.concatenate([np.moveaxis(x[name], 0, -1) for x in parts], -1)

    def _by_name(self, entries: np.ndarray) -> dict[str, np.ndarray]:
        """Each quantity's part of the last axis, in its own shape."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(entries, ends[:-1], -1), strict=True)
        return {name: part.reshape(part.shape[:-1] + shape) for (name, shape), part in parts}
