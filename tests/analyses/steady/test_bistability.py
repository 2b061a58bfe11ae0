"""Models with several stable states, at random points between their folds.

In each, the equilibria are the roots of a scalar equation: every level of the force of infection,
or of the infected, gives a state and the beta at which that is steady. NumPy judges its stability.
"""

# ruff: noqa: E741
import zlib
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as jx
from jaxepi.analyses import Equilibrium, FixedPoints

pytestmark = pytest.mark.usefixtures("unoptimised")
POINTS, N, LEVELS = 240, 1e6, np.geomspace(1e-8, 3, 4000)[:, None]


class SaturatingTreatment:
    """After Zhou and Fan (2012), with a latent stage and waning immunity."""

    classes, infected = "SEIR", "EI"
    ranges = SimpleNamespace(
        mu=(3e-5, 1e-3), k=(0.2, 0.5), w=(0.02, 0.1), c=(0.05, 0.3), h=(3e-3, 0.05)
    )

    def cured(self, I, p):
        return (0.14 + p.c / (1 + (I / p.h) ** 2)) * I

    def rates(self, S, E, I, R, p):
        new, cured = p.beta * S * I, self.cured(I, p)
        onsets = p.k * E
        births = p.mu * (1 - S) + p.w * R
        return (
            births - new,
            new - onsets - p.mu * E,
            onsets - cured - p.mu * I,
            cured - (p.mu + p.w) * R,
        )

    def steady(self, I, p):
        E, R = (self.cured(I, p) + p.mu * I) / p.k, self.cured(I, p) / (p.mu + p.w)
        S = 1 - E - I - R
        return (S, E, I, R), (p.k + p.mu) * E / (S * I)


class NearTheCusp(SaturatingTreatment):
    """Only just enough treatment for two folds. It shares the kernel above."""

    narrowest = True


class TreatmentUpToACapacity(SaturatingTreatment):
    """The branch has a corner, at which it turns back."""

    def cured(self, I, p):
        return 0.14 * I + p.c * (I * (I.real < p.h) + p.h * (I.real >= p.h))


class HospitalBeds:
    """Shan and Zhu (2014)."""

    classes, infected = "SIR", "I"
    ranges = SimpleNamespace(mu=(0.01, 0.1), c=(0.2, 2), b=(1e-4, 1e-2), d=(0.01, 0.2))

    def rates(self, S, I, R, p):
        new, cured = p.beta * S * I / (S + I + R), (0.5 + p.c * p.b / (p.b + I)) * I
        return p.mu * (1 - S) - new, new - (p.mu + p.d) * I - cured, cured - p.mu * R

    def steady(self, I, p):
        cured = (0.5 + p.c * p.b / (p.b + I)) * I
        new = cured + (p.mu + p.d) * I
        S, R = 1 - new / p.mu, cured / p.mu
        return (S, I, R), new * (S + I + R) / (S * I)


class DoubleExposure:
    """Ruan and Wang (2003). r0 is 0."""

    classes, infected = "SIR", "I"
    ranges = SimpleNamespace(g=(0.05, 0.3), w=(0.05, 1), a=(1, 100))

    def rates(self, S, I, R, p):
        new = p.beta * S * I**2 / (1 + p.a * I**2)
        return p.w * R - new, new - p.g * I, p.g * I - p.w * R

    def steady(self, I, p):
        S = 1 - I - p.g * I / p.w
        return (S, I, p.g * I / p.w), p.g * (1 + p.a * I**2) / (S * I)


class LeakyVaccine:
    """Kribs-Zaleta and Velasco-Hernández, in a closed population."""

    classes, infected = "SIV", "I"
    ranges = SimpleNamespace(g=(0.1, 0.3), v=(0.005, 0.03), w=(1e-4, 1e-3), leak=(0.05, 0.3))

    def rates(self, S, I, V, p):
        new, through, net = p.beta * S * I, p.leak * p.beta * V * I, p.v * S - p.w * V
        return p.g * I - new - net, new + through - p.g * I, net - through

    def steady(self, force, p):
        V = p.v / (p.w + p.leak * force)
        I = force * (1 + p.leak * V) / p.g
        return tuple(x / (1 + I + V) for x in (1, I, V)), force * (1 + I + V) / I


