"""Fitted sites beside the model's curve of level against parameter, for plotting."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.analyses.steady.boundary import Boundary
from jaxepi.engine.sweep import sweep
from jaxepi.errors import InputError
from jaxepi.fit.data import as_table, checked_model, distinct_rows
from jaxepi.fit.prevalence.inverse import Inverse
from jaxepi.models.base import Model
from jaxepi.models.library.lara_sagahon import DelaySIS
from jaxepi.models.sis import SISMap

_MOST_CURVES, _MOST_SITES = 6, 5000


def endemic_curve(sites: pd.DataFrame, model: Model | None = None) -> xr.Dataset:
    """What `jx.plot` needs to draw the result of `endemic` on the curve of the same `model`.

    There is a curve for each of up to 6 settings, and a sample of up to 5,000 sites.
    """
    if "solve_for" not in getattr(sites, "attrs", {}):
        raise InputError("endemic_curve takes the table that jx.fit.endemic returned.")
    model = DelaySIS() if model is None else checked_model(model)
    name, fixed, varying = (sites.attrs[key] for key in ("solve_for", "fixed", "varying"))
    model = model.with_optional([name, *fixed, *varying])
    if "draws" in sites.attrs:
        raise InputError("endemic_curve takes one row for each site, so leave out draws.")
    shown = sites[sites[name].notna()]
    answered = len(shown)
    shown = shown.sample(_MOST_SITES, random_state=0) if answered > _MOST_SITES else shown

    settings = _distinct_settings(shown, varying)
    curves = max(map(len, settings.values()), default=1)
    levels = np.linspace(0, 1, 400, endpoint=False)
    if answered and (highest := shown["prevalence"].max()) < 0.1:
        levels = np.append(levels * 4 * highest, levels[levels > 4 * highest])
    # The curve is steep at its ends, and should still reach the outermost sites.
    levels = np.union1d(levels, shown.sort_values(name)["prevalence"].iloc[[0, -1][:answered]])
    inverse = Inverse(model, name, sites.attrs["bracket"], sites.attrs["observe"])
    spread = {key: np.repeat(values, levels.size) for key, values in settings.items()}
    defined = curves if len(settings) == len(varying) else 0
    values = np.full((curves, levels.size), np.nan)
    if defined:
        values = inverse(np.tile(levels, curves), fixed, spread).value.reshape(curves, -1)

    known = model.nameable_with([name, *settings, *fixed])
    symbols = {key: known[key].symbol or key for key in (name, *settings, *fixed)}
    labels = [
        ", ".join(f"{symbols[key]} = {x[i]:g}" for key, x in settings.items())
        for i in range(curves)
    ]
    held = ", ".join(
        f"{symbols[key]} = {value:g}" for key, value in fixed.items() if not np.ndim(value)
    )
    label = {"long_name": known[name].label(name), "symbol": symbols[name]}
    onset = _oscillation(model, inverse, fixed, settings) if defined else np.nan
    return xr.Dataset(
        {
            "curve": (("setting", "level"), values, label),
            "oscillation": ("setting", np.broadcast_to(onset, curves)),
            "value": ("site", shown[name].to_numpy()),
            "low": ("site", shown[f"{name}_low"].to_numpy()),
            "high": ("site", shown[f"{name}_high"].to_numpy()),
            "prevalence": ("site", shown["prevalence"].to_numpy()),
            "case": ("site", shown["case"].to_numpy(int)),
        },
        {"setting": labels, "level": ("level", levels, {"long_name": inverse.observe})},
        {
            "fit": "endemic",
            "title": ", ".join(filter(None, [model.name, held])),
            "rows": len(sites),
            "answered": answered,
            "confidence": sites.attrs["confidence"],
        },
    )


def _distinct_settings(sites: pd.DataFrame, columns: Mapping[str, str]) -> dict[str, np.ndarray]:
    if sites.empty or not columns:
        return {}
    table = as_table(sites, columns.values(), {})
    values = {name: table.numbers(column) for name, column in columns.items()}
    first, _ = distinct_rows(values.values(), len(sites))
    first = first[np.lexsort([column[first] for column in reversed(values.values())])]
    spread = np.unique(np.linspace(0, first.size - 1, _MOST_CURVES).round().astype(int))
    return {name: column[first[spread]] for name, column in values.items()}


def _oscillation(
    model: Model, inverse: Inverse, fixed: Mapping[str, float], settings: Mapping[str, Any]
) -> Any:
    """Where the approach to the level starts to alternate: γ₀, for the delay model."""
    if not isinstance(model.deterministic(), SISMap):
        return np.nan
    boundary = Boundary("oscillation", inverse.name, inverse.bracket)
    ds = sweep(model, boundary, points=settings, params=fixed, progress=False)
    return ds[inverse.name].values
