"""The parameters that an optimum chooses, as a point of the unit box."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.base import Extent, Variable
from jaxepi.axes import number
from jaxepi.errors import InputError, shown
from jaxepi.models.base import Model
from jaxepi.models.groups.alignment import is_array, taken_apart
from jaxepi.models.parameters import Parameter

_MOST_NUMBERS = 200
"""Each needs a derivative of the whole run, and each step solves a dense system in all of them."""
_INSIDE = 1e-12
"""How far a policy keeps from an end that the parameter's range leaves out, as a share."""


def checked_over(over: Any) -> dict[str, list[Any]]:
    """Each name's [low, high], as plain data."""
    if not (isinstance(over, Mapping) and over and all(isinstance(name, str) for name in over)):
        raise InputError(
            f"over is {shown(over)}, but must give each parameter to choose its range: "
            '{"cut": [0, 0.8]}. In a spec, that is over = { cut = [0, 0.8] }.'
        )
    for name, ends in over.items():
        if isinstance(ends, Mapping) or not is_array(ends) or len(ends) != 2:
            raise InputError(f"over {name} is {shown(ends)}, but must be [low, high].")
    return {name: [_plain(f"over {name}", end) for end in ends] for name, ends in over.items()}


def _plain(where: str, end: Any) -> Any:
    """A number, or an array as lists, or as tables by label along the axes that have labels."""
    if not is_array(end):
        return number(f"An end of {where}", end)
    values, axes = taken_apart(where, end)

    def nested(part: np.ndarray, depth: int) -> Any:
        if not part.ndim:
            return number(f"An end of {where}", part)
        rows, axis = [nested(row, depth + 1) for row in part], axes[depth]
        is_labelled = axis.labels and not axis.numbered
        return dict(zip(map(str, axis.labels or ()), rows, strict=True)) if is_labelled else rows

    return nested(values, 0)


class Policies:
    """Every number of `over` is one coordinate, which runs from 0 at its low to 1 at its high."""

    def __init__(self, over: Mapping[str, list[Any]], model: Model, extent: Extent) -> None:
        self._groups, parameters = extent.groups, model.nameable_with(over)
        self._ends, self.variables = {}, {}
        for name, ends in over.items():
            parameter = parameters.get(name, Parameter(0))
            self._ends[name] = self._checked(name, parameter, ends)
            self.variables[name] = Variable(parameter.label(name), self._groups.dims_of(name))
        self.size = sum(low.size for low, _ in self._ends.values())
        if self.size > _MOST_NUMBERS:
            raise InputError(
                f"over has {self.size:,} numbers, but {_MOST_NUMBERS} is the most. Describe the "
                "policy by fewer, and compute the rest from them in [derived]."
            )

    def at(self, x: Array) -> dict[str, Array]:
        policy, first = {}, 0
        for name, (low, high) in self._ends.items():
            share = x[first : first + low.size].reshape(low.shape)
            # Exact at both ends, so that rounding never takes a policy out of its range.
            near_low = low + share * (high - low)
            policy[name] = jnp.where(share < 0.5, near_low, high - (1 - share) * (high - low))
            first += low.size
        return policy

    def _checked(self, name: str, parameter: Parameter, ends: list[Any]) -> list[np.ndarray]:
        if parameter.whole:
            raise InputError(f"{name} is a whole number, so it cannot be in over. Sweep it.")
        if not self._groups.dims_of(name) and any(map(is_array, ends)):
            raise InputError(f"over {name} has an array, but {name} is a single number.")
        low, high = (self._groups.aligned(name, end, f"over {name}") for end in ends)
        low, high = (x.reshape(self._groups.shape(name)) for x in (low, high))
        if (low > high).any() or (low == high).all():
            raise InputError(f"over {name} is {shown(ends)}, but low must be below high.")
        if low.min() < parameter.low or high.max() > parameter.high:
            raise InputError(
                f"over {name} runs from {low.min():g} to {high.max():g}, but {name} must lie in "
                f"{parameter.interval}."
            )
        inside = _INSIDE * (high - low)
        return [low + inside * ~parameter.allows(low), high - inside * ~parameter.allows(high)]
