"""The function that every kernel runs in each lane: one point, or a line along a carried axis."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.base import Call, Plan, Results
from jaxepi.engine.execution.kernels.arguments import POSSIBLE, STREAM
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.models.parameters import Named
from jaxepi.numerics.formulas import Formula
from jaxepi.status import Status


def one_lane(
    subsweep: Subsweep, size: int, own: Results, shared: Results, fixed: Results, block: Any
) -> Results:
    at_point = _line if subsweep.plan.carry else _point
    call = Call(size, own.get(STREAM), block)
    return at_point(subsweep.plan, subsweep.space.formulas, own | shared, fixed, call)


def _point(
    plan: Plan, formulas: Mapping[str, Formula], own: Results, fixed: Results, call: Call
) -> Results:
    values = {name: x for name, x in (own | fixed).items() if not name.startswith("_")}
    return jax.tree.map(jnp.asarray, plan.compute(Named(values, formulas), call))


def _line(
    plan: Plan, formulas: Mapping[str, Formula], own: Results, fixed: Results, call: Call
) -> Results:
    """Up the carried axis and down again. After a failure, the next point starts afresh."""
    assert plan.carry is not None
    first = plan.carry.first

    def start(here: Results) -> Any:
        return first(Named(here | fixed, formulas), call)

    def visit(state: tuple[Any, Array], here: Results) -> tuple[tuple[Any, Array], Results]:
        carried = jax.tree.map(lambda a, b: jnp.where(state[1], a, b), state[0], start(here))
        results = _point(plan, formulas, here, fixed, call._replace(carried=carried))
        results["status"] = jnp.where(
            here[POSSIBLE], results["status"], Status.IMPOSSIBLE_PARAMETERS
        )
        return (results.pop("carried"), results["status"] == Status.OK), results

    def travel(state: tuple[Any, Array], order: Array) -> tuple[tuple[Any, Array], Results]:
        state, results = lax.scan(visit, state, jax.tree.map(lambda x: x[order], own))
        return state, jax.tree.map(lambda x: x[jnp.argsort(order)], results)

    along = own[plan.carry.axis]
    upward = jnp.argsort(along.sum(tuple(range(1, along.ndim))), stable=True)
    state = start(jax.tree.map(lambda x: x[0], own)), jnp.array(False)
    _, results = lax.scan(travel, state, jnp.stack([upward, upward[::-1]]))
    results = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), results)
    return results | {"status": results["status"].max(axis=1)}
