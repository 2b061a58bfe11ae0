"""A row of the benchmarks: jaxepi and its rivals on the same work."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import jaxepi as jx


class Race(NamedTuple):
    """`work` is the number of steps, points or events. `check` takes both sides' results."""

    work: float
    ours: Callable[[], xr.Dataset]
    rivals: Mapping[str, Callable[[], Any]]
    check: Callable[[xr.Dataset, Any], None]


def sweep(*arguments: Any, **keywords: Any) -> Callable[[], xr.Dataset]:
    return functools.partial(jx.sweep, *arguments, progress=False, **keywords)


def flat(grid: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    return [axis.ravel() for axis in np.meshgrid(*grid.values(), indexing="ij")]
