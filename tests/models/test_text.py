"""Equations as text, against the same models in Python and against NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as jx
from jaxepi.analyses import Ensemble, Equilibrium, Trajectory
from jaxepi.models.parameters import Named
from jaxepi.models.tracing.traces import trace

pytestmark = pytest.mark.usefixtures("unoptimised")
SIR = {"S": "-beta * S * I", "I": "beta * S * I - g * I"}
PARTS = {"state": {"S": 0.999, "I": 0.001}, "params": {"beta": 0.5, "g": 0.2}, "infected": "I"}
TIMES = Trajectory(times=[0, 7, 40])


def assert_same(a, b, analysis=TIMES):
    ours, theirs = jx.sweep(a, analysis), jx.sweep(b, analysis)
    assert ours["status"] == 0
    for name in theirs.data_vars:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-9)


def test_text_traces_to_the_same_program_as_python():
    def rates(s, p, t):
        return {"S": -p.beta * s.S * s.I, "I": p.beta * s.S * s.I - p.g * s.I}

    text, python = pickle.loads(pickle.dumps(jx.ODE(SIR, **PARTS))), jx.ODE(rates, **PARTS)
    assert [x.name for x in trace(text).operations] == [x.name for x in trace(python).operations]
    assert jx.sweep(text, Equilibrium())["r0"] == pytest.approx(2.5)


def test_delays_histories_actions_and_observables():
    parts = PARTS | {"params": {"beta": 0.5, "a": 2, "b": 5}, "delay": ["a", "b"]}
    text = jx.DelayODE(
        {"S": "0.2 * lagged.b.I - new", "I": "new - 0.2 * I + lagged.a.S / 1e4"},
        history={"I": 0, "S": "S_initial * exp(t / 50)"},
        observables={"new": "force * S", "force": "beta * where(9 < t <= 20, 0.5, 1) * I"},
        actions=[
            jx.At(3, {"S": "S / 2"}, every=30),
            jx.When("I > 0.002 and not S < 0", {"I": 1e-3}),
        ],
        **parts,
    )

    def force(s, p, t):
        return p.beta * jnp.where((t > 9) & (t <= 20), 0.5, 1) * s.I

    def rates(s, old, p, t):
        new = force(s, p, t) * s.S
        return {"S": 0.2 * old.b.I - new, "I": new - 0.2 * s.I + old.a.S / 1e4}

    python = jx.DelayODE(
        rates,
        history=lambda p, t: {"I": 0, "S": p.S0 * jnp.exp(t / 50)},
        observables={"force": force},
        actions=[
            jx.At(3, lambda s, p, t: {"S": s.S / 2}, every=30),
            jx.When(lambda s, p, t: s.I > 0.002, lambda s, p, t: {"I": 1e-3}),
        ],
        **parts,
    )
    assert_same(text, python)


def test_a_delay_map_counts_rabbits():
    rabbits = jx.DelayMap({"x": "x + lagged.x"}, state={"x": 1}, params={"d": 1}, delay="d")
    assert jx.sweep(rabbits, Trajectory(times=range(6)))["x"].values.tolist() == [1, 2, 3, 5, 8, 13]


DRAW = np.random.default_rng(0).uniform
ARRAYS = {"C": DRAW(size=(2, 2)), "M": DRAW(size=(3, 3)), "n": DRAW(size=3), "w": DRAW(size=2)}
X = DRAW(size=(2, 3))
GROUPS = {
    "coords": {"age": ["0-4", "5+"], "town": ["a", "b", "c"]},
    "dims": {"x": ("age", "town"), "C": ("age",) * 2, "M": ("town",) * 2, "n": "town", "w": "age"},
}


@pytest.mark.parametrize(
    ("text", "expected"),
    {
        "C @ (x / n)": ARRAYS["C"] @ (X / ARRAYS["n"]),
        "M @ x": X @ ARRAYS["M"].T,
        "x @ M": X @ ARRAYS["M"],
        "C @ C @ x": ARRAYS["C"] @ ARRAYS["C"] @ X,
        "w @ C @ w": ARRAYS["w"] @ ARRAYS["C"] @ ARRAYS["w"],
        "w @ x": ARRAYS["w"] @ X,
        "n * w": np.outer(ARRAYS["w"], ARRAYS["n"]),
        "w": ARRAYS["w"][:, None],
        "x / sum(x) + x[5+, b] * C[0-4, 5+]": X / X.sum() + X[1, 1] * ARRAYS["C"][0, 1],
        "(x > 0.5) - (x < 0.2) + (-x)**2 + max(x, n, 0.5)": (
            1.0 * (X > 0.5) - (X < 0.2) + X**2 + np.maximum(X, ARRAYS["n"]).clip(0.5)
        ),
        "min(1 / 0, t**-1, 9**9**9)": 0.25,
    }.items(),
)
def test_arrays_are_matched_by_the_names_of_their_dimensions(text, expected):
    model = jx.Map({"x": text}, state={"x": X}, params=ARRAYS, **GROUPS)
    with jax.enable_x64(True):
        p = Named({name: jnp.asarray(x) for name, x in ARRAYS.items()})
        found = model.advance({"x": jnp.asarray(X)}, p, jnp.array(4))["x"]
    np.testing.assert_allclose(found, np.broadcast_to(expected, X.shape), rtol=1e-12)


TOWNS = {
    "state": {"S": [90, 50], "I": [5, 0]},
    "params": {"g": 0.2, "M": [[0, 0.1], [0.02, 0]]},
    "coords": {"town": ["a", "b"]},
    "dims": {"S": "town", "I": "town", "M": ["town", "town"]},
    "infected": "I",
}


def test_a_spec_writes_out_events_that_give_the_same_random_runs():
    events = [
        {"change": {"S": -1, "I": 1}, "rate": "S * I / 200"},
        {"change": {"I": -1}, "rate": "M * I", "between": "town"},
    ]
    python = jx.JumpProcess(
        events=[
            jx.Event({"S": -1, "I": 1}, lambda s, p, t: s.S * s.I / 200),
            jx.Event({"I": -1}, lambda s, p, t: p.M * s.I[:, None], between="town"),
        ],
        **TOWNS,
    )
    analysis = {"name": "ensemble", "replicates": 16, "times": [5]}
    ds = jx.run(
        {"model": {"name": "jump_process", "events": events, **TOWNS}, "analysis": analysis}
    )
    assert ds["I_mean"].equals(jx.sweep(python, Ensemble(16, [5]))["I_mean"])


def test_a_chain_in_a_spec_file_has_its_mean_field(tmp_path):
    (tmp_path / "people.csv").write_text("town,people\na,100\nb,300\n")
    (tmp_path / "own.toml").write_text("""
        [model]
        name = "chain_binomial"
        label = "herd"
        coords = { town = ["a", "b"] }
        dims = { y = "town", N = "town" }
        state = { y = "N" }
        params.N = { file = "people.csv" }
        params.g = { default = 0.5, meaning = "chance of death", low = 0, high = 1 }
        flows = [{ source = "y", probability = "g" }]
        births = [{ parent = "y", target = "y", mean = "g / 2" }]
        actions = [{ time = 2, effect = { y = "y + 1" } }]
        observables = { all = "sum(y)" }
        labels = { all = "animals" }
        [analysis]
        name = "trajectory"
        times = [2]
    """)
    ds = jx.run(tmp_path / "own.toml")
    assert ds["all"].item() == pytest.approx(400 * 0.75**2 + 2)
    assert (ds.attrs["model"], ds["all"].attrs["long_name"]) == ("herd", "animals")


@pytest.mark.parametrize(
    ("text", "marked", "words"),
    [
        ("beta * S * I - gama * I", "gama", "neither a variable"),
        ("beta * s.S * I", "s.S", "not s.I"),
        ("g * I^2", "g * I^2", r"\*\*"),
        ("g * lagged.I", "lagged.I", "with a delay"),
        ("1 + where(I, 1, 2)", "I", "comparison"),
        ("g * expp(I)", "expp", 'mean "exp"'),
        ("g * max(I)", "max(I)", "two formulas"),
        ("g + S @ I", "S @ I", "share a dimension"),
        ("g if t > 3 else 0", "g if t > 3 else 0", "where"),
        ("__import__('os')", "__import__", "no function"),
        ("dI = g", "=", "right side"),
        ("I + " * 40 + "oops" + " + I" * 40, "oops", "neither"),
    ],
)
def test_a_mistake_points_at_its_place(text, marked, words):
    with pytest.raises(jx.InputError, match=f"The equation of I: .*{words}") as caught:
        jx.ODE(SIR | {"I": text}, **PARTS)
    *_, line, marks = str(caught.value).splitlines()
    assert "".join(a for a, b in zip(line, marks, strict=False) if b == "^") == marked


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"params": {"beta": 1, "g": 1, "I": 2}}, "names two things"),
        ({"equations": {"S": "0"}}, "none for I"),
        ({"equations": SIR | {"R": "g"}}, 'has "R"'),
        ({"equations": SIR | {"I": [1]}}, "must be a formula"),
        ({"observables": {"a": "b", "b": "a"}}, "circle"),
        ({"beta": 3}, r"Move it to \[params\]"),
        ({"infectd": "I"}, 'mean "infected"'),
        ({"actions": [{"time": 3}]}, "needs effect"),
        ({"actions": [{"condition": "I", "effect": {"S": 0}}]}, "comparison"),
        ({"name": "delay_ode"}, "delay"),
    ],
)
def test_a_wrong_model_table_is_refused(changes, words):
    model = {"name": "ode", "equations": SIR, **PARTS} | changes
    with pytest.raises(jx.InputError, match=words):
        jx.run({"model": model, "analysis": {"name": "equilibrium"}})


def test_a_model_prints_as_a_summary():
    model = jx.ODE(SIR, **PARTS, name="flu", actions=[jx.At(9, {"S": "S / 2"}, every=30)])
    assert str(model).splitlines() == [
        "ODE flu",
        "  compartments: S = 0.999, I = 0.001",
        "  infected: I",
        "  parameters: beta = 0.5, g = 0.2",
        "  cycle: 30",
        "  dS/dt = -beta * S * I",
        "  dI/dt = beta * S * I - g * I",
        "  at 9 every 30: S = S / 2",
    ]
    assert all(
        getattr(jx.models, name)().state[0] in str(getattr(jx.models, name)())
        for name in jx.models.__all__
    )
