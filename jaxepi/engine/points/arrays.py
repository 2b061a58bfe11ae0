"""The arrays among a sweep's parameters, and those of their elements that it names."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxepi.axes import number
from jaxepi.engine.points.given import Points
from jaxepi.errors import InputError
from jaxepi.models.groups.alignment import is_array
from jaxepi.models.groups.arrays import element_parameter
from jaxepi.models.groups.dimensions import Element, Groups
from jaxepi.models.groups.formulas import Assembled, Read, formula_in
from jaxepi.models.parameters import Alias, Parameter
from jaxepi.numerics.formulas import ELEMENT, Formula, in_dependency_order
from jaxepi.options import table_key


def texts_in(options: Any) -> Iterator[str]:
    """Every text in an analysis's options, since any may name a parameter."""
    if isinstance(options, str):
        yield options
    elif isinstance(options, Mapping):
        for key, part in options.items():
            # The key of a range, as in {"cut": [0, 1]}, is a parameter too.
            yield from texts_in([key, part] if isinstance(part, list | tuple) else part)
    elif isinstance(options, list | tuple):
        for part in options:
            yield from texts_in(part)


class Arrays:
    """`chosen` are the names that get values, and `mentioned` those that may only be read."""

    def __init__(
        self,
        groups: Groups,
        given: Points,
        parameters: Mapping[str, Parameter],
        chosen: Iterable[str],
        mentioned: Iterable[str] = (),
    ) -> None:
        self.groups = _with_helpers(groups, given, parameters)
        self._chosen: dict[Element, str] = {}
        for name in sorted(chosen):
            # An analysis may have a parameter such as reporting[cases], which is of no array.
            own = name in parameters and name.partition("[")[0] not in self.groups.dims
            element = None if own else self.groups.element(name)
            if element and self._chosen.setdefault(element, name) != name:
                raise InputError(f"{self._chosen[element]} and {name} are one element. Keep one.")
        matches = (ELEMENT.fullmatch(text) for text in mentioned)
        self._read = {m[0] for m in matches if m and m[1] in self.groups.dims}
        self._read -= set(self._chosen.values())
        self.parameters = dict(parameters)
        for element, name in self._chosen.items():
            if element.array in parameters and name not in parameters:
                self.parameters[name] = element_parameter(parameters[element.array], element, name)

    def checked(self, name: str, value: Any) -> float | np.ndarray:
        """A value that [params] holds fixed."""
        if name not in self.groups.dims:
            return _single(name, value)
        return self.groups.aligned(name, value, table_key("params", name))

    def formulas(self, plain: Mapping[str, Formula], filled: Iterable[str]) -> dict[str, Formula]:
        """`plain` in terms of arrays, with what puts elements in and `filled` arrays together."""
        formulas = {name: self._formula(name, formula) for name, formula in plain.items()}
        arrays = {element.array for element in self._chosen} | (self.groups.dims.keys() & filled)
        for name in sorted(arrays):
            formulas[name] = Assembled(name, self.groups, formulas.get(name), self._chosen)
        for name in sorted(self._read):
            twin = self._chosen.get(self.groups.element(name))  # type: ignore[arg-type]
            formulas[name] = Alias(twin) if twin else Read(name, self.groups, ())
        return formulas

    def _formula(self, name: str, formula: Formula) -> Formula:
        if isinstance(formula, Alias):
            return formula
        dims = self.groups.dims_of(name)
        return formula_in(self.groups, formula.text, dims, own=self._chosen, owner=name)


def _with_helpers(groups: Groups, given: Points, parameters: Mapping[str, Parameter]) -> Groups:
    """Add the arrays that only formulas use. One that is given lies along what it is used for."""
    arrays = {name for name, value in given.params.items() if is_array(value)}
    arrays |= {name for name, column in given.points.items() if column.ndim > 1}
    for name, formula in given.derived.items():
        if isinstance(formula, Alias) and (dims := groups.dims_of(name)):
            groups = groups.with_dims({formula.text: dims})
    for name, formula in reversed(in_dependency_order(given.derived).items()):
        helpers = formula.names & arrays
        groups = groups.with_dims({k: groups.dims_of(name) for k in helpers if k not in parameters})
    for name, formula in in_dependency_order(given.derived).items():
        if isinstance(formula, Alias):
            groups = groups.with_dims({name: groups.dims_of(formula.text)})
        elif groups and name not in parameters and not groups.element(name):
            groups = groups.with_dims({name: formula_in(groups, formula.text, None).dims})
    known = {*parameters, *given.names}
    return dataclasses.replace(groups, dims={k: x for k, x in groups.dims.items() if k in known})


def _single(name: str, value: Any) -> float:
    try:
        return number(table_key("params", name), value)
    except InputError as error:
        raise InputError(f"{error} To sweep it, move it to [grid].") from None
