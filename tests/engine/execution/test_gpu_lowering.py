"""Every kind through every analysis, as a GPU would get it: wide, and with no call to a library.

Nothing is compiled. To cover a new kind or analysis, add it to the tables.
"""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as jx
from jaxepi import analyses
from jaxepi.engine.execution import tiles
from jaxepi.engine.execution.batches import Computer
from jaxepi.engine.execution.kernels.xla import over_tiles
from jaxepi.engine.execution.tiles import points_in_gpu_chunk
from jaxepi.engine.planning.subsweeps import subsweeps_for
from jaxepi.engine.planning.widths import Hardware
from jaxepi.engine.points.given import Points

A_16_GB_CARD = Hardware("gpu", 1, 12 * 10**9)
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
        "trajectory attractor equilibrium hysteresis derivatives outcomes",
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
        "trajectory replicates",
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
    "contour": lambda x: analyses.Boundary("max(I) = 50", until=9, solve_for=x, bracket=[1, 9]),
    "ensemble": lambda x: analyses.Ensemble(replicates=100),
    "replicates": lambda x: analyses.Ensemble(replicates=10**7),
    "outcomes": lambda x: analyses.Outcomes(OUTCOMES, until=50),
    "risks": lambda x: analyses.Outcomes(OUTCOMES, until=50, replicates=10**7),
    "endemic_bounds": lambda x: analyses.EndemicBounds(),
    "extinction_bounds": lambda x: analyses.ExtinctionBounds(),
    "final_size": lambda x: analyses.FinalSize(),
}
IN_SCIPY = {analyses.Distribution, analyses.QuasiStationary}


@pytest.fixture(autouse=True)
def a_host_with_32_gb(monkeypatch):
    monkeypatch.setattr(tiles, "free_memory", lambda: 32 * 10**9)


def first_kernel(model, analysis, grid, params=None, hardware=A_16_GB_CARD):
    """The subsweep, and the size and arguments of its first batch."""
    given = Points.checked(params, grid, None, None)
    (subsweep,) = subsweeps_for(model, [analysis], given, 0, np.dtype(float))
    subsweep.chunk = subsweep.chunk_of(points_in_gpu_chunk(subsweep, hardware))
    computer = Computer(subsweep, SimpleNamespace(hardware=hardware))
    return subsweep, *computer.first_batch(next(subsweep.regions()))


def width(subsweep, size, batch):
    return batch.lanes * batch.block.size * subsweep.plan.runs


def library_calls(subsweep, size, batch):
    """cuSOLVER, cuBLAS's solvers and callbacks to the host are all custom calls."""
    with jax.enable_x64(True):
        traced = jax.jit(over_tiles(subsweep, size)).trace(batch)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    calls = re.findall(r"(?:custom_call @|stablehlo\.(?=cholesky|triangular_solve))(\w+)", text)
    return set(calls) - {"AllocateBuffer"}


def test_no_analysis_is_left_out():
    covered = {type(make("b")) for make in ANALYSES.values()} | IN_SCIPY
    assert covered == {getattr(analyses, name) for name in analyses.__all__}


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind, row in KINDS.items() for name in row[1].split()]
)
def test_wide_and_without_library_calls(kind, name):
    model, _, swept = KINDS[kind]
    many = np.linspace(0.1, 0.9, 2**18)
    other = f"{model.state[0]}0"
    grid = {
        "replicates": {},
        "risks": {},
        "boundary": {other: many},
        "contour": {other: many},
        "hysteresis": {other: many, swept: [1, 2, 3]},
    }.get(name, {swept: many})
    params = {"n": 20} if name == "final_size" else None
    kernel = first_kernel(model, ANALYSES[name](swept), grid, params)
    # A delay equation keeps 0.7 MB of its past in each lane, so no more of them fit.
    assert width(*kernel) >= (2048 if kind == "delay ode" else 65_536)
    assert not library_calls(*kernel)


def test_a_library_call_would_be_seen():
    def factorised(s, p, t):
        return {"x": jnp.linalg.qr(jnp.eye(3) * s.x + p.b)[1][0, 0]}

    model = jx.Map(factorised, state={"x": 1}, params={"b": 1})
    assert library_calls(*first_kernel(model, analyses.Trajectory([2]), {"b": [1, 2]}))


def test_the_width_follows_the_memory_the_history_and_the_number_of_gpus():
    def lanes(hardware, **params):
        grid = {"gamma": np.linspace(0, 1, 2**20)}
        path = analyses.Trajectory([9])
        return width(*first_kernel(jx.models.DelaySIS(), path, grid, params, hardware))

    assert lanes(A_16_GB_CARD) == 2**20
    assert lanes(A_16_GB_CARD._replace(threads=4)) == 2**18
    small = A_16_GB_CARD._replace(memory=10**9)
    assert 2**16 <= lanes(small) < 2**20
    assert 100 < lanes(small, sigma=5000) < small.memory / (8 * 5000) / 4


def test_points_that_share_a_delay_fill_a_tile():
    grid = {"gamma": np.linspace(0, 1, 10**5), "sigma": range(1, 9)}
    assert width(*first_kernel(jx.models.DelaySIS(), analyses.Trajectory([9]), grid)) >= 65_536
