"""Do several steps in each turn of a loop, since on a GPU the host drives every turn."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxepi.engine.execution.rewriting.equations import (
    as_call,
    evaluated,
    loop_operands,
    with_rule,
    within,
)

_MOST_STEPS, _OPERATIONS_IN_A_TURN = 8, 3000
_MOST_GUARDED_STEPS = 4
"""Fewer, since those beyond the end are wasted."""


def for_gpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with its innermost loops unrolled. Each takes the same steps as before."""
    return with_rule(function, _equation)


def _equation(equation: Any) -> Any:
    name = equation.primitive.name
    if name not in ("while", "scan") or equation.effects or (steps := _steps(equation)) < 2:
        return equation
    if name == "scan":
        return equation.replace(params=equation.params | {"unroll": steps})
    if _is_counted(equation):
        return as_call(equation, functools.partial(_counted, equation, steps))
    if _guards_are_cheap(equation):
        return as_call(
            equation, functools.partial(_guarded, equation, min(steps, _MOST_GUARDED_STEPS))
        )
    return equation


def _steps(loop: Any) -> int:
    """As many as keep the code short. A loop around another waits for the host in any case."""
    if any(inner.primitive.name == "while" for inner in within(loop)):
        return 1
    size = sum(
        1 + (inner.params.get("unroll", 1) - 1) * sum(1 for _ in within(inner))
        for inner in within(loop)
    )
    most = min(_MOST_STEPS, _OPERATIONS_IN_A_TURN // max(size, 1))
    return min(most, loop.params.get("length", most))


def _is_counted(loop: Any) -> bool:
    """Whether the end depends on single numbers alone, so that looking ahead costs nothing."""
    test, body = loop.params["cond_jaxpr"].jaxpr, loop.params["body_jaxpr"].jaxpr
    tested, state = test.invars[loop.params["cond_nconsts"] :], body.invars[-len(body.outvars) :]
    in_test = _needed(test, test.outvars)
    in_body: set[Any] = set()
    while True:
        read = zip(body.outvars, tested, state, strict=True)
        found = _needed(body, [new for new, x, y in read if x in in_test or y in in_body])
        if found == in_body:
            return (
                all(x.aval.size == 1 for x in in_test | in_body) and not test.outvars[0].aval.ndim
            )
        in_body = found


def _needed(jaxpr: Any, outputs: list[Any]) -> set[Any]:
    needed = {x for x in outputs if not isinstance(x, Literal)}
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            needed.update(x for x in equation.invars if not isinstance(x, Literal))
    return needed


def _guards_are_cheap(loop: Any) -> bool:
    """A guard goes through the whole state, which is too much if a step writes one row of it."""
    if loop.params["cond_jaxpr"].out_avals[0].ndim:
        return True  # Lanes end one by one, so JAX guards every step as it is.
    work = sum(
        math.prod(output.aval.shape)
        for inner in within(loop)
        if not inner.primitive.name.startswith(("scatter", "dynamic_update"))
        and next(within(inner), None) is None
        for output in inner.outvars
    )
    return sum(math.prod(x.aval.shape) for x in loop.outvars) <= work


def _parts(loop: Any, operands: Any) -> tuple[Callable[..., Array], Callable[..., Any], list[Any]]:
    for_test, for_body, state = loop_operands(loop, operands)
    test = jax.jit(lambda state: evaluated(loop.params["cond_jaxpr"], *for_test, *state)[0])
    step = jax.jit(lambda state: evaluated(loop.params["body_jaxpr"], *for_body, *state))
    return test, step, state


def _counted(loop: Any, steps: int, *operands: Any) -> list[Any]:
    """Whole turns while there is room for one, and then the steps that are left."""
    test, step, first = _parts(loop, operands)

    def has_room(state: list[Any]) -> Array:
        room = test(state)
        for _ in range(steps - 1):
            state = step(state)
            room &= test(state)
        return room

    def turn(state: list[Any]) -> list[Any]:
        for _ in range(steps):
            state = step(state)
        return state

    return lax.while_loop(test, step, lax.while_loop(has_room, turn, first))


def _guarded(loop: Any, steps: int, *operands: Any) -> list[Any]:
    """A step beyond the end is computed, and thrown away."""
    test, step, first = _parts(loop, operands)

    def turn(state: list[Any]) -> list[Any]:
        for _ in range(steps):
            going = test(state)
            state = [
                lax.select(lax.broadcast_in_dim(going, old.shape, range(going.ndim)), new, old)
                for new, old in zip(step(state), state, strict=True)
            ]
        return state

    return lax.while_loop(lambda state: jnp.any(test(state)), turn, first)
