"""A user's array, put in the order of the model's labels."""

import itertools
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.axes import as_floats, check_length, is_finite, length_of
from jaxepi.errors import InputError, listed, suggestion

Labels = tuple[Any, ...]
_MOST_LISTED, _MOST_LABELS, _MOST_DIMENSIONS = 24, 2**22, 32


class Axis(NamedTuple):
    """What an array says about one of its own axes."""

    name: str | None
    labels: Labels | None
    length: int
    numbered: bool = False
    """The labels are only the row numbers that pandas gives by default."""


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple | range | Mapping) or bool(getattr(value, "shape", ()))


def spelt(label: Any) -> str:
    """A label as it stands between brackets. So 5, 5.0 and "5" are one label."""
    if isinstance(label, numbers.Real) and float(label).is_integer():
        return str(int(float(label)))
    return str(label).strip()


def some(labels: Sequence[Any]) -> str:
    more = len(labels) - _MOST_LISTED
    return listed([*map(spelt, labels[:_MOST_LISTED]), *[f"{more} more"] * (more > 0)])


def checked_labels(where: str, given: Any) -> Labels:
    """Distinct labels: all numbers, or else all text."""
    check_length(where, length_of(given), _MOST_LABELS)
    if isinstance(given, str | Mapping | set) or not hasattr(given, "__len__") or not len(given):
        raise InputError(f'{where} is {given!r}, but must list labels: ["child", "adult"].')
    labels = given.values.tolist() if hasattr(given, "dims") else list(given)
    labels = [x.item() if isinstance(x, np.generic) else x for x in labels]
    if any(isinstance(x, int) and not is_finite(x) for x in labels):
        raise InputError(f"{where} has a label that is too large a number.")
    if any(x is None or x is np.ma.masked or x != x or not spelt(x) for x in labels):
        raise InputError(f"{where} has a label that is missing.")
    texts = [spelt(label) for label in labels]
    if len(set(texts)) < len(texts):
        twice = Counter(texts).most_common(1)[0][0]
        raise InputError(f'{where} has the label "{twice}" twice.')
    numeric = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in labels)
    return tuple(labels if numeric else texts)


def taken_apart(where: str, value: Any, depth: int = 0) -> tuple[np.ndarray, list[Axis]]:
    """The numbers of an array, a DataArray, a pandas object or a dict, and what it calls them."""
    if isinstance(value, Mapping):
        return _from_mapping(where, value, depth)
    values = as_floats(where, value.to_numpy(na_value=np.nan) if hasattr(value, "iloc") else value)
    if values is None:
        raise InputError(f"{where} must hold only real numbers, in rows of one length.")
    if hasattr(value, "iloc"):
        return values, [
            Axis(
                index.name,
                checked_labels(where, index),
                len(index),
                list(index) == list(range(len(index))),
            )
            for index in value.axes
        ]
    if hasattr(value, "dims"):
        return values, [
            Axis(dim, checked_labels(where, value.coords[dim]) if dim in value.coords else None, n)
            for dim, n in zip(value.dims, values.shape, strict=True)
        ]
    return values, [Axis(None, None, length) for length in values.shape]


def _from_mapping(
    where: str, table: Mapping[Any, Any], depth: int
) -> tuple[np.ndarray, list[Axis]]:
    if depth > _MOST_DIMENSIONS:
        raise InputError(f"{where} is nested more than {_MOST_DIMENSIONS} deep.")
    labels = checked_labels(where, list(table))
    rows = [taken_apart(f"{where}[{label}]", row, depth + 1) for label, row in table.items()]
    inner = rows[0][1]
    coords = [(f"the row {labels[0]}", axis.labels or tuple(range(axis.length))) for axis in inner]
    ordered = [
        _in_order(f"{where}[{label}]", *row, coords)
        for label, row in zip(labels, rows, strict=True)
    ]
    return np.stack(ordered), [Axis(None, labels, len(labels)), *inner]


def aligned(where: str, value: Any, coords: Sequence[tuple[str, Labels]]) -> np.ndarray:
    """`value` with an axis for each (dimension, labels), in their order. A number fills it."""
    values, axes = taken_apart(where, value)
    if not axes:
        values = np.full([len(labels) for _, labels in coords], values)
    else:
        order = _order_of_axes(axes, coords)
        values = _in_order(where, values.transpose(order), [axes[i] for i in order], coords)
    for place in np.argwhere(~np.isfinite(values))[:1]:
        entry = values[tuple(place)]
        problem = "is missing" if np.isnan(entry) else f"is {entry}"
        raise InputError(
            f"{where}{bracketed(place, coords)} {problem}, but every entry must be a finite number."
        )
    values = np.ascontiguousarray(values)
    values.flags.writeable = False
    return values


def bracketed(place: Any, coords: Sequence[tuple[str, Labels]]) -> str:
    labels = (spelt(labels[at]) for at, (_, labels) in zip(place, coords, strict=True))
    return f"[{', '.join(labels)}]"


def same_labels(one: Labels | None, other: Labels) -> bool:
    return one is not None and set(map(spelt, one)) == set(map(spelt, other))


def _order_of_axes(axes: Sequence[Axis], coords: Sequence[tuple[str, Labels]]) -> tuple[int, ...]:
    """By name, or else by labels. Two axes over one dimension keep their order: rows, columns."""
    if len(axes) != len(coords):
        return tuple(range(len(axes)))
    dims = [dim for dim, _ in coords]

    def fit(order: tuple[int, ...]) -> tuple[int, int]:
        pairs = [(axes[at], *pair) for at, pair in zip(order, coords, strict=True)]
        return (
            sum(
                same_labels(axis.labels, labels) and not axis.numbered for axis, _, labels in pairs
            ),
            sum(axis.name == dim for axis, dim, _ in pairs),
        )

    def keeps_repeats(order: tuple[int, ...]) -> bool:
        pairs = itertools.combinations(range(len(dims)), 2)
        return all(order[i] < order[j] for i, j in pairs if dims[i] == dims[j])

    return max(filter(keeps_repeats, itertools.permutations(range(len(axes)))), key=fit)


def _in_order(
    where: str, values: np.ndarray, axes: Sequence[Axis], coords: Sequence[tuple[str, Labels]]
) -> np.ndarray:
    shape = tuple(len(labels) for _, labels in coords)
    for number, (axis, (dim, labels)) in enumerate(zip(axes, coords, strict=False)):
        if len(axes) != len(coords) or axis.labels is None:
            continue
        if axis.numbered and not same_labels(axis.labels, labels):
            continue
        places = {spelt(label): at for at, label in enumerate(axis.labels)}
        known = dict.fromkeys(map(spelt, labels))
        for label in (label for label in places if label not in known):
            raise InputError(
                f'{where} has the label "{label}", but {dim} has {some(labels)}.'
                + suggestion(label, known)
            )
        for label in (label for label in known if label not in places):
            raise InputError(f'{where} has no entry for "{label}" of {dim}.')
        values = values.take([places[label] for label in known], number)
    if values.shape != shape:
        hint = " Transpose it." if values.shape[::-1] == shape else ""
        raise InputError(
            f"{where} has shape {values.shape}, but must have shape {shape}, over "
            f"{listed(dim for dim, _ in coords)}.{hint}"
        )
    return values
