"""What to call the variables and points of a result that a user has changed or added to."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxepi.results import ORIGIN, POINT, POINT_NAMES, SCENARIO, origin_of, spec_of

NAMED_POINT = "named point"
"""The dimension that named points take, where scenarios have theirs already."""
LABELS = "labels"
"""The attribute that holds the words which the user has chosen for names."""
_MOST_NAMED_POINTS = 24
_INHERITED = ("units", "flag_values", "flag_meanings", "condition", "formula", "scale")
_SAME_LABEL = ("_quantile", "_paths")


def as_dataset(array: xr.DataArray) -> xr.Dataset:
    """`1 - ds.S / N` keeps the name and the attributes of S. Only the encoding shows the change:
    xarray keeps that in a selection, and drops it in arithmetic.
    """
    name = str(array.name or "value")
    if array.attrs.get(ORIGIN) == origin_of(name, array.attrs) and not array.encoding:
        array = array.drop_attrs(deep=False).assign_attrs(long_name=f"computed from {name}")
    return array.to_dataset(name=name)


def chosen_label(ds: xr.Dataset, name: str, usual: str) -> str:
    """An outcome's words also stand for it in the labels of its mean and its indices."""
    labels: Mapping[str, str] = ds.attrs.get(LABELS, {})
    outcomes: Any = spec_of(ds).get("analysis", {}).get("of") if labels else None
    for key in (key for key in labels if isinstance(outcomes, dict) and key in outcomes):
        usual = usual.replace(f"{key}: {' '.join(outcomes[key].split())}", labels[key])
    return labels.get(name, usual)


def with_own_labels(ds: xr.Dataset) -> xr.Dataset:
    """Without the labels and units that xarray's arithmetic copied from other variables."""
    ds, labels = ds.copy(), set[str]()
    has_origins = any(ORIGIN in data.attrs for data in ds.data_vars.values())
    for name in (*ds.coords, *ds.data_vars):
        variable = ds.variables[name]
        label = variable.attrs.get("long_name")
        if ORIGIN in variable.attrs:
            variable.attrs = _own_attributes(name, variable)
        elif label is None and has_origins:  # Its sources' labels differed, but not their units.
            variable.attrs = _without(variable.attrs, *_INHERITED)
        elif str(label) in labels and label and not str(name).endswith(_SAME_LABEL):
            variable.attrs = _without(variable.attrs, "long_name", *_INHERITED)
        labels.add(str(label))
    return ds


def _own_attributes(name: Hashable, variable: xr.Variable) -> dict[str, Any]:
    attrs = variable.attrs
    origin = str(attrs[ORIGIN])
    if origin.startswith(f"{name}: "):
        return attrs
    is_copied = origin.endswith(f": {attrs.get('long_name')}")
    # A variable that was only renamed still has its encoding, and its units hold.
    return _without(attrs, *["long_name"] * is_copied, *(() if variable.encoding else _INHERITED))


def _without(attrs: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key not in keys}


def with_named_points(ds: xr.Dataset) -> xr.Dataset:
    """A few points that have names are drawn as scenarios are: a curve or a bar for each."""
    if POINT not in ds.coords:
        return ds
    source, names = _point_names(ds)
    if names is None or len(set(names.ravel())) > _MOST_NAMED_POINTS:
        return ds
    if len(set(names.ravel())) < names.size:
        return ds if SCENARIO in ds.coords else _samples_by_name(ds, source, names)
    dim = NAMED_POINT if SCENARIO in ds.coords else SCENARIO
    ds = ds.drop_vars(source).rename({POINT: dim}) if source != POINT else ds.rename({POINT: dim})
    return ds.assign_coords({dim: (ds[dim].dims, names, {"long_name": source})})


def _samples_by_name(ds: xr.Dataset, source: str, names: np.ndarray) -> xr.Dataset:
    """Points that share a name, such as one district's draws, are a sample in one scenario."""
    labels = list(dict.fromkeys(names))
    rows = [np.flatnonzero(names == label) for label in labels]
    places = np.array([np.resize(own, max(map(len, rows))) for own in rows])
    along = [name for name, x in ds.coords.items() if POINT in x.dims]
    ds = ds.drop_vars(along).isel({POINT: xr.Variable((SCENARIO, "draw"), places)})
    coords = {SCENARIO: (SCENARIO, labels, {"long_name": source}), POINT: range(places.shape[1])}
    return ds.rename(draw=POINT).assign_coords(coords).assign_attrs(sample=1)


def _point_names(ds: xr.Dataset) -> tuple[str, np.ndarray | None]:
    """The coordinate that holds them, and the names. A sweep records those of a table's rows."""
    for name in (POINT, *ds.coords):
        coordinate = ds[name]
        is_along = coordinate.dims == (POINT,) or name == POINT
        if (
            is_along
            and coordinate.dtype.kind in "OU"
            and all(isinstance(each, str) for each in coordinate.values.ravel())
        ):
            return str(name), np.array(coordinate.values.tolist(), str)
    recorded, rows = json.loads(ds.attrs.get(POINT_NAMES, "[]")), ds[POINT].values
    if rows.dtype.kind in "iu" and rows.min() >= 0 and rows.max() < len(recorded):
        return POINT, np.array(recorded)[rows]
    return POINT, None
