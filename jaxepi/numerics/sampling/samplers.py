"""Exact draws from the counting distributions, for counts up to 10^15 held as float64.

Small means are drawn by inversion. Large ones use the transformed rejection of Hörmann, "The
generation of binomial random variates" and "The transformed rejection method for generating
Poisson random variables". Each function takes one stream for each draw.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.compiler.functions.exponentials import polynomial
from jaxepi.compiler.xla.fusion import once
from jaxepi.numerics.functions.special import exp, log, log1p
from jaxepi.numerics.sampling.rejection import elementwise, first_accepted
from jaxepi.numerics.sampling.streams import bits, uniform

SMALL_MEAN = 10
# Below that mean, at most 1e-4 of the probability lies beyond the first of these numbers of terms,
# and less than 2^-53 beyond the second.
_USUAL_TERMS, _MOST_TERMS = 24, 47

# j times the error of Stirling's formula for ln Γ(j), in 1/j², fitted at whole j.
_STIRLING_SERIES = (
    0.08333333333328381,
    -0.002777777721843631,
    0.0007936397095018346,
    -0.0005944369423875534,
    0.000815151424334656,
    -0.0014637030314688362,
    0.0020507916816139495,
    -0.0010955316577069708,
)


def stirling_error(j: Array) -> Array:
    """ln Γ(j) − (j − ½) ln j + j − ½ ln 2π, for whole j from 1."""
    inverse = 1 / j
    return inverse * polynomial(inverse * inverse, _STIRLING_SERIES)


def _inverted(wanted: Array, stream: Array, log_first: Array, a: Array, b: Array) -> Array:
    """The pmf with ln P(0) = `log_first` and P(k) = P(k − 1)(a/k − b), by summing up to a draw."""

    def add_term(k: Any, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        term, left, count = sums
        left -= term
        return term * (a * (1 / k) - b), left, count + jnp.where(left > 0, 1.0, 0.0)

    def search() -> Array:
        first: tuple[Array, ...] = (exp(log_first), uniform(stream, 0), jnp.zeros_like(a))
        sums = first
        for k in range(1, _USUAL_TERMS + 1):
            sums = add_term(k, sums)
        count = once(sums[2])
        far = wanted & (count == _USUAL_TERMS)

        def further() -> Array:
            return jnp.where(far, lax.fori_loop(1, _MOST_TERMS + 1, add_term, first)[2], count)

        return lax.cond(far.any(), further, lambda: count)

    return lax.cond(wanted.any(), search, lambda: jnp.zeros_like(a))


def _binomial_trial(stream: Array, n: Array, p: Array, quick: bool = False) -> Array:
    """A `quick` trial accepts only the three quarters that lie well under the distribution."""
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode = jnp.floor((n + 1) * p)
    u = uniform(stream, 0) - 0.5
    edge = 0.5 - jnp.abs(u)
    steep = a / edge
    d = jnp.floor((2 * steep + b) * u + ((n * p - mode) + 0.5))
    ones, zeros = mode + d + 1, n - mode - d + 1
    if quick:
        return jnp.where((edge >= 0.07) & (uniform(stream, 1) * b <= 0.92 * b - 4.2), ones - 1, -1)
    height = uniform(stream, 1) * (2.83 * b + 5.1) * spread * edge / (b * (steep + b * edge))
    # ln P(mode + d)/P(mode), in terms of the size of d rather than of n.
    log_ratio = (
        d * log(p * zeros / ((1 - p) * ones))
        - (mode + 0.5) * log1p(d / (mode + 1))
        + (n - mode + 0.5) * log1p(d / zeros)
        + (stirling_error(mode + 1) - stirling_error(ones))
        + (stirling_error(n - mode + 1) - stirling_error(zeros))
    )
    return jnp.where((ones >= 1) & (zeros >= 1) & (log(height) <= log_ratio), ones - 1, -1)


@elementwise
def binomial(stream: Array, n: Array, p: Array) -> Array:
    """Successes in `n` trials. `p` must lie in [0, 1]."""
    flipped = p > 0.5
    rare = jnp.where(flipped, 1 - p, jnp.abs(p))
    mean, odds = n * rare, rare / (1 - rare)
    large = mean >= SMALL_MEAN
    few = _inverted(~large & (mean > 0), stream, n * log1p(-rare), (n + 1) * odds, odds)
    many = once(_binomial_trial(stream, n, rare, quick=True))
    careful = first_accepted(_binomial_trial, large & (many < 0), stream, n, rare)
    count = jnp.where(large, jnp.where(many < 0, careful, many), few)
    count = jnp.where(mean > 0, jnp.minimum(count, n), 0)
    return jnp.where(flipped, n - count, count)


def multinomial(stream: Array, n: Array, chances: Sequence[Array]) -> tuple[list[Array], Array]:
    """How many of `n` take each of the `chances`, and how many take none."""
    beyond = [jnp.maximum(1 - sum(chances), 0)]
    for chance in reversed(chances[1:]):
        beyond.append(beyond[-1] + chance)
    counts = []
    for number, (chance, rest) in enumerate(zip(chances, reversed(beyond), strict=True)):
        share = jnp.where(chance > 0, chance / (chance + rest), 0) if number else chance
        counts.append(
            binomial(bits(stream, -1 - number) if number else stream, n, jnp.minimum(share, 1))
        )
        n = n - counts[-1]
    return counts, n


def scattered(stream: Array, n: Array, weights: Array) -> Array:
    """`n` shared out at random, in proportion to the `weights` along their last axis."""

    def take(left: Array, place: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        number, weight, onward = place
        taken = binomial(bits(stream, number), left, jnp.where(weight > 0, weight / onward, 0))
        return left - taken, taken

    weights = jnp.moveaxis(weights, -1, 0)
    # One at a time, so that the last weight above 0 is exactly all that is left.
    _, onward = lax.scan(
        lambda a, b: (a + b, a + b), jnp.zeros_like(weights[0]), weights, reverse=True
    )
    return jnp.moveaxis(lax.scan(take, n, (jnp.arange(len(weights)), weights, onward))[1], 0, -1)


def _poisson_trial(stream: Array, mean: Array) -> Array:
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    base = jnp.floor(mean)
    u = uniform(stream, 0) - 0.5
    edge = 0.5 - jnp.abs(u)
    k = base + jnp.floor((2 * a / edge + b) * u + ((mean - base) + 0.43))
    height = uniform(stream, 1) * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
    excess = k + 1 - mean
    log_chance = excess - k * log1p(excess / mean) - stirling_error(k + 1)
    accepted = log(height * jnp.sqrt(2 * jnp.pi * (k + 1))) <= log_chance
    return jnp.where((k >= 0) & accepted, k, -1)


@elementwise
def poisson(stream: Array, mean: Array) -> Array:
    large = mean >= SMALL_MEAN
    few = _inverted(~large & (mean > 0), stream, -mean, mean, jnp.zeros_like(mean))
    return jnp.where(large, first_accepted(_poisson_trial, large, stream, mean), few)


def _gamma_trial(stream: Array, shape: Array) -> Array:
    """Marsaglia and Tsang, "A simple method for generating gamma variables"."""
    d = shape - 1 / 3
    normal = jnp.sqrt(-2 * log(uniform(stream, 0))) * jnp.cos(2 * jnp.pi * uniform(stream, 1))
    w = normal / jnp.sqrt(9 * d)
    log_ratio = normal**2 / 2 + d * (3 * (log1p(w) - w) - w * w * (3 + w))
    return jnp.where((w > -1) & (log(uniform(stream, 2)) < log_ratio), d * (1 + w) ** 3, -1)


@elementwise
def negative_binomial(stream: Array, n: Array, mean: Array) -> Array:
    """The sum of `n` geometric counts from 0, each with this `mean`: a Poisson–gamma mixture."""
    gamma = first_accepted(_gamma_trial, n > 0, bits(stream, 0), n)
    return poisson(bits(stream, 1), jnp.where(n > 0, gamma * mean, 0))


def offspring(stream: Array, law: str, parents: Array, mean: Array, trials: Array) -> Array:
    """All the young of `parents`, each of whom has a number from `law` with this `mean`."""
    if law == "poisson":
        return poisson(stream, parents * mean)
    if law == "geometric":
        return negative_binomial(stream, parents, mean)
    return binomial(stream, parents * trials, mean / trials)
