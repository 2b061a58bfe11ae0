"""Whether two kernels' results differ by more than rounding can explain."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxepi.engine.execution.kernels.arguments import Arrays
from jaxepi.status import Status

_NUDGES = tuple(2**k + 1 for k in range(12))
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
    shown = np.isin(right["status"], [Status.OK, *keeps]).reshape(len(right["status"]), -1)
    shown = np.asarray(shown.all(1))

    def gaps_of(results: Arrays) -> Arrays:
        return {k: _gaps(x, right[k], shown | (k == "status")) for k, x in results.items()}

    gaps, moved = gaps_of(found), gaps_of(right)
    for places in _NUDGES:
        if not _unexplained(gaps, moved):
            break
        nudged = gaps_of(reference([_nudged(x, places) for x in inputs]))
        moved = {name: np.maximum(x, nudged[name]) for name, x in moved.items()}
    return _unexplained(gaps, moved)


def _unexplained(gaps: Arrays, moved: Arrays) -> list[str]:
    """A count, a code or a NaN can flip wherever anything at the point is unsteady."""
    unsteady = np.any([x.any(1, keepdims=True) for x in moved.values()], axis=0)
    allowed = {name: _MARGIN * x.max(1, keepdims=True, initial=0) for name, x in moved.items()}
    return [k for k, x in gaps.items() if np.any((x > allowed[k]) & ~(np.isinf(x) & unsteady))]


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
        return np.where(close | ~shown[:, None], 0, np.fmin(abs(found - right), np.inf))
