"""The one way to compute."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxepi.analyses.base import Analysis
from jaxepi.axes import whole_number
from jaxepi.engine.datasets import attributes, spec_for
from jaxepi.engine.layers import layers_for
from jaxepi.engine.memory import MemorySink, check_points_fit
from jaxepi.engine.points import Points
from jaxepi.engine.runner import Sink, run_layers, warn_of_failures
from jaxepi.errors import InputError
from jaxepi.models.base import Model


def sweep(
    model: Model,
    analysis: Analysis,
    *,
    grid: Mapping[str, Any] | None = None,
    points: Any = None,
    params: Mapping[str, float] | None = None,
    derived: Mapping[str, str] | None = None,
    overlays: Sequence[Analysis] = (),
    title: str = "",
    seed: int = 0,
    dtype: Any = "float64",
    chunk_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    spec: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Run `analysis` on `model` at every point, and return the labelled results.

    Each key of `grid` becomes a dimension. `points` holds lists of equal length, read row by row
    along the dimension `point`. `params` are held fixed, and `derived` ties parameters together,
    as in {"p": "c / N"}. `overlays` are further analyses to keep beside the main one. With `out`,
    the result goes to a Zarr store and comes back lazily. `spec` is what to record as its source.

    >>> import jaxepi as jx
    >>> ds = jx.sweep(jx.models.ContactSIS(), jx.analyses.Equilibrium(), grid={"g": [0.25, 1]})
    >>> ds["r0"].values
    array([8., 2.])
    """
    given = Points.checked(params, grid, points, derived)
    layers = layers_for(model, [analysis, *overlays], given, _seed(seed), _dtype(dtype))
    if chunk_size is not None:
        for layer in layers:
            layer.chunk = layer.chunk_of(whole_number("chunk_size", chunk_size, 1))
    check_points_fit(layers)
    attrs = attributes(layers, {**spec_for(model, layers, given, title), **(spec or {})})
    sink: Sink
    if out is None:
        sink = MemorySink(layers, attrs)
    else:
        from jaxepi.engine.store import StoreSink

        sink = StoreSink(layers, attrs, Path(out), overwrite)
    failures = run_layers(layers, sink, progress)
    warn_of_failures(failures, sum(layer.space.size for layer in layers))
    return sink.result()


def _seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed is {seed!r}, but must be a whole number from 0 to 2**63 − 1.")
    return int(seed)


def _dtype(dtype: Any) -> np.dtype:
    try:
        if np.dtype(dtype).name in ("float32", "float64"):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f'dtype is {dtype!r}, but must be "float64" or "float32".')
