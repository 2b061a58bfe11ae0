"""Let the host cut a kernel's loops short, by setting a flag in memory that the two share."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.execution.rewriting.equations import (
    evaluated,
    evaluated_with,
    loop_operands,
    traced_for,
    variable_like,
    within,
)
from jaxepi.engine.execution.simd.program import CALLS

_ALIGNMENT = 64
_LONG_SCAN = 10_000


def new_flag() -> ctypes.c_bool:
    """Aligned, so that XLA reads it where it is and takes no copy."""
    room = np.zeros(2 * _ALIGNMENT, np.uint8)
    return ctypes.c_bool.from_buffer(room.data, -room.ctypes.data % _ALIGNMENT)


def as_argument(flag: ctypes.c_bool) -> np.ndarray:
    """The byte of a `new_flag`, and the 0 after it."""
    return np.ctypeslib.as_array((ctypes.c_uint8 * 2).from_address(ctypes.addressof(flag)))


def stoppable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with the flag as a first argument. Once that is set, its results are void."""

    def watching(flag: Array, *arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = _watching(traced, flag, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return watching


def _watching(traced: Any, flag: Array, *operands: Any) -> list[Any]:
    def stand_in(equation: Any) -> Callable[..., Any] | None:
        rule = _rule_for(equation)
        return rule and functools.partial(rule, equation)

    return evaluated_with(traced, stand_in, flag, *operands)


def _rule_for(equation: Any) -> Callable[..., Any] | None:
    name = equation.primitive.name
    if not _may_be_long(equation) and not any(map(_may_be_long, within(equation))):
        return None
    if name == "scan":
        return _scan if "num_carry" in equation.params else None
    return _call if name in CALLS else {"while": _while, "cond": _cond}.get(name)


def _may_be_long(equation: Any) -> bool:
    """A scan over rows is as short as its arrays."""
    name, options = equation.primitive.name, equation.params
    if name == "scan" and options["length"] > _LONG_SCAN and "num_carry" in options:
        rows = len(equation.invars) - options["num_consts"] + len(equation.outvars)
        return rows == 2 * options["num_carry"]
    return name == "while"


def _unset(flag: Array, state: Sequence[Array]) -> Array:
    """LLVM would read a fixed place once, before the loop. So the place follows the state.

    It is always 0, but only because the flag's second byte is.
    """
    numbers = [x for x in state if x.size and jnp.issubdtype(x.dtype, jnp.number)]
    counters = [x for x in numbers if not x.ndim and jnp.issubdtype(x.dtype, jnp.integer)]
    signs = [(x.ravel()[0] != 0).astype(jnp.uint8) for x in counters or numbers]
    place = functools.reduce(jnp.bitwise_xor, signs, flag[1])
    return lax.dynamic_index_in_dim(flag, place & flag[1], keepdims=False) == 0


def _while(equation: Any, flag: Array, *operands: Any) -> Any:
    options, variable = equation.params, variable_like(flag)
    test, body = options["cond_jaxpr"], options["body_jaxpr"]
    for_test, for_body, state = loop_operands(equation, operands)

    def proceeds(flag: Array, *values: Array) -> list[Array]:
        return [evaluated(test, *values)[0] & _unset(flag, values[len(for_test) :])]

    return equation.primitive.bind(
        *(flag, *for_test, flag, *for_body, *state),
        cond_jaxpr=traced_for(proceeds, [variable, *test.jaxpr.invars]),
        cond_nconsts=len(for_test) + 1,
        body_jaxpr=traced_for(functools.partial(_watching, body), [variable, *body.jaxpr.invars]),
        body_nconsts=len(for_body) + 1,
    )


def _scan(equation: Any, flag: Array, *operands: Any) -> Any:
    options = equation.params
    first, count, length = options["num_consts"], options["num_carry"], options["length"]
    state, rows = list(operands[first : first + count]), operands[first + count :]

    def step(state: list[Any], row: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        outputs = _watching(options["jaxpr"], flag, *operands[:first], *state, *row)
        return outputs[:count], outputs[count:]

    if _may_be_long(equation):
        return lax.while_loop(
            lambda turn: (turn[0] < length) & _unset(flag, turn[:1]),
            lambda turn: (turn[0] + 1, step(turn[1], ())[0]),
            (jnp.zeros((), int), state),
        )[1]
    state, stacks = lax.scan(step, state, rows, length, options["reverse"], options["unroll"])
    return [*state, *stacks]


def _cond(equation: Any, flag: Array, which: Array, *operands: Any) -> Any:
    branches = [functools.partial(_watching, x, flag) for x in equation.params["branches"]]
    if platforms := equation.params.get("branches_platforms"):
        ours = next(i for i, names in enumerate(platforms) if not names or "cpu" in names)
        return branches[ours](*operands)
    return lax.switch(which, branches, *operands)


def _call(equation: Any, flag: Array, *operands: Any) -> Any:
    return _watching(equation.params[CALLS[equation.primitive.name]], flag, *operands)
