"""A column of `points`, whose rows may be arrays: one allocation by age in each, say."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxepi.axes import axis_values
from jaxepi.errors import InputError
from jaxepi.models.groups.alignment import aligned, is_array, taken_apart
from jaxepi.models.groups.dimensions import Groups
from jaxepi.results import POINT


def column_of(where: str, given: Any) -> np.ndarray | xr.DataArray:
    """Numbers, or arrays with the rows first. Only the model can put those in order."""
    given = list(given) if getattr(given, "dtype", None) == np.dtype(object) else given
    is_list = isinstance(given, list | tuple) and len(given) and is_array(given[0])
    if not is_list and (isinstance(given, Mapping) or getattr(given, "ndim", 1) < 2):
        return axis_values(where, given)
    if POINT in getattr(given, "dims", ()):
        given = given.transpose(POINT, ...)
    values, (_, *axes) = taken_apart(where, dict(enumerate(given)) if is_list else given)
    if not len(values):
        raise InputError(f"{where} is empty, but needs at least one row.")
    dims = [axis.name or f"axis {place}" for place, axis in enumerate(axes)]
    pairs = zip(dims, axes, strict=True)
    labels = {dim: list(axis.labels) for dim, axis in pairs if axis.labels and not axis.numbered}
    return xr.DataArray(values, labels, (POINT, *dims))


def in_order(name: str, column: np.ndarray | xr.DataArray, groups: Groups) -> np.ndarray:
    """With each row's array in the order of the model's labels."""
    if isinstance(column, np.ndarray):
        return column
    if name not in groups.dims:
        raise InputError(
            f"[points] {name} has an array in each row, but {name} is a single number."
        )
    own = [(dim, groups.coords[dim]) for dim in groups.dims_of(name)]
    return aligned(f"[points] {name}", column, [(POINT, tuple(range(len(column)))), *own])
