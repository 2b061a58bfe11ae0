import numpy as np
import pytest

import jaxepi as jx
from jaxepi.analyses import Outcomes

MODEL = jx.Map(
    lambda s, p, t: {"S": s.S, "I": p.β * s.I},
    state={"S": 9.0, "I": np.ones(2)},
    params={"β": 2.0},
    coords={"age": ["0-4", "old"]},
    dims={"I": "age"},
    observables={"ill": lambda s, p, t: s.I.sum()},
)


@pytest.mark.parametrize(
    ("text", "marked", "message"),
    [
        ("max(β * I[0-4] + Il)", "Il", "state S and I, the observables ill, the parameters β"),
        ("maximum(S)", "maximum", 'reducers are final.*Did you mean "max"'),
        ("1 + S", "S", "Put it in a reducer"),
        ("max(S - min(S))", "min(S)", "inside another"),
        ("duration(S)", "S", "takes a comparison"),
        ("duration(S > 5 & ill < 3)", "5", "must be a comparison"),
        ("final(S ^ 2)", "S ^ 2", r"written \*\*"),
        ("final(I[young])", "I[young]", "age has 0-4"),
        ("integral(S, 3)", "integral(S, 3)", "takes one formula"),
        ("max(s.S)", "s.S", "I, not s.I"),
        ("max(S", "(", "bracket"),
        ("first_time(S = 0)", "=", "written =="),
        ("max(S) / r0", "r0", "a result of equilibrium"),
        ("__import__('os').getcwd()", "__import__('os').getcwd()", "only names"),
    ],
)
def test_a_mistake_is_pointed_at(text, marked, message):
    with pytest.raises(jx.InputError, match=message) as error:
        jx.sweep(MODEL, Outcomes({"v": text}, until=3))
    first, line, marks = str(error.value).split("\n")
    assert first.startswith('The outcome "v"')
    assert "".join(x for x, mark in zip(line, marks, strict=False) if mark == "^") == marked


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "max(S)"}, "a name and a formula"),
        ({"of": {"a b": "max(S)"}}, "cannot name an outcome"),
        ({"of": {"a": 3}}, "must be text"),
        ({"of": {"a": "max(S)", "a_at_end": "min(S)"}}, "Rename it"),
        ({"until": None}, "needs until"),
        ({"until": 2.5}, "until has 2.5"),
        ({"since": 3}, "later than since"),
        ({"quantiles": [0.5]}, "Say how many"),
        ({"replicates": 9, "derivatives": "β"}, "cannot go with replicates"),
        ({"replicates": 9}, "is deterministic"),
        ({"rtol": 1e-6}, "takes steps"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.sweep(MODEL, Outcomes(**{"of": {"v": "max(S)"}, "until": 3} | options))


def test_logic_and_times_that_never_come():
    never = "first_time(S < 0)"
    right = {
        "duration(2 < ill <= 8)": 2,
        "duration((ill < 3) | ~(t != 2))": 2,
        "duration(not ill > 2 or t >= 3 and S == 9)": 2,
        "final(S_initial / β) * (max(ill) > 31)": 4.5,
        f"{never} + 1": np.nan,
        f"1 / {never}": np.nan,
        f"{never} < 3": 0,
        f"{never} > 3": 1,
        f"min({never}, 7)": 7,
    }
    ds = jx.sweep(MODEL, Outcomes({f"v{k}": text for k, text in enumerate(right)}, until=4))
    np.testing.assert_array_equal([ds[f"v{k}"] for k in range(len(right))], list(right.values()))
    assert ds.status == 0


def test_initial_values_have_names_even_if_formulas_set_them():
    model = jx.Map(
        lambda s, p, t: {"S": s.S / 2, "R": s.R + s.S.sum() / 2},
        state={"S": "N - 1", "R": 3},
        params={"N": np.array([5.0, 9.0])},
        coords={"age": ["young", "old"]},
        dims={"S": "age", "N": "age"},
        observables={"twice": lambda s, p, t: 2 * s.S},
    )
    asked = {
        "attack": "final(1 - S / S0)",
        "old": "S_initial[old] - final(twice[old])",
        "new": "final(R) - R_initial",
    }
    ds = jx.sweep(model, Outcomes(asked, until=2, derivatives="N[old]"))
    assert ds.attack.values.tolist() == [0.75, 0.75]
    assert (ds.old, ds["d_old_d_N[old]"], ds.new) == (4, 0.5, 9)


HALVING = jx.Map(lambda s, p, t: {"x": s.x / 2}, state={"x": "2 * n"}, params={"n": 8})


def test_a_name_that_only_an_outcome_uses_can_be_swept_set_and_solved_for():
    over = Outcomes({"days": "duration(x > cap)"}, until=9)
    assert jx.sweep(HALVING, over, grid={"cap": [1, 5]}).days.values.tolist() == [4, 2]
    named = jx.sweep(HALVING, over, scenarios={"low": {"cap": 3}, "tied": {"cap": "n"}})
    assert named.days.values.tolist() == [3, 1]
    excess = jx.analyses.Boundary("integral(max(x - cap, 0)) = 14", "cap", [0, 16], until=9)
    assert jx.sweep(HALVING, excess).cap == pytest.approx(5)


def test_an_initial_value_that_a_formula_sets_cannot_be_given_through_an_outcome():
    with pytest.raises(jx.InputError, match='has "x0"'):
        jx.sweep(HALVING, Outcomes({"v": "final(x / x0)"}, until=2), grid={"x0": [1, 2]})


def test_a_maximum_that_has_no_value_is_not_marked():
    with pytest.warns(jx.SweepWarning):
        ds = jx.sweep(HALVING, Outcomes({"v": "max(sqrt(x - 3))"}, until=5))
    assert np.isnan(ds.v) and not ds.v_at_end
