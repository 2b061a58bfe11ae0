"""Replace some equations of a traced function, however deep they lie in its loops and calls."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jax.extend.core.primitives import closed_call_p

Rule = Callable[[Any], Any]
"""Gives the equation to put in an equation's place, which may be the same one."""


def with_rule(
    function: Callable[..., Any], rule: Rule, outer_first: bool = False
) -> Callable[..., Any]:
    """`function`, after `rule` has seen each of its equations: by default the inner ones first."""

    def visit(equation: Any) -> Any:
        if outer_first:
            return _with_inner_rewritten(rule(equation), visit)
        return rule(_with_inner_rewritten(equation, visit))

    def rewritten(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = evaluated(_rewritten(traced, visit), *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten


def evaluated(traced: Any, *operands: Any) -> list[Any]:
    return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *operands)


def evaluated_with(
    traced: Any, stand_in: Callable[[Any], Callable[..., Any] | None], extra: Any, *operands: Any
) -> list[Any]:
    """Where an equation has a `stand_in`, that is called instead, on `extra` and the operands."""
    jaxpr, variable = getattr(traced, "jaxpr", traced), variable_like(extra)
    equations = [
        as_call(equation, function, variable) if (function := stand_in(equation)) else equation
        for equation in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, variable], eqns=equations)
    return jax.core.eval_jaxpr(jaxpr, [*getattr(traced, "consts", ()), extra], *operands)


def variable_like(array: Any) -> Any:
    shape = jax.ShapeDtypeStruct(array.shape, array.dtype)
    return jax.make_jaxpr(lambda x: x)(shape).jaxpr.invars[0]


def traced_for(function: Callable[..., Any], variables: Sequence[Any]) -> Any:
    avals = (variable.aval for variable in variables)
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)
    return jax.make_jaxpr(function)(*shapes)


def as_call(equation: Any, function: Callable[..., Any], *first: Any) -> Any:
    """An equation that calls `function`, on the variables `first` and then the old operands."""
    variables = [*first, *equation.invars]
    options = {"call_jaxpr": traced_for(function, variables)}
    return equation.replace(primitive=closed_call_p, params=options, invars=variables)


def within(equation: Any) -> Iterator[Any]:
    """Every equation inside this one."""
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield inner
            yield from within(inner)


def loop_operands(equation: Any, operands: Sequence[Any]) -> tuple[list[Any], ...]:
    """For a `while`: the constants of its test, those of its body, and its state."""
    tested = equation.params["cond_nconsts"]
    fixed = tested + equation.params["body_nconsts"]
    return list(operands[:tested]), list(operands[tested:fixed]), list(operands[fixed:])


def _rewritten(item: Any, rule: Rule) -> Any:
    """`item` itself, if nothing in it changes."""
    if isinstance(item, Jaxpr):
        equations = [rule(equation) for equation in item.eqns]
        return item if _same(equations, item.eqns) else item.replace(eqns=equations)
    if isinstance(item, ClosedJaxpr):
        inner = _rewritten(item.jaxpr, rule)
        return item if inner is item.jaxpr else item.replace(jaxpr=inner)
    if isinstance(item, tuple):
        parts = [_rewritten(part, rule) for part in item]
        if not _same(parts, item):
            return getattr(item, "_make", tuple)(parts)
    return item


def _with_inner_rewritten(equation: Any, rule: Rule) -> Any:
    options = {key: _rewritten(value, rule) for key, value in equation.params.items()}
    unchanged = _same(options.values(), equation.params.values())
    return equation if unchanged else equation.replace(params=options)


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
