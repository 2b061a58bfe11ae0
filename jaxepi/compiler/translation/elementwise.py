"""Operations on single numbers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxepi.compiler.functions.library import LIBRARY
from jaxepi.compiler.translation.arithmetic import COMPARISONS, Arithmetic
from jaxepi.compiler.translation.code import BOOL, Value, constant

Rule = Callable[..., Value]
"""Takes the code, the operands, and by keyword the result's `dtype` and the options."""

_EXACT_QUOTIENT = 2.0**-2
"""Over the precision. Below this, a rounded quotient is within 1 of the true one."""


def _binary(name: str) -> Rule:
    return lambda code, a, b, **_: code.binary(name, a, b)


def _rounding(intrinsic: str, function: Callable[[Any], Any]) -> Rule:
    def rule(code: Arithmetic, x: Value, **_: Any) -> Value:
        if x.known is None:
            return code.intrinsic(f"llvm.{intrinsic}", x)
        with np.errstate(all="ignore"):
            return constant(function(x.known), x.dtype)

    return rule


def _library_call(name: str, code: Arithmetic, *arguments: Value, **_: Any) -> Value:
    return code.library_call(name, *arguments)


def _real_remainder(code: Arithmetic, a: Value, b: Value) -> Value:
    """Exact, as a fused a − qb is. The quotient may have been rounded up to a whole number."""
    size, period = _abs(code, a), _abs(code, b)
    turns = code.intrinsic("llvm.floor", code.binary("div", size, period))
    rest = code.intrinsic("llvm.fma", code.negative(turns), period, size)
    rest = code.select(code.binary("lt", rest, 0), code.binary("add", rest, period), rest)
    rest = code.intrinsic("llvm.copysign", rest, a)
    usual = code.binary("lt", turns, _EXACT_QUOTIENT / np.finfo(a.dtype).eps)
    unusual = code.binary("xor", code.binary("and", usual, code.binary("lt", period, np.inf)), True)
    exact = code.across_lanes("or", unusual)
    return code.branch(exact, lambda: [code.library_call("fmod", a, b)], [rest], rare=True)[0]


def _quotient(name: str, code: Arithmetic, a: Value, b: Value, **_: Any) -> Value:
    """The processor would stop at a whole number divided by 0, or at the lowest one by −1."""
    if a.dtype.kind == "f":
        return code.binary(name, a, b) if name == "div" else _real_remainder(code, a, b)
    by_zero = code.binary("eq", b, 0)
    turns = code.binary("eq", b, -1) if a.dtype.kind == "i" else by_zero
    result = code.binary(
        name, a, code.select(code.binary("or", by_zero, turns), constant(1, a.dtype), b)
    )
    if name == "rem":
        return code.select(by_zero, a, result)
    return code.select(by_zero, constant(-1, a.dtype), code.select(turns, code.negative(a), result))


def _shift(name: str, code: Arithmetic, a: Value, b: Value, **_: Any) -> Value:
    last = constant(8 * a.dtype.itemsize - 1, a.dtype)
    within = code.binary("eq", code.binary("and", b, last), b)
    shifted = code.binary(name, a, code.select(within, b, last))
    return shifted if "arithmetic" in name else code.select(within, shifted, constant(0, a.dtype))


def _abs(code: Arithmetic, x: Value, **_: Any) -> Value:
    if x.dtype.kind == "f":
        return _rounding("fabs", np.abs)(code, x)
    return code.binary("max", x, code.negative(x)) if x.dtype.kind == "i" else x


def _sign(code: Arithmetic, x: Value, **_: Any) -> Value:
    below = code.select(code.binary("lt", x, 0), constant(-1, x.dtype), x)
    return code.select(code.binary("gt", x, 0), constant(1, x.dtype), below)


def _round(code: Arithmetic, x: Value, to_even: bool, **_: Any) -> Value:
    return code.intrinsic("llvm.roundeven" if to_even else "llvm.round", x)


def _whole_power(code: Arithmetic, x: Value, exponent: int, **_: Any) -> Value:
    one = power = constant(1, x.dtype)
    for bit in bin(abs(exponent))[2:]:
        power = code.binary("mul", power, power)
        power = code.binary("mul", power, x) if bit == "1" else power
    return power if exponent >= 0 else code.binary("div", one, power)


def _select(code: Arithmetic, which: Value, *cases: Value, **_: Any) -> Value:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        flag = which if which.dtype == BOOL else code.binary("ge", which, number)
        chosen = code.select(flag, case, chosen)
    return chosen


def _bitcast(code: Arithmetic, x: Value, dtype: np.dtype, **_: Any) -> Value:
    if x.known is not None:
        return constant(x.known.view(dtype), dtype)
    return code.cast("bitcast", x, dtype)


def in_total_order(code: Arithmetic, a: Value, b: Value) -> Value:
    """a < b, where NaN is above every number."""
    if a.dtype.kind != "f":
        return code.binary("lt", a, b)
    only_b_is_nan = code.binary("and", code.binary("ne", b, b), code.binary("eq", a, a))
    return code.binary("or", code.binary("lt", a, b), only_b_is_nan)


_sqrt = _rounding("sqrt", np.sqrt)

ELEMENTWISE: dict[str, Rule] = {
    **{name: _binary(name) for name in ("add", "sub", "mul", "max", "min", "and", "or", "xor")},
    **{name: _binary(name) for name in COMPARISONS},
    **{name: functools.partial(_library_call, name) for name in LIBRARY},
    **{name: functools.partial(_quotient, name) for name in ("div", "rem")},
    **{
        name: functools.partial(_shift, name)
        for name in ("shift_left", "shift_right_logical", "shift_right_arithmetic")
    },
    "population_count": lambda code, x, **_: code.intrinsic("llvm.ctpop", x),
    "sparse": lambda code, x, **_: x._replace(blank=x.known is not None and bool(x.known == 0)),
    "abs": _abs,
    "sign": _sign,
    "neg": lambda code, x, **_: code.negative(x),
    "not": lambda code, x, **_: code.binary("xor", x, -1),
    "floor": _rounding("floor", np.floor),
    "ceil": _rounding("ceil", np.ceil),
    "round": _round,
    "sqrt": _sqrt,
    "rsqrt": lambda code, x, **_: code.binary("div", constant(1, x.dtype), _sqrt(code, x)),
    "square": lambda code, x, **_: code.binary("mul", x, x),
    "whole_power": _whole_power,
    "is_finite": lambda code, x, **_: code.binary("lt", _abs(code, x), np.inf),
    "clamp": lambda code, low, x, high, **_: code.binary("min", code.binary("max", x, low), high),
    "select": _select,
    "convert": lambda code, x, dtype, **_: code.convert(x, dtype),
    "bitcast": _bitcast,
    "total_lt": lambda code, a, b, **_: in_total_order(code, a, b),
    "total_le": lambda code, a, b, **_: code.binary("xor", in_total_order(code, b, a), True),
}
