"""Run a program's operations in JAX again: on other values, or with some of them replaced."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import source_info_util

from jaxepi.compiler.frontend.reading import program_of, shapes_of, traced
from jaxepi.compiler.program import CALLS, LOOPS, Operation, Program, loop_operands

Run = Callable[[Program, Sequence[Any]], list[Any]]
Rule = Callable[[Operation, Run], Callable[..., Sequence[Any]] | None]
"""Gives a function of an operation's operands to take its place, or None to leave it as it is.
The function can evaluate inner programs, under the same rule, with the `Run`."""


def bound(operation: Operation, values: Sequence[Any]) -> list[Any]:
    """The results of one operation. It keeps its place in the user's code, and its derivatives."""
    equation = operation.source
    primitive = equation.primitive
    with source_info_util.user_context(equation.source_info.traceback):
        found = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(found) if primitive.multiple_results else [found]


def evaluated(program: Program, values: Sequence[Any]) -> list[Any]:
    return program.interpreted(values, lambda x: x, bound)


def rebuilt(operation: Operation, values: Sequence[Any], run: Run, unroll: int = 1) -> list[Any]:
    """The results of a call, a branch or a loop, whose programs are evaluated by `run`."""
    name, programs, options = operation.name, operation.programs, operation.options
    if name in CALLS:
        return run(programs[0], values)
    if name == "cond":
        return lax.switch(values[0], [functools.partial(run, x, values[1:]) for x in programs])
    if name == "while":
        test, step, first = while_parts(operation, values, run)
        return lax.while_loop(test, step, first)
    fixed, state, rows = loop_operands(operation, values)

    def turn(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        found = run(programs[0], [*fixed, *state, *row])
        return found[: len(state)], found[len(state) :]

    state, stacks = lax.scan(turn, state, rows, options["length"], options["reverse"], unroll)
    return [*state, *stacks]


def while_parts(
    loop: Operation, values: Sequence[Any], run: Run
) -> tuple[Callable[[list[Any]], Array], Callable[[list[Any]], list[Any]], list[Any]]:
    """A loop's test, step and first state. Under `vmap`, each element stops by its own test."""
    (test, body), (tested, fixed, first) = loop.programs, loop_operands(loop, values)

    def going(state: list[Any]) -> Array:
        return run(test, [*tested, *state])[0]

    def step(state: list[Any]) -> list[Any]:
        after = run(body, [*fixed, *state])
        return where_going(going(state), after, state) if test.outputs[0].shape else after

    return (lambda state: jnp.any(going(state))) if test.outputs[0].shape else going, step, first


def where_going(going: Array, after: Sequence[Any], before: Sequence[Any]) -> list[Any]:
    axes = range(jnp.ndim(going))
    return [
        lax.select(lax.broadcast_in_dim(going, jnp.shape(old), axes), new, old)
        for new, old in zip(after, before, strict=True)
    ]


def rewritten(function: Callable[..., Any], rule: Rule) -> Callable[..., Any]:
    """`function`, with the operations that `rule` replaces, however deep they lie."""

    def changed(*arguments: Any) -> Any:
        program, shapes = traced(function, *arguments)
        found = _Rewriting(rule).run(program, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return changed


class _Rewriting:
    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._changes = functools.cache(self._any_change)
        self._called = functools.cache(lambda x: jax.jit(functools.partial(self.run, x)))

    def run(self, program: Program, values: Sequence[Any]) -> list[Any]:
        return program.interpreted(values, lambda x: x, self._apply)

    def _apply(self, operation: Operation, values: list[Any]) -> Sequence[Any]:
        if replacement := self._rule(operation, self.run):
            return replacement(*values)
        if not self._changes_within(operation):
            return bound(operation, values)
        if operation.name in CALLS:
            return self._called(operation.programs[0])(values)
        return rebuilt(operation, values, self.run)

    def _changes_within(self, operation: Operation) -> bool:
        opens = operation.name in (*CALLS, *LOOPS, "cond")
        return opens and any(map(self._changes, operation.programs))

    def _any_change(self, program: Program) -> bool:
        return any(self._rule(x, self.run) or self._changes_within(x) for x in program.operations)


def derivative_of(call: Operation) -> Program | None:
    """The program of a custom call's own rule, forwards or else backwards, if it has one."""
    # What the function closes over has no derivative.
    fixed = call.source.params.get("num_consts", 0)

    def derivative(forwards: bool, *given: Any) -> Any:
        def function(varied: dict[int, Any]) -> list[Any]:
            found = bound(call, [varied.get(at, x) for at, x in enumerate(given)])
            return [x for x in found if jnp.issubdtype(x.dtype, jnp.floating)]

        real = [at for at, x in enumerate(given) if jnp.issubdtype(x.dtype, jnp.floating)]
        varied = {at: given[at] for at in real if at >= fixed}
        if forwards and call.source.primitive.name != "custom_vjp_call":
            return jax.jvp(function, (varied,), (varied,))
        found, pull_back = jax.vjp(function, varied)
        return pull_back(found)

    for forwards in (True, False):
        try:
            return program_of(functools.partial(derivative, forwards), *shapes_of(call))
        except Exception:  # A rule that cannot be traced has no part in any result.
            continue
    return None
