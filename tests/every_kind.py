"""A model of each kind, and the analyses that suit it. Add a new kind or analysis here."""

import jax.numpy as jnp
import numpy as np

import jaxepi as jx
from jaxepi import analyses

SIR = {"state": {"S": 990, "I": 10}, "params": {"b": 2.0}, "infected": "I"}
SIS = {"state": {"I": 0.1}, "infected": "I"}


def change(s, p, t, season=1):
    new = season * p.b * s.S * s.I / 1000
    return {"S": 20 - 0.02 * s.S - new, "I": new - 0.5 * s.I}


def step(s, p, t):
    return {name: getattr(s, name) + 0.1 * x for name, x in change(s, p, t).items()}


def delayed(s, lagged, p, t):
    return {"I": p.b * lagged.I * (1 - s.I) / 4 - s.I / 4}


def in_groups(s, p, t):
    return {"I": p.b * (1 - s.I) * (p.C @ s.I) - s.I}


# Each kind, the analyses that suit it, and a parameter to sweep. The boundary solves for it.
KINDS = {
    "map": (
        jx.Map(step, **SIR),
        "trajectory attractor equilibrium hysteresis derivatives outcomes optimum branches curves",
        "b",
    ),
    "delay map": (
        jx.DelayMap(
            lambda s, lagged, p, t: {"I": s.I + delayed(s, lagged, p, t)["I"]},
            params={"b": 2.0, "tau": 3},
            delay="tau",
            **SIS,
        ),
        "trajectory attractor equilibrium",
        "b",
    ),
    "ode": (
        jx.ODE(change, **SIR),
        "trajectory stiff outcomes attractor equilibrium fixed_points boundary contour",
        "b",
    ),
    "forced ode": (
        jx.ODE(lambda s, p, t: change(s, p, t, 1 + jnp.cos(2 * np.pi * t) / 9), cycle=1.0, **SIR),
        "equilibrium",
        "b",
    ),
    "delay ode": (
        jx.DelayODE(delayed, params={"b": 2.0, "tau": 1.5}, delay="tau", **SIS),
        "trajectory equilibrium",
        "b",
    ),
    "ode in groups": (
        jx.ODE(
            in_groups,
            state={"I": np.full(12, 0.1)},
            params={"b": 2.0, "C": np.full((12, 12), 0.1)},
            coords={"age": list("abcdefghijkl")},
            dims={"I": "age", "C": ("age", "age")},
            infected="I",
        ),
        "trajectory equilibrium",
        "b",
    ),
    "chain": (
        jx.ChainBinomial(
            flows=[
                jx.Flow("S", "I", lambda s, p, t: -jnp.expm1(-p.b * s.I / 1000)),
                jx.Flow("I", "S", lambda s, p, t: 0.5),
            ],
            **SIR,
        ),
        "trajectory ensemble replicates risks",
        "b",
    ),
    "jumps": (
        jx.JumpProcess(
            events=[
                jx.Event({"S": -1, "I": 1}, lambda s, p, t: p.b * s.S * s.I / 1000),
                jx.Event({"I": -1}, lambda s, p, t: s.I),
            ],
            **SIR,
        ),
        "ensemble replicates risks",
        "b",
    ),
    "seasonal jumps in groups, with an action": (
        jx.JumpProcess(
            events=[jx.Event({"I": 1}, lambda s, p, t: p.b * (1 + jnp.cos(t)) * s.I)],
            actions=[jx.When(lambda s, p, t: s.I.sum() > 99, lambda s, p, t: {"I": s.I / 3})],
            state={"I": 1},
            params={"b": 2.0},
            coords={"age": list("abcdefghijkl")},
            dims={"I": "age"},
            infected="I",
        ),
        "trajectory ensemble",
        "b",
    ),
    "contact_sis": (jx.models.ContactSIS(), "equilibrium endemic_bounds replicates", "g"),
    "delay_sis": (jx.models.DelaySIS(), "trajectory ensemble", "gamma"),
    "vertical_sis": (jx.models.VerticalSIS("bernoulli"), "ensemble extinction_bounds", "b"),
    "reed_frost": (jx.models.ReedFrost(), "final_size", "p"),
    "general_sir": (jx.models.GeneralSIR(), "final_size", "beta"),
}
OUTCOMES = {"top": "max(I)", "load": "integral(I)", "alarm": "first_time(I > 50)"}
ANALYSES = {
    "trajectory": lambda x: analyses.Trajectory(peak=True),
    "stiff": lambda x: analyses.Trajectory(stiff=True),
    "derivatives": lambda x: analyses.Trajectory([50], derivatives=[x]),
    "attractor": lambda x: analyses.Attractor(spectrum=True),
    "hysteresis": lambda x: analyses.Attractor(carry=x, samples=1),
    "equilibrium": lambda x: analyses.Equilibrium(),
    "fixed_points": lambda x: analyses.FixedPoints(),
    "boundary": lambda x: analyses.Boundary(solve_for=x, bracket=[0.1, 0.9]),
    "branches": lambda x: analyses.Branches(x, [0.1, 0.9], max_branches=2, max_steps=100),
    "curves": lambda x: analyses.Curves({x: [0.1, 0.9], "I0": [1, 9]}, max_curves=1, max_steps=150),
    "contour": lambda x: analyses.Boundary("max(I) = 50", until=9, solve_for=x, bracket=[1, 9]),
    "optimum": lambda x: analyses.Optimum("max(I)", {"I0": [1, 9]}, "final(S) >= 0", until=9),
    "ensemble": lambda x: analyses.Ensemble(100, [1, 9], paths=2),
    "replicates": lambda x: analyses.Ensemble(10**7, [9]),
    "outcomes": lambda x: analyses.Outcomes(OUTCOMES, until=50),
    "risks": lambda x: analyses.Outcomes(OUTCOMES, until=50, replicates=100),
    "endemic_bounds": lambda x: analyses.EndemicBounds(),
    "extinction_bounds": lambda x: analyses.ExtinctionBounds(),
    "final_size": lambda x: analyses.FinalSize(),
}
