"""A result in words. Variables are read piece by piece, so any size will do."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

import jaxepi as jx
from jaxepi.cli.columns import aligned
from jaxepi.errors import InputError, listed
from jaxepi.results import POINT, fixed_params, layers_of, pieces, spec_of
from jaxepi.status import Status

_BRIEF_VARIABLES, _BRIEF_VALUES = 6, 2**24


def open_with_status(path: str) -> xr.Dataset:
    """A store, unless it is a selection that its owner saved without the points' status."""
    ds = jx.open(path)
    if not all("status" in layer for layer in layers_of(ds)):
        raise InputError(f'{path} has lost its variable "status". Keep it when saving a selection.')
    return ds


class Summary:
    def __init__(self, ds: xr.Dataset) -> None:
        self._ds, self._layers = ds, layers_of(ds)
        self._statuses = [_counts(layer["status"]) for layer in self._layers]
        self.pending = sum(counts[Status.PENDING] for counts in self._statuses)

    def brief(self) -> list[str]:
        """A few lines, which leave out whatever would take long to read."""
        main = self._layers[0]
        quick = [v for v in _variables(main) if v.size <= _BRIEF_VALUES or _meanings(v)]
        quick = sorted(quick, key=_unimportance)[:_BRIEF_VARIABLES]
        rows = [] if self.pending else [(str(v.name), _contents(v)) for v in quick]
        return [*self._heading(), *self._progress(), *aligned(rows)]

    def full(self) -> list[str]:
        lines = [*self._heading(), *self._progress()]
        for number, layer in enumerate(self._layers):
            analysis = _call(spec_of(layer).get("analysis", {}))
            fixed = ", ".join(f"{k} = {v:.12g}" for k, v in fixed_params(layer).items())
            lines += ["", f"Overlay {number}: {analysis}" if number else f"Analysis: {analysis}"]
            lines += [f"Fixed: {fixed}"] if fixed else []
            arrays = {k: x for k, x in spec_of(layer).get("params", {}).items() if np.ndim(x)}
            lines += [f"Fixed: {k} = {_option(x)}" for k, x in arrays.items() if not number]
            lines += [] if number else _study(spec_of(layer))
            lines += ["Axes:", *aligned(map(_axis_row, layer.coords.values()))] * bool(layer.coords)
            lines += ["Variables:", *aligned(map(_variable_row, _variables(layer)))]
        return [*lines, "", self._provenance()]

    def _heading(self) -> list[str]:
        ds, status = self._ds, self._layers[0]["status"]
        table = spec_of(ds).get("model", {"name": ds.attrs.get("model")})
        model = ds.attrs.get("model") if "state" in table else _call(table)
        shape = " × ".join(f"{length:,} {dim}" for dim, length in status.sizes.items())
        points = f"{status.size:,} point{'s' * (status.size != 1)}"
        points += f" ({shape})" if set(status.dims) - {POINT} else ""
        if size := ds.attrs.get("design_points"):
            points = f"a design of {size:,} points" + f", for each of {shape}" * bool(shape)
        title = [ds.attrs["title"]] if ds.attrs.get("title") else []
        return [*title, f"{ds.attrs.get('analysis')} of {model} at {points}"]

    def _progress(self) -> Iterator[str]:
        total = sum(counts.total() for counts in self._statuses)
        if self.pending:
            done = total - self.pending
            yield (
                f"Unfinished: {done:,} of {total:,} points done "
                f"({math.floor(1000 * done / total) / 10:g}%), {self.pending:,} pending."
            )
        else:
            yield "Complete: 100% done."
        for number, (layer, counts) in enumerate(zip(self._layers, self._statuses, strict=True)):
            names = _meanings(layer["status"])
            failed = [
                f"{count:,} {names.get(code, code)}"
                for code, count in counts.most_common()
                if code not in (Status.OK, Status.PENDING)
            ]
            count = int(layer["failed"].values.sum()) if "design_points" in layer.attrs else 0
            if count > 0:
                yield f"Failed: {count:,} points of the design, which the indices leave out."
            elif failed:
                yield f"Failed{f' in overlay {number}' if number else ''}: {listed(failed)}."

    def _provenance(self) -> str:
        attrs = self._ds.attrs
        versions = json.loads(attrs.get("versions", "{}"))
        dtype = spec_of(self._ds).get("run", {}).get("dtype")
        compiler = f" (compiler: {attrs['compiler']})" if "compiler" in attrs else ""
        return (
            f"Store format {attrs.get('format_version')}, {dtype}, seed {attrs.get('seed')}, "
            f"on {attrs.get('device')}{compiler}, "
            f"with {listed(f'{k} {v}' for k, v in versions.items())}."
        )


