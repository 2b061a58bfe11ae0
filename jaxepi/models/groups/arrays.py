"""Parameters that are arrays: their defaults, their ranges and their elements."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxepi.errors import InputError
from jaxepi.models.groups.dimensions import Element, Groups
from jaxepi.models.parameters import Parameter


def array_parameter(
    name: str, given: Any, template: Parameter, groups: Groups, epidemic: bool
) -> Parameter:
    """`given` with its default in the order of the labels.

    In an `epidemic` model, an array with no declared range is mostly not to be negative.
    """
    parameter = given if isinstance(given, Parameter) else template
    default = given.default if isinstance(given, Parameter) else given
    if isinstance(default, str) and isinstance(given, Parameter):
        return parameter
    values = groups.aligned(name, default)
    signed = not template.meaning and _is_signed(values, groups.dims_of(name))
    if epidemic and not signed and not isinstance(given, Parameter):
        parameter = dataclasses.replace(parameter, low=0)
    check_entries("", name, parameter, values, groups)
    return dataclasses.replace(parameter, default=values)


def _is_signed(values: np.ndarray, dims: tuple[str, ...]) -> bool:
    """Whether negative entries are meant. In a matrix they are only as rates of leaving."""
    if len(set(dims)) == len(dims) or values.ndim != 2:
        return bool(values.min() < 0)
    slack = 1e-9 * np.abs(values).max()
    balanced = any(np.all(values.sum(axis) <= slack) for axis in (0, 1))
    return balanced and values.min() < 0 and (values - np.diag(np.diag(values))).min() >= 0


def check_entries(
    where: str, name: str, parameter: Parameter, values: np.ndarray, groups: Groups
) -> None:
    wrong = ~parameter.allows(values) | (parameter.whole & (values != np.round(values)))
    for place in np.argwhere(wrong)[:1]:
        value, entry = values[tuple(place)], groups.element_name(name, place)
        rule = f"must {'be a whole number' if parameter.whole else 'lie'} in {parameter.interval}"
        if value < 0 == parameter.low and math.isinf(parameter.high) and not parameter.meaning:
            rule = f"cannot be negative. If it can, declare it as jx.Parameter({name}, low=...)"
        raise InputError(f"{where}{entry} is {value:.12g}, but {name} {rule}.")


def element_parameter(parameter: Parameter, element: Element, name: str) -> Parameter:
    """The parameter that is one `element` of an array, under its `name`."""
    default = parameter.default
    return dataclasses.replace(
        parameter,
        default=default if isinstance(default, str) else float(np.asarray(default)[element.place]),
        symbol=parameter.symbol and parameter.symbol + name[name.index("[") :],
    )
