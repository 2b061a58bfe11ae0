"""Space-filling designs in [points], for more parameters than a grid can hold."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi.axes import check_length, number, whole_number
from jaxepi.engine.points.distributions import Distribution, distribution_of, is_distribution
from jaxepi.errors import InputError, check_choice, check_names, shown
from jaxepi.models.parameters import Parameter

_OPTIONS = ("design", "num", "seed")
_FORMS = '[low, high], { low = ..., high = ..., scale = "log" } or a distribution'


class _Range(NamedTuple):
    low: float
    high: float
    log: bool
    whole: bool

    def at(self, shares: np.ndarray) -> np.ndarray:
        """Each whole number takes the stretch up to the next, so the ends get their full share."""
        low, high = self.low, self.high + self.whole
        values = low * (high / low) ** shares if self.log else low + (high - low) * shares
        return np.clip(np.floor(values) if self.whole else values, self.low, self.high)


def is_design(points: Any) -> bool:
    if not isinstance(points, Mapping):
        return False
    return isinstance(points.get("design"), str) or np.isscalar(points.get("num"))


def design_columns(
    table: Mapping[str, Any], parameters: Mapping[str, Parameter], seed: int
) -> dict[str, np.ndarray]:
    """The points of the design that `table` describes. Its own `seed` comes before the sweep's.

    >>> table = {"design": "latin_hypercube", "num": 4, "g": [0, 8]}
    >>> sorted((design_columns(table, {}, 0)["g"] // 2).tolist())
    [0.0, 1.0, 2.0, 3.0]
    """
    design = check_choice("[points] design", table.get("design"), ["sobol", "latin_hypercube"])
    if "num" not in table:
        raise InputError("A design in [points] needs its number of points, as in num = 1024.")
    count = whole_number("[points] num", table["num"], 1)
    seed = whole_number("[points] seed", table["seed"]) if "seed" in table else seed
    ranges = {name: ends for name, ends in table.items() if name not in _OPTIONS}
    if not ranges:
        raise InputError("A design in [points] needs a range to fill, as in g = [0.1, 0.9].")
    marginals = marginals_of("[points]", ranges, parameters)
    shares = unit_design("[points]", design, count, len(ranges), seed)
    return {name: x.at(share) for (name, x), share in zip(marginals.items(), shares, strict=True)}


def marginals_of(
    where: str, ranges: Mapping[str, Any], parameters: Mapping[str, Parameter]
) -> dict[str, _Range | Distribution]:
    """For each parameter, what turns shares between 0 and 1 into its values."""
    return {
        name: (distribution_of if is_distribution(given) else _range)(
            f"{where} {name}", given, parameters.get(name, Parameter(0))
        )
        for name, given in ranges.items()
    }


def unit_design(where: str, design: str, count: int, dimensions: int, seed: int) -> np.ndarray:
    """`count` points in the unit cube, with a row for each dimension."""
    check_length(f"{where}, with {count:,} points,", count * dimensions)

    from scipy.stats import qmc  # Slow to import, and seldom needed.

    rng = np.random.default_rng(seed)
    if design == "latin_hypercube":
        return qmc.LatinHypercube(dimensions, rng=rng).random(count).T
    check_length(where, dimensions, qmc.Sobol.MAXDIM, "dimensions")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(dimensions, bits=52, rng=rng).random(count).T


def _range(where: str, given: Any, parameter: Parameter) -> _Range:
    ends = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(ends, Mapping):
        check_names(ends, ["low", "high", "start", "stop", "scale"], where, "A range")
        names = ("low", "high") if "low" in ends else ("start", "stop")
        ends = [*(ends[name] for name in names if name in ends), ends.get("scale", "linear")]
    if isinstance(ends, list | tuple) and ends and not isinstance(ends[-1], str):
        ends = [*ends, "linear"]
    if not isinstance(ends, list | tuple) or len(ends) != 3:
        fixed = " A fixed number goes in [params]." if np.isscalar(given) else ""
        raise InputError(f"{where} is {shown(given)}, but in a design it must be {_FORMS}.{fixed}")
    low, high = (number(where, end) for end in ends[:2])
    log = check_choice(f"{where}.scale", ends[2], ["linear", "log"]) == "log"
    span = f"{where} runs from {low:g} to {high:g}"
    if not low < high or math.isinf(high - low):
        raise InputError(f"{span}, but low must be below high.")
    if log and low <= 0:
        raise InputError(f'{span}, but with scale = "log" both must be above 0.')
    if low < parameter.low or high > parameter.high:
        raise InputError(f"{span}, but must lie in {parameter.interval}.")
    if parameter.whole and (low % 1 or high % 1):
        raise InputError(f"{span}, but both must be whole numbers.")
    return _Range(low, high, log, parameter.whole)
