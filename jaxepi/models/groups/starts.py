"""No group of an epidemic model may start with fewer than nobody."""

import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from jaxepi.models.parameters import in_every_group

_ROUNDING, _MOST_SHORT = 1e-12, 1e-2


class NonnegativeStart:
    """A constraint on the formula for a variable's initial values.

    "N * (1 - cover) - 1" is −1 at full cover, which does no harm. So a group may be short of the
    first cases, if they are few beside the numbers in its formula.
    """

    def __init__(self, model: Any, variable: str) -> None:
        self._groups, self._variable = model.groups, variable
        self._start = model.initial[variable]
        self._seeds = [model.initial[name] for name in model.infected]
        self.names = self._start.names.union(*(seed.names for seed in self._seeds))

    def holds(self, values: Mapping[str, Any]) -> Any:
        return in_every_group(self._allowed(values), len(self._start.dims))

    def refusal(self, values: Mapping[str, Any]) -> str:
        place = np.argwhere(~self._allowed(values))[0]
        return (
            f"{self._groups.element_name(self._variable, place)} would start at "
            f'{self._start(values)[tuple(place)]:.12g}, by "{self._start.text}", but cannot be '
            "negative."
        )

    def sides(self, values: Mapping[str, Any], xp: ModuleType = np) -> tuple[Any, Any]:
        """The least start that is allowed, and the start."""
        cases = sum(xp.sum(x(values, xp), tuple(range(-len(x.dims), 0))) for x in self._seeds)
        cases = xp.abs(cases)[(..., *[None] * len(self._start.dims))]
        scale = functools.reduce(xp.maximum, self._start.scales(values, xp), 0.0)
        return -_ROUNDING * scale - xp.minimum(cases, _MOST_SHORT * scale), self._start(values, xp)

    def _allowed(self, values: Mapping[str, Any]) -> np.ndarray:
        return np.less_equal(*self.sides(values))


def nonnegative_starts(model: Any) -> list[NonnegativeStart]:
    """A start that is just a parameter has that parameter's range."""
    return [
        NonnegativeStart(model, variable)
        for variable, start in model.initial.items()
        if model.infected and start.dims and start.text not in start.names
    ]