class ExogenousReinfection:
    """Tuberculosis, whose latent stage lasts for decades."""

    classes, infected = "SEI", "EI"
    ranges = SimpleNamespace(mu=(3e-5, 6e-5), k=(3e-6, 3e-5), g=(1e-3, 6e-3), again=(0.2, 0.9))

    def rates(self, S, E, I, p):
        new, onsets = p.beta * S * I, (p.k + p.again * p.beta * I) * E
        return p.mu * (1 - S) - new + p.g * I, new - onsets - p.mu * E, onsets - (p.g + p.mu) * I

    def steady(self, force, p):
        E = force / (p.k + p.again * force + p.mu)
        I = (p.k + p.again * force) * E / (p.g + p.mu)
        return tuple(x / (1 + E + I) for x in (1, E, I)), force * (1 + E + I) / I


class EnhancedReinfection:
    """Those who have recovered are more easily infected than the others."""

    classes, infected = "SIR", "I"
    ranges = SimpleNamespace(mu=(3e-5, 1e-2), g=(0.05, 0.3), more=(1.01, 4))

    def rates(self, S, I, R, p):
        new, again = p.beta * S * I, p.more * p.beta * R * I
        return p.mu * (1 - S) - new, new + again - (p.g + p.mu) * I, p.g * I - again - p.mu * R

    def steady(self, force, p):
        S, cured = p.mu / (p.mu + force), p.g / (p.more * force + p.mu)
        I = force / (p.mu + force) / (1 + cured)
        return (S, I, cured * I), force / I


class FatalVectorBorne:
    """Deaths leave fewer hosts to share the same bites."""

    classes, infected = "SIUY", "IY"
    ranges = SimpleNamespace(mu=(3e-5, 1e-3), d=(0.01, 0.1), g=(0.01, 0.1), c=(0.05, 0.5))

    def rates(self, S, I, U, Y, p):
        new, bitten = p.beta * S * Y / (S + I), p.c * U * I / (S + I)
        hosts = p.mu * (1 - S) - new + p.g * I, new - (p.g + p.mu + p.d) * I
        return *hosts, 0.1 * (2 - U) - bitten, bitten - 0.1 * Y

    def steady(self, force, p):
        ill = force / (p.g + p.mu + p.d)
        S, risk = p.mu / (p.mu + (p.mu + p.d) * ill), p.c * ill / (1 + ill)
        Y = 2 * risk / (0.1 + risk)
        return (S, ill * S, 2 - Y, Y), force * S * (1 + ill) / Y


class CholeraWithADose:
    """Bacteria in the water infect only in numbers."""

    classes, infected = "SIB", "IB"
    ranges = SimpleNamespace(mu=(1e-3, 0.03), g=(0.05, 0.3), dose=(1e-3, 0.3), shed=(0.1, 3))

    def rates(self, S, I, B, p):
        new = p.beta * S * B**3 / (p.dose**3 + B**3)
        return p.mu * (1 - S) - new, new - p.g * I, p.shed * I - 0.3 * B

    def steady(self, I, p):
        S, B = 1 - p.g * I / p.mu, p.shed * I / 0.3
        return (S, I, B), p.g * I * (p.dose**3 + B**3) / (S * B**3)


class CrowdingInSteps:
    """A map, in which transmission jumps with prevalence. Two endemic states coexist."""

    classes, infected, kind = "SI", "I", jx.Map
    ranges = SimpleNamespace(k=(0.3, 10), h=(0.03, 0.6))

    def rates(self, S, I, p):
        net = p.beta * (1 + p.k * I**4 / (p.h**4 + I**4)) * S * I - 0.05 * I
        return -net, net

    def steady(self, I, p):
        return (1 - I, I), 0.05 / ((1 + p.k * I**4 / (p.h**4 + I**4)) * (1 - I))


