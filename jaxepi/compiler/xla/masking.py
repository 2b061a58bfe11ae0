"""Keep a loop's large arrays in place while its lanes end one by one.

Under `vmap`, JAX holds a finished lane by choosing between the whole old and new state in every
step. For saved times or a delay's history that is far more work than the step, which writes one
row. Here a finished lane writes back the row that it has.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.compiler.frontend.binding import Run, rewritten
from jaxepi.compiler.lanes import any_lane
from jaxepi.compiler.program import Operation, Program, loop_operands

_LARGE = 32


def with_masked_writes(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of one lane, to go under `vmap`."""
    return rewritten(function, _rule)


def _rule(operation: Operation, run: Run) -> Callable[..., Any] | None:
    if operation.name != "while" or not _writes(operation):
        return None
    test = operation.programs[0]
    if test.outputs[0].shape or any(x.name == "largest_lane" for x in test.operations):
        return None
    if any(x.name == "effect" for x in operation.within()):
        return None
    return functools.partial(_loop, operation, run, True)


def _writes(loop: Operation) -> list[int]:
    """The large arrays of a loop's state that are only written in place."""
    body, first = loop.programs[1], loop.options["constants"]
    return [
        place
        for place, x in enumerate(body.outputs)
        if x.size > _LARGE and _chain(body, place)[0] == first + place
    ]


def _chain(program: Program, output: int) -> tuple[int | None, list[tuple[Operation, int]]]:
    """The input that an output is but for writes, and each operation and result on the way."""
    slot, links = program.outputs[output], []
    for operation in reversed(program.operations):
        if slot not in operation.outputs:
            continue
        place = operation.outputs.index(slot)
        source = _source(operation, place)
        if source is None:
            return None, []
        slot = operation.inputs[source]
        links.append((operation, place))
    return program.inputs.index(slot) if slot in program.inputs else None, links


def _source(operation: Operation, place: int) -> int | None:
    if operation.name == "put_window":
        return 0
    if operation.name == "while" and not operation.programs[0].outputs[0].shape:
        return len(operation.inputs) - len(operation.outputs) + place
    if operation.name == "call":
        return _chain(operation.programs[0], place)[0]
    return None


def _masked(
    program: Program, run: Run, outputs: Sequence[int], going: Array, operands: Sequence[Any]
) -> list[Any]:
    """The program's results, of which `outputs` are as they came in unless `going`."""
    written: dict[int, list[int]] = {}
    for output in outputs:
        for operation, place in _chain(program, output)[1]:
            written.setdefault(id(operation), []).append(place)

    def apply(operation: Operation, values: list[Any]) -> list[Any]:
        if (places := written.get(id(operation))) is None:
            return run(Program.of(operation), values)
        if operation.name == "call":
            return _masked(operation.programs[0], run, places, going, values)
        if operation.name == "while":
            return _loop(operation, run, going, *values)
        return _write(going, *values)

    return program.interpreted(operands, lambda x: x, apply)


def _write(going: Array, array: Array, new: Array, *corner: Array) -> list[Array]:
    old = lax.dynamic_slice(array, corner, new.shape, allow_negative_indices=False)
    row = jnp.where(going, new, old)
    return [lax.dynamic_update_slice(array, row, corner, allow_negative_indices=False)]


def _loop(loop: Operation, run: Run, wanted: Any, *operands: Any) -> list[Any]:
    """It runs while any lane that is `wanted` goes on."""
    tested, fixed, first = loop_operands(loop, operands)
    in_place = _writes(loop)

    @jax.jit
    def goes_on(state: list[Any]) -> Array:
        return run(loop.programs[0], [*tested, *state])[0] & wanted

    def step(state: list[Any]) -> list[Any]:
        going = goes_on(state)
        new = _masked(loop.programs[1], run, in_place, going, [*fixed, *state])
        return [x if i in in_place else lax.select(going, x, state[i]) for i, x in enumerate(new)]

    return lax.while_loop(lambda state: any_lane(goes_on(state)), step, first)
