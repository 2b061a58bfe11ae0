"""A parameter of a design that follows one of SciPy's distributions."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi.axes import number
from jaxepi.errors import InputError, check_names, listed, suggestion
from jaxepi.models.parameters import Parameter

_EXAMPLE = '{ distribution = "gamma", a = 4, scale = 0.05 }'
_USUAL_NAMES = {
    "normal": "norm",
    "gaussian": "norm",
    "lognormal": "lognorm",
    "exponential": "expon",
    "triangular": "triang",
    "weibull": "weibull_min",
    "binomial": "binom",
    "negative_binomial": "nbinom",
}


class Distribution(NamedTuple):
    """`shares` are the ends of the part of the distribution that is used, as probabilities."""

    where: str
    quantile: Callable[[np.ndarray], Any]
    parameter: Parameter
    shares: tuple[float, float] = (0.0, 1.0)
    log_density: Callable[[np.ndarray], Any] | None = None
    """None for a discrete distribution."""

    def at(self, shares: np.ndarray) -> np.ndarray:
        low, high = self.shares
        values = self.quantile(np.clip(low + (high - low) * shares, 2.0**-53, 1 - 2.0**-53))
        values = np.asarray(values, float)
        if np.isnan(values).any():
            raise InputError(f"{self.where}: SciPy's distribution does not allow these numbers.")
        if self.parameter.whole and np.any(values % 1):
            raise InputError(
                f"{self.where} must be a whole number, so its distribution must be a discrete "
                "one, such as poisson or randint."
            )
        if outside := np.count_nonzero(~self.parameter.allows(values)):
            raise InputError(
                f"{self.where} must lie in {self.parameter.interval}, but {outside:,} of its "
                f"{values.size:,} draws do not. Choose a distribution within that range, or cut "
                'this one off: { distribution = "norm", loc = 0.2, scale = 0.1, low = 0 }.'
            )
        return values


def is_distribution(given: Any) -> bool:
    if isinstance(given, Mapping):
        return "distribution" in given
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def distribution_of(where: str, given: Any, parameter: Parameter) -> Distribution:
    """From a frozen distribution, or from a table that names one."""
    if isinstance(given, Mapping):
        return _from_table(where, given, parameter)
    if hasattr(given, "freeze") and getattr(given, "shapes", None):
        raise InputError(f"{where} needs its numbers, as in scipy.stats.gamma(4, scale=0.05).")
    quantile = given.ppf if hasattr(given, "ppf") else given.icdf
    if np.ndim(quantile(0.5)):
        raise InputError(f"{where} is an array of distributions, but must be a single one.")
    continuous = hasattr(given, "logpdf") and not hasattr(getattr(given, "dist", None), "pmf")
    return Distribution(
        where, quantile, parameter, log_density=given.logpdf if continuous else None
    )


def as_written(given: Any) -> Any:
    """A frozen distribution as a spec would have it. Anything else stays as it is."""
    if isinstance(given, Mapping) or not is_distribution(given):
        return given
    if not hasattr(given, "dist"):
        return {"distribution": type(given).__name__}
    names = [*_shapes(given.dist), "loc", "scale"]
    numbers = dict(zip(names, given.args, strict=False)) | given.kwds
    return {"distribution": given.dist.name, **numbers}


def _from_table(where: str, table: Mapping[str, Any], parameter: Parameter) -> Distribution:
    from scipy import stats  # Slow to import, and seldom needed.

    kinds = stats.rv_continuous | stats.rv_discrete
    families = {name: x for name, x in vars(stats).items() if isinstance(x, kinds)}
    name = table["distribution"]
    if not isinstance(name, str) or name not in families:
        usual = _USUAL_NAMES.get(str(name).lower())
        raise InputError(
            f"{where} has distribution = {name!r}, but must name one of scipy.stats, as in "
            f"{_EXAMPLE}.{suggestion(usual or name, families)}"
        )
    shapes, continuous = _shapes(families[name]), isinstance(families[name], stats.rv_continuous)
    own = [*shapes, "loc", *["scale"] * continuous]
    check_names(table, dict.fromkeys(["distribution", *own, "low", "high"]), where, name)
    if missing := [shape for shape in shapes if shape not in table]:
        raise InputError(f"{where} lacks {listed(missing)}, which scipy.stats.{name} needs.")
    numbers = {k: number(f"{where}.{k}", x) for k, x in table.items() if k != "distribution"}
    frozen = families[name](**{key: numbers.pop(key) for key in own if key in numbers})
    low, high = numbers.get("low", -np.inf), numbers.get("high", np.inf)
    shares = float(frozen.cdf(low if continuous else np.ceil(low) - 1)), float(frozen.cdf(high))
    if shares[1] - shares[0] < 1e-9:
        raise InputError(f"{where} has next to no probability between {low:g} and {high:g}.")

    def log_density(x: np.ndarray) -> np.ndarray:
        return np.where(
            (low <= x) & (x <= high), frozen.logpdf(x) - np.log(np.ptp(shares)), -np.inf
        )

    def quantile(share: np.ndarray) -> np.ndarray:
        return np.clip(frozen.ppf(share), low, high)

    return Distribution(where, quantile, parameter, shares, log_density if continuous else None)


def _shapes(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()
