"""From arrays of endemic levels to the parameter values that give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.engine.sweep import sweep
from jaxepi.errors import InputError
from jaxepi.fit.data import distinct_rows, warn, without_spec_tables
from jaxepi.fit.prevalence.inverse import LEVEL, LevelInverse, Outcome
from jaxepi.models.base import Model
from jaxepi.models.library.lara_sagahon import DelaySIS
from jaxepi.models.sis import SISMap

_FEWEST_POINTS = 4096
"""An SIS map's levels cost far less than a compile, so all small jobs are given one shape."""


def invert(
    model: Model, inverse: LevelInverse, levels: np.ndarray, settings: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """The variables of `inverse` for each level. A setting is a number, or one for each level."""
    columns = {
        name: np.broadcast_to(value, levels.shape)
        for name, value in settings.items()
        if np.ndim(value) or (isinstance(model, SISMap) and name in model.delays)
    }
    fixed = {name: value for name, value in settings.items() if name not in columns}
    known = ~np.isnan(levels)
    # One level is always computed, so that the settings are checked even if no level is known.
    rows = np.flatnonzero(known) if known.any() else np.array([0])
    points = {name: np.nan_to_num(x[rows], nan=1) for name, x in {LEVEL: levels, **columns}.items()}
    first, places = distinct_rows(points.values(), rows.size)
    size = max(first.size, _FEWEST_POINTS if isinstance(model, SISMap) else 0)
    points = {name: np.resize(values[first], size) for name, values in points.items()}
    with without_spec_tables():
        ds = sweep(model, inverse, points=points, params=fixed, progress=first.size > 10_000)
    ds["outcome"] = ds["outcome"].where(ds["status"] == 0, Outcome.FAILED)
    blanks = {"value": np.nan, "bound": np.nan, "r0": np.nan, "case": -1, "rising": True}
    results = {}
    for name, blank in (blanks | {"outcome": int(Outcome.FAILED)}).items():
        results[name] = np.full(levels.shape, blank)
        results[name][rows] = ds[name].values[places] if known.any() else blank
    return results


def gamma_from_prevalence(
    y: ArrayLike, sigma: ArrayLike, incidence: str = "exponential"
) -> np.ndarray:
    """The transmission parameter γ at which `delay_sis` settles at the proportion infected `y`.

    With the exponential incidence, γ = −ln(1 − y/(σ(1 − y)))/y (Lara-Sagahón, Kharchenko and José).
    The answer is NaN, with a warning, where y is 0, which says only that γ ≤ 1/σ, and from
    y = σ/(σ + 1) up, which no γ reaches.

    >>> gamma_from_prevalence([0.3, 0.6], sigma=5).round(4)
    array([0.2987, 0.5945])
    """
    try:
        levels, periods = np.broadcast_arrays(
            *(np.ma.asarray(x, float).filled(np.nan) for x in (y, sigma))
        )
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "y and sigma must be numbers, or arrays that broadcast together."
        ) from None
    if (outside := (levels < 0) | (levels > 1)).any():
        raise InputError(f"y has {levels[outside][0]:g}, but must be a proportion from 0 to 1.")
    if not levels.size:
        return np.empty(levels.shape)
    known = np.where(np.isnan(periods), np.nan, levels).ravel()
    inverted = invert(DelaySIS(incidence), LevelInverse(), known, {"sigma": periods.ravel()})
    gamma = np.where(known == 0, np.nan, inverted["value"])
    if unanswered := np.count_nonzero(np.isnan(gamma) & ~np.isnan(known)):
        warn(
            f"gamma is NaN for {unanswered:,} of {known.size:,} levels: 0 says only that the "
            "disease is below its threshold, and no gamma gives a level that is too high for sigma."
        )
    return gamma.reshape(levels.shape)
