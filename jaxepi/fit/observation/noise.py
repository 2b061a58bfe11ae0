"""How observations scatter around what the model expects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxepi.models.parameters import Parameter

SMALLEST_MEAN = 1e-100
"""Stands for an expected count of 0, so that a search can still compare two impossible fits."""


class Noise(NamedTuple):
    """`log_density(observed, mean, trials, spread)` gives each log-probability and variance.

    `quantile(chance, mean, trials, spread)` and `sample(rng, mean, trials, spread)` are NumPy.
    `spread` names the noise's own parameter. Counts need not be whole: the factorials are gamma
    functions.
    """

    log_density: Callable[[Array, Array, Array, Array], tuple[Array, Array]]
    quantile: Callable[[Any, Any, Any, Any], np.ndarray]
    sample: Callable[[np.random.Generator, Any, Any, Any], np.ndarray]
    spread: str | None = None


@jax.custom_jvp
def _log_gamma(x: Array) -> Array:
    """With its derivative in plain arithmetic, since the vector compiler has no digamma."""
    return gammaln(x)


@_log_gamma.defjvp
def _log_gamma_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), far = primals, primals[0] + 10
    w = 1 / far**2
    series = w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132))))
    digamma = jnp.log(far) - 0.5 / far - series - sum(1 / (x + n) for n in range(10))
    return _log_gamma(x), digamma * tangents[0]


def _poisson(k: Array, mean: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
    mean = jnp.maximum(mean, SMALLEST_MEAN)
    return k * jnp.log(mean) - mean - gammaln(k + 1), mean


def _binomial(k: Array, mean: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
    chance = jnp.clip(mean, SMALLEST_MEAN, trials * (1 - 1e-12)) / trials
    ways = _log_gamma(trials + 1) - gammaln(k + 1) - _log_gamma(trials - k + 1)
    log_chance = ways + k * jnp.log(chance) + (trials - k) * jnp.log1p(-chance)
    return jnp.where(k <= trials * (1 + 1e-9), log_chance, -jnp.inf), trials * chance * (1 - chance)


def _negative_binomial(k: Array, mean: Array, trials: Array, size: Array) -> tuple[Array, Array]:
    mean = jnp.maximum(mean, SMALLEST_MEAN)
    ways = _log_gamma(k + size) - _log_gamma(size) - gammaln(k + 1)
    log_chance = ways - size * jnp.log1p(mean / size) - k * jnp.log1p(size / mean)
    return log_chance, mean + mean**2 / size


def _normal(x: Array, mean: Array, trials: Array, sd: Array) -> tuple[Array, Array]:
    return -(((x - mean) / sd) ** 2 + jnp.log(2 * jnp.pi * sd**2)) / 2, jnp.full_like(mean, sd**2)


def _exact(x: Array, mean: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
    """Equal but for rounding, as a formula in counts may have."""
    return jnp.where(jnp.abs(x - mean) <= 1e-9 * (1 + jnp.abs(x)), 0, -jnp.inf), 0 * mean


def _scipy(
    name: str, arguments: Callable[[Any, Any, float], tuple[Any, ...]]
) -> Callable[..., Any]:
    def quantile(chance: Any, mean: Any, trials: Any, spread: float) -> np.ndarray:
        import scipy.stats

        with np.errstate(all="ignore"):
            return getattr(scipy.stats, name).ppf(chance, *arguments(mean, trials, spread))

    return quantile


def _counts(rng: np.random.Generator, mean: Any) -> np.ndarray:
    return rng.poisson(mean.clip(0, 1e18))


NOISES = {
    "poisson": Noise(
        _poisson,
        _scipy("poisson", lambda mean, n, _: (mean,)),
        lambda rng, mean, n, _: _counts(rng, mean),
    ),
    "binomial": Noise(
        _binomial,
        _scipy("binom", lambda mean, n, _: (np.round(n), mean / n)),
        lambda rng, mean, n, _: rng.binomial(np.round(n).astype(int), (mean / n).clip(0, 1)),
    ),
    "negative_binomial": Noise(
        _negative_binomial,
        _scipy("nbinom", lambda mean, n, k: (k, k / (k + mean))),
        lambda rng, mean, n, k: _counts(rng, rng.gamma(k, mean.clip(0) / k)),
        "dispersion",
    ),
    "normal": Noise(
        _normal,
        _scipy("norm", lambda mean, n, sd: (mean, sd)),
        lambda rng, mean, n, sd: rng.normal(mean, sd),
        "noise_sd",
    ),
    "exact": Noise(
        _exact, lambda chance, mean, n, _: mean + 0 * chance, lambda rng, mean, *_: mean
    ),
}


def spread_parameter(name: str, observed: np.ndarray, smallest: float) -> Parameter:
    """Each is kept off the end at which rounding would swamp the likelihood.

    `smallest` is the height of the lowest of the series that are fitted together.
    """
    if name.startswith("dispersion"):
        return Parameter(10.0, "dispersion of the counts", 0, 1e6, "(]", symbol="k")
    size = float(np.abs(observed).max(initial=0)) or 1.0
    floor = 10.0 ** np.floor(np.log10(min(size, smallest)) - 6)
    return Parameter(size / 4, "standard deviation of the noise", floor, symbol="sd")
