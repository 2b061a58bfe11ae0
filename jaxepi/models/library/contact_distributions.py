"""How many contacts a susceptible makes in a step, and how many of them infect."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.axes import as_floats
from jaxepi.errors import InputError
from jaxepi.models.parameters import Named, Parameter, count, nonnegative, probability
from jaxepi.numerics.functions.special import exp, expm1, log, log1p

MEAN = nonnegative(2.0, "mean number of contacts", symbol="m₁")


@dataclass(frozen=True)
class ContactLaw:
    """`at_least(j, u, p)` is the chance of j or more infectious contacts, if each is so with
    probability u. For j = 1 that is 1 − G(1 − u), written to keep its digits as u → 0."""

    at_least: Callable[[int, Array, Named], Array]
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    constraints: tuple[str, ...] = ()


def _tail(j: int, log_none: Array, x: Array, ratio: Callable[[Any], Any]) -> Array:
    """Pr(C ≥ j), where Pr(C = 0) = exp(log_none) and Pr(C = i + 1) = Pr(C = i) x ratio(i)."""
    if j == 1:
        return -expm1(log_none)
    tiny = jnp.finfo(x.dtype).tiny

    def add_below(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        log_term, head = sums
        factor = x * ratio(i.astype(x.dtype))
        return log_term + log(jnp.where(factor > tiny, factor, tiny)), head + exp(log_term)

    def add_above(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        term, tail = sums
        return term * x * ratio(i.astype(x.dtype)), tail + term

    zero = jnp.zeros_like(x)
    log_first, head = lax.fori_loop(0, j, add_below, (log_none, zero), unroll=min(j, 4))
    rest, tail = lax.fori_loop(j, 3 * j + 32, add_above, (exp(log_first), zero), unroll=4)
    # A small tail is summed, because 1 − head would have lost its digits.
    return jnp.where((head > 0.5) & (rest < jnp.finfo(x.dtype).eps / 16), tail, 1 - head)


def _poisson(j: int, u: Array, p: Named) -> Array:
    return _tail(j, -p.m1 * u, p.m1 * u, lambda i: 1 / (i + 1))


def _geometric(j: int, u: Array, p: Named) -> Array:
    return (p.m1 * u / (1 + p.m1 * u)) ** j


def _bernoulli(j: int, u: Array, p: Named) -> Array:
    return p.m1 * u if j == 1 else 0 * u


def _binomial(j: int, u: Array, p: Named) -> Array:
    q = p.m1 / p.trials * u
    # Just short of 1, where the logarithm is finite, with its slope kept.
    q = q - lax.stop_gradient(jnp.maximum(q - (1 - jnp.finfo(q.dtype).epsneg), 0))
    tail = _tail(
        j, p.trials * log1p(-q), q / (1 - q), lambda i: jnp.maximum(p.trials - i, 0) / (i + 1)
    )
    return jnp.where(p.trials < j, 0, tail)


def _negative_binomial(j: int, u: Array, p: Named) -> Array:
    mean = p.m1 * u
    return _tail(j, -p.k * log1p(mean / p.k), mean / (p.k + mean), lambda i: (p.k + i) / (i + 1))


def _fractional_linear(j: int, u: Array, p: Named) -> Array:
    denominator = 1 - p.c + p.c * u
    return p.m1 * (1 - p.c) * u / denominator * (p.c * u / denominator) ** (j - 1)


LAWS = {
    "poisson": ContactLaw(_poisson, {"m1": MEAN}),
    "geometric": ContactLaw(_geometric, {"m1": MEAN}),
    "bernoulli": ContactLaw(_bernoulli, {"m1": probability(0.8, MEAN.meaning, symbol="m₁")}),
    "binomial": ContactLaw(
        _binomial, {"m1": MEAN, "trials": count(10, "most contacts", 1)}, ("m1 <= trials",)
    ),
    "negative_binomial": ContactLaw(
        _negative_binomial, {"m1": MEAN, "k": Parameter(1.0, "dispersion", 0, ends="()")}
    ),
    "fractional_linear": ContactLaw(
        _fractional_linear,
        {"m1": MEAN, "c": probability(0.5, "chance of a further contact", "[)")},
        ("m1 * (1 - c) <= 1",),
    ),
}


def tabulated(probabilities: Sequence[float]) -> ContactLaw:
    """The law with these probabilities of 0, 1, 2, ... contacts."""
    table = as_floats("contacts", probabilities)
    if (
        table is None
        or table.ndim != 1
        or not (np.all(table >= 0) and abs(table.sum() - 1) <= 1e-9)
    ):
        raise InputError(
            "contacts must name a law, or list the probabilities of 0, 1, 2, ... contacts, "
            f"which are not negative and sum to 1. It is {probabilities!r}."
        )
    reaching = np.cumsum(table[::-1])[::-1] / table.sum()

    def at_least(j: int, u: Array, p: Named) -> Array:
        """Summed over the contact n that is the j-th to infect, so every term is positive."""
        weights = [reaching[n] * math.comb(n - 1, j - 1) for n in range(j, table.size)]
        return u**j * jnp.polyval(jnp.asarray(weights[::-1] or [0.0], u.dtype), 1 - u)

    return ContactLaw(at_least)
