"""Tell a read outside a table from the other causes of a NaN, in any analysis.

Such a read gives NaN, at which every analysis fails in its own way. A point that has failed is
computed again with those reads forgiven. If it then ends otherwise, they were the cause.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analyses.base import Call, Plan, Results
from jaxepi.compiler.lanes import any_lane, either
from jaxepi.models.parameters import Named, formulas_of, values_of
from jaxepi.models.tracing.gateway import FORGIVEN
from jaxepi.status import Status

_FROM_NAN = (
    Status.NOT_CONVERGED,
    Status.NOT_FINITE,
    Status.INVALID_PROBABILITY,
    Status.INVALID_RATE,
    Status.ODE_FAILED,
)


def with_table_status(plan: Plan) -> Plan:
    """`plan`, for a model that reads tables."""

    def attempt(p: Named, call: Call, forgiven: Array | float) -> Results:
        return plan.compute(Named({**values_of(p), FORGIVEN: forgiven}, formulas_of(p)), call)

    def on_host(p: Named, call: Call) -> Results:
        found = attempt(p, call, 0.0)
        if found["status"] in _FROM_NAN and attempt(p, call, 1.0)["status"] != found["status"]:
            return found | {"status": Status.OUTSIDE_TABLE}
        return found

    def traced(p: Named, call: Call) -> Results:
        # A loop, so that the plan is compiled once.
        run = jax.jit(lambda forgiven: attempt(p, call, forgiven))
        first = jnp.zeros((), float)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, first))
        statuses = [key for key in blank if key.endswith("status")]

        def failed(status: Array) -> Array:
            return jnp.stack([status == code.value for code in _FROM_NAN]).any(0)

        def turn(state: tuple[Results, Array, Array]) -> tuple[Results, Array, Array]:
            before, forgiven, _ = state
            found = run(forgiven)
            blamed = {
                key: either(
                    failed(x) & (found[key] != x), jnp.full_like(x, Status.OUTSIDE_TABLE), x
                )
                for key, x in ((key, before[key]) for key in statuses)
            }
            again = any_lane(jnp.stack([failed(found[key]).any() for key in statuses]).any())
            return (
                either(forgiven > 0, before | blamed, found),
                forgiven + 1,
                again & (forgiven == 0),
            )

        return lax.while_loop(lambda state: state[2], turn, (blank, first, jnp.array(True)))[0]

    return dataclasses.replace(plan, compute=on_host if plan.on_host else traced)
