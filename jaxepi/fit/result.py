"""The result of a fit by maximum likelihood."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.axes import whole_number
from jaxepi.engine.sweep import sweep
from jaxepi.errors import InputError
from jaxepi.fit.data import warn
from jaxepi.fit.optimiser.estimates import Estimate, Maximum
from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.numerics.formulas import Formula


@dataclass(frozen=True)
class Fit:
    """`table` has the observed beside the expected, and `notes` whatever needs a second look.

    `held` has the parameters that were not fitted.
    """

    estimates: Mapping[str, Estimate]
    log_likelihood: float
    converged: bool
    confidence: float
    held: Mapping[str, float]
    notes: tuple[str, ...]
    table: pd.DataFrame = field(repr=False)
    _picture: xr.Dataset = field(repr=False)
    _objective: Objective = field(repr=False)

    @property
    def aic(self) -> float:
        """Akaike's criterion, for comparing fits to the same data. Lower is better."""
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    def __str__(self) -> str:
        width = max(map(len, self.estimates))
        lines = [f"{self._objective.model.name}, with {100 * self.confidence:g}% intervals:"]
        lines += [
            f"  {name:{width}} = {value:<12.6g} ({low:.5g} to {high:.5g})"
            for name, (value, low, high) in self.estimates.items()
        ]
        if self.held:
            lines.append("Held: " + ", ".join(f"{k} = {x:g}" for k, x in self.held.items()))
        verdict = "" if self.converged else ". NOT CONVERGED"
        lines.append(f"Log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}{verdict}.")
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON: an interval with no end has None there."""
        return {
            "estimates": {
                name: {k: x if math.isfinite(x) else None for k, x in estimate._asdict().items()}
                for name, estimate in self.estimates.items()
            },
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "converged": self.converged,
            "confidence": self.confidence,
            "held": dict(self.held),
            "notes": list(self.notes),
        }

    def to_dataset(self) -> xr.Dataset:
        """What `jx.plot` draws: the data, the fit, and the surface if two parameters are fitted."""
        if len(self._pair()) != 2:
            return self._picture
        surface = self.surface()["log_likelihood"]
        best = {
            f"best_{k}": self.estimates[str(dim)].value
            for k, dim in zip("xy", surface.dims, strict=True)
        }
        surface = surface.rename(dict(zip(surface.dims, ("surface_x", "surface_y"), strict=True)))
        picture = self._picture.assign(log_likelihood=surface.reset_coords(drop=True))
        return picture.assign_attrs(best, maximum=self.log_likelihood)

    def surface(self, points: int = 61) -> xr.Dataset:
        """A sweep of log L over the two fitted parameters, with the scatter held at its best."""
        objective, pair = self._objective, self._pair()
        if len(pair) != 2:
            raise InputError(
                f"A surface needs two fitted parameters, but this fit has {len(pair)}."
            )
        points = whole_number("points", points, 2)
        grid = {name: self._axis(name, points) for name in pair}
        values = objective.given | {name: maximum.value for name, maximum in self.estimates.items()}
        params = {name: value for name, value in values.items() if name not in grid}
        return sweep(
            objective.model, objective.likelihood, grid=grid, params=params, progress=False
        )

    def _pair(self) -> list[str]:
        return [name for name in self.estimates if name != self._objective.spread]

    def _axis(self, name: str, points: int) -> np.ndarray:
        """Twice the interval, or where that has no end, a few times the estimate."""
        value, low, high = self.estimates[name]
        parameter, usual = self._objective.parameters[name], abs(value) or 1
        below = value - low if math.isfinite(low) else usual
        above = high - value if math.isfinite(high) else usual
        first = max(value - 2 * below, parameter.low)
        last = min(value + 2 * above, parameter.high)
        edges = np.linspace(first, last, points + 1)
        return (edges[:-1] + edges[1:]) / 2


def attributes(
    objective: Objective, maximum: Maximum, kind: str, confidence: float
) -> dict[str, Any]:
    """What a picture of the fit needs to know."""
    symbols = {name: objective.parameters[name].symbol or name for name in objective.names}
    values = ", ".join(f"{symbols[k]} = {x.value:.4g}" for k, x in maximum.estimates.items())
    return {"fit": kind, "title": f"{objective.model.name}: {values}", "confidence": confidence}


def finished(
    objective: Objective,
    maximum: Maximum,
    confidence: float,
    notes: list[str],
    table: pd.DataFrame,
    picture: xr.Dataset,
) -> Fit:
    """The result, once each of its notes has been given as a warning."""
    notes = maximum.notes + notes
    for note in notes:
        warn(note)
    hidden = set(objective.varying)
    if pairing := objective.model.pairing:
        # A map in proportions has no use for the counts of its chain, unless they are given.
        hidden |= Formula(pairing.formula).names - objective.given.keys()
    held = {name: x for name, x in objective.held.items() if name not in hidden}
    return Fit(
        maximum.estimates,
        maximum.log_likelihood,
        maximum.converged,
        confidence,
        held,
        tuple(notes),
        table,
        picture,
        objective,
    )
