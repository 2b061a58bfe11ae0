"""A traced function as a flat list of operations, without its calls and its unused parts."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxepi.numerics.lanes import LARGEST_LANE

# Operations that only call a traced function, and where they keep it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}


class UnsupportedError(Exception):
    """The function holds an operation or a type that only XLA can compile."""


@dataclass(eq=False)
class Slot:
    """One array of a program. `known` is its value, if that is a constant."""

    shape: tuple[int, ...]
    dtype: np.dtype
    known: np.ndarray | None = None


class Operation(NamedTuple):
    name: str
    inputs: list[Slot]
    outputs: list[Slot]
    options: Mapping[str, Any]


@dataclass(eq=False)
class Program:
    inputs: list[Slot]
    operations: list[Operation]
    outputs: list[Slot]
    _varying: dict[tuple[bool, ...], list[bool]] = field(default_factory=dict)

    def varying(self, given: Sequence[bool]) -> list[bool]:
        """Which outputs differ between points, given which inputs do."""
        key = tuple(given)
        if key not in self._varying:
            found = set(itertools.compress(self.inputs, given))
            for operation in self.operations:
                flags = varying_outputs(operation, [slot in found for slot in operation.inputs])
                found.update(itertools.compress(operation.outputs, flags))
            self._varying[key] = [slot in found for slot in self.outputs]
        return self._varying[key]

    @functools.cached_property
    def updated(self) -> list[bool]:
        """Which outputs are arrays that were changed in part, at a place that is not fixed."""
        found: set[Slot] = set()
        for operation in self.operations:
            if operation.name == "dynamic_update_slice":
                found.update(operation.outputs)
            elif operation.name in ("while", "scan"):
                inner = operation.options["programs"][-1].updated
                found.update(itertools.compress(operation.outputs, inner))
        return [slot in found for slot in self.outputs]

    @functools.cached_property
    def length(self) -> int:
        """The number of operations, with those inside loops and branches."""
        inner = (op.options["programs"] for op in self.operations if "programs" in op.options)
        return len(self.operations) + sum(part.length for parts in inner for part in parts)


def varying_outputs(operation: Operation, given: list[bool]) -> list[bool]:
    name, options, count = operation.name, operation.options, len(operation.outputs)
    if name == "cond":
        branches = [branch.varying(given[1:]) for branch in options["programs"]]
        return [given[0] or any(flags) for flags in zip(*branches, strict=True)]
    if name == "scan":
        (body,), first, carried = options["programs"], options["num_consts"], options["num_carry"]
        return _settled(body, given, first, carried)
    if name == "while":
        (test, body), tested = options["programs"], options["cond_nconsts"]
        flags = _settled(body, given[tested:], options["body_nconsts"], count)
        return [True] * count if test.varying(given[:tested] + flags)[0] else flags
    return [name == "empty" or (any(given) and name != LARGEST_LANE.name)] * count


def _settled(body: Program, given: list[bool], first: int, carried: int) -> list[bool]:
    """A loop's outputs, once whatever varies has reached all that it will."""
    given = list(given)
    while True:
        before, after = given[first : first + carried], body.varying(given)
        either = [old or new for old, new in zip(before, after, strict=False)]
        if either == before:
            return either + after[carried:]
        given[first : first + carried] = either


def program_of(traced: Any) -> Program:
    inputs = [_slot(var.aval) for var in _open(traced).invars]
    operations: list[Operation] = []
    outputs = _inlined(traced, inputs, operations)
    needed, kept = set(outputs), []
    for operation in reversed(operations):
        if not needed.isdisjoint(operation.outputs):
            needed.update(operation.inputs)
            kept.append(_with_programs(operation))
    return Program(inputs, kept[::-1], outputs)


def _with_programs(operation: Operation) -> Operation:
    options = operation.options
    if operation.name == "cond":
        inner = options["branches"]
    elif operation.name == "while":
        inner = options["cond_jaxpr"], options["body_jaxpr"]
    elif operation.name == "scan" and "num_carry" in options:
        inner = (options["jaxpr"],)
    elif operation.name == "scan":
        raise UnsupportedError("this release of JAX's scan")
    else:
        return operation
    return operation._replace(options={**options, "programs": [*map(program_of, inner)]})


def _open(traced: Any) -> Any:
    return getattr(traced, "jaxpr", traced)


def _inlined(traced: Any, inputs: Sequence[Slot], operations: list[Operation]) -> list[Slot]:
    jaxpr = _open(traced)
    slots = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
        slots[var] = _slot(var.aval, value)

    def read(variables: Sequence[Any]) -> list[Slot]:
        return [_slot(v.aval, v.val) if isinstance(v, Literal) else slots[v] for v in variables]

    for equation in jaxpr.eqns:
        name, options, given = equation.primitive.name, equation.params, read(equation.invars)
        if name in CALLS:
            found = _inlined(options[CALLS[name]], given, operations)
        elif name == "cond" and (platforms := options.get("branches_platforms")):
            ours = next(i for i, names in enumerate(platforms) if not names or "cpu" in names)
            found = _inlined(options["branches"][ours], given[1:], operations)
        elif equation.effects:
            raise UnsupportedError(name)
        else:
            found = [_slot(var.aval) for var in equation.outvars]
            operations.append(Operation(name, given, found, options))
        slots.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _slot(aval: Any, value: Any = None) -> Slot:
    dtype = getattr(aval, "dtype", None)
    if dtype == jax.dtypes.float0:
        return Slot(aval.shape, np.dtype(bool), np.zeros(aval.shape, bool))
    if not isinstance(dtype, np.dtype) or dtype.char not in "?bBhHiIlLqQfd":
        raise UnsupportedError(str(dtype))
    return Slot(aval.shape, dtype, None if value is None else np.asarray(value, dtype))
