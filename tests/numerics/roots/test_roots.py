import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi import InputError
from jaxepi.numerics.formulas import Formula, in_dependency_order
from jaxepi.numerics.roots.bracketing import bracketed_root, implicit
from jaxepi.numerics.roots.scanning import lowest_roots, scan_nodes

pytestmark = pytest.mark.usefixtures("x64")


def roots_of(f, count=3):
    return jax.jit(lambda: lowest_roots(f, jnp.asarray(scan_nodes(0, 1)), count))()


def test_close_pairs_of_roots_are_told_apart():
    rng = np.random.default_rng(0)
    first, gap = rng.uniform(0.05, 0.6, 200), 10 ** rng.uniform(-9, -1, 200)

    def found(a, b):
        return lowest_roots(lambda x: (x - a) * (x - b) * (x - 0.9), jnp.linspace(0, 1, 49), 4).x

    right = np.stack([first, first + gap, np.full(200, 0.9), np.full(200, np.nan)], 1)
    np.testing.assert_allclose(jax.jit(jax.vmap(found))(first, first + gap), right, rtol=1e-11)


@pytest.mark.parametrize(
    ("f", "right"),
    [
        (lambda x: x * (x - 0.5) * (x - 1), [0, 0.5, 1]),
        (lambda x: jnp.where(x < 0.3, -1.0, 0.8 - x), [0.8]),
        (lambda x: 1 / (x - 0.3001), []),
        (lambda x: jnp.sqrt(0.7001 - x) - 1e-3, [0.700099]),
        (lambda x: jnp.sqrt(x - 0.7001) - 1e-3, [0.700101]),
        (lambda x: jnp.log(x) + 100, [np.exp(-100)]),
    ],
    ids=["on nodes", "jump", "pole", "before an edge", "after an edge", "tiny"],
)
def test_awkward_functions(f, right):
    found = roots_of(f)
    assert found.converged
    np.testing.assert_allclose(found.x, right + [np.nan] * (3 - len(right)), rtol=1e-11)


def test_bisection_rescues_newton():
    def root(at):
        return bracketed_root(
            lambda x: jnp.arctan(1e4 * (x - at)),
            -50,
            50,
            rising=True,
            start=at * 0 + 40,
            quick_steps=3,
        )

    at = np.linspace(-30, 30, 16)
    np.testing.assert_allclose(jax.jit(jax.vmap(root))(at).x, at, rtol=1e-13)


def test_roots_have_their_first_and_second_derivatives():
    def cube_root(a):
        def f(x):
            return x**3 - a

        return implicit(f, bracketed_root(f, 0, 10, rising=True, start=jnp.array(5.0)).x)

    assert jax.jacfwd(cube_root)(8.0) == pytest.approx(1 / 12, rel=1e-13)
    assert jax.jacfwd(jax.jacfwd(cube_root))(8.0) == pytest.approx(-2 / 9 / 32, rel=1e-13)


def test_formulas_do_arithmetic():
    assert Formula("-max(a, 2) ** 2 / sqrt(b) + 7 % 4")({"a": 3, "b": 9}) == 0


@pytest.mark.parametrize(
    "text", ["open('x')", "a.b", "a[0](1)", "a ^ 2", "'x'", "a if b else c", "1 +"]
)
def test_formulas_refuse_all_else(text):
    with pytest.raises(InputError):
        Formula(text)


def test_circular_formulas_are_refused():
    with pytest.raises(InputError, match="circle"):
        in_dependency_order({"a": Formula("b"), "b": Formula("a + 1")})
