"""Bounds on the result of each of a program's operations, from bounds on its operands.

Rounding is not directed outwards, so a bound may be passed by a few units in the last place.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Interval(NamedTuple):
    low: Any
    high: Any

    @property
    def is_exact(self) -> bool:
        """Whether it is known to be one value, already while tracing."""
        return self.low is self.high

    def holds(self, value: Any) -> Array:
        return (self.low <= value) & (value <= self.high)


def exactly(value: Any) -> Interval:
    return Interval(value, value)


def hull(values: Sequence[Any]) -> Interval:
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def everything(like: Array) -> Interval:
    """Whole numbers keep some room, so that adding to them does not wrap round."""
    if like.dtype == bool:
        return Interval(jnp.zeros_like(like), jnp.ones_like(like))
    kind = like.dtype.kind
    most = jnp.inf if kind == "f" else jnp.iinfo(like.dtype).max // 4
    return Interval(jnp.full_like(like, 0 if kind == "u" else -most), jnp.full_like(like, most))


def chosen(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(jnp.where(condition, a.low, b.low), jnp.where(condition, a.high, b.high))


def selected(which: Interval, *cases: Interval) -> Interval:
    """Of the case with the number `which`."""
    first, last = (jnp.asarray(end, int) for end in which)
    found = cases[0]
    for number, case in enumerate(cases[1:], 1):
        both = Interval(jnp.minimum(found.low, case.low), jnp.maximum(found.high, case.high))
        found = chosen(first >= number, case, chosen(last >= number, both, found))
    return found


Operation = Callable[..., Array]
Rule = Callable[..., Interval]
"""Takes the operation and then its operands."""


def rising(f: Operation, *given: Interval) -> Interval:
    return Interval(f(*(x.low for x in given)), f(*(x.high for x in given)))


def falling(f: Operation, x: Interval) -> Interval:
    return Interval(f(x.high), f(x.low))


def _corners(f: Operation, *given: Interval) -> Interval:
    """For an operation that is monotone in each operand, whichever way."""
    ends = [x[:1] if x.is_exact else x for x in given]
    return hull([f(*corner) for corner in itertools.product(*ends)])


def _rising_from(edge: float) -> Rule:
    return lambda f, x: Interval(f(jnp.maximum(x.low, edge)), f(x.high))


def _lowest_at(trough: float) -> Rule:
    def rule(f: Operation, x: Interval) -> Interval:
        nearest = jnp.clip(jnp.full_like(x.low, trough), x.low, x.high)
        return Interval(f(nearest), jnp.maximum(f(x.low), f(x.high)))

    return rule


def _unless(unbounded: Any, found: Interval) -> Interval:
    return chosen(unbounded, everything(found.low), found)


def _product(f: Operation, a: Interval, b: Interval) -> Interval:
    if a is b:
        return _lowest_at(0)(lambda x: f(x, x), a)
    if a.is_exact or b.is_exact:
        x, factor = (b, a.low) if a.is_exact else (a, b.low)
        found = _scaled(f, x, factor)
        return chosen(factor == 0, exactly(jnp.zeros_like(found.low)), found)
    # An infinite end stands for some finite number, which 0 switches off.
    return _corners(lambda x, y: jnp.where((x == 0) | (y == 0), 0, f(x, y)), a, b)


def quotient(f: Operation, a: Interval, b: Interval) -> Interval:
    return _scaled(f, a, b.low) if b.is_exact else _unless(b.holds(0), _corners(f, a, b))


def _scaled(f: Operation, x: Interval, factor: Array) -> Interval:
    """With fewer comparisons than by its corners, since thinning does this for every event."""
    low, high = f(x.low, factor), f(x.high, factor)
    return chosen(low > high, Interval(high, low), Interval(low, high))


def _remainder(f: Operation, a: Interval, b: Interval) -> Interval:
    """It has the sign of `a`."""
    ends, most = rising(f, a, b), jnp.maximum(jnp.abs(b.low), jnp.abs(b.high))
    one_turn = (b.low == b.high) & (a.high - a.low < most / 2) & (ends.low <= ends.high)
    one_turn |= (b.low == b.high) & (ends.high - ends.low > (a.high - a.low) - most / 2)
    anywhere = Interval(jnp.clip(a.low, -most, 0), jnp.clip(a.high, 0, most))
    return chosen(one_turn, ends, anywhere)


def _power(f: Operation, x: Interval, y: Interval | None = None) -> Interval:
    """It is monotone on either side of 0. Below 0 it needs a whole exponent."""
    given = [] if y is None else [y]
    ends = _corners(f, x, *given)
    if x.is_exact:
        return _unless(x.low < 0, ends) if y and not y.is_exact else ends
    above_zero = _corners(f, Interval(jnp.maximum(x.low, 0), x.high), *given)
    found = Interval(jnp.fmin(ends.low, above_zero.low), jnp.fmax(ends.high, above_zero.high))
    found = chosen(x.high < 0, ends, found)
    if found.low.dtype.kind != "f":
        return found
    across_a_pole = (x.low < 0) & jnp.isinf(found.high)
    return _unless(across_a_pole | ((x.low < 0) & (y.low != y.high) if y else False), found)


def _wave(crest: float) -> Rule:
    def rule(f: Operation, x: Interval) -> Interval:
        # Counted from a crest, the even half turns are crests and the odd ones troughs.
        first, last = (jnp.floor((end - crest) / math.pi) for end in x)
        turns = jnp.nan_to_num(last - first, nan=2.0)
        at_crest = last == 2 * jnp.floor(last / 2)
        ends = _corners(f, x)
        return Interval(
            jnp.where((turns > 1) | ((turns == 1) & ~at_crest), -1, ends.low),
            jnp.where((turns > 1) | ((turns == 1) & at_crest), 1, ends.high),
        )

    return rule


def _tangent(f: Operation, x: Interval) -> Interval:
    return _unless(jnp.round(x.low / math.pi) != jnp.round(x.high / math.pi), rising(f, x))


def _log_gamma(f: Operation, x: Interval) -> Interval:
    return _unless(x.low < 0, _lowest_at(1.4616321449683623)(f, x))


def _first_up_second_down(f: Operation, a: Interval, b: Interval) -> Interval:
    return Interval(f(a.low, b.high), f(a.high, b.low))


def _first_down_second_up(f: Operation, a: Interval, b: Interval) -> Interval:
    return Interval(f(a.high, b.low), f(a.low, b.high))


def _equal(f: Operation, a: Interval, b: Interval) -> Interval:
    if a is b:  # A test for NaN.
        return Interval(*[jnp.ones(jnp.shape(a.low), bool)] * 2)
    return Interval((a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high))


def _unequal(f: Operation, a: Interval, b: Interval) -> Interval:
    return falling(jnp.logical_not, _equal(f, a, b))


def _converted(f: Operation, x: Interval) -> Interval:
    zero = jnp.zeros_like(x.low)
    target = f(zero)
    if target.dtype == bool:
        return _unequal(f, x, exactly(zero))
    if target.dtype.kind != "f" and zero.dtype.kind == "f":
        least, most = everything(target)
        return Interval(*(f(jnp.clip(end, least, most)) for end in x))
    return rising(f, x)


def _bilinear(f: Operation, a: Interval, b: Interval) -> Interval:
    """By the parts above and below 0, which is tight where neither operand changes its sign."""

    def parts(x: Interval) -> tuple[Interval, Interval]:
        above = Interval(jnp.maximum(x.low, 0), jnp.maximum(x.high, 0))
        return above, Interval(jnp.maximum(-x.high, 0), jnp.maximum(-x.low, 0))

    terms = [rising(f, x, y) for x in parts(a) for y in parts(b)]
    return Interval(
        terms[0].low + terms[3].low - terms[1].high - terms[2].high,
        terms[0].high + terms[3].high - terms[1].low - terms[2].low,
    )


def _table_read(f: Operation, table: Interval, *indices: Interval) -> Interval:
    """Between neighbouring entries, those two. Over a longer stretch, the whole table's range."""
    first, last = (rising(f, table, *(exactly(x[end]) for x in indices)) for end in (0, 1))
    if all(x.is_exact for x in indices):
        return first
    near = hull([*first, *last])
    moves = sum(jnp.sum(jnp.asarray(x.high, float) - jnp.asarray(x.low, float)) for x in indices)
    whole = Interval(jnp.nanmin(table.low), jnp.nanmax(table.high))
    return chosen((moves <= 1) & (near.low <= near.high), near, whole)


