"""How a result describes itself. Only Datasets are read here, so plots may use it.

The dimensions of `status` are the swept ones. The attributes `title`, `model` and `analysis` are
text; `spec` and `params` (every number that was held fixed) are JSON. An overlay is kept in the
same Dataset, with a prefix on its variables, its own dimensions and its attributes.
"""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxepi.chunks import chunk_shape, regions

FORMAT_VERSION = 1
"""The newest store format that this release reads, and the one that it writes."""
POINT = "point"
"""The dimension of a list of points."""
SCENARIO = "scenario"
"""The dimension of named scenarios, which comes first."""
PARAMETER = "parameter"
"""The dimension of the parameters whose effects a sensitivity analysis compares."""
DIRECTION = "direction"
"""The dimension that a carried axis adds: "up", then "down"."""
ORIGIN = "origin"
"""A variable's attribute that repeats its name and label, to show when another has copied them."""
POINT_NAMES = "point_names"
"""The attribute that lists, as JSON, the names of the rows of a table of points."""


def origin_of(name: str, attrs: Mapping[str, Any]) -> str:
    return f"{name}: {attrs.get('long_name')}"


def overlay_prefix(number: int) -> str:
    return f"overlay{number}_" if number else ""


def spec_of(ds: xr.Dataset) -> dict[str, Any]:
    return json.loads(ds.attrs.get("spec", "{}"))


def fixed_params(ds: xr.Dataset) -> dict[str, float]:
    return json.loads(ds.attrs.get("params", "{}"))


def group_dims(ds: xr.Dataset) -> list[str]:
    """The dimensions that run over a model's groups, such as age."""
    return [dim for dim in ds.attrs.get("groups", "").split() if dim in ds.dims]


def with_elements(ds: xr.Dataset) -> xr.Dataset:
    """With a coordinate such as cover[old] for each element of an array that `points` held."""
    for name in spec_of(ds).get("points", ()):
        own = [dim for dim in ds[name].dims if dim != POINT] if name in ds.coords else []
        if own and POINT in ds[name].dims:
            array, elements = ds[name].variable.transpose(*own, POINT), {}
            for place in np.ndindex(array.shape[:-1]):
                inside = ", ".join(
                    str(ds[dim].values[at]) for dim, at in zip(own, place, strict=True)
                )
                elements[f"{name}[{inside}]"] = POINT, array.values[place]
            ds = ds.drop_vars(name).assign_coords(elements)
            ds = ds.drop_dims(
                [x for x in own if all(x not in y.dims for y in ds.data_vars.values())]
            )
    return ds


def layers_of(ds: xr.Dataset) -> list[xr.Dataset]:
    """The main result and then each overlay, as Datasets of their own without prefixes."""
    spec = spec_of(ds)
    overlays = spec.pop("overlay", [])
    prefixes = tuple(overlay_prefix(number + 1) for number in range(len(overlays)))
    common = {key: value for key, value in ds.attrs.items() if not key.startswith(prefixes)}
    main = ds.drop_vars([name for name in ds.variables if str(name).startswith(prefixes)])
    layers = [main.drop_attrs(deep=False).assign_attrs(common, spec=json.dumps(spec))]
    for prefix, analysis in zip(prefixes, overlays, strict=True):
        names = [name for name in ds.data_vars if str(name).startswith(prefix)]
        if not names:
            continue
        part = ds[names].drop_attrs(deep=False)
        plain = {name: str(name).removeprefix(prefix) for name in {*part.variables, *part.dims}}
        renamed = {old: new for old, new in plain.items() if old != new}
        part = part.drop_vars([name for name in renamed.values() if name in part.coords])
        own = {k.removeprefix(prefix): v for k, v in ds.attrs.items() if k.startswith(prefix)}
        own["spec"] = json.dumps(spec | {"analysis": analysis})
        layers.append(part.rename(renamed).assign_attrs(common | own))
    return layers


def pieces(data: xr.DataArray, most: int = 2**21) -> Iterator[dict[str, slice]]:
    """Selections for `isel` that cover `data` in whole stored chunks, about `most` values each."""
    stored = data.encoding.get("preferred_chunks", {})
    unit = [min(stored.get(dim, 1), length) or 1 for dim, length in data.sizes.items()]
    in_units = tuple(math.ceil(n / step) for n, step in zip(data.shape, unit, strict=True))
    together = chunk_shape(in_units, max(most // math.prod(unit), 1))
    shape = tuple(count * step for count, step in zip(together, unit, strict=True))
    for region in regions(data.shape, shape):
        yield dict(zip(map(str, data.dims), region, strict=True))
