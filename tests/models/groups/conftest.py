"""One SIR in three age groups, as every kind of model. Its contact matrix is not symmetric."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as jx

AGES = ["child", "adult", "old"]
CONTACTS = np.array([[9.0, 5.0, 0.5], [2.0, 7.0, 1.0], [0.25, 3.0, 2.0]])
PEOPLE = np.array([2000.0, 5000.0, 1500.0])


def force(s, p):
    return p.beta * (p.C @ (s.I / p.N))


def rates(s, p, t):
    new = s.S * force(s, p)
    return {"S": -new, "I": new - p.g * s.I, "R": p.g * s.I}


def step(s, p, t):
    new = s.S * -jnp.expm1(-force(s, p))
    return {"S": s.S - new, "I": s.I + new - p.g * s.I, "R": s.R + p.g * s.I}


def keywords(**changes):
    usual = {
        "state": {"S": "N * (1 - cover) - I0", "I": np.array([10, 0, 5]), "R": 0},
        "params": {"beta": 0.04, "g": 0.2, "C": CONTACTS, "N": PEOPLE, "cover": np.zeros(3)},
        "coords": {"age": AGES},
        "dims": dict.fromkeys(["S", "I", "R", "N", "cover"], "age") | {"C": ("age", "age")},
        "infected": "I",
    }
    merged = {k: usual[k] | changes.pop(k, {}) for k in ("state", "params", "coords", "dims")}
    return usual | merged | changes


def made(kind, **changes):
    options = keywords(**changes)
    if kind == "ode":
        return jx.ODE(rates, **options)
    if kind == "map":
        return jx.Map(step, new_infections=lambda s, p, t: s.S - step(s, p, t)["S"], **options)
    if kind == "chain":
        infection = jx.Flow("S", "I", lambda s, p, t: -jnp.expm1(-force(s, p)))
        return jx.ChainBinomial(
            flows=[infection, jx.Flow("I", "R", lambda s, p, t: p.g)], **options
        )
    infection = jx.Event({"S": -1, "I": 1}, lambda s, p, t: s.S * force(s, p))
    recovery = jx.Event({"I": -1, "R": 1}, lambda s, p, t: p.g * s.I)
    return jx.JumpProcess(events=[infection, recovery], **options)


def r0(beta=0.04, cover=0.0, contacts=CONTACTS):
    generations = beta / 0.2 * (PEOPLE * (1 - np.asarray(cover)))[:, None] * contacts / PEOPLE
    return np.abs(np.linalg.eigvals(generations)).max()


@pytest.fixture(scope="session")
def sir():
    return SimpleNamespace(
        made=made, keywords=keywords, r0=r0, force=force, ages=AGES, C=CONTACTS, N=PEOPLE
    )
