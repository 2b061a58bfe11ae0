"""How a function of continuous time changes with it, read from its trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.compiler.frontend.binding import bound
from jaxepi.compiler.frontend.reading import program_of
from jaxepi.compiler.program import Operation
from jaxepi.errors import InputError
from jaxepi.models.state import State, real
from jaxepi.models.tracing.gateway import inspecting
from jaxepi.numerics.intervals.enclosure import NoBounds, enclosure
from jaxepi.numerics.intervals.rules import Interval

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_TIME, _STEADY, _VARYING = object(), object(), object()
"""Beside the known values: `t` itself, what changes only with the state and at the switches that
have been found, and what may change at other times."""


class Switches(NamedTuple):
    times: Array
    """Those that the function compares `t` with, where they do not depend on the state."""
    complete: bool
    """The function is constant between them."""


def switches_of(function: Callable[[State, Array], Any], state: State) -> Switches:
    """For function(state, t), which closes over the parameters."""
    times: list[Array] = []

    def apply(operation: Operation, given: list[Any]) -> list[Any]:
        name = operation.name
        known = [x for x in given if not any(x is tag for tag in (_TIME, _STEADY, _VARYING))]
        if len(known) == len(given):
            return bound(operation, given)
        if name == "call":
            return operation.programs[0].interpreted(given, lambda x: x, apply)
        reads_time = any(x is _TIME for x in given)
        if reads_time and name in _COMPARISONS and known:
            times.append(real(known[0]).ravel())
            return [_STEADY]
        if reads_time and _keeps_value(operation):
            return [_TIME]
        varies = reads_time or any(x is _VARYING for x in given)
        return [_VARYING if varies else _STEADY] * len(operation.outputs)

    with inspecting():
        trace = program_of(lambda s, t: function(s, t), state, real(0))
    results = trace.interpreted([*[_STEADY] * len(state), _TIME], lambda x: x, apply)
    complete = not any(x is _TIME or x is _VARYING for x in results)
    return Switches(jnp.concatenate([jnp.zeros(0), *times]), complete)


def _keeps_value(operation: Operation) -> bool:
    if operation.name == "convert":
        return operation.outputs[0].dtype == real(0).dtype
    return operation.name == "broadcast"


def bounds_over(function: Callable[[Array], Any], start: Array, end: Array) -> list[Interval]:
    """Bounds on each result of function(t), for all t from `start` to `end`."""
    try:
        with inspecting():
            return enclosure(lambda t: function(t), real(start), real(end))
    except NoBounds as error:
        raise InputError(
            f'A rate or condition puts t through the operation "{error}", for which no bounds are '
            "known, and exact methods need them. Write it with arithmetic, the usual functions of "
            "jax.numpy, tables and Python's own loops, or use the chain that .stepped(0.1) gives."
        ) from None