class ScarceTreatmentByAge:
    """Five like groups, which make fifteen variables."""

    classes, infected, groups = "SEI", "EI", 5
    ranges = SimpleNamespace(c=(0.005, 0.03), h=(3e-3, 0.06))

    def rates(self, S, E, I, p):
        ill = I.mean() if isinstance(I, jnp.ndarray) else I
        new, cured = p.beta * S * ill, 0.1 * I + p.c * I / (p.h + ill)
        return 0.05 * (1 - S) - new, new - 0.3 * E, 0.3 * E - cured

    def steady(self, I, p):
        new = 0.1 * I + p.c * I / (p.h + I)
        return (1 - new / 0.05, new / 0.3, I), new / ((1 - new / 0.05) * I)


def in_counts(model):
    kind = getattr(model, "kind", jx.ODE)

    def rates(s, p, t):
        changes = zip(
            model.classes, model.rates(*(s[x] / N for x in model.classes), p), strict=True
        )
        return {x: N * change + (s[x] if kind is jx.Map else 0) for x, change in changes}

    state = dict.fromkeys(model.classes, 0) | {"S": N - 10, "I": 10}
    groups = {}
    if hasattr(model, "groups"):
        groups = {"coords": {"age": range(model.groups)}, "dims": dict.fromkeys(state, "age")}
    params = dict.fromkeys(["beta", *vars(model.ranges)], 1.0)
    return kind(rates, state=state, params=params, infected=list(model.infected), **groups)


def betas(model, levels, p):
    state, beta = model.steady(levels, p)
    return np.where(np.all([x + 0 * beta > 0 for x in state], axis=0), beta, np.inf)


def between_folds(model):
    """Random parameters, with a beta on a stretch of the branch that runs backwards."""
    rng = np.random.default_rng(zlib.crc32(type(model).__name__.encode()))
    tries = 10 * POINTS
    drawn = {k: np.exp(rng.uniform(*np.log(ends), tries)) for k, ends in vars(model.ranges).items()}
    beta = betas(model, LEVELS[::4], SimpleNamespace(**drawn))
    falls = (beta[1:] < beta[:-1] * (1 - 1e-6)) & (beta[:-1] < 3 * beta.min(0))
    length = np.where(falls.sum(0) > 5, falls.sum(0), np.inf)
    chosen = np.argsort(length if hasattr(model, "narrowest") else np.isinf(length), kind="stable")[
        :POINTS
    ]
    assert np.isfinite(length[chosen]).all()
    rows = [rng.choice(np.flatnonzero(falls[:, k])[2:-2]) for k in chosen]
    return {k: x[chosen] for k, x in drawn.items()} | {"beta": beta[rows, chosen] * (1 - 1e-7)}


def endemic_states(model, points):
    """The point, the number infectious and the stability of each."""
    above = betas(model, LEVELS, SimpleNamespace(**points)) > points["beta"]
    row, point = np.nonzero(above[:-1] != above[1:])
    p, low, high = (
        SimpleNamespace(**{k: x[point] for k, x in points.items()}),
        *LEVELS[[row, row + 1], 0],
    )
    for _ in range(50):
        same = (betas(model, (low + high) / 2, p) > p.beta) == above[row, point]
        low, high = np.where(same, (low + high) / 2, low), np.where(same, high, (low + high) / 2)
    x = np.array(model.steady(low, p)[0])
    slopes = [np.imag(model.rates(*(x + 1e-30j * e[:, None]), p)) * 1e30 for e in np.eye(len(x))]
    modes = np.linalg.eigvals(np.transpose(slopes))
    growth = abs(1 + modes) - 1 if hasattr(model, "kind") else modes.real
    return point, N * x[model.classes.index("I")], growth.max(1) < 1e-12


