"""Let the host cut a kernel's loops short, by setting a flag in memory that the two share."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.frontend.binding import Run, rewritten, while_parts
from jaxepi.compiler.program import Operation, loop_operands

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
        return rewritten(function, functools.partial(_rule, flag))(*arguments)

    return watching


def _rule(flag: Array, operation: Operation, run: Run) -> Callable[..., Any] | None:
    if operation.name == "while":
        return functools.partial(_while, operation, flag, run)
    if operation.name != "scan" or operation.options["length"] <= _LONG_SCAN:
        return None
    # A scan over rows is as short as its arrays.
    _, state, rows = loop_operands(operation, operation.inputs)
    has_rows = rows or len(operation.outputs) > len(state)
    return None if has_rows else functools.partial(_scan, operation, flag, run)


def _unset(flag: Array, state: Sequence[Array]) -> Array:
    """LLVM would read a fixed place once, before the loop. So the place follows the state.

    It is always 0, but only because the flag's second byte is.
    """
    numbers = [x for x in state if x.size and jnp.issubdtype(x.dtype, jnp.number)]
    counters = [x for x in numbers if not x.ndim and jnp.issubdtype(x.dtype, jnp.integer)]
    signs = [(x.ravel()[0] != 0).astype(jnp.uint8) for x in counters or numbers]
    place = functools.reduce(jnp.bitwise_xor, signs, flag[1])
    return lax.dynamic_index_in_dim(flag, place & flag[1], keepdims=False) == 0


def _while(loop: Operation, flag: Array, run: Run, *operands: Any) -> list[Any]:
    test, step, first = while_parts(loop, operands, run)
    return lax.while_loop(lambda state: test(state) & _unset(flag, state), step, first)


def _scan(loop: Operation, flag: Array, run: Run, *operands: Any) -> list[Any]:
    fixed, first, _ = loop_operands(loop, operands)
    return lax.while_loop(
        lambda turn: (turn[0] < loop.options["length"]) & _unset(flag, turn[:1]),
        lambda turn: (turn[0] + 1, run(loop.programs[0], [*fixed, *turn[1]])),
        (jnp.zeros((), int), first),
    )[1]
