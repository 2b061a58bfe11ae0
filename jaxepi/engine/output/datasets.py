"""The labels of a result: coordinates and attributes, the same in memory and in a store."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxepi
from jaxepi.axes import is_logarithmic
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.engine.points.given import Points
from jaxepi.models.base import Model
from jaxepi.results import FORMAT_VERSION, POINT

_LONGEST_LIST = 64


def spec_for(
    model: Model, subsweeps: Sequence[Subsweep], given: Points, title: str
) -> dict[str, Any]:
    """The sweep as a spec. A long axis that has no short form names its coordinate instead."""
    main = subsweeps[0]
    spec = {
        "title": title,
        "model": {"name": model.name, **model.structure},
        "params": given.params,
        "grid": {name: _described(name, axis) for name, axis in given.grid.items()},
        "points": {name: _described(name, column) for name, column in given.points.items()},
        "derived": {name: formula.text for name, formula in given.derived.items()},
        "analysis": main.analysis.options(),
        "overlay": [subsweep.analysis.options() for subsweep in subsweeps[1:]],
        "run": {"seed": main.seed, "dtype": main.dtype.name}
        | ({"keep": main.keep} if main.keep else {}),
    }
    return {key: value for key, value in spec.items() if value}


def _described(name: str, values: np.ndarray) -> Any:
    if values.size <= _LONGEST_LIST:
        return values.tolist()
    ends = {"start": float(values[0]), "stop": float(values[-1]), "num": values.size}
    if np.array_equal(values, np.linspace(values[0], values[-1], values.size)):
        return ends
    if values.min() > 0 and np.array_equal(
        values, np.geomspace(values[0], values[-1], values.size)
    ):
        return ends | {"scale": "log"}
    return {"coordinate": name}


def attributes(subsweeps: Sequence[Subsweep], spec: Mapping[str, Any]) -> dict[str, Any]:
    versions = {"jaxepi": jaxepi.__version__, "jax": jax.__version__, "numpy": np.__version__}
    attrs = {
        "format_version": FORMAT_VERSION,
        "title": spec.get("title", ""),
        "model": subsweeps[0].view.name,
        "spec": json.dumps(spec, default=_plain),
        "seed": subsweeps[0].seed,
        "device": jax.local_devices()[0].device_kind,
        "versions": json.dumps(versions | {"xarray": xr.__version__}),
    }
    for subsweep in subsweeps:
        attrs[f"{subsweep.prefix}analysis"] = subsweep.analysis.name
        attrs[f"{subsweep.prefix}params"] = json.dumps(subsweep.space.constants())
        attrs[f"{subsweep.prefix}infected"] = " ".join(subsweep.view.infected)
    return attrs


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def coordinates(subsweeps: Sequence[Subsweep]) -> dict[str, xr.Variable]:
    """The axes, whatever is derived along a single one of them, and the analyses' dimensions."""
    space, coords = subsweeps[0].space, {}
    outputs = {*subsweeps[0].variables, *subsweeps[0].coords}
    if POINT in space.dims:
        coords[POINT] = xr.Variable(POINT, np.arange(space.shape[0]), {"long_name": "point"})
    for name in [*space.columns, *space.formulas]:
        dims = space.dims_of([name])
        if len(dims) != 1 or name in outputs or name in space.unknown:
            continue
        if name in space.columns:
            values = space.columns[name][1]
        else:
            values = np.concatenate([piece[name].ravel() for piece in space.pieces([name])])
        parameter = space.parameters.get(name)
        attrs = {"long_name": parameter.label(name) if parameter else name}
        if dims != (POINT,) and is_logarithmic(values):
            attrs["scale"] = "log"
        if parameter and parameter.whole and name in space.columns and values.max() < 2**62:
            values = values.astype(np.int64)
        coords[name] = xr.Variable(dims, values, attrs)
    for subsweep in subsweeps:
        for name, (values, long_name) in subsweep.coords.items():
            dim = subsweep.prefix + name
            coords[dim] = xr.Variable(dim, values, {"long_name": long_name})
    return coords


def dims_of(subsweep: Subsweep, name: str) -> tuple[str, ...]:
    return (*subsweep.space.dims, *(subsweep.prefix + dim for dim in subsweep.variables[name].dims))


def attributes_of(subsweep: Subsweep, name: str) -> dict[str, Any]:
    variable = subsweep.variables[name]
    return {"long_name": variable.long_name, **variable.attrs}


def dataset(
    subsweeps: Sequence[Subsweep], attrs: Mapping[str, Any], data: Callable[[Subsweep, str], Any]
) -> xr.Dataset:
    variables = {
        subsweep.prefix + name: (
            dims_of(subsweep, name),
            data(subsweep, name),
            attributes_of(subsweep, name),
        )
        for subsweep in subsweeps
        for name in subsweep.variables
    }
    return xr.Dataset(variables, coordinates(subsweeps), dict(attrs))
