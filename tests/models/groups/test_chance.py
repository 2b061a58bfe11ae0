import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import jaxepi as jx
from jaxepi.analyses import Distribution, Ensemble, QuasiStationary

pytestmark = pytest.mark.usefixtures("unoptimised")
TRAVEL = np.array([[0, 0.3, 0.1], [0.05, 0, 0], [0, 0.2, 0]])
TOWNS = {"state": {"X": [40, 10, 0]}, "coords": {"town": list("abc")}, "dims": {"X": "town"}}


def near(ds, name, expected):
    return np.all(np.abs(ds[f"{name}_mean"] - expected) <= 4.5 * ds[f"{name}_se"] + 1e-12)


def test_the_first_step_is_binomial_in_each_group(sir):
    runs = Ensemble(4000, [1], paths=4000, quantiles=[0.5], peak=True)
    ds = jx.sweep(sir.made("chain"), runs, params={"beta": 0.5}).sel(time=1)
    seeds = np.array([10, 0, 5])
    law = stats.binom(sir.N - seeds, np.exp(-0.5 * sir.C @ (seeds / sir.N)))
    assert near(ds, "S", law.mean())
    assert ds["S_var"].values == pytest.approx(law.var(), rel=0.1)
    assert ds["S_quantile"].values[0] == pytest.approx(law.median(), abs=1)
    assert ds["S_paths"].dims == ("replicate", "age")
    assert np.abs(np.corrcoef(ds["S_paths"].T) - np.eye(3)).max() < 0.07
    assert ds["peak_height_mean"] == pytest.approx(ds["I_mean"].sum().item())
    np.testing.assert_allclose(ds["I_mean_surviving"], ds["I_mean"])


def test_a_run_is_the_same_however_its_array_was_given(sir):
    model, run = sir.made("chain"), Ensemble(8, [20], paths=8)
    swept = jx.sweep(model, run, grid={"cover[old]": [0, 0.2]})["R_paths"].values
    assert (jx.sweep(model, run, params={"cover": [0, 0, 0.2]})["R_paths"] == swept[1]).all()
    assert (swept[0, ..., 0] != swept[1, ..., 0]).any()


@pytest.mark.parametrize("kind", ["chain", "jump", "seasonal"])
def test_travellers_are_multinomial(kind):
    generator = TRAVEL - np.diag(TRAVEL.sum(1))
    if kind == "chain":
        flow = jx.Flow("X", "X", lambda s, p, t: TRAVEL, between="town")
        model, moves = jx.ChainBinomial(flows=[flow], **TOWNS), (np.eye(3) + generator)
        moves = moves @ moves
    else:

        def rate(s, p, t):
            return s.X[:, None] * TRAVEL * (t if kind == "seasonal" else 1)

        model = jx.JumpProcess(events=[jx.Event({"X": -1}, rate, between="town")], **TOWNS)
        moves = expm(2 * generator)
    ds = jx.sweep(model, Ensemble(2000, [2], paths=2000)).sel(time=2)
    assert (ds["X_paths"].sum("town") == 50).all()
    assert near(ds, "X", [40, 10, 0] @ moves)
    assert ds["X_var"].values == pytest.approx([40, 10, 0] @ (moves * (1 - moves)), rel=0.15)


def test_the_exact_first_step_of_a_small_chain(sir):
    small = {"N": [3, 4, 2], "I0": [1, 0, 1], "beta": 0.2}
    seen = {"ill": lambda s, p, t: s.I.sum()}
    ds = jx.sweep(sir.made("chain", observables=seen), Distribution([1]), params=small).sel(time=1)
    risk = -np.expm1(-0.2 * sir.C @ [1 / 3, 0, 1 / 2])
    assert ds["S_mean"].values == pytest.approx([2, 4, 1] * (1 - risk))
    assert ds["I_pmf"].sel(age="adult").values[:5] == pytest.approx(
        stats.binom.pmf(range(5), 4, risk[1])
    )
    assert ds["ill_mean"] == pytest.approx(risk @ [2, 4, 1] + 1.6)
    assert ds["extinct"] == pytest.approx(0.04 * np.prod((1 - risk) ** [2, 4, 1]))


def test_the_quasi_stationary_distribution_of_two_people():
    contacts = np.array([[0, 2.0], [0.5, 0]])
    events = [
        jx.Event({"I": 1}, lambda s, p, t: (1 - s.I) * (p.C @ s.I)),
        jx.Event({"I": -1}, lambda s, p, t: s.I),
    ]
    dims = {"I": "who", "C": ("who", "who")}
    pair = jx.JumpProcess(
        state={"I": [1, 0]}, params={"C": contacts}, events=events, dims=dims, infected="I"
    )
    values, vectors = np.linalg.eig(np.array([[-1.5, 0, 0.5], [0, -3, 2], [1, 1, -2]]).T)
    limit = vectors[:, values.argmax()] / vectors[:, values.argmax()].sum()
    found = jx.sweep(pair, QuasiStationary())["I_mean"].values
    assert found == pytest.approx([limit[0] + limit[2], limit[1] + limit[2]])


@pytest.mark.parametrize("ages", [3, 40])
def test_a_large_distribution_is_refused_with_its_size(ages):
    flow = jx.Flow("I", "R", lambda s, p, t: jnp.full(ages, 0.1))
    chain = jx.ChainBinomial(
        state={"I": np.full(ages, 999), "R": 0}, flows=[flow], dims={"I": "age", "R": "age"}
    )
    with pytest.raises(jx.InputError, match="1,000,000,000 states" if ages == 3 else r"1.0e\+120"):
        jx.sweep(chain, Distribution([1]))