def _finite(f: Operation, x: Interval) -> Interval:
    surely = lax.is_finite(x.low) & lax.is_finite(x.high)
    return Interval(surely, jnp.ones_like(surely))


_RISING = (
    "add", "max", "min", "clamp", "exp", "exp2", "expm1", "cbrt", "tanh", "logistic", "erf", "atan",
    "sinh", "asinh", "floor", "ceil", "round", "sign", "sort", "reduce_add", "reduce_max",
    "reduce_min", "reduce_and", "reduce_or", "running_add", "running_max", "running_min",
    "broadcast", "reshape", "slice", "concatenate", "stack", "transpose", "reverse", "pad", "tile",
    "split", "unstack", "same", "stop_gradient",
)  # fmt: skip
RULES: dict[str, Rule] = {
    **dict.fromkeys(_RISING, rising),
    **dict.fromkeys(("neg", "erfc", "acos", "rsqrt", "not"), falling),
    **dict.fromkeys(("sqrt", "log"), _rising_from(0)),
    **dict.fromkeys(("log1p", "asin", "atanh", "erf_inv"), _rising_from(-1)),
    **dict.fromkeys(("abs", "square", "cosh"), _lowest_at(0)),
    **dict.fromkeys(("sub", "gt", "ge"), _first_up_second_down),
    **dict.fromkeys(("lt", "le"), _first_down_second_up),
    **dict.fromkeys(("pow", "whole_power"), _power),
    **dict.fromkeys(("window", "gather"), _table_read),
    "mul": _product,
    "div": quotient,
    "rem": _remainder,
    "sin": _wave(math.pi / 2),
    "cos": _wave(0),
    "tan": _tangent,
    "lgamma": _log_gamma,
    "eq": _equal,
    "ne": _unequal,
    "is_finite": _finite,
    "convert": _converted,
    "dot": _bilinear,
    "select": lambda f, *given: selected(*given),
}
"""By the names of the operations."""
