"""Write the maxima, minima and magnitudes in a function as comparisons, which `Switches` sees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.interpreters.partial_eval import dce_jaxpr

from jaxepi.numerics.jaxprs import bound, interpreted

_BY_COMPARISON: dict[str, Callable[..., Any]] = {
    "max": lambda a, b: jnp.where((a > b) | jnp.isnan(a), a, b),
    "min": lambda a, b: jnp.where((a < b) | jnp.isnan(a), a, b),
    "abs": lambda a: jnp.where(a < 0, -a, a),
}


def with_kinks_as_switches(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function with one result. What that does not depend on is left out."""

    def rewritten(*arguments: Any) -> Any:
        trace = jax.make_jaxpr(function)(*arguments)
        needed, _ = dce_jaxpr(trace.jaxpr, [True], instantiate=True)
        return _run(ClosedJaxpr(needed, trace.consts), jax.tree.leaves(arguments))[0]

    return rewritten


def _run(trace: ClosedJaxpr, given: list[Any]) -> list[Any]:
    return interpreted(trace, given, lambda x: x, _apply)


def _apply(equation: JaxprEqn, given: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "jit":
        return _run(equation.params["jaxpr"], given)
    if name in _BY_COMPARISON and jnp.result_type(given[0]).kind == "f":
        return [_BY_COMPARISON[name](*given)]
    return bound(equation, given)
