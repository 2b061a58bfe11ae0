"""Exact pmfs of the number of susceptibles who are ever infected, from positive terms only."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import status_from
from jaxepi.errors import InputError
from jaxepi.models.base import Model, real
from jaxepi.models.jumps import JumpProcess
from jaxepi.models.library.el_maroufy_taib import GeneralSIR
from jaxepi.models.library.reed_frost import ReedFrost
from jaxepi.models.parameters import Named, values_of
from jaxepi.models.tracing.traces import depends_on_time
from jaxepi.numerics.functions.special import exp, expm1, log1p
from jaxepi.numerics.lattice import Moves, Values, Walk, ending_rows
from jaxepi.status import Status

Pmf = tuple[Array, Any]
"""The chances of the final sizes 0 to `size` − 1, and a status."""


class Roles(NamedTuple):
    """Which class is which in an SIR model. It need not count the removed."""

    susceptible: str
    infected: str
    removed: str | None


def sir_roles(model: Model) -> Roles:
    """The roles, if the model is one whose final size has a distribution here."""
    if isinstance(model, ReedFrost):
        return Roles("x", "y", "z")
    if isinstance(model, JumpProcess) and len(model.infected) == 1 and not model.groups:
        model.refuse_actions("final_size")
        y = model.infected[0]
        changes = [{k: n for k, n in event.change.items() if n} for event in model.events]
        x = next((k for change in changes for k, n in change.items() if n < 0 and k != y), None)
        z = next((k for change in changes for k, n in change.items() if n > 0 and k != y), None)
        allowed = [{x: -1, y: 1}, {y: -1, z: 1} if z else {y: -1}]
        if x and x != z and all(change in allowed for change in changes):
            if depends_on_time(model):
                raise InputError(
                    f"A rate of {model.name} depends on t, so final_size is not known exactly. "
                    "Use ensemble, with a last time by which the epidemic is over."
                )
            return Roles(x, y, z)
    raise InputError(
        f"final_size does not suit {model.name}. It takes general_sir, reed_frost, or a "
        'JumpProcess with infected="y" and no groups, whose only events are like '
        '{"x": -1, "y": 1} and {"y": -1, "z": 1}. For any other model use ensemble, with a late '
        "last time."
    )


def power_law_sir(model: GeneralSIR, p: Named, size: int) -> Pmf:
    """Rows count infections and columns removals, so x + y, and its power, belong to a column."""

    def pair_rate(v: Values, removals: Array) -> Array:
        return model.pair_rate(v["n"] + v["a"] - removals, Named(v))

    def moves(v: Values, infections: Array, removals: Array, rate: Array) -> Moves:
        x, y = v["n"] - infections, v["a"] + infections - removals
        return Moves(x * rate, v["mu"], (x <= 0) | (y <= 0))

    # With no events at all nobody is infected, just as with removals alone.
    values = {**values_of(p), "mu": jnp.where((p.mu == 0) & (p.beta == 0), 1, p.mu)}
    pmf, _ = ending_rows(Walk(values, lambda v: (v["n"], v["a"]), moves, pair_rate), size)
    return pmf, jnp.where(jnp.isfinite(pmf).all(), Status.OK.value, Status.INVALID_RATE.value)


def any_sir(model: JumpProcess, roles: Roles, p: Named, size: int) -> Pmf:
    """The same walk, with the model's own rates evaluated and checked in every cell."""
    infects = model.changes[:, model.state.index(roles.infected)] > 0

    def limits(v: Values) -> tuple[Array, Array]:
        n, a = (model.initial[name](v, jnp) for name in (roles.susceptible, roles.infected))
        return real(n), real(a)

    def moves(v: Values, infections: Array, removals: Array, _: Any) -> Moves:
        start = model.initial_state(Named(v))
        n, a = start[roles.susceptible], start[roles.infected]
        x, y = n - infections, a + infections - removals
        outside = (x < 0) | (y < 0) | (infections < 0)
        state = start | {roles.susceptible: x, roles.infected: y}
        state |= {roles.removed: start[roles.removed] + removals} if roles.removed else {}
        state = {name: jnp.where(outside, start[name], count) for name, count in state.items()}
        down = across = real(0)
        invalid = jnp.array(False)
        for rate, is_infection in zip(model.rates(state, Named(v), real(0)), infects, strict=True):
            rate = jnp.where(outside, 0, rate)
            invalid |= ~((rate >= 0) & (rate < np.inf))
            down, across = (down + rate, across) if is_infection else (down, across + rate)
        fault = status_from((invalid, Status.INVALID_RATE))
        return Moves(down, across, (down + across == 0) | (fault > 0), fault)

    return ending_rows(Walk(values_of(p), limits, moves), size)


def reed_frost(model: ReedFrost, p: Named, size: int) -> Pmf:
    """Follows the distribution of x, the number of susceptibles left."""
    x, n = jnp.arange(size), p.n.astype(int)
    greenwood = model.variant == "greenwood"
    escape, caught = (1.0, 0.0) if greenwood else _escape_from(p.a, p.p)
    thinning, opening = _binomial_rows(
        jnp.stack([1 - p.p, (1 - p.community) * escape]),
        jnp.stack([p.p, p.community + (1 - p.community) * caught]),
        size,
    )

    def next_infective(done: Array, pmf: Array) -> Array:
        """It is all one to the final size if infectives take their turns one at a time."""
        waiting = n - x > done
        thinned = (jnp.where(waiting, pmf, 0)[:, None] * thinning).sum(axis=0)
        return jnp.where(waiting, 0, pmf) + thinned

    def next_generation(cases: Array, pmf: Array) -> Array:
        """All that reaches this number of cases has one more generation, which may add none."""
        going = (x == n - cases) & (p.a + cases > 0)
        return jnp.where(going, 0, pmf) + jnp.where(going, pmf, 0).sum() * thinning[n - cases]

    pmf = lax.fori_loop(0, n, next_generation if greenwood else next_infective, opening[n])
    return jnp.where(x <= n, pmf[n - x], 0), Status.OK.value


def _escape_from(infectives: Array, chance: Array) -> tuple[Array, Array]:
    """(1 − chance)^infectives and 1 minus that, each with all its digits and its derivative."""
    certain = chance == 1
    exponent = infectives * log1p(-jnp.where(certain, 0, chance))
    at_one = jnp.where(infectives == 1, 1 - chance, jnp.where(infectives == 0, 1, 0))
    return jnp.where(certain, at_one, exp(exponent)), jnp.where(
        certain, 1 - at_one, 0 - expm1(exponent)
    )


def _binomial_rows(success: Array, failure: Array, size: int) -> Array:
    """[distribution, trials, successes] by Pascal's rule, which is exact at chances of 0 and 1."""

    def one_more(row: Array, _: None) -> tuple[Array, Array]:
        shifted = jnp.pad(row[:, :-1], ((0, 0), (1, 0)))
        return failure[:, None] * row + success[:, None] * shifted, row

    no_trials = jnp.zeros((success.size, size)).at[:, 0].set(1)
    return lax.scan(one_more, no_trials, length=size)[1].swapaxes(0, 1)
