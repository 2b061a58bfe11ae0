"""Formulas with comparisons, whose truth is 1 or 0, and NaN if what they compare is."""

import ast
import functools
import itertools
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.models.groups.dimensions import Groups
from jaxepi.models.groups.formulas import GroupFormula
from jaxepi.numerics.formulas import EXTREMES
from jaxepi.numerics.linear.matrices import row_of

_OTHERS = "_values for sums and comparisons"


class Expression(GroupFormula):
    """For text that `Sentence` has checked."""

    def __init__(self, text: str, groups: Groups) -> None:
        super().__init__(text, groups)
        self.shape = groups.lengths(self.dims)
        self.equates = any(isinstance(node, ast.Eq) for node in ast.walk(self._tree))

    def element(self, values: Mapping[str, Any], number: Any) -> Array:
        """One entry of the flattened value. It compares nothing for the other entries."""
        whole = {name: self._framed(name, values, jnp) for name in self._sources}

        def picked(x: Array) -> Array:
            inner = x.shape[len(self.shape) :]
            return row_of(jnp.broadcast_to(x, self.shape + inner).reshape(-1, *inner), number)

        own = {name: picked(x) if self.shape else x for name, x in whole.items()}
        return self._evaluate(self._tree, own | {_OTHERS: {"sum": whole}}, jnp).reshape(())

    def with_never(self, values: Mapping[str, Any], times: list[str]) -> Array:
        """The value, where `times` that are NaN compare as later than any other."""
        late = {k: jnp.where(jnp.isnan(values[k]), jnp.inf, values[k]) for k in times}
        framed, ordered = (
            {name: self._framed(name, given, jnp) for name in self._sources}
            for given in (values, {**values, **late})
        )
        value = self._evaluate(self._tree, framed | {_OTHERS: {"order": ordered}}, jnp)
        return value.reshape(self.shape)

    def _check(self, node: ast.expr) -> None:
        functions = {x.func for x in ast.walk(node) if isinstance(x, ast.Call)}
        names = (x.id for x in ast.walk(node) if isinstance(x, ast.Name) and x not in functions)
        self.names |= set(names) - {"pi"}

    def _evaluate(self, node: Any, values: Mapping[str, Any], xp: ModuleType) -> Any:
        others = values.get(_OTHERS, {})
        match node:
            case ast.Compare(left, ops, rights):
                sides = [
                    self._evaluate(x, others.get("order", values), xp) for x in (left, *rights)
                ]
                return functools.reduce(jnp.multiply, map(_truth, ops, itertools.pairwise(sides)))
            case ast.BoolOp(op, parts):
                truths = (self._evaluate(part, values, xp) for part in parts)
                return functools.reduce(_both if isinstance(op, ast.And) else _either, truths)
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - self._evaluate(operand, values, xp)
            case ast.Call(ast.Name("sum")):
                values = others.get("sum", values)
            case ast.Call(ast.Name(name)) if name in EXTREMES:
                values = others.get("order", values)
        return super()._evaluate(node, values, xp)


def _truth(op: ast.cmpop, sides: tuple[Array, Array]) -> Array:
    """By strict comparisons alone, all of which are false at the moment of a crossing."""
    a, b = sides
    holds = {
        ast.Gt: lambda: a > b,
        ast.Lt: lambda: a < b,
        ast.GtE: lambda: ~(a < b),
        ast.LtE: lambda: ~(a > b),
        ast.Eq: lambda: ~((a < b) | (a > b)),
        ast.NotEq: lambda: (a < b) | (a > b),
    }[type(op)]()
    return jnp.where(jnp.isnan(a) | jnp.isnan(b), jnp.nan, jnp.where(holds, 1.0, 0.0))


def _both(a: Array, b: Array) -> Array:
    """False if either is, so that "R > 0 and D / R > 0.1" is defined."""
    return jnp.where((a == 0) | (b == 0), 0, a * b)


def _either(a: Array, b: Array) -> Array:
    return 1 - _both(1 - a, 1 - b)
