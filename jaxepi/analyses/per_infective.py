"""The ratios that come with a model's implied observables, such as Jacquez and O'Neill's ξ."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxepi.analyses.base import Results, Variable
from jaxepi.models.base import Model
from jaxepi.models.definition.implied import implied_among


def ratio_variables(model: Model, *dims: str) -> dict[str, Variable]:
    implied = implied_among(model.observables).values()
    return {rule.per_infective: Variable(rule.label, dims) for rule in implied}


def ratios(model: Model, mean_of: Callable[[str], Any]) -> Results:
    """Each is NaN where nobody is infected."""
    with np.errstate(all="ignore"):
        return {
            rule.per_infective: mean_of(name) / sum(map(mean_of, model.infected))
            for name, rule in implied_among(model.observables).items()
        }
