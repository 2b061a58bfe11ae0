"""What a user may choose about a picture: in `jx.plot`, a spec's [plot] or `jaxepi plot`."""

import dataclasses
import itertools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxepi.errors import InputError, check_choice, check_names, shown, suggestion

SCALES = ("linear", "log")
_MOST_LEVELS = 200


@dataclass(frozen=True)
class PlotOptions:
    """None leaves the choice to the picture. `jx.plot` says what each one does."""

    variable: Any = None
    x: str | None = None
    y: str | None = None
    labels: Any = None
    cmap: Any = None
    levels: Any = None
    vmin: float | None = None
    vmax: float | None = None
    log: bool | None = None
    xscale: str | None = None
    yscale: str | None = None

    @classmethod
    def checked(cls, table: Mapping[str, Any]) -> "PlotOptions":
        check_names(table, PLOT_KEYS, "[plot]", "It")
        given = {key: _plain(value) for key, value in table.items() if value is not None}
        return cls(**{key: _CHECKS[key](key, value) for key, value in given.items()})

    def __post_init__(self) -> None:
        if self.vmin is not None and self.vmax is not None and self.vmin >= self.vmax:
            raise InputError(f"vmin is {self.vmin:g}, but must be below vmax, {self.vmax:g}.")
        if (self.x is None) != (self.y is None) or (self.x and self.x == self.y):
            raise InputError('x and y go together, and name two things, as in x = "S", y = "I".')
        ends = {"vmin": self.vmin, "vmax": self.vmax}
        if isinstance(self.levels, tuple):
            if ends != dict.fromkeys(ends):
                raise InputError("A list of levels sets the range. Leave out vmin and vmax.")
            ends = {"the lowest of levels": self.levels[0]}
        for name, end in ends.items():
            if self.log and end is not None and end <= 0:
                raise InputError(f"{name} is {end:g}, but must be above 0 on a logarithmic scale.")


PLOT_KEYS = tuple(field.name for field in dataclasses.fields(PlotOptions))


def _plain(value: Any) -> Any:
    """NumPy's and xarray's numbers and arrays, as Python's."""
    value = value.to_numpy() if hasattr(value, "to_numpy") else value
    return value.tolist() if hasattr(value, "tolist") else value


def _variables(key: str, value: Any) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f'{key} is {shown(value)}, but must be a name, or a list such as ["S", "I"].'
        )
    return tuple(dict.fromkeys(names))


def _name(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f'{key} is {shown(value)}, but must be a name, such as "I".')
    return value


def _labels(key: str, value: Any) -> dict[str, str]:
    if not (isinstance(value, Mapping) and all(isinstance(x, str) for x in value.values())):
        raise InputError(
            f'{key} is {shown(value)}, but must give names their words: {{"time": "time (days)"}}.'
        )
    return dict(value)


def _colour_map(key: str, value: Any) -> Any:
    from matplotlib import colormaps, colors

    if isinstance(value, colors.Colormap):
        return value
    if isinstance(value, str) and value in colormaps:
        return colormaps[value]
    hint = suggestion(value, colormaps) if isinstance(value, str) else ""
    raise InputError(
        f'{key} is {shown(value)}, but must name a Matplotlib colour map, such as "magma".{hint}'
    )


def _levels(key: str, value: Any) -> int | tuple[float, ...]:
    if isinstance(value, numbers.Integral) and 2 <= int(value) <= _MOST_LEVELS:
        return int(value)
    is_list = isinstance(value, list | tuple | range)
    edges = (
        tuple(_number(f"one of {key}", edge) for edge in value[: _MOST_LEVELS + 1])
        if is_list
        else ()
    )
    if not 1 <= len(edges) <= _MOST_LEVELS or any(a >= b for a, b in itertools.pairwise(edges)):
        raise InputError(
            f"{key} is {shown(value)}, but must be a number of colours from 2 to {_MOST_LEVELS}, "
            "or a list of the values between them in rising order, such as [0, 0.1, 0.5, 1]."
        )
    return edges


def _number(key: str, value: Any) -> float:
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and abs(value) < 1e308):  # type: ignore[operator]
        raise InputError(f"{key} is {shown(value)}, but must be a finite number.")
    return float(value)


def _switch(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(
            f"{key} is {shown(value)}, but must be true or false. For the axis of a parameter, set "
            'xscale or yscale to "log".'
        )
    return value


def _scale(key: str, value: Any) -> str:
    return check_choice(key, value, SCALES)


_CHECKS = {
    "variable": _variables,
    "x": _name,
    "y": _name,
    "labels": _labels,
    "cmap": _colour_map,
    "levels": _levels,
    "vmin": _number,
    "vmax": _number,
    "log": _switch,
    "xscale": _scale,
    "yscale": _scale,
}
