"""Where a model settles, and how."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.analyses.base import Analysis, Call, Extent, Plan, Results, Variable, status_from
from jaxepi.analyses.derivatives import checked_derivatives, with_derivatives
from jaxepi.analyses.sis_levels import Case, gain_and_loss, sis_level, turning_point
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.models.parameters import Named
from jaxepi.models.sis import SISMap
from jaxepi.status import Status, flag_attributes

CASE = Variable("long-run behaviour", dtype=np.int8, attrs=flag_attributes(Case))


@dataclass(frozen=True)
class Equilibrium(Analysis):
    """The equilibrium `v_star` of each state variable v, with `r0`, `slope` and `case`.

    >>> import jaxepi as jx
    >>> level = jx.sweep(jx.models.DelaySIS(), jx.analyses.Equilibrium(), grid={"gamma": [0.1, 1]})
    >>> level["case"].values
    array([1, 3], dtype=int8)
    """

    name = "equilibrium"
    derivatives: Any = ()

    def __post_init__(self) -> None:
        self._keep(derivatives=checked_derivatives(self.derivatives))

    def plan(self, model: Model, extent: Extent) -> Plan:
        if not isinstance(model, SISMap):
            raise InputError("equilibrium takes the SIS maps.")
        return with_derivatives(_sis_plan(model), self.derivatives, extent)


def _sis_plan(model: SISMap) -> Plan:
    def compute(p: Named, call: Call) -> Results:
        level, turn = sis_level(model, p), turning_point(model, p)
        return {
            "y_star": level.y,
            **model.threshold_numbers(*gain_and_loss(model, p), p),
            "slope": level.slope,
            "y_turning": turn.x,
            "case": level.case,
            "status": status_from((~(level.converged & turn.converged), Status.NOT_CONVERGED)),
        }

    variables = {
        "y_star": Variable("endemic level y*", attrs={"units": model.units}),
        **{name: Variable(meaning) for name, meaning in model.threshold_names.items()},
        "slope": Variable(model.slope_name),
        "y_turning": Variable(model.turning_point),
        "case": CASE,
    }
    return Plan(variables, compute, cost=30 if model.concave else 1000)
