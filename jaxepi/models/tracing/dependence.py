"""Which variables feed which, read from the traced computation."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# A result can depend on what goes into these while its slope is 0.
_FLAT_IN_PLACES = {
    "lt", "le", "gt", "ge", "eq", "ne", "max", "min", "clamp", "sign", "floor", "ceil", "round",
    "reduce_max", "reduce_min", "argmax", "argmin", "stop_gradient", "sort",
}  # fmt: skip


def inner_jaxprs(equation: Any) -> Iterator[Jaxpr]:
    for option in equation.params.values():
        for item in option if isinstance(option, tuple) else (option,):
            if isinstance(item, ClosedJaxpr | Jaxpr):
                yield item.jaxpr if isinstance(item, ClosedJaxpr) else item


def unseen_by_slopes(jaxpr: Jaxpr) -> list[set[int]]:
    """For each output, the inputs that reach it through a comparison, a rounding or the like."""
    given = [({i}, set[int]()) for i in range(len(jaxpr.invars))]
    return [unseen for _, unseen in _sources(jaxpr, given)]


def reaching(jaxpr: Jaxpr) -> list[set[int]]:
    """For each output, the inputs that it is computed from."""
    given = [({i}, set[int]()) for i in range(len(jaxpr.invars))]
    return [reached for reached, _ in _sources(jaxpr, given)]


Sources = tuple[set[int], set[int]]
"""All the inputs that reach a value, and those that do so unseen."""


def _sources(jaxpr: Jaxpr, given: list[Sources]) -> list[Sources]:
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(variables: Any) -> list[Sources]:
        nothing: Sources = set(), set()
        return [nothing if isinstance(v, Literal) else known.get(v, nothing) for v in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name == "jit":
            found = _sources(next(inner_jaxprs(equation)), operands)
        else:
            reached, unseen = (set[int]().union(*(x[i] for x in operands)) for i in (0, 1))
            found = [(reached, reached if _is_flat(equation) else unseen)] * len(equation.outvars)
        known.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _is_flat(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        return equation.params["new_dtype"].kind != "f"
    inner = (part for jaxpr in inner_jaxprs(equation) for part in jaxpr.eqns)
    return name in _FLAT_IN_PLACES or (name != "custom_jvp_call" and any(map(_is_flat, inner)))
