"""Whether two kernels' results differ by more than rounding can explain."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxepi.engine.execution.kernels.arguments import Arrays
from jaxepi.status import Status

_NUDGES = (3, 50, 1000)
"""In units of the last place. They are upwards, so that a whole number keeps its floor."""
_MARGIN = 100
"""How much further rounding may move a result than the nudges did."""


def disagreeing(
    found: Arrays,
    reference: Callable[[list[np.ndarray]], Arrays],
    inputs: list[np.ndarray],
    keeps: Sequence[Status],
) -> list[str]:
    """The variables in which `found` is not what `reference` gives. Both have a row for a point.

    A chaotic orbit magnifies rounding without limit. It magnifies a nudge to the inputs alike,
    so that measures what each result is allowed.
    """
    right = reference(inputs)
    # A failed point's values are never shown, and may be whatever was in memory.
    shown = np.isin(right["status"], [Status.OK, *keeps]).reshape(len(right["status"]), -1).all(1)
    gaps = {name: _gaps(x, right[name], shown | (name == "status")) for name, x in found.items()}
    if not any(gap.any() for gap in gaps.values()):
        return []
    nudged = [reference([_nudged(x, places) for x in inputs]) for places in _NUDGES]
    moved = {k: np.max([_gaps(x[k], right[k], shown) for x in nudged], axis=0) for k in found}
    unsteady = np.any(
        [x["status"].reshape(len(shown), -1) != _rows(right["status"]) for x in nudged], (0, 2)
    )
    unsteady |= np.any([x.any(1) for x in moved.values()], axis=0)

    def explained(name: str) -> np.ndarray:
        """A count, a code or a NaN can flip wherever anything at the point is unsteady."""
        flipped = np.isinf(gaps[name]) & unsteady[:, None]
        return flipped | (gaps[name] <= _MARGIN * moved[name].max(1, keepdims=True, initial=0))

    return [name for name in found if not explained(name).all()]


def _rows(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), -1)


def _nudged(x: np.ndarray, places: int) -> np.ndarray:
    return x * (1 + places * np.finfo(x.dtype).eps) if x.dtype.kind == "f" else x


def _gaps(found: np.ndarray, right: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """0 where half the digits agree, and infinite where a whole number or a NaN does not."""
    found, right = _rows(found), _rows(right)
    if right.dtype.kind != "f":
        return np.where((found != right) & shown[:, None], np.inf, 0)
    with np.errstate(all="ignore"):
        precision = np.finfo(right.dtype)
        close = np.isclose(found, right, np.sqrt(precision.eps), np.sqrt(precision.tiny), True)
        return np.where(close | ~shown[:, None], 0, np.nan_to_num(abs(found - right), nan=np.inf))
