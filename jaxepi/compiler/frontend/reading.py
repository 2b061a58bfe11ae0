"""Read a function's trace as a program."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxepi.compiler.frontend.definitions import expansion, implementations
from jaxepi.compiler.frontend.vocabulary import CALLED, INNER, is_genuine, spelt
from jaxepi.compiler.program import Operation, Program, Slot

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def traced(function: Callable[..., Any], *examples: Any) -> tuple[Program, Any]:
    """The program of the arguments' leaves, and the tree of its results' shapes."""
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return _Reader().program(trace), shapes


def program_of(function: Callable[..., Any], *examples: Any) -> Program:
    return traced(function, *examples)[0]


def closure_converted(
    function: Callable[..., Any], *examples: Any
) -> tuple[Callable[..., Any], list[Any]]:
    """`function` as it is now, with all that it closes over as a first argument, and that."""
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)

    def converted(closure: Sequence[Any], *arguments: Any) -> Any:
        found = jax.core.eval_jaxpr(trace.jaxpr, closure, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return converted, list(trace.consts)


def shapes_of(operation: Operation) -> list[Any]:
    """Stand-ins for an operation's operands, with which to trace a function of them."""
    return [x.aval for x in operation.source.invars]


class _Reader:
    """A function that is called in many places is read once."""

    def __init__(self) -> None:
        self._read: dict[int, tuple[Any, Program]] = {}

    def program(self, trace: Any) -> Program:
        if id(trace) not in self._read:
            self._read[id(trace)] = trace, self._program(trace)
        return self._read[id(trace)][1]

    def _program(self, trace: Any) -> Program:
        jaxpr = getattr(trace, "jaxpr", trace)
        slots = {variable: _slot(variable.aval) for variable in jaxpr.invars}
        inputs = list(slots.values())
        for variable, value in zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=True):
            slots[variable] = _slot(variable.aval, value)

        def read(variables: Sequence[Any]) -> list[Slot]:
            return [_slot(v.aval, v.val) if isinstance(v, Literal) else slots[v] for v in variables]

        operations = []
        for equation in jaxpr.eqns:
            name, options, programs = self._meaning(equation)
            outputs = [_slot(variable.aval) for variable in equation.outvars]
            operands = read(equation.invars)
            operations.append(Operation(name, operands, outputs, options, programs, equation))
            slots.update(zip(equation.outvars, outputs, strict=True))
        return Program(inputs, operations, read(jaxpr.outvars))

    def _meaning(self, equation: Any) -> tuple[str, dict[str, Any], tuple[Program, ...]]:
        primitive, parameters = equation.primitive, equation.params
        name = primitive.name if is_genuine(primitive) else None
        if name in CALLED and CALLED[name][1] in parameters:
            ours, key = CALLED[name]
            return ours, {"library": _library_name(equation)}, (self.program(parameters[key]),)
        if name == "cond" and (platforms := parameters.get("branches_platforms")):
            return "call", {"library": None}, (self._for_cpu(equation, platforms),)
        if found := name and spelt(name, parameters):
            inner = (parameters.get(key) for key in INNER.get(found[0], ()))
            return *found, tuple(map(self.program, _traces_in(inner)))
        if not equation.effects and (definition := expansion(equation)):
            smooth = any(x.aval.dtype.kind in "fc" for x in equation.outvars if _is_plain(x.aval))
            ours = "custom_call" if smooth else "call"
            return ours, {"library": primitive.name}, (self.program(definition),)
        options = {
            "primitive": primitive.name,
            "parameters": {k: x for k, x in parameters.items() if not any(_traces_in([x]))},
            "implementations": implementations(primitive),
        }
        programs = tuple(map(self.program, _traces_in(parameters.values())))
        return "effect" if equation.effects else "unknown", options, programs

    def _for_cpu(self, equation: Any, platforms: Any) -> Program:
        """Every target follows the CPU's branch, so that all give the same numbers."""
        ours = next(i for i, names in enumerate(platforms) if not names or "cpu" in names)
        branch = self.program(equation.params["branches"][ours])
        unused = _slot(equation.invars[0].aval)
        return Program([unused, *branch.inputs], branch.operations, branch.outputs)


def _traces_in(parameters: Any) -> Iterator[Any]:
    for item in parameters:
        if isinstance(item, ClosedJaxpr | Jaxpr):
            yield item
        elif isinstance(item, tuple | list):
            yield from _traces_in(item)


def _library_name(call: Any) -> str | None:
    """The name of the function that is called, if it is one of JAX's own."""
    if call.primitive.name != "jit":
        return None
    source = call.params["jaxpr"].jaxpr.debug_info.func_src_info or ""
    return call.params["name"].lstrip("_") if JAX_FOLDER in source else None


def _is_plain(aval: Any) -> bool:
    return isinstance(getattr(aval, "dtype", None), np.dtype)


def _slot(aval: Any, value: Any = None) -> Slot:
    return Slot(getattr(aval, "shape", ()), getattr(aval, "dtype", None), value)
