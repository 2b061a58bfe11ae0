"""Run the equations of a traced function again, on other values."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

Value = TypeVar("Value")


def bound(equation: JaxprEqn, values: Sequence[Any]) -> list[Any]:
    """The results of one equation."""
    found = equation.primitive.bind(*values, **equation.primitive.get_bind_params(equation.params))
    return found if equation.primitive.multiple_results else [found]


def interpreted(
    trace: ClosedJaxpr,
    given: Sequence[Value],
    constant: Callable[[Any], Value],
    apply: Callable[[JaxprEqn, list[Value]], list[Value]],
) -> list[Value]:
    """The trace's results, where `apply` computes each equation on values of its own kind."""
    jaxpr = trace.jaxpr
    known = dict(zip(jaxpr.constvars, map(constant, trace.consts), strict=True))
    known.update(zip(jaxpr.invars, given, strict=True))

    def read(variables: Any) -> list[Value]:
        return [constant(v.val) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)
