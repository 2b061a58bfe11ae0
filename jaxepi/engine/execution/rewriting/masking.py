"""Keep a loop's large arrays in place while its lanes end one by one.

Under `vmap`, JAX holds a finished lane by choosing between the whole old and new state in every
step. For saved times or a delay's history that is far more work than the step, which writes one
row. Here a finished lane writes back the row that it has.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.execution.rewriting.equations import (
    as_call,
    evaluated,
    evaluated_with,
    loop_operands,
    with_rule,
)
from jaxepi.engine.execution.simd.program import CALLS
from jaxepi.numerics.lanes import LARGEST_LANE, any_lane

_LARGE = 32


def with_masked_writes(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of one lane, to go under `vmap`."""
    return with_rule(function, _equation, outer_first=True)


def _equation(equation: Any) -> Any:
    if equation.primitive.name != "while" or equation.effects or not _writes(equation):
        return equation
    test = equation.params["cond_jaxpr"]
    if test.out_avals[0].ndim or any(x.primitive is LARGEST_LANE for x in test.jaxpr.eqns):
        return equation
    return as_call(equation, functools.partial(_loop, equation, True))


def _writes(loop: Any) -> list[int]:
    """The large arrays of a loop's state that are only written in place."""
    body = loop.params["body_jaxpr"].jaxpr
    first = len(body.invars) - len(body.outvars)
    return [
        place
        for place, x in enumerate(body.outvars)
        if x.aval.size > _LARGE and _chain(body, place)[0] == first + place
    ]


def _chain(jaxpr: Any, output: int) -> tuple[int | None, list[tuple[Any, int]]]:
    """The input that an output is but for writes, and each equation and result on the way."""
    variable, links = jaxpr.outvars[output], []
    for equation in reversed(jaxpr.eqns):
        place = next((i for i, x in enumerate(equation.outvars) if x is variable), None)
        if place is None:
            continue
        source = _source(equation, place)
        if source is None:
            return None, []
        variable = equation.invars[source]
        links.append((equation, place))
    return next((i for i, x in enumerate(jaxpr.invars) if x is variable), None), links


def _source(equation: Any, place: int) -> int | None:
    name = equation.primitive.name
    if name == "dynamic_update_slice":
        return 0
    if name == "while" and not equation.params["cond_jaxpr"].out_avals[0].ndim:
        return len(equation.invars) - len(equation.outvars) + place
    if name in ("jit", "closed_call"):
        return _chain(equation.params[CALLS[name]].jaxpr, place)[0]
    return None


def _masked(traced: Any, outputs: Any, going: Array, *operands: Any) -> list[Any]:
    """The results of `traced`, of which `outputs` are as they came in unless `going`."""
    written: dict[int, list[int]] = {}
    for output in outputs:
        for equation, place in _chain(traced.jaxpr, output)[1]:
            written.setdefault(id(equation), []).append(place)

    def rule(equation: Any) -> Callable[..., Any] | None:
        name, places = equation.primitive.name, written.get(id(equation))
        if places is None:
            return None
        if name in CALLS:
            return functools.partial(_masked, equation.params[CALLS[name]], places)
        return functools.partial(_loop, equation) if name == "while" else _write

    return evaluated_with(traced, rule, going, *operands)


def _write(going: Array, array: Array, new: Array, *corner: Array) -> list[Array]:
    old = lax.dynamic_slice(array, corner, new.shape, allow_negative_indices=False)
    row = jnp.where(going, new, old)
    return [lax.dynamic_update_slice(array, row, corner, allow_negative_indices=False)]


def _loop(loop: Any, wanted: Any, *operands: Any) -> list[Any]:
    """It runs while any lane that is `wanted` goes on."""
    for_test, for_body, first = loop_operands(loop, operands)
    in_place = _writes(loop)

    @jax.jit
    def goes_on(state: list[Any]) -> Array:
        return evaluated(loop.params["cond_jaxpr"], *for_test, *state)[0] & wanted

    def step(state: list[Any]) -> list[Any]:
        going = goes_on(state)
        new = _masked(loop.params["body_jaxpr"], in_place, going, *for_body, *state)
        return [x if i in in_place else lax.select(going, x, state[i]) for i, x in enumerate(new)]

    return lax.while_loop(lambda state: any_lane(goes_on(state)), step, first)
