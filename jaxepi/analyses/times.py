"""The option `times`, for every analysis that follows time."""

from typing import Any

import numpy as np

from jaxepi.analyses.base import Coordinate
from jaxepi.axes import axis_values
from jaxepi.errors import InputError
from jaxepi.models.base import Model

DEFAULT_TIMES = tuple(float(time) for time in range(101))
_MOST_TIMES = 2**22
_MOST_STEPS = 2**31 - 2


def checked_times(times: Any) -> tuple[float, ...]:
    values = axis_values("times", [times] if np.isscalar(times) else times, _MOST_TIMES)
    if values[0] < 0 or np.any(np.diff(values) <= 0):
        raise InputError("times must start at 0 or later, and rise, with no time given twice.")
    return tuple(values.tolist())


def time_coordinate(model: Model, times: tuple[float, ...]) -> Coordinate:
    values = np.array(times)
    whole = not np.any(values % 1)
    if model.time_step is None:
        return Coordinate(values, "time")
    steps_to(model, times)
    label = "time (steps)" if model.time_step == 1 else "time"
    return Coordinate(values.astype(np.int64) if whole else values, label)


def steps_to(model: Model, times: tuple[float, ...], option: str = "times") -> np.ndarray:
    """How many steps a model in discrete time takes to reach each time."""
    exact = np.array(times) / (model.time_step or 1)
    steps = np.round(exact)
    between = np.abs(exact - steps) > 1e-9 * np.maximum(steps, 1)
    if between.any():
        raise InputError(
            f"{option} has {times[int(between.argmax())]:g}, but {model.name} moves in steps of "
            f"{model.time_step:g}, and has no state between them."
        )
    if steps[-1] > _MOST_STEPS:
        raise InputError(f"{option} runs to {times[-1]:g}, but {_MOST_STEPS:,} steps is the most.")
    return steps.astype(np.int32)