def _study(spec: Mapping[str, Any]) -> list[str]:
    """The scenarios, and what a sensitivity analysis varies."""
    lines = []
    if "scenarios" in spec:
        rows = [
            (name, ", ".join(f"{key} = {_option(x)}" for key, x in changes.items()) or "no changes")
            for name, changes in spec["scenarios"].items()
        ]
        lines += ["Scenarios:", *aligned(rows)]
    if "sensitivity" in spec:
        table = dict(spec["sensitivity"])
        lines.append(f"Sensitivity: {_call({'name': table.pop('method'), **table})}")
    return lines


def _variables(layer: xr.Dataset) -> list[xr.DataArray]:
    return [data for name, data in layer.data_vars.items() if name != "status"]


def _unimportance(data: xr.DataArray) -> tuple[bool, bool]:
    """Named cases come first, and measures of spread last."""
    spreads = ("_se", "_var", "_paths", "_quantile", "_low", "_high")
    return not _meanings(data), str(data.name).endswith(spreads)


def _call(table: Mapping[str, Any]) -> str:
    """'name (key = value, ...)' for a table of a spec."""
    options = [
        f"{key} = {_option(value)}"
        for key, value in table.items()
        if key != "name" and value not in ([], {}, None)
    ]
    return f"{table.get('name')} ({', '.join(options)})" if options else str(table.get("name"))


def _option(value: Any) -> str:
    if isinstance(value, list) and value and all(isinstance(row, list) for row in value):
        return f"{len(value):,} × {len(value[0]):,} values" if len(value) > 3 else json.dumps(value)
    if isinstance(value, list) and len(value) > 5:
        return f"{len(value):,} values"
    return value if isinstance(value, str) else json.dumps(value)


def _axis_row(axis: xr.DataArray) -> tuple[str, ...]:
    along = "" if axis.dims == (axis.name,) else f" along {listed(axis.dims)}"
    length = f"{axis.size:,} value{'s' * (axis.size != 1)}{along}"
    return str(axis.name), length, _contents(axis), axis.attrs.get("long_name", "")


def _variable_row(data: xr.DataArray) -> tuple[str, ...]:
    dims = f"({', '.join(map(str, data.dims))})" if data.dims else ""
    return str(data.name), dims, f"{data.attrs.get('long_name', '')}: {_contents(data)}"


def _meanings(data: xr.DataArray) -> dict[int, str]:
    codes, names = data.attrs.get("flag_values", []), data.attrs.get("flag_meanings", "")
    return dict(zip(map(int, codes), names.split(), strict=False))


def _values(data: xr.DataArray) -> Iterator[np.ndarray]:
    return (data.variable.isel(piece).values.ravel() for piece in pieces(data))


def _counts(data: xr.DataArray) -> Counter[int]:
    counts: Counter[int] = Counter()
    for values in _values(data):
        low = int(values.min())
        tally = np.bincount(values.astype(np.intp) - low)
        counts.update({int(code) + low: int(tally[code]) for code in np.flatnonzero(tally)})
    return counts


def _contents(data: xr.DataArray) -> str:
    """The shares of named codes, or else the range of values."""
    if data.dtype.kind not in "fiub":
        labels = data.values.ravel()
        return listed(labels) if labels.size <= 8 else f"{', '.join(labels[:3])} ... {labels[-1]}"
    if names := _meanings(data) or (data.dtype.kind == "b" and {0: "false", 1: "true"}):
        shares = [
            f"{names[code].replace('_', ' ')} {100 * count / data.size:.3g}%"
            for code, count in sorted(_counts(data).items())
            if code in names
        ]
        return ", ".join(shares) or "no values"
    low, high = math.nan, math.nan
    for values in _values(data):
        if data.dtype.kind == "i" and data.name not in data.coords:
            values = np.where(values == -1, np.nan, values)
        low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
    if math.isnan(low):
        return "no values"
    return f"{low:.10g}" if low == high else f"{low:.6g} to {high:.6g}"
