"""`I^2` and `(t, y, p)` get their remedy, wherever a model takes a function."""

import jax.numpy as jnp
import pytest

import jaxepi as jx
from jaxepi.analyses import Ensemble, Outcomes, Trajectory

COMMON = {"state": {"I": 1}, "params": {"g": 0.5, "d": 1}}
GROUPS = {"coords": {"age": [1, 2]}, "dims": {"I": "age"}}


def same(s, p, t):
    return {"I": s.I}


def lagging(s, lagged, p, t):
    return {"I": lagged.I}


def chain(**parts):
    return jx.ChainBinomial(**COMMON, **{"flows": [jx.Flow("I", None, lambda s, p, t: 0)]} | parts)


# Each takes a function for one number, and one for a table of them.
PLACES = {
    "map": lambda one, table: jx.Map(table, **COMMON),
    "ode": lambda one, table: jx.ODE(table, **COMMON),
    "groups": lambda one, table: jx.ODE(table, **COMMON, **GROUPS),
    "infections": lambda one, table: jx.ODE(same, new_infections=table, infected="I", **COMMON),
    "event": lambda one, table: jx.JumpProcess(events=[jx.Event({"I": -1}, one)], **COMMON),
    "flow": lambda one, table: chain(flows=[jx.Flow("I", None, one)]),
    "opening": lambda one, table: chain(opening=[jx.Flow("I", None, one)]),
    "birth": lambda one, table: chain(births=[jx.Birth("I", "I", one)]),
    "observable": lambda one, table: jx.ODE(same, observables={"v": one}, **COMMON),
    "by group": lambda one, table: jx.ODE(same, observables={"v": one}, **COMMON, **GROUPS),
    "effect": lambda one, table: jx.ODE(same, actions=[jx.At(1, table)], **COMMON),
    "perturbation": lambda one, table: jx.models.DelaySIS(perturbation=one),
}


def run(model):
    is_random = isinstance(model, jx.JumpProcess | jx.ChainBinomial)
    return jx.sweep(model, Ensemble(1, [3]) if is_random else Trajectory([3]))


def million():
    return 10 ^ 6


POWERS = {
    "literal": lambda s, p, t: (1.0 * t) ^ 2,
    "names": lambda s, p, t: (1.0 * t) ^ t,
    "whole": lambda s, p, t: 0.1 * (t ^ 2),
    "constant": lambda s, p, t: 1 / million(),
}


@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("place", PLACES)
def test_a_power_written_with_a_caret(place, power):
    one = POWERS[power]
    with pytest.raises(jx.InputError, match=r"(?s)from_r\.py, line \d+.*\*\*, not \^"):
        run(PLACES[place](one, lambda s, p, t: {"I": one(s, p, t)}))


@pytest.mark.parametrize("kind", [jx.DelayMap, jx.DelayODE])
def test_both_in_a_delay_model(kind):
    with pytest.raises(jx.InputError, match=r"\*\*, not \^"):
        run(kind(lambda s, lagged, p, t: {"I": lagged.I ^ p.g}, delay="d", **COMMON))
    with pytest.raises(jx.InputError, match=r"\*\*, not \^"):
        run(kind(lagging, delay="d", history=lambda p, t: {"I": p.g ^ p.g}, **COMMON))
    with pytest.raises(jx.InputError, match=r"\(s, lagged, p, t\).*time comes last"):
        kind(lambda t, y, p: y, delay="d", **COMMON)
    with pytest.raises(jx.InputError, match=r"\(p, t\).*time comes last"):
        kind(lagging, delay="d", history=lambda t, p: p, **COMMON)


@pytest.mark.parametrize(
    "call",
    [
        lambda: run(jx.ODE(same, actions=[jx.When(lambda s, p, t: s.I ^ s.I > 1, same)], **COMMON)),
        lambda: jx.sweep(jx.ODE(same, **COMMON), Trajectory(), derived={"g": "d^2"}),
        lambda: jx.ODE(same, state={"I": "10^6"}),
        lambda: jx.ODE(same, constraints=["g^2 <= 1"], **COMMON, **GROUPS),
        lambda: Outcomes({"top": "max(I^2)"}, until=1),
    ],
)
def test_a_caret_in_a_condition_or_a_formula(call):
    with pytest.raises(jx.InputError, match=r"\*\*, not \^"):
        call()


def test_an_exclusive_or_that_is_meant():
    def step(s, p, t):
        """Unlike m^2."""
        return {"I": s.I + ((t > 0) ^ (t > 1)) + (t ^ 0x10) + (t ^ 1) + jnp.bitwise_xor(t, 2)}

    total = 1 + sum(((t > 0) ^ (t > 1)) + (t ^ 16) + (t ^ 1) + (t ^ 2) for t in range(3))
    assert run(jx.Map(step, **COMMON))["I"] == total


@pytest.mark.parametrize("rule", [lambda t, y, p: 0, lambda time, x, parms: 0, lambda y, t, p: 0])
@pytest.mark.parametrize("place", PLACES)
def test_arguments_in_the_order_of_desolve_or_scipy(place, rule):
    with pytest.raises(jx.InputError, match=r"\(s, p, t\), but takes .*time comes last"):
        PLACES[place](rule, rule)
