"""Each point's stream of random numbers, from the seed, its values and its rank among equals."""

import hashlib
from collections.abc import Mapping, Sequence, Sized

import numpy as np
import pandas as pd

from jaxepi.numerics.sampling.streams import mixed


def streams(
    seed: int, values: Mapping[str, np.ndarray], dims: Mapping[str, Sized] | None = None
) -> np.ndarray:
    """64 bits for each point, whatever the order of the names. Arrays end in their `dims`."""
    with np.errstate(over="ignore"):
        stream = mixed(np.asarray(seed, np.uint64) + _bits("seed"))
        for name in sorted(values):
            # Adding 0 makes −0.0 the same point as 0.0.
            value = np.asarray(np.asarray(values[name], np.float64) + 0.0).view(np.uint64)
            if dims and name in dims:
                entries = value.reshape(*value.shape[: -len(dims[name])], -1)
                places = mixed(np.arange(1, entries.shape[-1] + 1, dtype=np.uint64))
                value = mixed(places ^ entries).sum(-1, dtype=np.uint64)
            stream = mixed(mixed(stream + _bits(name)) ^ value)
    return np.asarray(stream)


def ranks_among_equals(columns: Sequence[np.ndarray]) -> np.ndarray:
    """For each row, how many equal rows come before it."""
    rows = pd.DataFrame(np.hstack([x.reshape(len(x), -1) for x in columns]) + 0.0)
    return rows.groupby(list(rows), sort=False).cumcount().to_numpy(np.uint64)


def set_apart(stream: np.ndarray, ranks: Mapping[str, np.ndarray]) -> np.ndarray:
    """A new stream for each repeat of a point along a dimension. The first keeps its own."""
    with np.errstate(over="ignore"):
        for dim in sorted(ranks):
            moved = mixed(mixed(stream + _bits(f"repeat along {dim}")) ^ ranks[dim])
            stream = np.where(ranks[dim] > 0, moved, stream)
    return stream


def _bits(name: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little"))
