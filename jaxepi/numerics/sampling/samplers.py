"""Exact draws from the counting distributions, for counts up to 10^15 held as float64.

Small means are drawn by inversion. Large ones use the transformed rejection of Hörmann, "The
generation of binomial random variates" and "The transformed rejection method for generating
Poisson random variables". Each draw has a stream of its own, and depends on nothing else.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.functions.exponentials import polynomial
from jaxepi.compiler.lanes import any_lane, only_if
from jaxepi.numerics.sampling.streams import bits, offset, onward, uniform

SMALL_MEAN = 64
"""A term of the inversion is so cheap in a vector register that rejection wins only above this."""
_MOST_TERMS, _TERMS_AT_ONCE = 160, 4
"""Below that mean, less than 2^-53 of the probability lies beyond the most terms."""
_MOST_TRIALS, _DRAWS_IN_A_TRIAL = 200, 3
_REJECTED = -1.0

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


def _elementwise(sampler: Callable[..., Array]) -> Callable[..., Array]:
    """A sampler of one number, for arrays too. It is traced once."""
    one = jax.jit(sampler)

    @functools.wraps(sampler)
    def each(stream: Array, *numbers: Any) -> Array:
        given = jnp.broadcast_arrays(stream, *(jnp.asarray(x, float) for x in numbers))
        if not given[0].ndim:
            return one(*given)
        return lax.map(lambda x: one(*x), [x.ravel() for x in given]).reshape(given[0].shape)

    return each


def _inverted(wanted: Array, stream: Array, log_first: Array, a: Array, b: Any) -> Array:
    """The pmf with ln P(0) = `log_first` and P(k) = P(k − 1)(a/k − b), by summing up to a draw."""

    def add_terms(sums: tuple[Array, ...]) -> tuple[Array, ...]:
        k, term, left, count = sums
        for _ in range(_TERMS_AT_ONCE):
            k, left = k + 1, left - term
            term, count = term * (a * (1 / k) - b), count + jnp.where(left > 0, 1.0, 0.0)
        return k, term, left, count

    # A count that has fallen behind k is final, so the lanes that are done need no mask.
    count = jnp.where(wanted, 0.0, -jnp.inf)
    first: tuple[Array, ...] = jnp.zeros(()), jnp.exp(log_first), uniform(stream, 0), count
    return lax.while_loop(
        lambda sums: any_lane(sums[3] == sums[0]) & (sums[0] < _MOST_TERMS), add_terms, first
    )[3]


def _first_accepted(wanted: Array, stream: Array, trial: Callable[[Array, Array], Array]) -> Array:
    """The first trial(stream, wanted) that is not negative. So that no input can hang the loop,
    a draw that is still rejected after hundreds of trials is NaN."""

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, drawn = state
        found = trial(onward(stream, number * _DRAWS_IN_A_TRIAL), drawn < 0)
        return number + 1, jnp.where(drawn < 0, found, drawn)

    first = jnp.zeros((), int), jnp.where(wanted, _REJECTED, 0)
    drawn = lax.while_loop(lambda x: any_lane(x[1] < 0) & (x[0] < _MOST_TRIALS), again, first)[1]
    return jnp.where(drawn >= 0, drawn, jnp.nan)


def _large_binomial(wanted: Array, stream: Array, n: Array, p: Array) -> Array:
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode = jnp.floor((n + 1) * p)
    ones, zeros = mode + 1, n - mode + 1
    per_b, per_one, per_zero = 1 / b, 1 / ones, 1 / zeros
    tilt = jnp.log(p * zeros * per_one / (1 - p))
    at_mode = stirling_error(ones) + stirling_error(zeros)

    def trial(stream: Array, wanted: Array) -> Array:
        u, v = uniform(stream, 0) - 0.5, uniform(stream, 1)
        edge = 0.5 - jnp.abs(u)
        steep = a / edge
        d = jnp.floor((2 * steep + b) * u + ((n * p - mode) + 0.5))

        def tested() -> Array:
            height = v * ((2.83 + 5.1 * per_b) * spread) * edge / (steep + b * edge)
            # ln P(mode + d)/P(mode), in terms of the size of d rather than of n.
            log_ratio = (
                d * tilt
                - (ones + d - 0.5) * jnp.log1p(d * per_one)
                - (zeros - d - 0.5) * jnp.log1p(-d * per_zero)
                + (at_mode - stirling_error(ones + d) - stirling_error(zeros - d))
            )
            accepted = (d > -ones) & (d < zeros) & (jnp.log(height) <= log_ratio)
            return jnp.where(accepted, mode + d, _REJECTED)

        squeezed = (edge >= 0.07) & (v <= 0.92 - 4.2 * per_b)
        return only_if(wanted & ~squeezed, tested, mode + d)

    return _first_accepted(wanted, stream, trial)


@_elementwise
def binomial(stream: Array, n: Array, p: Array) -> Array:
    """Successes in `n` trials. `p` must lie in [0, 1]."""
    rare = jnp.where(p > 0.5, 1 - p, jnp.abs(p))
    mean = n * rare
    small, large = (mean > 0) & (mean < SMALL_MEAN), mean >= SMALL_MEAN

    def few() -> Array:
        odds = rare / (1 - rare)
        found = _inverted(small, stream, n * jnp.log1p(-rare), (n + 1) * odds, odds)
        return jnp.where(found < n, found, n)

    count = only_if(small, few, jnp.zeros(()))
    count = only_if(large, lambda: _large_binomial(large, stream, n, rare), count)
    return jnp.where(p > 0.5, n - count, count)


def multinomials(
    stream: Array, counts: Sequence[Array], chances: Sequence[Sequence[Array]]
) -> list[list[Array]]:
    """For each array of `counts`, how many take each of its rival `chances`.

    All are drawn in one loop, so that the code does not grow with their number. A draw's stream
    does not depend on the length of the first axis of its array.
    """
    columns = []
    for number, (count, rivals) in enumerate(zip(counts, chances, strict=True)):
        shares = jnp.stack([jnp.broadcast_to(x, count.shape) for x in _in_turn(rivals)], -1)
        places = np.arange(shares.size).reshape(shares.shape)
        own = offset(offset(np.uint64(0), number), places), places % len(rivals) == 0
        columns.append([x.ravel() for x in jnp.broadcast_arrays(count[..., None], shares, *own)])

    def draw(left: Array, row: list[Array]) -> tuple[Array, Array]:
        count, share, own, first = row
        left = jnp.where(first, count, left)
        taken = binomial(stream + own, left, share)
        return left - taken, taken

    drawn = lax.scan(draw, jnp.zeros(()), [*map(jnp.concatenate, zip(*columns, strict=True))])[1]
    parts = jnp.split(drawn, np.cumsum([column[0].size for column in columns])[:-1])
    return [
        list(jnp.unstack(part.reshape(*count.shape, -1), axis=-1))
        for part, count in zip(parts, counts, strict=True)
    ]


def _in_turn(chances: Sequence[Array]) -> list[Array]:
    """The chance of each, for one who has taken none of those before it."""
    shares, rest = [], jnp.maximum(1 - sum(chances), 0)
    for chance in reversed(chances[1:]):
        rest += chance
        shares.append(jnp.where(chance > 0, chance / rest, 0))
    return [chances[0], *shares[::-1]]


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


def _large_poisson(wanted: Array, stream: Array, mean: Array) -> Array:
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    base, per_mean, scale = jnp.floor(mean), 1 / mean, 1.1239 + 1.1328 / (b - 3.4)

    def trial(stream: Array, wanted: Array) -> Array:
        u, v = uniform(stream, 0) - 0.5, uniform(stream, 1)
        edge = 0.5 - jnp.abs(u)
        steep = a / edge
        k = base + jnp.floor((2 * steep + b) * u + ((mean - base) + 0.43))

        def tested() -> Array:
            height, excess = v * scale * edge / (steep + b * edge), k + 1 - mean
            log_chance = excess - (k + 0.5) * jnp.log1p(excess * per_mean) - stirling_error(k + 1)
            accepted = jnp.log(height * jnp.sqrt(2 * jnp.pi * mean)) <= log_chance
            return jnp.where((k >= 0) & accepted, k, _REJECTED)

        return only_if(wanted & ((edge < 0.07) | (v > 0.9277 - 3.6224 / (b - 2))), tested, k)

    return _first_accepted(wanted, stream, trial)


@_elementwise
def poisson(stream: Array, mean: Array) -> Array:
    small, large = (mean > 0) & (mean < SMALL_MEAN), mean >= SMALL_MEAN
    count = only_if(small, lambda: _inverted(small, stream, -mean, mean, 0.0), jnp.zeros(()))
    return only_if(large, lambda: _large_poisson(large, stream, mean), count)


@_elementwise
def gamma(stream: Array, shape: Array) -> Array:
    """Of scale 1, by Marsaglia and Tsang, "A simple method for generating gamma variables"."""
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def trial(stream: Array, wanted: Array) -> Array:
        radius, angle = jnp.sqrt(-2 * jnp.log(uniform(stream, 0))), 2 * jnp.pi * uniform(stream, 1)
        normal = radius * jnp.cos(angle)
        w = normal / jnp.sqrt(9 * d)
        log_ratio = normal**2 / 2 + d * (3 * (jnp.log1p(w) - w) - w * w * (3 + w))
        accepted = (w > -1) & (jnp.log(uniform(stream, 2)) < log_ratio)
        return jnp.where(accepted, d * (1 + w) ** 3, _REJECTED)

    drawn = _first_accepted(shape > 0, stream, trial)
    boosted = (shape > 0) & (shape < 1)
    return only_if(boosted, lambda: drawn * jnp.exp(jnp.log(uniform(stream, -1)) / shape), drawn)


def negative_binomial(stream: Array, n: Array, mean: Array) -> Array:
    """The sum of `n` geometric counts from 0, each with this `mean`: a Poisson–gamma mixture."""
    return poisson(bits(stream, 1), jnp.where(n > 0, gamma(bits(stream, 0), n) * mean, 0))


def offspring(stream: Array, law: str, parents: Array, mean: Array, trials: Array) -> Array:
    """All the young of `parents`, each of whom has a number from `law` with this `mean`."""
    if law == "poisson":
        return poisson(stream, parents * mean)
    if law == "geometric":
        return negative_binomial(stream, parents, mean)
    return binomial(stream, parents * trials, mean / trials)
