"""Counts that arithmetic has left a hair away from whole: 100 * 0.07 is 7.000000000000001."""

from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from jaxepi.numerics.formulas import Formula

_LEAST_SLACK, _MOST_SLACK = 1e-9, 1e-2


def snapped(value: Any, inputs: Iterable[Any] = (), xp: ModuleType = np) -> Any:
    """`value`, made whole where it is so but for rounding.

    The error of N * (1 - f) is in proportion to N, however small the result. Hence the `inputs`.
    """
    value = xp.asarray(value)
    whole, scale = xp.round(value), xp.abs(value)
    for other in inputs:
        scale = xp.maximum(scale, xp.abs(other))
    slack = xp.maximum(1e-12 * xp.abs(value), 16 * xp.finfo(value.dtype).eps * scale)
    with np.errstate(invalid="ignore"):
        near = xp.abs(value - whole) <= xp.minimum(_LEAST_SLACK + slack, _MOST_SLACK)
    # No −0, which is what rounding gives for a hair below 0.
    return xp.where(near, xp.where(whole == 0, 0, whole), value)


class WholeFormula(Formula):
    """A `formula` for a number of individuals."""

    def __init__(self, formula: Formula | str) -> None:
        self._formula = Formula(formula) if isinstance(formula, str) else formula
        self.text, self.names = self._formula.text, self._formula.names
        self.dims = self._formula.dims

    def __call__(self, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
        value = self._formula(values, xp)
        if self.text in self.names:
            return value
        return snapped(1.0 * value, self.scales(values, xp), xp)

    def scales(self, values: Mapping[str, Any], xp: ModuleType = np) -> list[Any]:
        return self._formula.scales(values, xp)
