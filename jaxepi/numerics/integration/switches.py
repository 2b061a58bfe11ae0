"""Read from a traced function where it jumps, and run it as if it did not.

A *mode* is any whole number or truth value that the function computes from time or the state:
the result of a comparison, a floor, the index into a table. With its modes held fixed the function
is smooth, so a solver can take accurate steps, and stop where a mode would change.

It may still change faster than a step can see. Its *features* are the values in which time enters
through anything but a linear operation or a plain sine wave, which has no quiet stretch to hide in.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.frontend.binding import bound
from jaxepi.compiler.frontend.reading import traced
from jaxepi.compiler.program import LOOPS, Operation, Program, loop_operands

TIME, STATE, CURVED = 1, 2, 4
"""What a value follows smoothly. A function of time is `CURVED` unless it is a straight line."""

_ABOVE = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ROUNDINGS = ("floor", "ceil", "round", "sign")
_STRAIGHT = ("add", "sub", "neg", "convert", "broadcast", "reshape", "concatenate", "stack", "abs",
             "slice", "select", "stop_gradient", "transpose", "reduce_add", "window")  # fmt: skip
_UNHELD = ("eq", "ne", "is_finite", "bitcast")
_LINEAR = (*_STRAIGHT, "same", "unstack", "split", "pad", "reverse", "tile", "running_add",
           "gather", "put_window", "scatter", "scatter_add")  # fmt: skip
_MOST_UNROLLED = 20_000
"""Operations in all the turns of a loop."""


class Reading(NamedTuple):
    results: Any
    modes: Array
    """As they are at these arguments, even if others were held."""
    guards: Array
    """Smooth values that cross a level where the modes change. A true comparison's is above 0."""


class _Value(NamedTuple):
    value: Any
    follows: int = 0
    bends: bool = False
    """At a fixed state it is no straight line in time."""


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
        self.has_features = bool(survey.features)
        self.hidden_in = survey.hidden_in
        """A loop or a callback that takes the time, and whose inside cannot be seen."""
        self.read = jax.jit(self._read)
        """read(held, t, *states), where `held` gives the modes or is None."""

    def features(self, held: Array | None, *arguments: Any) -> list[Array]:
        run = _Pass(held)
        run.run(self._trace, _marked(arguments))
        return run.features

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
        self.features: list[Array] = []
        self.hidden_in: Operation | None = None

    def run(self, trace: Program, given: Sequence[_Value]) -> list[_Value]:
        return trace.interpreted(given, _Value, self._apply)

    def _mode(self, value: Any, guard: Any, source: _Value, compares: bool = False) -> Any:
        """Note a mode, and give the value to go on with."""
        first, size = len(self.kinds), jnp.size(value)
        self.modes.append(jnp.ravel(value).astype(float))
        self.guards.append(jnp.broadcast_to(guard, jnp.shape(value)).ravel().astype(float))
        self.kinds += [(source.follows, compares)] * size
        self.features += [self.guards[-1]] * source.bends
        if self.held is None:
            return lax.stop_gradient(value)
        return self.held[first : first + size].reshape(jnp.shape(value)).astype(value.dtype)

    def _apply(self, operation: Operation, given: list[_Value]) -> list[_Value]:
        name, values = operation.name, [x.value for x in given]
        whole = _joined(None, given)
        follows = whole.follows
        if follows and name == "call":
            hidden_in, results = self.hidden_in, self.run(operation.programs[0], given)
            # The loops in JAX's library compute searches and special functions.
            self.hidden_in = hidden_in if operation.options["library"] else self.hidden_in
            return results
        if follows and name == "cond":
            return self._all_branches(operation.programs, given)
        if follows & TIME and any(x.dtype.kind == "f" for x in operation.outputs):
            if name == "scan" and 0 < _length_unrolled(operation) <= _MOST_UNROLLED:
                return self._unrolled(operation, given)
            if name in (*LOOPS, "callback"):
                self.hidden_in = operation
        found = bound(operation, values)
        if not follows or name in _UNHELD:
            return [_Value(x) for x in found]
        if name in _ABOVE:
            guard = _ABOVE[name] * (values[0] - values[1])
            return [_Value(self._mode(found[0], guard, whole, True))]
        if name in _ROUNDINGS or (name == "convert" and found[0].dtype.kind != "f"):
            return [_Value(self._mode(found[0], values[0], whole))]
        if name == "rem":
            turns = jnp.round((values[0] - found[0]) / values[1])
            turns = self._mode(turns, values[0] / values[1], whole)
            return [_Value(values[0] - turns * values[1], follows | CURVED, whole.bends)]
        if name in ("max", "min", "abs") and not follows & STATE:
            gap = values[0] - (0 if name == "abs" else values[1])
            self._mode(gap > 0, gap, whole, True)
        elif follows & TIME and not _is_linear_in(TIME, name, given):
            is_plain_wave = name in ("sin", "cos") and not whole.bends
            self.features += [x for x in found if x.dtype.kind == "f" and not is_plain_wave]
            whole = whole._replace(bends=True)
        straight = name in _STRAIGHT or (
            name in ("mul", "div") and _is_linear_in(TIME | STATE, name, given)
        )
        whole = whole._replace(follows=follows | (0 if straight else CURVED))
        return [
            whole._replace(value=x)
            if x.dtype.kind == "f"
            else _Value(self._mode(x, 0.0, _Value(None, whole.follows | CURVED)))
            for x in found
        ]

    def _all_branches(self, branches: Sequence[Program], given: list[_Value]) -> list[_Value]:
        which = jnp.clip(given[0].value, 0, len(branches) - 1)
        return [
            _joined(lax.select_n(which, *(x.value for x in choices)), choices)
            for choices in zip(*(self.run(branch, given[1:]) for branch in branches), strict=True)
        ]

    def _unrolled(self, loop: Operation, given: list[_Value]) -> list[_Value]:
        (fixed, state, tables), order = loop_operands(loop, given), 1 - 2 * loop.options["reverse"]
        rows: list[list[_Value]] = []
        for turn in range(loop.options["length"])[::order]:
            row = [x._replace(value=x.value[turn]) for x in tables]
            found = self.run(loop.programs[0], [*fixed, *state, *row])
            state, rows = found[: len(state)], [*rows, found[len(state) :]]
        columns = zip(*rows[::order], strict=True)
        return state + [_joined(jnp.stack([x.value for x in xs]), xs) for xs in columns]


def _joined(value: Any, parts: Sequence[_Value]) -> _Value:
    follows = int(np.bitwise_or.reduce([0, *(x.follows for x in parts)]))
    return _Value(value, follows, any(x.bends for x in parts))


def _is_linear_in(sources: int, name: str, given: Sequence[_Value]) -> bool:
    follow = [bool(x.follows & sources) for x in given]
    if name in ("mul", "dot"):
        return not all(follow)
    return not follow[1] if name == "div" else name in _LINEAR and name != "abs"


def _length_unrolled(loop: Operation) -> int:
    return loop.options["length"] * loop.programs[0].length
