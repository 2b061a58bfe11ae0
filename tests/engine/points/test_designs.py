"""Space-filling designs, against the strata that they must fill."""

import numpy as np
import pytest

import jaxepi as jx
from jaxepi.results import spec_of

MODEL = jx.Map(
    lambda s, p, t: {"x": p.a + p.b},
    state={"x": 0},
    params={"a": 0, "b": 0, "n": jx.Parameter(1, low=1, whole=True)},
)


def run(points, **keywords):
    return jx.sweep(MODEL, jx.analyses.Trajectory([1]), points=points, **keywords)


@pytest.mark.parametrize("design", ["sobol", "latin_hypercube"])
def test_each_range_is_filled_evenly(design):
    log = {"low": 1e-3, "high": 1e5, "scale": "log"}
    table = {"design": design, "num": 64, "a": [2, 6], "b": log, "n": [1, 4]}
    ds = run(table)
    assert sorted((ds.a.values - 2) * 16 // 1) == list(range(64))
    assert sorted((np.log10(ds.b.values) + 3) * 8 // 1) == list(range(64))
    assert np.bincount(ds.n).tolist() == [0, 16, 16, 16, 16]
    assert np.all(ds.x == ds.a + ds.b) and spec_of(ds)["points"] == table


def test_sobol_points_fill_squares_and_a_longer_design_extends_a_shorter():
    table = {"design": "sobol", "a": [0, 8], "b": [0, 8]}
    ds = run(table | {"num": 64})
    assert len(set(zip(ds.a.values // 1, ds.b.values // 1, strict=True))) == 64
    assert np.array_equal(run(table | {"num": 50}).a, ds.a[:50])


def test_the_seed_decides_the_points():
    table = {"design": "latin_hypercube", "num": 64, "a": [0, 8], "b": [0, 8]}
    assert not np.any(run(table).a == run(table, seed=1).a)
    assert np.all(run(table | {"seed": 1}, seed=5).a == run(table, seed=1).a)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": "sobel"}, 'Did you mean "sobol"'),
        ({"design": None}, "design is None"),
        ({"num": None}, "num = 1024"),
        ({"num": 0}, "at least 1"),
        ({"num": 10**13}, "10,000,000,000,000 points"),
        ({"a": None}, "needs a range"),
        ({"a": 1}, r"goes in \[params\]"),
        ({"a": [1, 2, 3]}, r"\[low, high\]"),
        ({"a": [2, 1]}, "below"),
        ({"a": [0, np.inf]}, "finite"),
        ({"a": [0, 1, "log"]}, "above 0"),
        ({"n": [0, 3]}, r"\[1, inf\)"),
        ({"n": [1, 2.5]}, "whole"),
        ({"aa": [0, 1]}, 'Did you mean "a"'),
    ],
)
def test_bad_designs_are_refused(changes, message):
    table = {"design": "sobol", "num": 8, "a": [0, 1]} | changes
    with pytest.raises(jx.InputError, match=message):
        run({key: value for key, value in table.items() if value is not None})
