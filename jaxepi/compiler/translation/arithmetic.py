"""Arithmetic on values, with XLA's meaning. What is known beforehand is worked out at once."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxepi.compiler.translation.code import (
    BIT,
    BOOL,
    INDEX,
    Code,
    Value,
    Values,
    constant,
    scalar_type,
)

# LLVM's names for floats, signed and unsigned numbers, and the same in NumPy.
_BINARY: dict[str, tuple[str, str, str, Callable[[Any, Any], Any] | None]] = {
    "add": ("fadd contract", "add", "add", np.add),
    "sub": ("fsub contract", "sub", "sub", np.subtract),
    "mul": ("fmul contract", "mul", "mul", np.multiply),
    "div": ("fdiv", "sdiv", "udiv", lambda a, b: a / b if a.dtype.kind == "f" else _cut(a, b)),
    "rem": ("", "srem", "urem", np.fmod),
    "and": ("", "and", "and", np.bitwise_and),
    "or": ("", "or", "or", np.bitwise_or),
    "xor": ("", "xor", "xor", np.bitwise_xor),
    "shift_left": ("", "shl", "shl", None),
    "shift_right_logical": ("", "lshr", "lshr", None),
    "shift_right_arithmetic": ("", "ashr", "ashr", None),
}
COMPARISONS = {
    "eq": ("fcmp oeq", "icmp eq", "icmp eq", operator.eq),
    "ne": ("fcmp une", "icmp ne", "icmp ne", operator.ne),
    "lt": ("fcmp olt", "icmp slt", "icmp ult", operator.lt),
    "le": ("fcmp ole", "icmp sle", "icmp ule", operator.le),
    "gt": ("fcmp ogt", "icmp sgt", "icmp ugt", operator.gt),
    "ge": ("fcmp oge", "icmp sge", "icmp uge", operator.ge),
}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0}
_COLUMN = {"f": 0, "i": 1, "u": 2, "b": 2}


def _cut(a: Any, b: Any) -> Any:
    return (a - np.fmod(a, b)) // b


class Arithmetic(Code):
    def binary(self, name: str, a: Value, b: Value | float, promise: str = "") -> Value:
        b = b if isinstance(b, Value) else constant(b, a.dtype)
        if name in ("max", "min"):
            return self._extreme("gt" if name == "max" else "lt", a, b)
        *spellings, function = _BINARY.get(name) or COMPARISONS[name]
        dtype = BOOL if name in COMPARISONS else a.dtype
        if (a.blank or b.blank) and (short := _without_blank(name, a, b)) is not None:
            return short
        if a.known is not None and b.known is not None and callable(function):
            with np.errstate(all="ignore"):
                return constant(function(a.known, b.known), dtype)
        if a.known is not None and name in ("add", "mul", "and", "or", "xor"):
            a, b = b, a
        if (short := _shortcut(name, a, b)) is not None:
            return short
        a, b = self.alike(a, b)
        text = f"{spellings[_COLUMN[a.dtype.kind]]}{promise} {self.typed(a)}, {b.text}"
        if name in COMPARISONS:
            return self.from_bits(self.pure(text, BIT, a.varying, a, b))
        return self.pure(text, dtype, a.varying, a, b)

    def offset(self, index: Value, by: Value | int) -> Value:
        """Told that an index cannot overflow, LLVM steps a pointer in place of computing it."""
        by = by if isinstance(by, Value) else constant(by, index.dtype)
        found = self.binary("add", index, by, " nsw")
        for varied, fixed in ((index, by), (by, index)):
            if varied.varying and fixed.known and not fixed.varying:
                start, shift = self.shifts.get(varied.text, (varied, 0))
                self.shifts[found.text] = start, shift + int(fixed.known)
        return found

    def scaled(self, index: Value, by: int) -> Value:
        return self.binary("mul", index, by, " nsw")

    def _extreme(self, beyond: str, a: Value, b: Value) -> Value:
        """NaN if either is."""
        a, b = (b, a) if b.known is not None else (a, b)
        chosen = self.binary(beyond, a, b)
        if a.dtype.kind == "f":
            chosen = self.binary("or", chosen, self.binary("ne", a, a))
        return self.select(chosen, a, b)

    def select(self, flag: Value, a: Value, b: Value) -> Value:
        if flag.known is not None or a.text == b.text:
            return a if flag.known or (flag.known is None and b.blank) else b
        a, b = (self.spread(x, flag.varying) for x in self.alike(a, b))
        flag = self.as_bits(flag)
        text = f"select {self.typed(flag)}, {self.typed(a)}, {self.typed(b)}"
        return self.pure(text, a.dtype, a.varying, flag, a, b)

    def negative(self, x: Value) -> Value:
        if x.blank:
            return x
        if x.known is not None and x.dtype.kind == "f":
            return constant(-x.known, x.dtype)
        if x.dtype.kind == "f":
            return self.pure(f"fneg {self.typed(x)}", x.dtype, x.varying, x)
        return self.binary("sub", constant(0, x.dtype), x)

    def cast(self, how: str, x: Value, dtype: np.dtype) -> Value:
        text = f"{how} {self.typed(x)} to {self.type(dtype, x.varying)}"
        return self.pure(text, dtype, x.varying, x)

    def convert(self, x: Value, dtype: np.dtype) -> Value:
        source, target = x.dtype.kind, dtype.kind
        if x.dtype == dtype:
            return x
        if target == "b":
            return self.binary("ne", x, 0)
        if source == "f" and target != "f":
            name = f"llvm.fpto{'s' if target == 'i' else 'u'}i.sat"
            return self.intrinsic(f"{name}.{self.suffix(x._replace(dtype=dtype))}", x, dtype=dtype)
        if x.known is not None:
            with np.errstate(all="ignore"):
                return constant(x.known, dtype)
        if source == "b":
            return self.select(x, constant(1, dtype), constant(0, dtype))
        wider = dtype.itemsize > x.dtype.itemsize
        if target == "f":
            hows = {"i": "sitofp", "u": "uitofp", "f": "fpext" if wider else "fptrunc"}
            return self.cast(hows[source], x, dtype)
        if dtype.itemsize == x.dtype.itemsize:
            return x._replace(dtype=dtype)
        return self.cast("trunc" if not wider else "sext" if source == "i" else "zext", x, dtype)

    def suffix(self, x: Value) -> str:
        """How the names of LLVM's own functions spell a type."""
        kind = f"f{8 * x.dtype.itemsize}" if x.dtype.kind == "f" else scalar_type(x.dtype)
        return f"v{self.lanes}{kind}" if x.varying else kind

    def intrinsic(self, name: str, *arguments: Value, dtype: np.dtype | None = None) -> Value:
        first, *_ = values = self.alike(*arguments)
        dtype = dtype or first.dtype
        text = self.call(f"{name}.{self.suffix(first)}", self.type(dtype, first.varying), *values)
        return self.pure(text, dtype, first.varying, *values)

    def across_lanes(self, how: str, x: Value) -> Value:
        if not x.varying or x.known is not None:
            return x if x.known is None else constant(x.known, x.dtype)
        given = self.as_bits(x) if x.dtype == BOOL else x
        name = f"llvm.vector.reduce.{how}.{self.suffix(given)}"
        return self.pure(self.call(name, scalar_type(x.dtype), given), x.dtype, False, given)

    def library_call(self, name: str, *arguments: Value) -> Value:
        """One of the `LIBRARY`'s functions of doubles, called for one lane after another."""
        double, dtype = np.dtype(np.float64), arguments[0].dtype
        values = self.alike(*(self.convert(x, double) for x in arguments))
        if not values[0].varying:
            result = self.pure(self.call(name, "double", *values), double, False, *values)
            return self.convert(result, dtype)

        def one_lane(lane: Value, so_far: Values) -> Values:
            texts = (f"extractelement {self.typed(x)}, {self.typed(lane)}" for x in values)
            own = self.library_call(name, *(self.ordered(text, double, False) for text in texts))
            text = f"insertelement {self.typed(so_far[0])}, {self.typed(own)}, {self.typed(lane)}"
            return [self.ordered(text, double, True)]

        return self.convert(self.repeat(constant(self.lanes), one_lane, values[:1])[0], dtype)

    def repeat(
        self, count: Value, step: Callable[[Value, Values], Values], first: Values
    ) -> Values:
        return self.loop(
            [constant(0, INDEX), *first],
            lambda values: self.binary("lt", values[0], count),
            lambda values: [self.offset(values[0], 1), *step(values[0], values[1:])],
        )[1:]


def _without_blank(name: str, a: Value, b: Value) -> Value | None:
    """So that the blanks of a Jacobian cost nothing."""
    if name == "mul" or (name == "div" and a.blank):
        return a if a.blank else b
    if name == "add" or (name == "sub" and b.blank):
        return a if b.blank else b
    return None


def _shortcut(name: str, a: Value, b: Value) -> Value | None:
    if name in ("lt", "gt") and a.text == b.text:
        return constant(False, BOOL)
    if b.known is None:
        return None
    if _NEUTRAL.get(name) == b.known or (name == "and" and b.dtype == BOOL and b.known):
        return a
    vanishes = name in ("mul", "and") and b.known == 0 and b.dtype.kind != "f"
    if vanishes or (name == "or" and b.dtype == BOOL):
        return b
    return None
