"""Axes as users write them: a list, {start, stop, num} or {start, stop, step}."""

import math
import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, cast

import numpy as np

from jaxepi.errors import InputError, check_choice, check_names
from jaxepi.machine import free_memory

_FORMS = "a list of numbers, {start, stop, num} or {start, stop, step}"


def number(where: str, value: Any) -> float:
    """`value` if it is one finite real number. `where` names it in the message."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{where} is {_short(value)}, but must be a single number.")
    if not -1e308 < cast(float, value) < 1e308:
        raise InputError(f"{where} is {_short(value)}, but must be finite.")
    return float(value)


def whole_number(where: str, value: Any, low: int = 0, high: float = 2**53) -> int:
    checked = number(where, value)
    if checked % 1 or not low <= checked <= high:
        limits = f"from {low} to {high:,.0f}" if high < 2**53 else f"of at least {low}"
        raise InputError(f"{where} is {checked:g}, but must be a whole number {limits}.")
    return int(checked)


def switch(where: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{where} is {_short(value)}, but must be true or false.")
    return bool(value)


def axis_values(where: str, axis: Any, most: float = math.inf) -> np.ndarray:
    """The values of an axis, as a new float64 array that is finite and not empty."""
    if isinstance(axis, Mapping):
        return _from_ends(where, axis, most)
    if isinstance(axis, range):
        _allowed(where, len(axis), most)
    try:
        values = np.array(axis)
        if values.dtype == object:
            values = values.astype(float)
    except (TypeError, ValueError, OverflowError):
        values = np.array("")
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise InputError(f"{where} is {_short(axis)}, but must be {_FORMS}.")
    if not values.size:
        raise InputError(f"{where} is empty, but needs at least one value.")
    if values.size > most:
        _allowed(where, values.size, most)
    if not np.isfinite(values).all():
        place = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"{where} has {values[place]} as value number {place + 1}, but must be finite."
        )
    return values.astype(float, copy=False)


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
    length = _allowed(where, whole_number(f"{where}.num", axis["num"], 1, math.inf), most)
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
    length = _allowed(where, math.floor(min(steps, 1e30) * (1 + 1e-12) + 1e-9) + 1, most)
    values = start + step * np.arange(length)
    # Give the decimals that the user meant, so that .sel(g=0.3) finds its point.
    decimals = max(-int(Decimal(repr(x)).as_tuple().exponent) for x in (start, step))
    if 0 < decimals <= 15 and max(abs(start), abs(stop)) * 10**decimals < 2**50:
        values = np.round(values, decimals)
    if abs(values[-1] - stop) <= 1e-9 * abs(step):
        values[-1] = stop
    return values


def _allowed(where: str, length: int, most: float) -> int:
    if length > most:
        raise InputError(f"{where} has {length:,} values, but {most:,} is the most.")
    if 32 * length > free_memory():
        raise InputError(f"{where} has {length:,} points, more than the memory can hold.")
    return length


def _short(value: Any) -> str:
    try:
        text = repr(value)
    except RecursionError:
        return "nested too deeply"
    return text if len(text) <= 60 else text[:56] + " ..."
