"""Formulas in arrays, which are matched by the names of their dimensions.

A value has the array's own axes last. Any axes before those run over the points of a sweep.
"""

import ast
import copy
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, listed
from jaxepi.models.groups.dimensions import Dims, Element, Groups
from jaxepi.numerics.formulas import Formula

Slot = tuple[str, int]
"""A dimension, and which of its repeats: a contact matrix has ("age", 0) and ("age", 1)."""


class GroupFormula(Formula):
    """Its value lies along `dims`, by default those that its arrays have outside any `sum`.

    `own` has the elements that are values of their own, and are not to be read from their array.
    """

    def __init__(
        self,
        text: str,
        groups: Groups,
        dims: Dims | None = None,
        own: Mapping[Element, str] | None = None,
        owner: str = "it",
    ) -> None:
        super().__init__(text)
        self._groups, self._sources = groups, {}
        for name in self.names:
            element = groups.element(name)
            source = (own or {}).get(element, element) if element else name
            self._sources[name] = source if isinstance(source, Element) else Element(source, ())
        self.names = {source.array for source in self._sources.values()}
        self._slots = {
            name: [] if source.place else slots_of(groups.dims_of(source.array))
            for name, source in sorted(self._sources.items())
        }
        free = self._free_slots(self._tree)
        self.dims = tuple(dim for dim, _ in free) if dims is None else dims
        wanted = slots_of(self.dims)
        if not set(free) <= set(wanted):
            raise InputError(
                f'"{self.text}" is an array over {listed(dim for dim, _ in free)}, but {owner} is '
                f"{groups.described(self.dims)}. Use sum(...), or name one element by its label."
            )
        self._check_sides([free, wanted])
        inner = (slot for slots in self._slots.values() for slot in slots)
        self._frame = list(dict.fromkeys([*wanted, *inner]))

    def _free_slots(self, node: ast.AST) -> list[Slot]:
        if isinstance(node, ast.Name):
            return self._slots.get(node.id, [])
        parts = [self._free_slots(child) for child in ast.iter_child_nodes(node)]
        self._check_sides(parts)
        if _is_sum(node):
            return []
        widest_first = sorted(parts, key=len, reverse=True)
        return list(dict.fromkeys(slot for part in widest_first for slot in part))

    def _check_sides(self, parts: list[list[Slot]]) -> None:
        for dim in {dim for part in parts for dim, repeat in part if repeat}:
            if any((dim, 0) in part and (dim, 1) not in part for part in parts):
                raise InputError(
                    f'"{self.text}" joins a matrix over {dim} with a vector, which could run along '
                    "its rows or its columns. Do this in the model's function, with [:, None]."
                )

    def __call__(self, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
        framed = {name: self._framed(name, values, xp) for name in self._sources}
        value = xp.asarray(super().__call__(framed, xp))
        points = value.shape[: max(value.ndim - len(self._frame), 0)]
        kept = value.shape[len(points) :][: len(self.dims)] or (1,) * len(self.dims)
        shape = points + self._groups.lengths(self.dims)
        return xp.broadcast_to(value.reshape(points + kept), shape)

    def text_at(self, place: tuple[int, ...]) -> str:
        """The formula of one entry of its value."""
        tree, at = copy.deepcopy(self._tree), dict(zip(slots_of(self.dims), place, strict=True))
        waiting: list[ast.AST] = [tree]
        for node in waiting:
            if isinstance(node, ast.Name) and (slots := self._slots.get(node.id)):
                node.id = self._groups.element_name(node.id, [at[slot] for slot in slots])
            elif not _is_sum(node):
                waiting += ast.iter_child_nodes(node)
        return ast.unparse(tree)

    def _framed(self, name: str, values: Mapping[str, Any], xp: ModuleType) -> Any:
        """A name's value, with an axis for each dimension in the formula."""
        (array, place), slots = self._sources[name], self._slots[name]
        value = xp.asarray(values[array])[(..., *place)]
        points = value.ndim - len(slots)
        order = [points + slots.index(slot) for slot in self._frame if slot in slots]
        spread = tuple(slice(None) if slot in slots else None for slot in self._frame)
        return value.transpose(*range(points), *order)[(..., *spread)]

    def _total(self, value: Any) -> Any:
        axes = tuple(range(-min(len(self._frame), value.ndim), 0))
        return value.sum(axes, keepdims=True)

    def scales(self, values: Mapping[str, Any], xp: ModuleType = np) -> list[Any]:
        spread = (..., *[None] * len(self.dims))
        axes = {k: tuple(range(-len(self._groups.dims_of(k)), 0)) for k in sorted(self.names)}
        return [xp.abs(xp.asarray(values[k])).max(own)[spread] for k, own in axes.items()]


def formula_in(groups: Groups, text: str, dims: Dims | None = (), **options: Any) -> Formula:
    """A formula that knows `groups`, if it has any use for them."""
    plain = Formula(text)
    if dims or any(name in groups.dims or groups.element(name) for name in plain.names):
        return GroupFormula(text, groups, dims, **options)
    return plain


class Read(GroupFormula):
    """One element of an array. To set it is to change the array."""

    def setting(self, name: str, value: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        ((array, place),) = self._sources.values()
        return {name: value, array: _with(values[array], self._groups.shape(array), place, value)}


class Assembled(Formula):
    """The array `name`: its `whole` formula or else what it was given, with `elements` set."""

    def __init__(
        self, name: str, groups: Groups, whole: Formula | None, elements: Mapping[Element, str]
    ) -> None:
        self._name, self._shape, self._whole = name, groups.shape(name), whole
        self._places = {key: at.place for at, key in sorted(elements.items()) if at.array == name}
        self.dims = groups.dims_of(name)
        self.names = {*self._places, *(whole.names if whole else ())}
        self.text = ", ".join([whole.text if whole else name, *self._places])

    def __call__(self, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
        whole = self._whole(values, xp) if self._whole else values[self._name]
        return self._with_elements(whole, values, xp)

    def scales(self, values: Mapping[str, Any], xp: ModuleType = np) -> list[Any]:
        return self._whole.scales(values, xp) if isinstance(self._whole, GroupFormula) else []

    def setting(self, name: str, value: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        """A number fills all but the elements that have values of their own."""
        return {name: value if jnp.ndim(value) else self._with_elements(value, values, jnp)}

    def _with_elements(self, array: Any, values: Mapping[str, Any], xp: ModuleType) -> Any:
        array = xp.broadcast_to(array, np.broadcast_shapes(xp.shape(array), self._shape))
        for key, place in self._places.items():
            array = _with(array, self._shape, place, values[key], xp)
        return array


def _with(
    array: Any, shape: tuple[int, ...], place: tuple[int, ...], value: Any, xp: ModuleType = jnp
) -> Any:
    chosen = np.zeros(shape, bool)
    chosen[place] = True
    return xp.where(chosen, xp.asarray(value)[(..., *[None] * len(shape))], array)


def _is_sum(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == "sum"


def slots_of(dims: Dims) -> list[Slot]:
    return [(dim, dims[:at].count(dim)) for at, dim in enumerate(dims)]
