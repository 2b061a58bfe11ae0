"""Hard shapes with known minima. Each lane has another problem, so they compile once."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize

from jaxepi.numerics.optimisation.multistart import minimum_in_unit_box

FREE = -1.0, 1.0
# An objective and the two sides of a constraint, on [-2, 2]²; the minimum; whether it is tied.
SHAPES = {
    "narrow valley": (lambda a, b: (100 * (b - a**2) ** 2 + (1 - a) ** 2, *FREE), 0, False),
    "curved crease": (lambda a, b: (1 + 10 * abs(b - a**2) + (1 - a) ** 2, *FREE), 1, False),
    "corner of a maximum": (
        lambda a, b: (-a, a**2 + jnp.maximum((b - 1) ** 2, (b + 1) ** 2), 2.0),
        -1,
        False,
    ),
    "sixteen valleys": (
        lambda a, b: (
            a**2 + b**2 + 10 * (jnp.sin(np.pi * a) ** 2 + jnp.sin(np.pi * b) ** 2),
            *FREE,
        ),
        0,
        False,
    ),
    "tiny feasible set": (
        lambda a, b: (a + b, (a - 1) ** 2 + (b - 1) ** 2, 1e-6),
        2 - 2**0.5 * 1e-3,
        False,
    ),
    "one feasible point": (lambda a, b: (1 - a - b, a + b + 4, 0.0), 5, False),
    "infeasible": (lambda a, b: (a, (a - 1) ** 2 + (b - 1) ** 2 + 1, 0.99), None, False),
    "tied along a curve": (lambda a, b: (-(a + 2) * (b + 2), (a + 2) * (b + 2), 3.0), -3, True),
    "two equal valleys": (lambda a, b: (1 + (a**2 - 1) ** 2 + b**2, *FREE), 1, True),
    "stairs": (
        lambda a, b: (-jnp.floor(8 * a) / 8 - b, (jnp.floor(8 * a) / 8) ** 2 + b**2, 2.0),
        -2,
        True,
    ),
    "cliff with no slope": (lambda a, b: (3 + b, 1.0 * (b < 0.1 * (a + 2)), 0.0), 3, False),
    "huge range": (lambda a, b: (jnp.exp(30 * a) + jnp.exp(-30 * a) + b**2, *FREE), 2, False),
    "undefined in part": (lambda a, b: ((jnp.log(a) + 1) ** 2 + 1 + b**2, *FREE), 1, False),
}


def test_hard_shapes(x64, across_points):
    def solved(which):
        def functions(x):
            shapes = [lambda f=f: jnp.array(f(*(4 * x - 2))) for f, *_ in SHAPES.values()]
            value, left, right = lax.switch(which, shapes)
            sizes = jnp.array([abs(value), abs(left) + abs(right)])
            return jnp.array([value, left - right]), sizes, ()

        found = minimum_in_unit_box(functions, 2, np.zeros(2, bool), 8)
        return found.best.values[0], found.feasible, found.tied, found.converged

    results = across_points(solved, np.arange(16) % len(SHAPES), optimised=False)
    for name, value, feasible, tied, converged in zip(SHAPES, *results, strict=False):
        _, least, has_ties = SHAPES[name]
        assert converged and feasible == (least is not None), name
        if feasible:
            assert (value, tied) == (pytest.approx(least, abs=1e-7), has_ties), name


def test_random_linear_programmes_in_twelve_unknowns(x64, across_points):
    rng, equal = np.random.default_rng(1), np.array([False, False, False, True])
    rows = rng.normal(size=(16, 4, 12)) * 10.0 ** rng.integers(-6, 7, (16, 4, 1))
    limits = np.einsum("pjn,pn->pj", rows, rng.random((16, 12))) * [0, 1, 1, 1]

    def solved(rows, limits):
        def functions(x):
            return rows @ x - limits, abs(rows @ x) + abs(limits), ()

        return minimum_in_unit_box(functions, 12, equal, 2).best.x

    (found,) = across_points(solved, rows, limits, optimised=False)
    scales = abs(rows).max(2)
    for x, a, b in zip(found, rows / scales[..., None], limits / scales, strict=True):
        best = optimize.linprog(a[0], a[1:3], b[1:3], a[3:], b[3:], bounds=(0, 1))
        np.testing.assert_allclose(x, best.x, atol=1e-6)
