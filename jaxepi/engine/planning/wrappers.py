"""An analysis that stands in for another, and changes its plan."""

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from jaxepi.analyses.base import Analysis, Extent, Plan
from jaxepi.models.base import Model


@dataclass(frozen=True)
class Wrapper(Analysis):
    name = "analysis"
    inner: Analysis

    def __post_init__(self) -> None:
        self._keep(name=self.inner.name, parameters=self.inner.parameters)

    def view(self, model: Model) -> Model:
        return self.inner.view(model)

    def with_defaults(self, model: Model) -> Self:
        filled = copy.copy(self)
        filled._keep(inner=self.inner.with_defaults(model))
        return filled

    def solves(self, model: Model) -> tuple[str, ...]:
        return self.inner.solves(model)

    def reads(self, model: Model) -> set[str]:
        return self.inner.reads(model)

    def options(self) -> dict[str, Any]:
        return self.inner.options()

    def plan(self, model: Model, extent: Extent) -> Plan:
        plan = self.inner.plan(model, extent)
        return self.changed(dataclasses.replace(plan, key=(type(self.inner), plan.key)), extent)

    def changed(self, plan: Plan, extent: Extent) -> Plan:
        raise NotImplementedError


def unwrapped(analysis: Analysis) -> Analysis:
    return analysis.inner if isinstance(analysis, Wrapper) else analysis
