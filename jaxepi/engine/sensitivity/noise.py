"""Independent random numbers for every point of a design."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from jaxepi.analyses.base import Call, Extent, Plan, Results
from jaxepi.engine.planning.wrappers import Wrapper
from jaxepi.models.parameters import Named, count
from jaxepi.numerics.sampling.streams import STRIDE, bits, mixed

ROW = "design_row"


@dataclass(frozen=True)
class IndependentNoise(Wrapper):
    """A random analysis whose streams depend on the parameter ROW too.

    Points that differ in none of the model's parameters would share their stream, as all do with
    common random numbers. No estimator could then tell the noise from the parameters' effects.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._keep(parameters={**self.inner.parameters, ROW: count(0, "row of the design")})

    def changed(self, plan: Plan, extent: Extent) -> Plan:
        def compute(p: Named, call: Call) -> Results:
            if not plan.on_host:
                return plan.compute(p, call._replace(stream=bits(call.stream, p[ROW])))
            moved = (int(call.stream) + (int(p[ROW]) + 1) * int(STRIDE)) % 2**64
            stream = mixed(np.array([moved], np.uint64)).item()
            return plan.compute(p, call._replace(stream=stream))

        return dataclasses.replace(plan, compute=compute)
