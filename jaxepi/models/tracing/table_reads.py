"""Find where a trace reads a table, and compute whether a read beyond its ends reached the result.

JAX holds an index that is too large at the last entry, counts a negative one back from the end, and
says nothing of either.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.frontend.binding import bound, where_going
from jaxepi.compiler.frontend.origins import (
    clips_on_request,
    holds_last_knot,
    is_written_by_us,
    line_of,
)
from jaxepi.compiler.program import CALLS, Operation, Program, loop_operands

_LOOKUPS = ("take", "take_along_axis")
"""JAX's functions that take a user's index. The rest of them keep their own indices in range."""
_OPAQUE = ("unknown", "lapack", "callback")
_REARRANGING = ("broadcast", "reshape", "slice", "transpose", "concatenate", "reverse")


def _with_wraps(program: Program, varying: Sequence[bool], lookup: bool = False) -> Program:
    """The program, with the name "wrap" for each select(i < 0, i, i + length) by which JAX counts
    back from a table's end, if i comes from a `varying` input. A constant such as −1 is meant."""
    makers = {slot: operation for operation in program.operations for slot in operation.outputs}
    varies = {slot for slot, flag in zip(program.inputs, varying, strict=True) if flag}

    def is_wrap(operation: Operation) -> bool:
        is_where = lookup and operation.options.get("library") == "where"
        if not (operation.name == "select" or is_where) or len(operation.inputs) != 3:
            return False
        test, index, shifted = (operation.inputs[i] for i in ((0, 2, 1) if is_where else (0, 1, 2)))
        steps = [makers.get(slot) for slot in (test, shifted)]
        found = [x.name for x in steps if x and x.inputs[:1] == [index]]
        return index.dtype.kind == "i" and index in varies and found == ["lt", "add"]

    operations = []
    for operation in program.operations:
        given = [x in varies or isinstance(x.known, jax.core.Tracer) for x in operation.inputs]
        varies.update(itertools.compress(operation.inputs, given))
        varies.update(operation.outputs if any(given) else ())
        library = operation.options.get("library")
        if is_wrap(operation):
            operation = operation._replace(name="wrap", programs=())
        elif operation.name in (*CALLS, *_CONTROL) and library in (None, *_LOOKUPS):
            inputs = [given[1:] if operation.name == "cond" else given] * len(operation.programs)
            if operation.name == "while":
                tested, fixed, state = loop_operands(operation, given)
                inputs = [tested + state, fixed + state]
            inner = map(_with_wraps, operation.programs, inputs, itertools.repeat(bool(library)))
            operation = operation._replace(programs=tuple(inner))
        operations.append(operation)
    return Program(program.inputs, operations, program.outputs)


def _is_read(operation: Operation) -> bool:
    if operation.name == "gather":
        outside, fill = operation.options["outside"], operation.options["fill"]
        if outside != "fill":
            return outside != "clip"
        dtype = operation.outputs[0].dtype
        if fill is None or dtype.kind not in "iu":
            return fill is None or fill is True or bool(np.isnan(fill))
        return fill in (np.iinfo(dtype).min or None, np.iinfo(dtype).max)
    if operation.name == "window":
        return not clips_on_request(operation)
    return operation.name == "wrap" or holds_last_knot(operation)


def _has_reads(operation: Operation) -> bool:
    """Whether it reads a table at an index that can be a user's."""
    if _is_read(operation):
        return True
    inner = (x for program in operation.programs for x in program.operations)
    return operation.options.get("library") in (None, *_LOOKUPS) and any(map(_has_reads, inner))


def _is_watched(operation: Operation) -> bool:
    return _has_reads(operation) and not is_written_by_us(operation)


def table_reads(trace: Program) -> Iterator[str]:
    """The place of each read in a user's code, as 'file.py, line 3'."""
    operations = _with_wraps(trace, [True] * len(trace.inputs)).operations
    return map(line_of, filter(_is_watched, operations))


class _Value(NamedTuple):
    value: Any
    spoilt: Any = None
    """Which of its elements come from beyond a table's ends. None if none can."""
    stepwise: bool = False
    """It has no slope, so that where it is 0 it switches a product off, derivatives and all."""

    @property
    def flags(self) -> Array:
        spoilt = False if self.spoilt is None else self.spoilt
        return jnp.broadcast_to(spoilt, jnp.shape(self.value))


def overran(trace: Program, from_the_end: bool = False) -> Array:
    """Whether any result of a trace without arguments comes from beyond a table's ends.

    With `from_the_end`, a negative index may count back from there.
    """
    return _any(_run(trace if from_the_end else _with_wraps(trace, []), [], None))


def _any(values: Sequence[_Value]) -> Array:
    flags = [jnp.any(x.spoilt) for x in values if x.spoilt is not None]
    return jnp.stack(flags).any() if flags else jnp.array(False)


def _run(trace: Program, given: Sequence[_Value], watch: bool | None) -> list[_Value]:
    """Evaluate a trace. `watch` is None at the top, where each operation's source decides it."""

    def constant(x: Any) -> _Value:
        varies = isinstance(x, jax.core.Tracer)
        return _Value(lax.stop_gradient(x)) if varies else _Value(x, None, True)

    def apply(operation: Operation, operands: list[_Value]) -> list[_Value]:
        watched = _is_watched(operation) if watch is None else watch and _has_reads(operation)
        return _step(operation, operands, watched) if operation.outputs else []

    return trace.interpreted(given, constant, apply)


