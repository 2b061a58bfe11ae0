"""Find the new infections in equations that do not mark them.

The equations are multiplied out. A term is new infection if it is added, and has a susceptible
factor: a class that is not infected, or what is left of a constant, as in N − I. Progression,
recovery, ageing and shedding have none. Infections of a delay ago count with either sign, as they
are the same ones moving on.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.compiler.frontend.binding import bound
from jaxepi.compiler.frontend.reading import traced
from jaxepi.compiler.program import Operation
from jaxepi.models.state import State

# Linear in all their real operands together.
_LINEAR = {
    "add", "sub", "neg", "select", "concatenate", "stack", "unstack", "split", "pad", "slice",
    "reshape", "broadcast", "transpose", "reverse", "tile", "reduce_add", "running_add", "gather",
    "window", "put_window", "scatter", "scatter_add", "same", "convert",
}  # fmt: skip
_SIGN_KEEPING = {"expm1", "log1p", "tanh", "sinh", "atan", "asinh", "erf", "cbrt"}


class _Kind(NamedTuple):
    added: bool
    susceptible: bool = False
    infected: bool = False
    lagged: bool = False

    @property
    def varies(self) -> bool:
        return self.susceptible or self.infected

    def times(self, other: "_Kind") -> "_Kind":
        return _Kind(
            self.added == other.added,
            self.susceptible or other.susceptible,
            self.infected or other.infected,
            self.lagged or other.lagged,
        )


class _Sum(NamedTuple):
    value: Any
    terms: dict[_Kind, Any]

    @property
    def varies(self) -> bool:
        return any(kind.varies for kind in self.terms)


def infection_terms(
    slopes: Callable[..., State],
    states: Sequence[State],
    infected: Sequence[str],
    only_lagged: bool = False,
) -> State:
    """The new infections in each infected class's entry of slopes(state, *lagged states)."""
    trace, shapes = traced(slopes, *states)
    given = [
        _Sum(x, {_Kind(True, name not in infected, name in infected, lag > 0): x})
        for lag, state in enumerate(states)
        for name, x in sorted(state.items())
    ]
    sums = dict(zip(sorted(shapes), trace.interpreted(given, _constant, _apply), strict=True))
    # Early growth, dI/dt = βI − γI, has no susceptibles at all.
    linear = not any(k.added and k.susceptible for name in infected for k in sums[name].terms)

    def is_new(name: str, kind: _Kind) -> bool:
        if only_lagged or not linear:
            return kind.susceptible and (kind.lagged or (kind.added and not only_lagged))
        return kind.added and name == infected[0]

    return {
        name: sum(
            (x for kind, x in sums[name].terms.items() if is_new(name, kind)),
            jnp.zeros(shapes[name].shape),
        )
        for name in infected
    }


def _constant(value: Any) -> _Sum:
    known = not isinstance(value, jax.core.Tracer) and np.ndim(value) == 0
    return _Sum(value, {_Kind(not (known and value < 0)): value})


def _is_real(value: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.floating))


def _collected(value: Any, terms: Sequence[tuple[_Kind, Any]]) -> _Sum:
    kinds = dict.fromkeys(kind for kind, _ in terms)
    like = {kind: [x for other, x in terms if other == kind] for kind in kinds}
    return _Sum(value, {kind: functools.reduce(jnp.add, parts) for kind, parts in like.items()})


def _apply(operation: Operation, given: list[_Sum]) -> list[_Sum]:
    name = operation.name
    if name == "call":
        return operation.programs[0].interpreted(given, _constant, _apply)
    found = bound(operation, [x.value for x in given])
    if not _is_real(found[0]):
        return [_Sum(x, {_Kind(True): x}) for x in found]
    if name in ("mul", "dot"):
        pairs = itertools.product(*(x.terms.items() for x in given))
        terms = [(a.times(b), bound(operation, [x, y])[0]) for (a, x), (b, y) in pairs]
        return [_collected(found[0], terms)]
    if name == "div":
        over = given[0].terms.items()
        return [_Sum(found[0], {k: bound(operation, [x, given[1].value])[0] for k, x in over})]
    if name in _LINEAR and not operation.programs and any(_is_real(x.value) for x in given):
        return _term_by_term(operation, given, found)
    kinds = (kind._replace(added=True) for x in given for kind in x.terms)
    negative = name in _SIGN_KEEPING and not any(kind.added for kind in given[0].terms)
    kind = functools.reduce(_Kind.times, kinds, _Kind(not negative))
    return [_Sum(x, {kind: x}) for x in found]


def _term_by_term(operation: Operation, given: list[_Sum], found: list[Any]) -> list[_Sum]:
    name = operation.name
    blank = [jnp.zeros_like(x.value) if _is_real(x.value) else x.value for x in given]
    terms = []
    for i, operand in enumerate(given):
        flips = name == "neg" or (name == "sub" and i == 1)
        for kind, x in operand.terms.items() if _is_real(operand.value) else ():
            results = bound(operation, [*blank[:i], x, *blank[i + 1 :]])
            terms.append((kind._replace(added=kind.added != flips), results))
    sums = [_collected(x, [(k, parts[i]) for k, parts in terms]) for i, x in enumerate(found)]
    return [_as_factor(x, name in ("add", "sub")) for x in sums]


def _as_factor(total: _Sum, is_sum: bool) -> _Sum:
    """1 − cover and N − I are not multiplied out."""
    kinds = total.terms
    if not total.varies:
        return _Sum(total.value, {_Kind(any(kind.added for kind in kinds)): total.value})
    if is_sum and _Kind(True) in kinds and not any(kind.added and kind.varies for kind in kinds):
        return total._replace(
            terms={_Kind(True, True, True, any(k.lagged for k in kinds)): total.value}
        )
    return total
