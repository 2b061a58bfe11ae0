"""Bounds on a traced function of one number, over a range of that number."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.compiler.frontend.binding import bound
from jaxepi.compiler.frontend.reading import program_of
from jaxepi.compiler.program import CALLS, Operation, Program
from jaxepi.numerics.intervals.rules import (
    RULES,
    Interval,
    Rule,
    chosen,
    everything,
    exactly,
    hull,
    quotient,
    rising,
    selected,
)

_WRITES = {"scatter": (1,), "scatter_add": (1,), "put_window": range(2, 32)}
"""They rise with their values. These are the places of their indices."""
_ROUNDINGS = ("floor", "ceil", "round", "sign")


class NoBounds(Exception):
    """Interval arithmetic has no rule for the operation that this names."""


class _Value(NamedTuple):
    range: Interval
    smooth: bool = False
    """It can change gradually with the argument, and not only in jumps."""


def enclosure(
    function: Callable[[Array], Any], low: Array, high: Array, strict: bool = True
) -> list[Interval]:
    """For each array that `function` returns, bounds that hold at all x from `low` to `high`.

    They close in on the function as the range shrinks, and are infinite where nothing is known.
    Unless `strict`, an operation that has no rule, such as a Bessel function, counts as monotone.
    """
    found = _run(program_of(function, low).pruned(), [_Value(Interval(low, high), True)], strict)
    return [x.range for x in found]


def _run(trace: Program, given: list[_Value], strict: bool) -> list[_Value]:
    apply = functools.partial(_apply, strict=strict)
    return trace.interpreted(given, lambda x: _Value(exactly(jnp.asarray(x))), apply)


def _apply(operation: Operation, given: list[_Value], strict: bool) -> list[_Value]:
    name, ranges = operation.name, [x.range for x in given]
    if all(x.is_exact for x in ranges):
        return [_Value(exactly(x)) for x in bound(operation, [x.low for x in ranges])]
    rule, smooth = _rule_for(operation, ranges), any(x.smooth for x in given)
    if rule is None and name in CALLS:
        return _run(operation.programs[0], given, strict)
    if name == "cond":
        branches = [_run(branch, given[1:], strict) for branch in operation.programs]
        return [
            _Value(selected(ranges[0], *(x.range for x in cases)), any(x.smooth for x in cases))
            for cases in zip(*branches, strict=True)
        ]
    if rule is None and smooth:
        if strict:
            raise NoBounds(operation.options.get("primitive", name))
        rule = _by_its_ends

    def result(place: int) -> _Value:
        found = (rule or _between_jumps)(lambda *x: bound(operation, x)[place], *ranges)
        if found.low.dtype.kind != "f":
            return _Value(found)
        low, high = found
        known = Interval(
            jnp.where(low == low, low, -jnp.inf), jnp.where(high == high, high, jnp.inf)
        )
        return _Value(known, smooth and name not in _ROUNDINGS)

    return [result(place) for place in range(len(operation.outputs))]


def _rule_for(operation: Operation, ranges: list[Interval]) -> Rule | None:
    name = operation.name
    if name in CALLS:
        return _rule_for_whole(operation, ranges)
    if name in ("and", "or"):
        return rising if ranges[0].low.dtype == bool else None
    if name == "sort" and len(ranges) > 1:
        return None
    if name in _WRITES:
        indices = [x for place, x in enumerate(ranges) if place in _WRITES[name]]
        return rising if all(x.is_exact for x in indices) and not operation.programs else None
    return RULES.get(name)


def _rule_for_whole(operation: Operation, ranges: list[Interval]) -> Rule | None:
    """Some library functions are monotone, though the steps that compute them are not."""
    name = operation.options["library"]
    if name == "searchsorted" and ranges[0].is_exact:
        return rising
    return quotient if name == "floor_divide" else None


def _by_its_ends(f: Callable[..., Array], *given: Interval) -> Interval:
    return hull(rising(f, *given))


def _between_jumps(f: Callable[..., Array], *given: Interval) -> Interval:
    """Any operation is known over a range in which its operands do not change."""
    steady = functools.reduce(jnp.logical_and, (jnp.all(x.low == x.high) for x in given))
    value = f(*(x.low for x in given))
    return chosen(steady, exactly(value), everything(value))