@pytest.mark.parametrize(
    "model",
    [
        *(SaturatingTreatment(), NearTheCusp(), TreatmentUpToACapacity(), HospitalBeds()),
        *(DoubleExposure(), LeakyVaccine(), ExogenousReinfection(), EnhancedReinfection()),
        *(FatalVectorBorne(), CholeraWithADose(), CrowdingInSteps(), ScarceTreatmentByAge()),
    ],
    ids=lambda model: type(model).__name__,
)
def test_no_stable_state_is_missed(model):
    with np.errstate(all="ignore"):
        points = between_folds(model)
        point, level, stable = endemic_states(model, points)
    ds = jx.sweep(in_counts(model), Equilibrium(), points=points, progress=False)
    assert not ds.status.any() and ds.attrs["compiler"] != "xla"
    highest = np.zeros(POINTS)
    np.maximum.at(highest, point[stable], level[stable])
    attractors = np.bincount(point[stable], minlength=POINTS) + (ds.r0.values < 1)
    assert (attractors > 1).sum() > POINTS / 8
    found = ds.I_star.values.reshape(POINTS, -1)[:, 0]
    assert_allclose(found[attractors > 0], highest[attractors > 0], rtol=1e-6)
    assert (ds.case[attractors > 1] == 4).all() and (ds.case[attractors == 0] == 5).all()
    if isinstance(model, SaturatingTreatment) and not isinstance(model, TreatmentUpToACapacity):
        ds = jx.sweep(in_counts(model), FixedPoints(5, starts=8), points=points, progress=False)
        assert np.array_equal(ds.roots_found, np.bincount(point) + 1)


def test_a_cycle_beside_a_stable_state_is_a_second_attractor():
    """SciPy finds the cycle, with I from 0.0074 to 0.084, at b = 0.0222 and none at 0.03."""

    def rates(s, p, t):
        new = 11.5 * s.S * s.I / (s.S + s.I + s.R)
        cured = (10 + 0.45 * p.b / (p.b + s.I)) * s.I
        return {"S": 20 - 0.1 * s.S - new, "I": new - 1.1 * s.I - cured, "R": cured - 0.1 * s.R}

    beds = jx.ODE(rates, state={"S": 195.3, "I": 0.043, "R": 4.3}, params={"b": 1}, infected="I")
    ds = jx.sweep(beds, Equilibrium(), grid={"b": [0.0222, 0.03], "I0": [0.043, 1e-6]})
    assert ds.case.values.tolist() == [[4, 4], [1, 1]] and (ds.I_star == 0).all()


def test_either_of_two_strains_can_hold_the_field():
    def rates(s, p, t):
        first, second = 2 * (1 - s.I - 3 * s.J), p.beta * (1 - s.J - 3 * s.I)
        return {"I": (first - 1) * s.I, "J": (second - 1) * s.J}

    model = jx.ODE(rates, state={"I": 1e-3, "J": 0}, params={"beta": 1}, infected=["I", "J"])
    ds = jx.sweep(model, Equilibrium(), grid={"beta": [1.1, 1.5, 3]})
    assert ds.case.values.tolist() == [2, 4, 4]
    assert_allclose([ds.I_star, ds.J_star], [[0.5, 0.5, 0], [0, 0, 2 / 3]], atol=1e-12)


def test_a_state_that_slides_on_a_threshold_is_an_equilibrium():
    """Xiao, Xu and Tang (2012): transmission is halved while more than 2% are ill."""

    def rates(s, p, t):
        new = p.beta * jnp.where(s.I > 0.02, 0.5, 1) * s.S * s.I
        return {"S": 0.01 * (1 - s.S) - new, "I": new - 0.21 * s.I}

    model = jx.ODE(rates, state={"S": 0.99, "I": 1e-4}, params={"beta": 0.6}, infected="I")
    beta = np.linspace(0.25, 1.2, 40)
    ds = jx.sweep(model, Equilibrium(), grid={"beta": beta})
    free, held = (0.01 / 0.21 * (1 - 0.21 / x) for x in (beta, beta / 2))
    assert_allclose(ds.I_star, np.clip(0.02, held, free), rtol=1e-6)
    assert ds.case.isin([2, 3]).all()
