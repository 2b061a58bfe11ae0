"""Read from a traced function where it jumps, and run it as if it did not.

A *mode* is any whole number or truth value that the function computes from time or the state:
the result of a comparison, a floor, the index into a table. With its modes held fixed the function
is smooth, so a solver can take accurate steps, and stop where a mode would change.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.frontend.binding import bound
from jaxepi.compiler.frontend.reading import traced
from jaxepi.compiler.program import Operation, Program

TIME, STATE, CURVED = 1, 2, 4
"""What a value follows smoothly. A function of time is `CURVED` unless it is a straight line."""

_ABOVE = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ROUNDINGS = ("floor", "ceil", "round", "sign")
# Of time alone, these make a brief pulse or a sharp step about the moment when their argument is 0.
_LANDMARKS = ("whole_power", "square", "pow", "abs", "exp", "tanh", "logistic", "erf", "atan")
_STRAIGHT = ("add", "sub", "neg", "convert", "broadcast", "reshape", "concatenate", "stack", "abs",
             "slice", "select", "stop_gradient", "transpose", "reduce_add", "window")  # fmt: skip
_UNHELD = ("eq", "ne", "is_finite", "bitcast")


class Reading(NamedTuple):
    results: Any
    modes: Array
    """As they are at these arguments, even if others were held."""
    guards: Array
    """Smooth values that cross a level where the modes change. A true comparison's is above 0."""


class _Value(NamedTuple):
    value: Any
    follows: int = 0


class Switches:
    """For function(t, *states), whose other inputs it closes over."""

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        self._trace, shapes = traced(function, *examples)
        self._results = jax.tree.structure(shapes)
        survey = _Pass(None)
        follows: list[int] = []

        def dry_run(*arguments: Any) -> None:
            follows.extend(x.follows for x in survey.run(self._trace, _marked(arguments)))

        jax.eval_shape(dry_run, *examples)
        self.follows = jax.tree.unflatten(self._results, follows)
        """For each result, what it follows smoothly."""
        self.count = len(survey.kinds)
        kinds = np.array(survey.kinds, int).reshape(-1, 2)
        self.sources = kinds[:, 0]
        """For each mode, what it follows."""
        self.of_state = kinds[:, 0] & STATE > 0
        self.compares = kinds[:, 1] > 0
        self.once = self.compares & (kinds[:, 0] == TIME)
        """Modes that change at one moment only."""
        self.read = jax.jit(self._read)
        """read(held, t, *states), where `held` gives the modes or is None."""

    def _read(self, held: Array | None, *arguments: Any) -> Reading:
        run = _Pass(held)
        results = [x.value for x in run.run(self._trace, _marked(arguments))]
        modes, guards = (
            jnp.concatenate([jnp.zeros(0), *parts]) for parts in (run.modes, run.guards)
        )
        return Reading(jax.tree.unflatten(self._results, results), lax.stop_gradient(modes), guards)


def _marked(arguments: Sequence[Any]) -> list[_Value]:
    t, *states = jax.tree.leaves(arguments)
    return [_Value(t, TIME), *(_Value(x, STATE) for x in states)]


class _Pass:
    def __init__(self, held: Array | None) -> None:
        self.held = held
        self.modes: list[Array] = []
        self.guards: list[Array] = []
        self.kinds: list[tuple[int, bool]] = []

    def run(self, trace: Program, given: Sequence[_Value]) -> list[_Value]:
        return trace.interpreted(given, _Value, self._apply)

    def _mode(self, value: Any, guard: Any, follows: int, compares: bool = False) -> Any:
        """Note a mode, and give the value to go on with."""
        first, size = len(self.kinds), jnp.size(value)
        self.modes.append(jnp.ravel(value).astype(float))
        self.guards.append(jnp.broadcast_to(guard, jnp.shape(value)).ravel().astype(float))
        self.kinds += [(follows, compares)] * size
        if self.held is None:
            return lax.stop_gradient(value)
        return self.held[first : first + size].reshape(jnp.shape(value)).astype(value.dtype)

    def _apply(self, operation: Operation, given: list[_Value]) -> list[_Value]:
        name, values = operation.name, [x.value for x in given]
        follows = int(np.bitwise_or.reduce([0, *(x.follows for x in given)]))
        if follows and name == "call":
            return self.run(operation.programs[0], given)
        if follows and name == "cond":
            return self._all_branches(operation.programs, given)
        found = bound(operation, values)
        if not follows or name in _UNHELD:
            return [_Value(x) for x in found]
        if name in _ABOVE:
            return [
                _Value(self._mode(found[0], _ABOVE[name] * (values[0] - values[1]), follows, True))
            ]
        if name in _ROUNDINGS or (name == "convert" and found[0].dtype.kind != "f"):
            return [_Value(self._mode(found[0], values[0], follows))]
        if name == "rem":
            turns = self._mode(
                jnp.round((values[0] - found[0]) / values[1]), values[0] / values[1], follows
            )
            return [_Value(values[0] - turns * values[1], follows | CURVED)]
        if not follows & STATE and len(found) == 1 and jnp.size(found[0]) == 1:
            self._note_landmark(operation, given, follows)
        linear = (name in ("mul", "div") and not given[1].follows) or (
            name == "mul" and not given[0].follows
        )
        follows |= 0 if name in _STRAIGHT or linear else CURVED
        return [
            _Value(x, follows)
            if x.dtype.kind == "f"
            else _Value(self._mode(x, 0.0, follows | CURVED))
            for x in found
        ]

    def _note_landmark(self, operation: Operation, given: list[_Value], follows: int) -> None:
        name, first = operation.name, given[0]
        if name in ("max", "min"):
            self._mode(first.value > given[1].value, first.value - given[1].value, follows, True)
        elif name in _LANDMARKS or (name == "mul" and all(x.follows for x in given)):
            self._mode(first.value > 0, first.value, first.follows or follows, True)
        elif name == "custom_call":
            self._mode(first.value > 0, first.value, follows, True)

    def _all_branches(self, branches: Sequence[Program], given: list[_Value]) -> list[_Value]:
        which = jnp.clip(given[0].value, 0, len(branches) - 1)
        return [
            _Value(
                lax.select_n(which, *(x.value for x in choices)),
                int(np.bitwise_or.reduce([x.follows for x in choices])),
            )
            for choices in zip(*(self.run(branch, given[1:]) for branch in branches), strict=True)
        ]
