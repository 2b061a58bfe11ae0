"""A Latin hypercube puts one draw in each equally likely slice of a distribution."""

import json

import numpy as np
import pytest
from scipy import stats

import jaxepi as jx
from jaxepi.engine.points.designs import design_columns
from jaxepi.models.parameters import count, probability

PARAMETERS = {"g": probability(0.5, "recovery"), "n": count(1, "people")}


def drawn(**ranges):
    (column,) = design_columns(
        {"design": "latin_hypercube", "num": 200, **ranges}, PARAMETERS, 1
    ).values()
    return column


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (stats.gamma(4, scale=0.05), stats.gamma(4, scale=0.05)),
        ({"distribution": "gamma", "a": 4, "scale": 0.05}, stats.gamma(4, scale=0.05)),
        (stats.Normal(mu=0.5, sigma=0.01), stats.norm(0.5, 0.01)),
        ({"distribution": "norm", "low": 0, "high": 1}, stats.truncnorm(0, 1)),
    ],
)
def test_each_slice_has_one_draw(given, exact):
    assert sorted(np.floor(200 * exact.cdf(drawn(g=given)))) == list(range(200))


@pytest.mark.parametrize(
    "given",
    [
        {"distribution": "randint", "low": 2, "high": 4},
        {"distribution": "poisson", "mu": 3, "low": 2, "high": 3},
    ],
)
def test_discrete_ends_get_their_share(given):
    assert np.bincount(drawn(n=given).astype(int)).tolist() == [0, 0, 100, 100]


def test_a_frozen_distribution_is_recorded_as_a_spec_that_runs():
    points = {"design": "sobol", "num": 4, "g": stats.beta(2, b=5)}
    ds = jx.sweep(
        jx.models.DelaySIS(),
        jx.analyses.Trajectory(times=[1]),
        points={"gamma" if key == "g" else key: value for key, value in points.items()},
    )
    assert jx.run(json.loads(ds.attrs["spec"]))["gamma"].equals(ds["gamma"])


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"g": {"distribution": "normal"}}, 'Did you mean "norm"'),
        ({"g": {"distribution": "gamma", "shape": 2}}, "gamma takes distribution, a, loc"),
        ({"g": {"distribution": "beta", "a": 2}}, "lacks b"),
        ({"g": {"distribution": "beta", "a": -2, "b": 1}}, "does not allow"),
        ({"g": {"distribution": "norm", "low": 50}}, "no probability"),
        ({"g": stats.norm(0, 0.1)}, "100 of its 200 draws"),
        ({"g": stats.gamma}, "needs its numbers"),
        ({"g": stats.norm([0, 1])}, "array of distributions"),
        ({"n": stats.expon()}, "discrete"),
    ],
)
def test_mistakes_are_named(ranges, message):
    with pytest.raises(jx.InputError, match=message):
        drawn(**ranges)
