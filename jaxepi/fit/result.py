"""The result of a fit by maximum likelihood."""

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.axes import whole_number
from jaxepi.engine.sweep import sweep
from jaxepi.errors import InputError, listed
from jaxepi.fit.data import warn
from jaxepi.fit.optimiser import uncertainty
from jaxepi.fit.optimiser.estimates import Estimate, Maximum
from jaxepi.fit.optimiser.likelihood import Objective
from jaxepi.numerics.formulas import Formula


@dataclass(frozen=True)
class Fit:
    """The result of a fit by maximum likelihood. Print it for a summary, or give it to `jx.plot`.

    `estimates` has each fitted parameter with its interval, and `held` the parameters that were not
    fitted. `scatter` has the dispersion of each column whose noise was left to the default.
    `table` has the observed values beside the expected ones, and `notes` any warnings.
    """

    estimates: Mapping[str, Estimate]
    scatter: Mapping[str, Estimate]
    log_likelihood: float
    converged: bool
    confidence: float
    held: Mapping[str, Any]
    notes: tuple[str, ...]
    table: pd.DataFrame = field(repr=False)
    _picture: xr.Dataset = field(repr=False)
    _objective: Objective = field(repr=False)
    _maximum: Maximum = field(repr=False)

    @property
    def aic(self) -> float:
        """Akaike's criterion, for comparing fits to the same data. Lower is better."""
        return 2 * len(self._objective.names) - 2 * self.log_likelihood

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance by Fisher's information, `inf` where one is undetermined."""
        names, shown = list(self._objective.names), list(self.estimates)
        matrix = uncertainty.covariance(self._objective, self._maximum)
        return pd.DataFrame(matrix, names, names).loc[shown, shown]

    @property
    def params(self) -> dict[str, Any]:
        """The model's parameters that were set and held, to go with `draws` into a sweep."""
        objective = self._objective
        ours = {*objective.own, *objective.names}
        return {name: x for name, x in objective.given.items() if name not in ours}

    def draws(self, n: int, seed: int = 0, *, observation: bool = False) -> pd.DataFrame:
        """`n` sets of the fitted parameters, drawn from their uncertainty, for `points=`.

        With `observation`, there are also columns for those that are no part of the model, such as
        `reporting` and `dispersion`.
        """
        objective, n = self._objective, whole_number("n", n, 1, 10**7)
        if not self.converged:
            raise InputError("The fit did not converge, so there is nothing to draw from.")
        if (unknown := uncertainty.curvature(objective, self._maximum).undetermined).any():
            raise InputError(
                f"The data do not determine {listed(np.array(objective.names)[unknown])}, so there "
                "is nothing to draw from. Hold one at a known value, and fit again."
            )
        points = uncertainty.draw(objective, self._maximum, n, whole_number("seed", seed))
        return pd.DataFrame(
            {
                name: values.round() if objective.parameters[name].whole else values
                for name, values in objective.columns(points).items()
                if observation or name not in objective.own
            }
        )

    def __str__(self) -> str:
        width = max(map(len, self.estimates))
        lines = [f"{self._objective.model.name}, with {100 * self.confidence:g}% intervals:"]
        lines += [
            f"  {name:{width}} = {value:<12.6g} ({low:.5g} to {high:.5g})"
            for name, (value, low, high) in self.estimates.items()
        ]
        for name, (value, _, high) in self.scatter.items():
            poisson = high >= self._objective.parameters[name].high
            verdict = "no clear sign of overdispersion" if poisson else "overdispersed"
            lines.append(f"Noise: negative binomial, with {name} = {value:.3g} ({verdict}).")
        if self.held:
            lines.append("Held: " + ", ".join(f"{k} = {_brief(x)}" for k, x in self.held.items()))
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
            "scatter": {name: estimate.value for name, estimate in self.scatter.items()},
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "covariance": {
                name: {k: x if math.isfinite(x) else None for k, x in column.items()}
                for name, column in self.covariance.items()
            },
            "converged": self.converged,
            "confidence": self.confidence,
            "held": {name: np.asarray(x).tolist() for name, x in self.held.items()},
            "notes": list(self.notes),
        } | self._forecast()

    def _forecast(self) -> dict[str, Any]:
        if "forecast" not in self.table:
            return {}
        rows = self.table[self.table["forecast"]].drop(columns=["observed", "forecast"])
        return {"forecast": json.loads(rows.to_json(orient="records", date_format="iso"))}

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
        points = whole_number("points", points, 2, 2**16)
        grid = {name: self._axis(name, points) for name in pair}
        values = objective.given | {name: x.value for name, x in self._maximum.estimates.items()}
        params = {name: value for name, value in values.items() if name not in grid}
        return sweep(
            objective.model, objective.likelihood, grid=grid, params=params, progress=False
        )

    def _pair(self) -> list[str]:
        return [name for name in self.estimates if name not in self._objective.spreads]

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


def _brief(value: Any) -> str:
    if not np.ptp(value):
        return f"{np.ravel(value)[0]:g}"
    if np.ndim(value) == 1 and len(value) <= 6:
        return f"[{', '.join(f'{x:g}' for x in value)}]"
    return f"an array of {' × '.join(map(str, np.shape(value)))}"


def attributes(
    objective: Objective, maximum: Maximum, kind: str, implied: Collection[str] = ()
) -> dict[str, Any]:
    """What a picture of the fit needs to know."""
    symbols = {name: objective.parameters[name].symbol or name for name in objective.names}
    symbols = {k: k if x in objective.parameters else x for k, x in symbols.items()}
    values = ", ".join(
        f"{symbols[k]} = {x.value:.4g}" for k, x in maximum.estimates.items() if k not in implied
    )
    values += " (not converged)" * (not maximum.converged)
    name = objective.model.name
    words = {"fit": kind, "title": f"{name}: {values}", "model": name, "values": values}
    return {**words, "confidence": maximum.confidence}


def finished(
    objective: Objective,
    maximum: Maximum,
    notes: list[str],
    table: pd.DataFrame,
    picture: xr.Dataset,
    implied: Collection[str] = (),
) -> Fit:
    """`implied` are the parameters of the noise that the user did not ask for."""
    hidden = set(objective.varying)
    if pairing := objective.model.pairing:
        # A map in proportions has no use for the counts of its chain, unless they are given.
        hidden |= Formula(pairing.formula).names - objective.given.keys()
    held = {name: x for name, x in objective.held.items() if name not in hidden}
    return Fit(
        {name: x for name, x in maximum.estimates.items() if name not in implied},
        {name: x for name, x in maximum.estimates.items() if name in implied},
        maximum.log_likelihood,
        maximum.converged,
        maximum.confidence,
        held,
        (*maximum.notes, *notes),
        table,
        picture,
        objective,
        maximum,
    )


def reported(found: Fit) -> Fit:
    """The same, once each of its notes has been given as a warning."""
    for note in found.notes:
        warn(note)
    return found
