"""Do several steps in each turn of a loop, since on a GPU the host drives every turn."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.compiler.frontend.binding import Run, rebuilt, rewritten, where_going, while_parts
from jaxepi.compiler.program import LOOPS, Operation, Program, Slot, loop_operands

_MOST_STEPS, _OPERATIONS_IN_A_TURN = 8, 3000
_MOST_GUARDED_STEPS = 4
"""Fewer, since those beyond the end are wasted."""


def for_gpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with its innermost loops unrolled. Each takes the same steps as before."""

    def exact(*arguments: Any) -> Any:
        # By default a float32 product of matrices keeps only three digits on recent cards.
        with jax.default_matmul_precision("highest"):
            return rewritten(function, _rule)(*arguments)

    return exact


def _rule(operation: Operation, run: Run) -> Callable[..., Any] | None:
    if operation.name not in LOOPS or (steps := _steps(operation)) < 2:
        return None
    if operation.name == "scan":
        return lambda *operands: rebuilt(operation, operands, run, unroll=steps)
    if _is_counted(operation):
        return functools.partial(_counted, operation, run, steps)
    if _guards_are_cheap(operation):
        return functools.partial(_guarded, operation, run, min(steps, _MOST_GUARDED_STEPS))
    return None


def _steps(loop: Operation) -> int:
    """As many as keep the code short. A loop around another waits for the host in any case."""
    if any(inner.name in ("while", "effect") for inner in loop.within()):
        return 1
    most = min(_MOST_STEPS, _OPERATIONS_IN_A_TURN // max(sum(map(_unrolled, loop.programs)), 1))
    return min(most, loop.options.get("length", most))


def _unrolled(program: Program) -> int:
    """Its length, once its own scans are unrolled."""
    return sum(
        1 + sum(map(_unrolled, x.programs)) * (max(_steps(x), 1) if x.name == "scan" else 1)
        for x in program.operations
    )


def _is_counted(loop: Operation) -> bool:
    """Whether the end depends on single numbers alone, so that looking ahead costs nothing."""
    test, body = loop.programs
    tested, state = test.inputs[loop.options["tested"] :], body.inputs[loop.options["constants"] :]
    in_test = _needed(test, test.outputs)
    in_body: set[Slot] = set()
    while True:
        read = zip(body.outputs, tested, state, strict=True)
        found = _needed(body, [new for new, x, y in read if x in in_test or y in in_body])
        if found == in_body:
            return all(x.size == 1 for x in in_test | in_body) and not test.outputs[0].shape
        in_body = found


def _needed(program: Program, outputs: list[Slot]) -> set[Slot]:
    operations = Program(program.inputs, program.operations, outputs).pruned().operations
    return {*outputs, *(slot for operation in operations for slot in operation.inputs)}


def _guards_are_cheap(loop: Operation) -> bool:
    """A guard goes through the whole state, which is too much if a step writes one row of it."""
    if loop.programs[0].outputs[0].shape:
        return True  # Lanes end one by one, so every step is guarded as it is.
    work = sum(
        output.size
        for inner in loop.within()
        if not inner.name.startswith(("scatter", "put_window")) and not inner.programs
        for output in inner.outputs
    )
    return sum(x.size for x in loop.outputs) <= work


def _counted(loop: Operation, run: Run, steps: int, *operands: Any) -> list[Any]:
    """Whole turns while there is room for one, and then the steps that are left."""
    test, step, first = while_parts(loop, operands, run)
    test, step = jax.jit(test), jax.jit(step)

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


def _guarded(loop: Operation, run: Run, steps: int, *operands: Any) -> list[Any]:
    """A step beyond the end is computed, and thrown away."""
    tested, fixed, first = loop_operands(loop, operands)
    test = jax.jit(lambda state: run(loop.programs[0], [*tested, *state])[0])
    step = jax.jit(lambda state: run(loop.programs[1], [*fixed, *state]))

    def turn(state: list[Any]) -> list[Any]:
        for _ in range(steps):
            state = where_going(test(state), step(state), state)
        return state

    return lax.while_loop(lambda state: jnp.any(test(state)), turn, first)