def _step(operation: Operation, given: list[_Value], watched: bool) -> list[_Value]:
    name, clean = operation.name, all(x.spoilt is None for x in given)
    if watched and holds_last_knot(operation):
        (read,) = _step(operation, given, False)
        x, knots = given[0].value, jnp.asarray(given[1].value, float)
        slack = 16 * jnp.finfo(knots.dtype).eps * jnp.abs(knots).max()
        return [_Value(read.value, read.flags | (jnp.asarray(x, float) > knots[-1] + slack))]
    if name in CALLS:
        return _run(operation.programs[0], given, watched)
    if name in _CONTROL and (watched or not clean):
        return [_Value(*pair) for pair in _CONTROL[name](operation, given, watched)]
    results = bound(operation, [x.value for x in given])
    sloped = given[1:] if name == "select" else given
    stepwise = all(
        x.stepwise or not jnp.issubdtype(jnp.result_type(x.value), jnp.inexact) for x in sloped
    )
    if clean and not watched:
        return [_Value(x, None, stepwise) for x in results]
    spoilt: Any = _spread(operation, given)
    if watched and _is_read(operation):
        spoilt |= _out_of_range(operation, [x.value for x in given])
    return [_Value(x, jnp.broadcast_to(spoilt, x.shape), stepwise) for x in results]


def _out_of_range(operation: Operation, values: Sequence[Any]) -> Array:
    if operation.name == "wrap":
        return values[0]
    table, *starts = values
    if operation.name == "gather":
        options, lengths = (
            operation.options,
            np.subtract(jnp.shape(table), operation.options["sizes"]),
        )
        beyond = (starts[0] < 0) | (starts[0] > lengths[list(options["mapped"])])
        return jnp.expand_dims(beyond.any(-1), options["window_axes"])
    outside, sizes = jnp.array(False), operation.outputs[0].shape
    for start, size, length in zip(starts, sizes, jnp.shape(table), strict=True):
        outside |= (start < 0) | (start > length - size)
    return outside


def _spread(operation: Operation, given: list[_Value]) -> Array:
    """Which elements of an equation's result depend on spoilt ones."""
    name, flags = operation.name, [x.flags for x in given]
    if name == "select":
        return lax.select_n(given[0].value, *flags[1:]) | flags[0]
    if name in _REARRANGING:
        return bound(operation, flags)[0]
    if name == "window":
        return bound(operation, [flags[0], *(x.value for x in given[1:])])[0] | _any(given[1:])
    if name == "gather":
        return _any(given[:1]) | jnp.expand_dims(flags[1].any(-1), operation.options["window_axes"])
    shapes = {flag.shape for flag in flags} - {()}
    across = {"axis", "axes", "summed", "mapped"} & operation.options.keys()
    outputs = {slot.shape for slot in operation.outputs}
    if across or operation.programs or name in _OPAQUE or len(shapes | outputs) > 1:
        return _any(given)
    spoilt = jnp.stack(jnp.broadcast_arrays(*flags)).any(axis=0)
    for x in given:
        boolean = jnp.result_type(x.value) == jnp.bool_
        if (name == "mul" and x.stepwise) or (name in ("and", "or") and boolean):
            spoilt &= x.flags | (jnp.asarray(x.value, bool) != (name == "or"))
    return spoilt


_Pairs = list[tuple[Any, Array]]


def _pairs(values: Sequence[_Value], by: Any = False) -> _Pairs:
    return [(x.value, x.flags | by) for x in values]


def _values(pairs: _Pairs) -> list[_Value]:
    return [_Value(*pair) for pair in pairs]


def _cond(operation: Operation, given: list[_Value], watched: bool) -> _Pairs:
    branches = [
        lambda branch=branch: _pairs(_run(branch, given[1:], watched), given[0].flags)
        for branch in operation.programs
    ]
    return lax.switch(given[0].value, branches)


def _scan(operation: Operation, given: list[_Value], watched: bool) -> _Pairs:
    options, (fixed, first, rows) = operation.options, loop_operands(operation, given)

    def body(state: _Pairs, row: _Pairs) -> tuple[_Pairs, _Pairs]:
        results = _pairs(_run(operation.programs[0], fixed + _values(state + row), watched))
        return results[: len(first)], results[len(first) :]

    last, stacks = lax.scan(
        body, _pairs(first), _pairs(rows), options["length"], options["reverse"]
    )
    return last + stacks


def _while(operation: Operation, given: list[_Value], watched: bool) -> _Pairs:
    tested, fixed, first = loop_operands(operation, given)

    def test(state: _Pairs) -> _Value:
        return _run(operation.programs[0], tested + _values(state), watched)[0]

    def body(state: _Pairs) -> _Pairs:
        going = test(state)
        after = _pairs(
            _run(operation.programs[1], fixed + _values(state), watched), going.flags.any()
        )
        leaves, structure = jax.tree.flatten(state)
        return jax.tree.unflatten(
            structure, where_going(going.value, jax.tree.leaves(after), leaves)
        )

    last = lax.while_loop(lambda state: jnp.any(test(state).value), body, _pairs(first))
    return _pairs(_values(last), test(last).flags.any())


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}
