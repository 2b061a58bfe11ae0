"""The optimiser alone, on likelihoods whose maxima and profiles are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as jx
from jaxepi.fit.optimiser.estimates import maximise
from jaxepi.fit.optimiser.evaluation import Prediction
from jaxepi.fit.optimiser.likelihood import Likelihood, Objective
from jaxepi.fit.optimiser.transforms import Scale

Z = stats.norm.ppf(0.975)
MODEL = jx.Map(lambda s, p, t: {"x": s.x}, state={"x": 1}, params={"a": 0.5, "b": 0.5})


def maximum_of(means, observed):
    """With normal errors of variance 1."""

    def predict(p, size, data):
        mean = jnp.stack(means(p.a, p.b))
        return Prediction(mean, 0 * mean + 1, -((data - mean) ** 2).sum() / 2, jnp.int8(0))

    likelihood = Likelihood(MODEL, predict, means, np.array(observed, float))
    return maximise(Objective(MODEL, likelihood, ["a", "b"], {}), 0.95, 16, 0)


def test_profiles_follow_a_curved_ridge():
    found = maximum_of(lambda a, b: [4 * a, 50 * (b - a**2)], [8, 0])
    assert found.converged
    assert_allclose(found.estimates["a"], [2, 2 - Z / 4, 2 + Z / 4], rtol=1e-5)
    assert_allclose(found.estimates["b"], np.square(found.estimates["a"]), rtol=1e-3)


def test_a_maximum_on_a_corner_is_converged():
    found = maximum_of(lambda a, b: [10 * jnp.abs(a - 3), 5 * (b - a)], [-2, 5])
    assert found.converged and found.log_likelihood == pytest.approx(-2, abs=1e-3)
    half = (np.sqrt(4 + Z**2) - 2) / 10
    assert_allclose(found.estimates["a"], [3, 3 - half, 3 + half], atol=2e-4)
    assert found.estimates["b"].value == pytest.approx(4, abs=3e-3)


def test_a_second_mode_is_reported():
    found = maximum_of(lambda a, b: [50 * (a - 0.3) * (a - 0.9), 10 * b], [0, 5])
    assert "fit about as well" in found.notes[0]


@pytest.mark.parametrize("ends", [(0, 2), (0, np.inf), (-np.inf, 2), (-np.inf, np.inf)])
def test_coordinates_and_their_slopes(ends):
    scale, u = Scale(*ends), np.array([-3, 0.2, 4])
    assert_allclose(scale.coordinate(scale.value(u)), u)
    slopes = (scale.value(u + 1e-6) - scale.value(u - 1e-6)) / 2e-6
    assert_allclose(np.exp(scale.log_slope(u)), slopes, rtol=1e-7)
