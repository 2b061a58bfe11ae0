"""Axes as users write them: a list, {start, stop, num} or {start, stop, step}."""

import math
import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from jaxepi.errors import InputError, check_choice, check_names, shown
from jaxepi.machine import free_memory

_FORMS = "a list of numbers, {start, stop, num} or {start, stop, step}"
_LARGEST = 1e308
_BYTES_FOR_A_VALUE = 32
"""A float64, and the copies that checking and labelling it take."""


def is_finite(value: Any) -> bool:
    """Whether it is a real number that a float can hold, which a Python integer may not be."""
    if isinstance(value, numbers.Integral):
        return bool(-_LARGEST < int(value) < _LARGEST)
    return isinstance(value, numbers.Real) and abs(float(value)) < _LARGEST


def number(where: str, value: Any) -> float:
    """`value` if it is one finite real number. `where` names it in the message."""
    if getattr(value, "shape", None) == ():
        value = np.ma.masked if np.ma.is_masked(value) else np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{where} is {shown(value)}, but must be a single number.")
    if not is_finite(value):
        raise InputError(f"{where} is {shown(value)}, but must be finite.")
    return float(value)


def whole_number(where: str, value: Any, low: int = 0, high: float = 2**53) -> int:
    checked = number(where, value)
    if checked % 1 or not low <= checked <= high:
        limits = f"from {low} to {high:,.0f}" if high < 2**53 else f"of at least {low}"
        raise InputError(f"{where} is {checked:g}, but must be a whole number {limits}.")
    return int(checked)


def switch(where: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{where} is {shown(value)}, but must be true or false.")
    return bool(value)


def axis_values(where: str, axis: Any, most: float = math.inf) -> np.ndarray:
    """The values of an axis, as a new float64 array that is finite and not empty."""
    if isinstance(axis, Mapping):
        return _from_ends(where, axis, most)
    values = as_floats(where, axis, most)
    if values is None or values.ndim != 1 or np.asarray(axis).dtype == bool:
        raise InputError(f"{where} is {shown(axis)}, but must be {_FORMS}.")
    if not values.size:
        raise InputError(f"{where} is empty, but needs at least one value.")
    if not np.isfinite(values).all():
        place = int(np.argmin(np.isfinite(values)))
        entry = "a masked entry" if np.ma.is_masked(axis) and axis.mask[place] else values[place]
        raise InputError(f"{where} has {entry} as value number {place + 1}, but must be finite.")
    return values


def as_floats(where: str, given: Any, most: float = math.inf) -> np.ndarray | None:
    """A new float64 array, with NaN for a masked entry. None unless `given` holds real numbers."""
    check_length(where, length_of(given), most)
    try:
        # A list may have masked arrays for its rows.
        has_rows = isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given))
        raw = np.ma.asarray(given) if has_rows or np.ma.isMaskedArray(given) else np.asarray(given)
        return np.ma.filled(raw.astype(float), np.nan) if raw.dtype.kind in "biufO" else None
    except (TypeError, ValueError, OverflowError):
        return None


def length_of(given: Any) -> int:
    """How many values an array, a range or even rows of lists have, without making any."""
    if isinstance(given, range):
        return max(-((given.start - given.stop) // given.step), 0)
    if isinstance(given, list | tuple) and given:
        first = given[0]
        return len(given) * (len(first) if isinstance(first, list | tuple) else length_of(first))
    return math.prod(getattr(given, "shape", ()))


def check_length(where: str, length: int, most: float = math.inf, unit: str = "values") -> int:
    """Refuse more values than `most`, or than the memory holds, before any is made."""
    count = f"{length:,}" if length < 10**30 else "countless"
    if length > most:
        raise InputError(f"{where} has {count} {unit}, but {most:,} is the most.")
    if length > 2**16 and _BYTES_FOR_A_VALUE * length > free_memory():
        raise InputError(f"{where} has {count} {unit}, more than the memory can hold.")
    return length


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether the values rise or fall by a constant ratio."""
    if values.size < 3 or values.min() <= 0 or values.max() < 4 * values.min():
        return False
    ratios = values[1:65] / values[:-1][:64]
    return bool(np.allclose(ratios, ratios[0], rtol=1e-9, atol=0))


def _from_ends(where: str, axis: Mapping[str, Any], most: float) -> np.ndarray:
    check_names(axis, ["start", "stop", "num", "step", "scale"], where, "An axis")
    if not {"start", "stop"} <= axis.keys() or ("num" in axis) == ("step" in axis):
        raise InputError(f"{where} needs start, stop, and one of num and step.")
    start, stop = (number(f"{where}.{key}", axis[key]) for key in ("start", "stop"))
    scale = check_choice(f"{where}.scale", axis.get("scale", "linear"), ["linear", "log"])
    if "step" in axis:
        if scale == "log":
            raise InputError(f'{where} has scale = "log", which takes num and not step.')
        return _stepped(where, start, stop, number(f"{where}.step", axis["step"]), most)
    length = check_length(
        where, whole_number(f"{where}.num", axis["num"], 1, math.inf), most, "points"
    )
    if scale == "linear":
        return _snapped(np.linspace(start, stop, length))
    if min(start, stop) <= 0:
        raise InputError(f'{where} has scale = "log", so start and stop must be above 0.')
    return _snapped(np.geomspace(start, stop, length))


def _snapped(values: np.ndarray) -> np.ndarray:
    """An axis that is whole but for rounding, such as 10, 100.00000000000001, 1000, made whole."""
    whole = np.round(values)
    return whole if np.all(np.abs(values - whole) <= 1e-14 * np.abs(values)) else values


def _stepped(where: str, start: float, stop: float, step: float, most: float) -> np.ndarray:
    steps = (stop - start) / step if step else -1.0
    if steps < 0:
        raise InputError(f"{where} is empty: steps of {step:g} never go {start:g} to {stop:g}.")
    length = check_length(
        where, math.floor(min(steps, 1e30) * (1 + 1e-12) + 1e-9) + 1, most, "points"
    )
    values = start + step * np.arange(length)
    # Give the decimals that the user meant, so that .sel(g=0.3) finds its point.
    decimals = max(-int(Decimal(repr(x)).as_tuple().exponent) for x in (start, step))
    if 0 < decimals <= 15 and max(abs(start), abs(stop)) * 10**decimals < 2**50:
        values = np.round(values, decimals)
    if abs(values[-1] - stop) <= 1e-9 * abs(step):
        values[-1] = stop
    return values
