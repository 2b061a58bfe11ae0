"""Jacob and Viet's bounds, against their formulas in many digits and against ensembles."""

import mpmath
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import bernoulli, geom, poisson

import jaxepi as jx
from jaxepi.analyses.theorems.extinction_bounds import _log_none_ill
from jaxepi.errors import SweepWarning
from jaxepi.status import Status

TIMES = [0, 1, 2, 3, 6, 1000]
BOUNDS = jx.analyses.ExtinctionBounds(times=TIMES)
POINTS = {
    "a": [0.9, 0.05, 1.0, 0.5, 0.8, 0.9, 0.9, 0.9],
    "b": [0.9, 0.9, 0.3, 0.5, 1.0, 0.9, 0.9, 0.9],
    "q": [0.95, 0.9, 0.7, 0.5, 0.0, 0.9, 0.0, 0.9],
    "p": [0.95, 0.8, 0.3, 0.5, 0.4, 0.0, 0.9, 0.0],
    "m": [0.3, 1.0, 1.0, 1.5, 0.0, 1.0, 0.5, 1.0],
    "N": [2, 3, 5, 2000, 4, 3, 2, 3],
    "i0": [1, 2, 1, 9, 1, 1, 1, 0],
}


def point_at(k):
    return {name: values[k] for name, values in POINTS.items()}


def equation_8(psi, n):
    return sum(psi[k] * mpmath.fprod(1 - x for x in psi[k + 1 : n]) for k in range(n))


@pytest.fixture(scope="module")
def binomial():
    return jx.sweep(jx.models.VerticalSIS(offspring="binomial"), BOUNDS, points=POINTS)


@pytest.mark.parametrize("k", range(4))
def test_both_bounds_follow_the_papers_formulas(binomial, k):
    a, b, q, p, m, size, i0 = point_at(k).values()

    def per_head(u, G):
        return (p * G(q * b**u)) ** u * (a**u * G(b**u)) ** (1 - u)

    def G(s):
        return (1 - m / 2 * (1 - s)) ** 2

    for name, function in (("extinct_lower", G), ("extinct_lower_simple", np.square)):
        inside = minimize_scalar(per_head, bounds=(0, 1), args=(function,), options={"xatol": 1e-9})
        least = mpmath.mpf(min(inside.fun, per_head(1, function)))
        psi = [least ** (size * 3**n) for n in range(12)]
        if function is G:
            psi[0] = mpmath.mpf(per_head(i0 / size, G)) ** size
        expected = [mpmath.log10(equation_8(psi, min(n, 12))) for n in TIMES]
        found = binomial.isel(point=k)
        np.testing.assert_allclose(found[f"log10_{name}"], np.array(expected, float), rtol=1e-11)
        np.testing.assert_allclose(found[name], 10 ** found[f"log10_{name}"], rtol=1e-11)


def test_a_closed_population_dies_out_at_the_rate_of_equation_9(binomial):
    expected = 1 - (1 - 0.4**4) ** np.array(TIMES)
    np.testing.assert_allclose(binomial["extinct_lower_simple"][4], expected, rtol=1e-12)


def test_no_recovery_no_escape_and_no_infectives(binomial):
    simple, sharp = binomial["extinct_lower_simple"], binomial["extinct_lower"]
    assert not binomial["status"].any()
    assert not simple[5:7].any()
    assert not sharp[5].any()
    assert (sharp[6, 1:] > 0.4).all()  # An infected mother may have no newborn.
    assert (simple[7] == 1).all()
    assert (sharp[7] == 1).all()


def test_ensembles_stay_above_the_bounds_and_meet_the_first_step(binomial):
    points = {name: [values[k] for k in (0, 1, 2, 4, 6)] for name, values in POINTS.items()}
    runs = jx.analyses.Ensemble(times=TIMES[:-1], replicates=8000)
    extinct = jx.sweep(jx.models.VerticalSIS(offspring="binomial"), runs, points=points)["extinct"]
    bounds, error = binomial.isel(point=[0, 1, 2, 4, 6], time=slice(-1)), 4 * 0.5 / 8000**0.5
    assert np.all(bounds["extinct_lower"].values <= extinct.values + error)
    assert np.all(bounds["extinct_lower_simple"] <= bounds["extinct_lower"])
    np.testing.assert_allclose(bounds["extinct_lower"][:, 1], extinct[:, 1], atol=error)


@pytest.mark.parametrize(
    ("law", "litters"),
    [("poisson", poisson(0.8)), ("geometric", geom(1 / 1.8, -1)), ("bernoulli", bernoulli(0.8))],
)
def test_the_chance_of_no_infected_newborn(law, litters, x64):
    expected = litters.pmf(np.arange(200)) @ 0.7 ** np.arange(200)
    assert np.exp(_log_none_ill(law, 0.8 * 0.3, 1.0)) == pytest.approx(expected, 1e-12)


def test_unbounded_litters_leave_only_the_first_step():
    model = jx.models.VerticalSIS(adult_escape=lambda y, p: 1 - 2 * p.a * y)
    with pytest.warns(SweepWarning, match="1 invalid_probability"):
        ds = jx.sweep(model, BOUNDS, grid={"a": [0.4, 1]}, params={"N": 4})
    first = 0.3 * np.exp(0.7 * 0.3**0.25 - 1) * (0.8 * np.exp(0.3**0.25 - 1)) ** 3
    np.testing.assert_allclose(ds["extinct_lower"][0], [0, *[first] * 5], rtol=1e-12)
    assert ds["extinct_lower_simple"].isnull().all()
    assert ds["status"].values.tolist() == [0, Status.INVALID_PROBABILITY]


def test_other_models_are_sent_elsewhere():
    with pytest.raises(jx.InputError, match=r"for vertical_sis.*distribution"):
        jx.sweep(jx.models.PairwiseSIS(), BOUNDS)
