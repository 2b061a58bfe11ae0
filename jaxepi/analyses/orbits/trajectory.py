"""The deterministic path."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.analyses.base import Analysis, Call, Extent, Plan, Results, Variable, history_size
from jaxepi.analyses.derivatives import checked_derivatives, with_derivatives
from jaxepi.analyses.times import (
    DEFAULT_TIMES,
    checked_times,
    peak_variables,
    steps_to,
    time_coordinate,
)
from jaxepi.axes import switch
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.models.odes import ODE
from jaxepi.models.parameters import Named
from jaxepi.status import Status


@dataclass(frozen=True)
class Trajectory(Analysis):
    """Each state variable at `times`, by iterating a map or solving a differential equation.

    `peak` adds `peak_height` and `peak_time`: the greatest number infected at any time up to the
    last of `times`, saved or not. `stiff` picks an implicit method, for differential equations
    whose rates are so far apart that the explicit one ends with the status `ode_failed`.

    >>> import jaxepi as jx
    >>> path = jx.sweep(jx.models.DelaySIS(), jx.analyses.Trajectory(times=[0, 500]))
    >>> path["y"].values.round(4)
    array([0.01  , 0.5432])
    """

    name = "trajectory"
    times: Any = DEFAULT_TIMES
    peak: bool = False
    derivatives: Any = ()
    stiff: bool = False

    def __post_init__(self) -> None:
        self._keep(
            times=checked_times(self.times),
            peak=switch("peak", self.peak),
            derivatives=checked_derivatives(self.derivatives),
            stiff=switch("stiff", self.stiff),
        )

    def view(self, model: Model) -> Model:
        view = model.deterministic()
        if not self.stiff:
            return view
        if not isinstance(view, ODE):
            raise InputError(f"stiff is for differential equations, but {model.name} takes steps.")
        return ODE(view.process, stiff=True)

    def plan(self, model: Model, extent: Extent) -> Plan:
        continuous = model.time_step is None
        times = np.array(self.times) if continuous else steps_to(model, self.times)
        variables = {
            name: Variable(model.labels[name], ("time",), attrs={"units": model.units})
            for name in model.state
        }

        def compute(p: Named, call: Call) -> Results:
            path = model.path(p, call.size, times, peak=self.peak)
            peak = {"peak_height": path.peak[0], "peak_time": path.peak[1]} if path.peak else {}
            return {**path.states, **peak, "status": path.status}

        plan = Plan(
            variables | (peak_variables(model) if self.peak else {}),
            compute,
            {"time": time_coordinate(model, self.times)},
            cost=len(model.state)
            * (2e5 + 1e3 * times.size if continuous else 10 + float(times[-1]) + 4 * times.size),
            working_set=128 if continuous else 32,
            shared=model.delays,
            size=history_size(model),
            needs_float64=continuous,
            keeps=(Status.LEFT_BOUNDS,),
        )
        return with_derivatives(plan, self.derivatives, extent)
