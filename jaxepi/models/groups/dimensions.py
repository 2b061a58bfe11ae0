"""Which dimensions a model has, their labels, and which of its names lie along them."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxepi.axes import check_length
from jaxepi.errors import InputError, check_names, listed, suggestion
from jaxepi.models.groups.alignment import (
    Axis,
    Labels,
    aligned,
    bracketed,
    checked_labels,
    is_array,
    same_labels,
    some,
    spelt,
    taken_apart,
)
from jaxepi.numerics.formulas import ELEMENT

Dims = tuple[str, ...]


class Element(NamedTuple):
    array: str
    place: tuple[int, ...]


@dataclass(frozen=True)
class Groups:
    """`coords` has the labels of each dimension, and `dims` the dimensions of each array."""

    coords: Mapping[str, Labels] = field(default_factory=dict)
    dims: Mapping[str, Dims] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, dims in self.dims.items():
            self.check_fits(name, dims)

    def check_fits(self, what: str, dims: Sequence[str]) -> None:
        check_length(f"{what}, over {listed(dims)},", math.prod(self.lengths(dims)))

    def __bool__(self) -> bool:
        return bool(self.dims)

    @classmethod
    def declared(cls, coords: Any, dims: Any, values: Mapping[str, Any]) -> "Groups":
        """From a user's keywords. What they leave out is read from labelled `values`."""
        if not isinstance(coords, Mapping | None):
            raise InputError('coords must give each dimension labels: {"age": ["young", "old"]}.')
        if not isinstance(dims, Mapping | None):
            raise InputError('dims must give each array its dimensions: {"S": "age"}.')
        labels = {
            _checked_dim(dim): checked_labels(f"coords of {dim}", given)
            for dim, given in (coords or {}).items()
        }
        named = {name: _checked_dims(name, given) for name, given in (dims or {}).items()}
        axes = {name: taken_apart(name, x)[1] for name, x in values.items() if is_array(x)}
        lengths: dict[str, int] = {}
        for name in (name for name in axes if len(named.get(name, ())) == len(axes[name])):
            by_name = {axis.name: axis for axis in axes[name]}
            for dim, axis in zip(named[name], axes[name], strict=True):
                axis = by_name.get(dim, axis)
                lengths.setdefault(dim, axis.length)
                if axis.labels and not axis.numbered:
                    labels.setdefault(dim, axis.labels)
        for name in (name for name in axes if name not in named):
            named[name] = tuple(_dimension_of(name, axis, labels) for axis in axes[name])
        if not coords:
            labels = {dim: tuple(range(n)) for dim, n in lengths.items()} | labels
        for name, own in named.items():
            check_names(own, labels, f"dims of {name}", "coords")
        return cls(labels, {name: own for name, own in named.items() if own})

    def with_dims(self, more: Mapping[str, Dims]) -> "Groups":
        return Groups(self.coords, {**self.dims, **{k: own for k, own in more.items() if own}})

    def keywords(self) -> dict[str, Any]:
        """What gives another model the same groups."""
        return {"coords": dict(self.coords), "dims": dict(self.dims)}

    def dims_of(self, name: str) -> Dims:
        return self.dims.get(name, ())

    def lengths(self, dims: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in dims)

    def shape(self, name: str) -> tuple[int, ...]:
        return self.lengths(self.dims_of(name))

    def size(self, name: str) -> int:
        return math.prod(self.shape(name))

    def described(self, dims: Sequence[str]) -> str:
        if not dims:
            return "a single number"
        return f"an array of shape {self.lengths(dims)}, over {listed(dims)}"

    def aligned(self, name: str, value: Any, where: str | None = None) -> np.ndarray:
        return aligned(where or name, value, self._axes(name))

    def recorded(self, name: str, value: Any) -> Any:
        """`value` for a spec, where a plain array is in the order of the labels."""
        return self.aligned(name, value) if name in self.dims and is_array(value) else value

    def element_name(self, name: str, place: Any) -> str:
        return name + bracketed(place, self._axes(name))

    def vector_elements(self, names: Iterable[str]) -> list[str]:
        """The elements of those of `names` that have one dimension."""
        vectors = [name for name in names if len(self.dims_of(name)) == 1]
        return [self.element_name(x, [at]) for x in vectors for at in range(self.size(x))]

    def element(self, name: str) -> Element | None:
        """The entry that a name such as "C[child, old]" stands for. None without brackets."""
        match = ELEMENT.fullmatch(name)
        if match is None:
            return None
        array, inside = match.groups()
        if array not in self.dims:
            raise InputError(
                f'"{name}" names an element, but {array} is no array.{suggestion(array, self.dims)}'
            )
        axes = self._axes(array)
        parts = _split(inside, [labels for _, labels in axes])
        if len(parts) != len(axes):
            raise InputError(
                f'"{name}" needs a label for each of {listed(self.dims[array])}, as in '
                f'"{self.element_name(array, [0] * len(axes))}".'
            )
        place = []
        for part, (dim, labels) in zip(parts, axes, strict=True):
            label, known = part.strip().strip("'\""), list(map(spelt, labels))
            if label not in known:
                raise InputError(
                    f'"{name}" has the label "{label}", but {dim} has {some(labels)}.'
                    + suggestion(label, known)
                )
            place.append(known.index(label))
        return Element(array, tuple(place))

    def _axes(self, name: str) -> list[tuple[str, Labels]]:
        return [(dim, self.coords[dim]) for dim in self.dims_of(name)]


def _split(text: str, labels: Sequence[Labels]) -> list[str]:
    """At the commas that leave known labels, since a label such as "[0,5)" has one too."""
    pieces = text.split(",")
    for cuts in itertools.combinations(range(1, len(pieces)), len(labels) - 1):
        parts = [",".join(pieces[i:j]) for i, j in itertools.pairwise([0, *cuts, len(pieces)])]
        if all(x.strip() in map(spelt, known) for x, known in zip(parts, labels, strict=True)):
            return parts
    return pieces if len(labels) > 1 else [text]


def _dimension_of(name: str, axis: Axis, labels: dict[str, Labels]) -> str:
    """The dimension that an axis names, or has the labels of. A new one is added to `labels`."""
    if axis.name in labels:
        return str(axis.name)
    if axis.labels and not axis.numbered:
        alike = [dim for dim, known in labels.items() if same_labels(axis.labels, known)]
        if len(alike) == 1:
            return alike[0]
        if axis.name is not None:
            labels[_checked_dim(axis.name)] = axis.labels
            return axis.name
    raise InputError(
        f"{name} is an array, but must be a single finite number unless dims names its "
        f'dimensions: coords={{"age": ["young", "old"]}}, dims={{"{name}": "age"}}.'
    )


def _checked_dim(dim: Any) -> str:
    if not (isinstance(dim, str) and dim.isidentifier()):
        raise InputError(f"{dim!r} cannot name a dimension: use letters, digits and underscores.")
    return dim


def _checked_dims(name: str, given: Any) -> Dims:
    dims = (given,) if isinstance(given, str) else given
    if not isinstance(dims, list | tuple):
        raise InputError(f'dims of {name} is {given!r}, but must be like "age" or ("age", "town").')
    return tuple(map(_checked_dim, dims))
