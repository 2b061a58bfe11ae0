"""Every model through every analysis: it works, or says why not."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as jx
from jaxepi import analyses, models

OWN_MAP = jx.Map(
    lambda s, p, t: {"x": p.r * s.x * (1 - s.x)},
    state={"x": 0.1},
    params={"r": 2.5},
    bounds={"x": (0, 1)},
)
OWN_DELAY = jx.DelayMap(
    lambda s, lagged, p, t: {"x": 0.8 * s.x + p.r * lagged.x * jnp.exp(-lagged.x)},
    state={"x": 1.0},
    params={"r": 1.0, "tau": 2},
    delay="tau",
    bounds={"x": (0, 50)},
)
OWN_CHAIN = jx.ChainBinomial(
    state={"x": 8, "y": 2},
    params={"r": 0.6},
    infected="y",
    flows=[
        jx.Flow("x", "y", lambda s, p, t: -jnp.expm1(-p.r * s.y / 10)),
        jx.Flow("y", "x", lambda s, p, t: 0.2),
    ],
)
OWN_JUMPS = jx.JumpProcess(
    state={"x": 8, "y": 2},
    params={"r": 2.0},
    infected="y",
    events=[
        jx.Event({"x": -1, "y": 1}, lambda s, p, t: p.r * s.x * s.y / 10),
        jx.Event({"x": 1, "y": -1}, lambda s, p, t: s.y),
    ],
)

ANY = "trajectory outcomes equilibrium boundary attractor fixed_points branches curves optimum"
CHANCE = "ensemble distribution quasi_stationary"
OPEN = f"{ANY} {CHANCE}", {"x0": 8}, "cbeta"
# The analyses that suit each model, small sizes, and the parameter that a boundary solves for.
MODELS = {
    models.ContactSIS(): (f"{ANY} {CHANCE} endemic_bounds", {"N": 9}, "m1"),
    models.PairwiseSIS(): (f"{ANY} {CHANCE} endemic_bounds", {"N": 9}, "p"),
    models.DelaySIS(): (f"{ANY} {CHANCE}", {"N": 5, "sigma": 2}, "gamma"),
    models.VerticalSIS("bernoulli"): (f"{ANY} ensemble extinction_bounds", {"m": 0.5}, "b"),
    models.ReedFrost(): (f"{ANY} {CHANCE} final_size", {"n": 4}, "p"),
    models.GeneralSIR(): (f"{ANY} {CHANCE} final_size", {"n": 4}, "beta"),
    models.OpenSI(): OPEN,
    models.OpenSIS(): OPEN,
    models.OpenSIR(): OPEN,
    models.OpenSIRS(): OPEN,
    models.SeasonalSIR(): (ANY, {}, "beta"),
    models.Logistic(): (ANY, {}, "r"),
    models.Ricker(): (ANY, {}, "r"),
    models.Henon(): (ANY, {}, "a"),
    OWN_MAP: (ANY, {}, "r"),
    OWN_DELAY: (ANY, {}, "r"),
    OWN_CHAIN: (f"{ANY} {CHANCE}", {}, "r"),
    OWN_JUMPS: (f"{ANY} {CHANCE}", {}, "r"),
}
BRANCHING = OWN_DELAY, OWN_CHAIN, *list(MODELS)[2:4]
# Every state without infectives is fixed in a closed SIR, and Reed–Frost ends within n + 1 steps.
NO_ANSWER = {
    ("general_sir", "fixed_points"): jx.Status.NOT_ISOLATED,
    ("reed_frost", "fixed_points"): jx.Status.NOT_ISOLATED,
    ("reed_frost", "quasi_stationary"): jx.Status.OK,
}


def quick(kind, model, solve_for):
    condition = "threshold" if model.infected else "flip"
    first = next(iter(model.deterministic().state))
    options = {
        "outcomes": {"of": {"top": f"max({first})", "end": f"final({first})"}, "until": 3},
        "boundary": {"condition": condition, "solve_for": solve_for, "bracket": [0.001, 0.999]},
        "branches": {"vary": solve_for, "bracket": [0.001, 0.999]},
        "optimum": {"of": f"final({first})", "over": {solve_for: [0.1, 0.9]}, "until": 3},
        "attractor": {"transient": 50, "steps": 64, "max_period": 4},
        "ensemble": {"replicates": 8, "times": [0, 3]},
        "distribution": {"times": [0, 3]},
        "trajectory": {"times": [0, 3]},
    }
    return kind(**options.get(kind.name, {}))


def test_no_built_in_model_is_left_out():
    assert {type(model).__name__ for model in MODELS} >= set(models.__all__)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.filterwarnings("ignore:1 of 1 points failed")
@pytest.mark.parametrize("name", analyses.__all__)
@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_works_or_says_why_not(model, name):
    suited, params, solve_for = MODELS[model]
    if name == "Optimum" and model not in (OWN_DELAY, OWN_CHAIN, *list(MODELS)[:1]):
        pytest.skip("It sees a model only through outcomes, and is slow to compile.")
    if name == "Curves" or (name == "Branches" and model not in BRANCHING):
        pytest.skip("It sees a model only through its dynamics, as fixed_points does.")
    analysis = quick(getattr(analyses, name), model, solve_for)
    if analysis.name not in suited.split():
        with pytest.raises(jx.InputError, match=f"{model.name}|{analysis.name}"):
            jx.sweep(model, analysis, params=params)
        return
    ds = jx.sweep(model, analysis, params=params)
    assert ds.status == NO_ANSWER.get((model.name, analysis.name), jx.Status.OK)
    ds = ds.drop_vars("status")
    assert all(variable.attrs["long_name"] for variable in ds.values())
    if analysis.name != "boundary" and (model.name, analysis.name) not in NO_ANSWER:
        assert any(np.isfinite(values).any() for values in ds.values())
