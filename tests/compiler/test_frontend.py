"""Operations that the front end has never seen, and what results say of their compiler."""

import ast
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import jaxepi as jx
from jaxepi.compiler.frontend.vocabulary import spelt
from jaxepi.compiler.jacobians import jacobian_of
from jaxepi.models.tracing.identity import identity_of

ONE_STEP = jx.analyses.Trajectory([1])


def through(function):
    return jx.Map(lambda s, p, t: {"x": function(p.a * s.x)}, state={"x": 1.0}, params={"a": 1.0})


class Opaque:
    def __init__(self, k):
        self.k = k


def scaling(name, defined_by):
    """x → k x, where k hides in an object whose repr is its address."""
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda x, by: x)
    batching.defvectorized(primitive)
    if defined_by == "impl":
        primitive.def_impl(lambda x, by: by.k * x)
    elif defined_by == "function":
        mlir.register_lowering(primitive, mlir.lower_fun(lambda x, by: by.k * x, False))
    else:
        rule = mlir.lower_fun(lambda x, by: by.k * x, False)
        mlir.register_lowering(primitive, lambda *given, by: rule(*given, by=by))
    return primitive


@pytest.mark.parametrize("name", ["of_the_future", "sin", "jit"])
@pytest.mark.parametrize(("defined_by", "compiler"), [("impl", 1), ("function", 1), ("xla", 0)])
def test_an_unknown_operation_has_right_numbers_and_a_true_identity(
    name, defined_by, compiler, ours
):
    primitive = scaling(name, defined_by)
    models = [through(lambda x, k=k: primitive.bind(x, by=Opaque(k))) for k in (2.0, 3.0, 2.0)]
    found = [jx.sweep(model, ONE_STEP, grid={"a": [1.0, 2.0]}) for model in models[:2]]
    assert [ds["x"].values.ravel().tolist() for ds in found] == [[2, 4], [3, 6]]
    assert found[0].attrs["compiler"] == (ours if compiler else "xla")
    first, other, same = (identity_of(model).digest for model in models)
    assert first == same != other


def test_a_parameter_that_is_not_understood_is_not_passed_over():
    assert spelt("sin", {"accuracy": None}) == ("sin", {})
    assert spelt("sin", {"in_degrees": True}) is None
    assert spelt("scan", {"jaxpr": 0, "length": 3, "reverse": False, "layout": 1}) is None


def test_functions_inside_a_custom_root_are_part_of_the_model():
    def root(c, slope):
        solve = lambda f, y: c * y  # noqa: E731
        return lambda x: lax.custom_root(lambda y: y - slope * x, x, solve, lambda g, y: y / g(1.0))

    slopes = jx.analyses.Trajectory([1], derivatives="a")
    found = [
        jx.sweep(through(root(*pair)), slopes) for pair in [(2.0, 2.0), (3.0, 2.0), (3.0, 3.0)]
    ]
    assert [(ds["x"].item(), ds["d_x_d_a"].item()) for ds in found] == [(2, 2), (3, 2), (3, 3)]


@pytest.mark.parametrize("name", ["exp1", "i0e", "gammainc", "betainc", "logsumexp", "ndtr"])
def test_special_functions_stay_in_our_compiler(name, ours):
    def of(library, x):
        others = {"gammainc": [2.5], "betainc": [2.0, 3.0]}.get(name, [])
        return getattr(library, name)(*others, x * np.array([0.2, 0.4])).sum()

    ds = jx.sweep(through(lambda x: of(jax.scipy.special, x)), ONE_STEP, grid={"a": [1.0, 2.0]})
    np.testing.assert_allclose(ds["x"][:, 0], [of(scipy.special, a) for a in (1, 2)], rtol=1e-12)
    assert ds.attrs["compiler"] == ours


def test_only_the_blanks_of_our_jacobians_switch_off_a_nan(across_points, x64):
    def f(x):
        return jnp.stack([jnp.sqrt(x[0]) + x[1], 0.0 * jnp.log(x[0])])

    value, jacobian = across_points(lambda x: (f(x), jacobian_of(f)(x)), np.zeros((4, 2)))
    np.testing.assert_array_equal(value[0], [0, np.nan])
    np.testing.assert_array_equal(jacobian[0], [[np.inf, 1], [np.nan, 0]])


def solved(x):
    return jnp.linalg.solve(jnp.array([[2.0, x], [0.0, 1.0]]), jnp.ones(2))[0]


def test_a_long_sweep_that_falls_back_says_so_once_with_the_line(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxepi.engine.output.sinks._LONG_PLAN_NANOSECONDS", 1e4)
    grid, path = {"a": np.linspace(0, 1, 1024)}, jx.analyses.Trajectory([40])
    with pytest.warns(jx.SweepWarning) as said:
        ds = jx.sweep(through(solved), path, grid=grid, chunk_size=256, out=tmp_path / "x.zarr")
    (message,) = [str(x.message) for x in said]
    line = solved.__code__.co_firstlineno + 1
    assert "XLA" in message and "solve" in message and f"{__file__}, line {line}" in message
    assert ds.attrs["compiler"] == jx.open(tmp_path / "x.zarr").attrs["compiler"] == "xla"
    np.testing.assert_allclose(ds["x"][:, 0], 1 / (2 + ds["a"]))


def test_a_short_sweep_names_its_compiler_and_does_not_warn(ours):
    with warnings.catch_warnings(action="error"):
        slow = jx.sweep(through(solved), ONE_STEP)
        fast = jx.sweep(through(jnp.sin), ONE_STEP)
        exact = jx.sweep(jx.models.ReedFrost(), jx.analyses.Distribution(times=[1]))
    assert [ds.attrs["compiler"] for ds in (slow, fast, exact)] == ["xla", ours, "host"]


def test_only_the_front_end_looks_into_jaxs_traces():
    private = {"primitive", "eqns", "invars", "outvars", "jaxpr", "make_jaxpr"}
    package = Path(jx.__file__).parent
    found = {
        path.relative_to(package).parent.as_posix()
        for path in package.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if (isinstance(node, ast.Attribute) and node.attr in private)
        or (isinstance(node, ast.ImportFrom) and node.module.startswith(("jax.extend", "jax._src")))
    }
    assert found == {"compiler/frontend"}
