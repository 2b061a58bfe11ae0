"""What a colour stands for: a number on a scale, or one of a few named kinds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from jaxepi.plots.result import Result
from jaxepi.plots.style import BLUE, GREEN, INK, ORANGE, PURPLE, SKY, VERMILION, YELLOW

SAND = "#F6EED8"
KIND_COLOURS = (SKY, ORANGE, GREEN, PURPLE, BLUE, VERMILION, YELLOW, "#882255")
Kinds = dict[int, tuple[str, str]]
"""The name and the colour of each code."""

_CASES = {
    "dies_out": ("I: dies out", SAND),
    "monotone": ("II: endemic, monotone approach", SKY),
    "damped_oscillation": ("III: endemic, damped oscillation", ORANGE),
    "bistable": ("bistable", GREEN),
    "unstable": ("unstable", PURPLE),
}
_NAMED_PERIODS = 8
# Cycles are warm and the rest cool. Neighbours differ in lightness too, for any colour vision.
_REGIMES = {
    1: ("dies out", SAND),
    2: ("steady", SKY),
    3: ("periodic", ORANGE),
    4: ("quasi-periodic", BLUE),
    5: ("chaotic", "#140A33"),
    0: ("undecided", "#FFFFFF"),
}
_CYCLES = {2: ORANGE, 3: GREEN, 4: YELLOW, 5: PURPLE, 6: VERMILION}
_LONGER_CYCLE = "#882255"


@dataclass(frozen=True)
class Quantity:
    values: xr.DataArray
    label: str
    kinds: Kinds | None = None


Measure = Callable[[Result], Quantity]
"""Reads a quantity from a result that has been thinned."""


def has_kinds(result: Result, name: str) -> bool:
    data = result[name]
    return "flag_values" in data.attrs or data.dtype == bool or name in ("period", "modes")


def measure_of(name: str) -> Measure:
    """The variable `name`, with names for its values if it is a code."""

    def measure(result: Result) -> Quantity:
        if name in _SPECIAL:
            return _SPECIAL[name](result)
        data, label = result[name].compute(), result.label(name)
        if data.dtype == bool:
            return Quantity(data, label, {1: (label, SKY), 0: (f"not {label}", ORANGE)})
        if "flag_values" not in data.attrs:
            return Quantity(data, label)
        flags = zip(data.attrs["flag_values"], data.attrs["flag_meanings"].split(), strict=True)
        kinds = {
            int(code): _CASES.get(meaning, (meaning.replace("_", " "), kind_colour(place)))
            for place, (code, meaning) in enumerate(flags)
        }
        return Quantity(data, label, kinds)

    return measure


def kind_colour(place: int) -> str:
    return KIND_COLOURS[place % len(KIND_COLOURS)]


def _periods(result: Result) -> Quantity:
    kinds = {n: (f"period {n}", kind_colour(n - 1)) for n in range(1, _NAMED_PERIODS + 1)}
    kinds[_NAMED_PERIODS + 1] = (f"period above {_NAMED_PERIODS}", SAND)
    kinds[0] = ("no period", INK)
    periods = np.minimum(result["period"].values, _NAMED_PERIODS + 1)
    return Quantity(result["period"].copy(data=periods), "period", kinds)


def _regimes(result: Result) -> Quantity:
    """What repeats with each season is a yearly epidemic, and no steady level."""
    forced = {2: ("in step with the forcing", SKY)} if result["regime"].attrs.get("forced") else {}
    return Quantity(result["regime"].compute(), "regime", _REGIMES | forced)


def regimes_and_periods(result: Result) -> Quantity:
    """The regimes, with the periodic one split by its period."""
    regime, period, first = result["regime"].compute(), result["period"].values, len(_REGIMES)
    cycles = {first + n: (f"period {n}", colour) for n, colour in _CYCLES.items()}
    # The samples may be too sparse or too dense to show a cycle's period.
    named = (regime.values == 3) & np.isin(period, list(_CYCLES))
    cycles[3] = ("other periods" if named.any() else "periodic", _LONGER_CYCLE)
    kinds = {k: x for k, x in (_regimes(result).kinds or {}).items() if k in (1, 2)} | cycles
    kinds |= {code: _REGIMES[code] for code in (4, 5, 0)}
    codes = np.where(named, first + period, regime.values)
    return Quantity(regime.copy(data=codes), "regime", kinds)


def _shapes(result: Result) -> Quantity:
    """One mode is a J only if it is at 0."""
    modes = result["modes"].copy(data=np.minimum(result["modes"].values, 3))
    kinds = {1: ("one mode", GREEN), 2: ("U shape: two modes", ORANGE), 3: ("more modes", PURPLE)}
    if "pmf" in result and "final_size" in result.dims("pmf") and result["final_size"][0] == 0:
        start = result["pmf"].isel(final_size=slice(2)).transpose(*modes.dims, ...).values
        falls = start[..., 0] >= start[..., 1]
        modes = modes.copy(data=np.where(falls & (modes.values == 1), 0, modes.values))
        kinds = {0: ("J shape: one mode, at 0", SKY), **kinds, 1: ("one mode, above 0", GREEN)}
    return Quantity(modes, "shape of the distribution of the final size", kinds)


_SPECIAL = {"period": _periods, "regime": _regimes, "modes": _shapes}


def stable_count(result: Result) -> Quantity:
    stable = result["stable"].compute() == 1
    count = stable.sum("root") if "root" in stable.dims else stable.astype(int)
    names = ["no stable point", "1 stable point", *(f"{n} stable points" for n in range(2, 6))]
    colours = [SAND, *KIND_COLOURS]
    kinds = dict(enumerate(zip([*names, "more stable points"], colours, strict=False)))
    return Quantity(np.minimum(count, len(names)), "stable points", kinds)  # type: ignore[arg-type]


def bounds_gap(result: Result) -> Quantity:
    return Quantity(result["y_bu"] - result["y_bl"], "gap between the best bounds, y_bu − y_bl")
