"""The check of a model's `cycle`, for every analysis that relies on it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Call, Check, Plan, Results
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.models.parameters import Named, formulas_of, replaced, values_of
from jaxepi.models.timing.cycles import moments_apart, repeats_at
from jaxepi.models.tracing.traces import actions_depend_on_time, depends_on_time
from jaxepi.status import Status

_LOOKS_BEFORE, _LOOKS_AT_EACH_POINT = 2048, 16
_BREAKS_HINT = " If a rate changes smoothly for a while, add the end of that time to breaks."
_MOST_NUMBERS = 2**17
"""Of the states that are looked at together, so that a large model fits in memory."""


def with_cycle_check(
    plan: Plan,
    model: Model,
    since: Callable[[Named], Array] | None = None,
    solved: str | None = None,
) -> Plan:
    """`plan`, for a model that must repeat with its cycle from the time `since` on.

    A close look at a few points refuses the sweep, and a brief one fails any other point. Without
    `since` it is for steady states, whose actions must repeat too. `solved` names a result that is
    a parameter's value, at which the cycle must then hold.
    """
    if model.cycle is None:
        return plan
    effects = since is None and actions_depend_on_time(model)
    if not (effects or depends_on_time(model)):
        return plan
    first = since or model.repeats_from

    def probe(p: Named) -> tuple[Array, ...]:
        start = first(p)
        looks = jnp.arange(np.clip(_MOST_NUMBERS // model.entries, 64, _LOOKS_BEFORE))
        same = jax.vmap(lambda look: repeats_at(model, p, start, look, effects))(looks)
        return same, *jax.vmap(lambda look: moments_apart(model, p, start, look))(looks)

    def judge(point: Mapping[str, Any], found: tuple[np.ndarray, ...]) -> None:
        same, *moments = found
        if not same.all():
            soonest = np.where(same, np.inf, moments[1]).argmin()
            early, late = (x[soonest] * (model.time_step or 1) for x in moments)
            cycle = float(model.formula(str(model.cycle))(point))
            raise InputError(
                f"{model.name} has a cycle of {cycle:g}, but its equations do not repeat after "
                f"that: they differ between t = {early:.8g} and {late:.8g}. Give their period, in "
                "the units of t." + _BREAKS_HINT * (model.time_step is None)
            )

    def repeats(p: Named) -> Array:
        start, looks = first(p), jnp.arange(_LOOKS_AT_EACH_POINT)
        return lax.map(lambda look: repeats_at(model, p, start, look, effects), looks).all()

    def compute(p: Named, call: Call) -> Results:
        results = plan.compute(p, call)
        p = Named(lax.stop_gradient(dict(values_of(p))), formulas_of(p))
        if solved is None:
            kept = repeats(p)
        else:
            roots = jnp.ravel(lax.stop_gradient(results[solved]))
            kept = lax.map(lambda x: jnp.isnan(x) | repeats(replaced(p, {solved: x})), roots).all()
        wrong = jnp.int8(Status.IMPOSSIBLE_PARAMETERS)
        return results | {"status": jnp.where(kept, results["status"], wrong)}

    check = Check(("cycle", since and plan.key), probe, judge, points=2 if since else 8)
    return dataclasses.replace(plan, compute=compute, checks=(check,))
