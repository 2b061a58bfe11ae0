"""Write the maxima, minima and magnitudes in a function as comparisons, which `Switches` sees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi.compiler.frontend.binding import bound
from jaxepi.compiler.frontend.reading import program_of
from jaxepi.compiler.program import Operation, Program

_BY_COMPARISON: dict[str, Callable[..., Any]] = {
    "max": lambda a, b: jnp.where((a > b) | jnp.isnan(a), a, b),
    "min": lambda a, b: jnp.where((a < b) | jnp.isnan(a), a, b),
    "abs": lambda a: jnp.where(a < 0, -a, a),
}


def with_kinks_as_switches(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function with one result. What that does not depend on is left out."""

    def rewritten(*arguments: Any) -> Any:
        return _run(program_of(function, *arguments), jax.tree.leaves(arguments))[0]

    return rewritten


def _run(trace: Program, given: list[Any]) -> list[Any]:
    return trace.pruned().interpreted(given, lambda x: x, _apply)


def _apply(operation: Operation, given: list[Any]) -> list[Any]:
    name = operation.name
    if name == "call":
        return _run(operation.programs[0], given)
    if name in _BY_COMPARISON and jnp.result_type(given[0]).kind == "f":
        return [_BY_COMPARISON[name](*given)]
    return bound(operation, given)
