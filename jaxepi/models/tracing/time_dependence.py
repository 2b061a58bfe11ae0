"""How a function of continuous time changes with it, read from its trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxepi.errors import InputError
from jaxepi.models.state import State, real
from jaxepi.models.tracing.gateway import inspecting
from jaxepi.numerics.intervals.enclosure import NoBounds, enclosure
from jaxepi.numerics.intervals.rules import Interval
from jaxepi.numerics.jaxprs import bound, interpreted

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

    def apply(equation: JaxprEqn, given: list[Any]) -> list[Any]:
        name = equation.primitive.name
        known = [x for x in given if not any(x is tag for tag in (_TIME, _STEADY, _VARYING))]
        if len(known) == len(given):
            return bound(equation, given)
        if name == "jit":
            return interpreted(equation.params["jaxpr"], given, lambda x: x, apply)
        reads_time = any(x is _TIME for x in given)
        if reads_time and name in _COMPARISONS and known:
            times.append(real(known[0]).ravel())
            return [_STEADY]
        if reads_time and _keeps_value(equation):
            return [_TIME]
        varies = reads_time or any(x is _VARYING for x in given)
        return [_VARYING if varies else _STEADY] * len(equation.outvars)

    with inspecting():
        trace = jax.make_jaxpr(lambda s, t: function(s, t))(state, real(0))
    results = interpreted(trace, [*[_STEADY] * len(state), _TIME], lambda x: x, apply)
    complete = not any(x is _TIME or x is _VARYING for x in results)
    return Switches(jnp.concatenate([jnp.zeros(0), *times]), complete)


def _keeps_value(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        return equation.params["new_dtype"] == real(0).dtype
    return equation.primitive.name == "broadcast_in_dim"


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
