"""The benchmarks' models, as a user would write them: in plain `jax.numpy`, with no tuning."""

import jax.numpy as jnp
import numpy as np

import jaxepi as jx

POISSON_SIS = jx.Map(
    lambda s, p, t: {"y": (1 - p.g) * s.y + (1 - s.y) * (1 - jnp.exp(-p.m1 * s.y))},
    state={"y": 0.01},
    params={"m1": 2.0, "g": 0.5},
    infected="y",
)


def _seirs(s, p, t):
    new, onsets, recoveries, lapses = p.beta * s.S * s.I, p.a * s.E, p.g * s.I, p.w * s.R
    return {
        "S": p.mu * (1 - s.S) - new + lapses,
        "E": new - onsets - p.mu * s.E,
        "I": onsets - recoveries - p.mu * s.I,
        "R": recoveries - lapses - p.mu * s.R,
    }


SEIRS = jx.ODE(
    _seirs,
    state={"S": 0.999, "E": 0, "I": 0.001, "R": 0},
    params={"beta": 0.5, "g": 0.2, "a": 0.25, "w": 0.01, "mu": 1e-3},
    infected=["E", "I"],
)


def _seir(s, p, t):
    new = p.beta * s.S * s.I
    return {"S": -new, "E": new - 0.25 * s.E, "I": 0.25 * s.E - p.g * s.I}


SEIR = jx.ODE(_seir, state={"S": 0.9998, "E": 1e-4, "I": 1e-4}, params={"beta": 0.5, "g": 0.2})


def _measles(s, p, t):
    new = p.beta * (1 + p.epsilon * jnp.cos(2 * jnp.pi * t)) * s.S * s.I
    return {"S": 0.02 * (1 - s.S) - new, "E": new - 35.86 * s.E, "I": 35.84 * s.E - 100.02 * s.I}


MEASLES = jx.ODE(
    _measles,
    state={"S": "100 / beta", "E": 5e-4, "I": 2e-4},
    params={"beta": 1250, "epsilon": 0.1},
    cycle=1,
)

BLOWFLIES = jx.DelayODE(
    lambda s, lagged, p, t: {"x": p.r * lagged.x * jnp.exp(-lagged.x) - s.x},
    state={"x": 1.0},
    params={"r": 8.0, "tau": 2.0},
    delay="tau",
)

BIRTHS = 1 / (70 * 365)


def _endemic_sir(s, p, t):
    new = p.beta * s.S * s.I
    return {"S": BIRTHS * (1 - s.S) - new, "I": new - (p.g + BIRTHS) * s.I}


ENDEMIC_SIR = jx.ODE(
    _endemic_sir, state={"S": "g / beta", "I": 1e-4}, params={"beta": 0.6, "g": 0.2}
)


def _seasonal_step(s, p, t):
    beta = p.beta * (1 + 0.1 * jnp.cos(2 * jnp.pi * t / 52))
    new = s.x * (1 - (1 - beta / 100) ** (100 * s.y))
    return {"x": s.x - new + 0.05 * (1 - s.x), "y": s.y + new - (p.g + 0.05) * s.y}


SIR_MAP = jx.Map(_seasonal_step, state={"x": 0.9, "y": 0.01}, params={"beta": 1.0, "g": 0.2})

SIR_CHAIN = jx.ChainBinomial(
    state={"x": 990, "y": 10, "z": 0},
    params={"beta": 0.3, "g": 0.1},
    infected="y",
    flows=[
        jx.Flow("x", "y", lambda s, p, t: -jnp.expm1(-p.beta * s.y / (s.x + s.y + s.z))),
        jx.Flow("y", "z", lambda s, p, t: p.g),
    ],
)


def mixing(groups):
    """Mostly with neighbours, and more so in the early groups. Its spectral radius is 1."""
    row, column = np.indices((groups, groups))
    contacts = (np.exp(-abs(row - column) / 1.5) + 0.2) * (1.5 - row / groups)
    return contacts / abs(np.linalg.eigvals(contacts)).max()


def _grouped_seir(force, matrices, coords):
    def rates(s, p, t):
        new = p.beta * force(s, p) * s.S
        return {"S": -new, "E": new - 0.25 * s.E, "I": 0.25 * s.E - p.g * s.I}

    return jx.ODE(
        rates,
        state={"S": 0.9998, "E": 1e-4, "I": 1e-4},
        params={"beta": 0.5, "g": 0.2} | {k: mixing(len(coords[x])) for k, x in matrices.items()},
        coords=coords,
        dims=dict.fromkeys("SEI", tuple(coords)) | {k: (x, x) for k, x in matrices.items()},
    )


def seir_by_age(ages):
    return _grouped_seir(lambda s, p: p.C @ s.I, {"C": "age"}, {"age": range(ages)})


def seir_by_age_and_place(ages, places):
    coords = {"age": range(ages), "place": range(places)}
    return _grouped_seir(lambda s, p: p.C @ s.I @ p.M.T, {"C": "age", "M": "place"}, coords)


def seirs_by_age(ages, waning):
    def rates(s, p, t):
        new, onsets = p.beta * s.S * (p.C @ (s.I / p.N)), 0.25 * s.E
        recoveries, lapses = p.g * s.I, p.w * s.R
        return {
            "S": lapses - new,
            "E": new - onsets,
            "I": onsets - recoveries,
            "R": recoveries - lapses,
        }

    return jx.ODE(
        rates,
        state={"S": "N - I0", "E": 0, "I": 10, "R": 0},
        params={
            "beta": 0.5,
            "g": 0.2,
            "w": waning,
            "C": mixing(ages),
            "N": np.linspace(4e6, 1e6, ages),
        },
        dims=dict.fromkeys("SEIRN", "age") | {"C": ("age", "age")},
        infected=["E", "I"],
    )


def _force(s, p, t):
    return 1250 * (1 + 0.1 * jnp.cos(2 * jnp.pi * t)) * (s.I + 0.1) / p.N


SEASONAL_SEIR = jx.JumpProcess(
    state={"S": "0.08 * N", "E": "5e-4 * N", "I": "2e-4 * N"},
    params={"N": 1e5},
    events=[
        jx.Event({"S": 1}, lambda s, p, t: 0.02 * p.N),
        jx.Event({"S": -1, "E": 1}, lambda s, p, t: _force(s, p, t) * s.S),
        jx.Event({"E": -1, "I": 1}, lambda s, p, t: 35.84 * s.E),
        jx.Event({"I": -1}, lambda s, p, t: 100 * s.I),
        jx.Event({"S": -1}, lambda s, p, t: 0.02 * s.S),
    ],
    infected=["E", "I"],
)


def chain_by_age(ages):
    def infection(s, p, t):
        return -jnp.expm1(-p.beta * (p.C @ s.I) / 10_000)

    return jx.ChainBinomial(
        state={"S": 9990, "I": 10},
        params={"beta": 0.4, "g": 0.2, "C": mixing(ages)},
        flows=[jx.Flow("S", "I", infection), jx.Flow("I", None, lambda s, p, t: p.g)],
        coords={"age": range(ages)},
        dims={"S": "age", "I": "age", "C": ("age", "age")},
    )
