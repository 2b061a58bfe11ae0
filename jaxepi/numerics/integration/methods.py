"""One step of a differential equation, with its error and the polynomial that it follows.

The explicit step is Dormand and Prince's of order 8, with SciPy's tableau. The implicit one
extrapolates linearly implicit Euler steps, as in Deuflhard, "Recent progress in extrapolation
methods for ordinary differential equations".
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.jacobians import jacobian_of
from jaxepi.compiler.lanes import only_if
from jaxepi.numerics.linear.matrices import product, row_of, solve, times, with_row

Field = Callable[[Array, Array], Array]
TERMS = 8
IMPLICIT_ORDER = 7
STABLE_STEP = 3.0
"""Times the fastest rate. Up to this length an explicit step damps a fast mode about as it should,
and at about twice this it turns unstable."""
_COARSE_WEIGHT = 2e-5
"""Of the estimate of order 3. Hairer's 0.01 trusts long steps too far, as in an outbreak's tail."""
_COARSE_LIMIT = 0.2
"""Beside a variable's size. The finer estimate can vanish by chance in far too long a step."""


class Trial(NamedTuple):
    y: Array
    slope: Array
    """At the end of the step."""
    error: Callable[..., Array]
    """Takes what each variable is allowed, and gives the square of the largest share of that.
    It may also be told `rtol`, the share of a variable's size that this allowance is."""
    polynomial: Callable[[], list[Array]]
    """The terms that `along` takes."""


def along(terms: Any, share: Array) -> Any:
    """The value at a share of the step. The terms alternate factors of it and of 1 less it."""
    value = terms[TERMS - 1]
    for k in range(TERMS - 2, -1, -1):
        value = terms[k] + value * (1 - share if k % 2 else share)
    return value


@functools.cache
def _tableau() -> Any:
    """Stage 12 is the slope at the end, and the three after it serve the polynomial."""
    from scipy.integrate import DOP853

    weights = np.zeros((16, 16))
    weights[:12, :12], weights[12, :12], weights[13:] = DOP853.A, DOP853.B, DOP853.A_EXTRA
    nodes = np.concatenate([DOP853.C, [1], DOP853.C_EXTRA])
    return weights, nodes, np.stack([DOP853.E5, DOP853.E3]), DOP853.D


def _combined(weights: np.ndarray, stages: Any) -> Array:
    if not isinstance(stages, list):
        return (weights[:, None] * stages[: weights.size]).sum(0)
    terms = (float(w) * stage for w, stage in zip(weights, stages, strict=False) if w)
    return functools.reduce(jnp.add, terms)


def explicit_step(f: Field, t: Array, y: Array, slope: Array, h: Array, compact: bool) -> Trial:
    """A `compact` step loops over its stages: slower, but far less to compile."""
    weights, nodes, errors, dense = _tableau()

    def with_stages(stages: Any, first: int, last: int) -> tuple[Any, Array]:
        def stage(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            row, known = row_of(jnp.asarray(weights), i), state[0]
            rise = lax.fori_loop(0, i, lambda j, x: x + row_of(row, j) * row_of(known, j), 0 * y)
            then = t + h * row_of(jnp.asarray(nodes), i)
            return with_row(known, i, f(then, y + h * rise)), rise

        if compact:
            return lax.fori_loop(first, last, stage, (stages, y))
        for i in range(first, last):
            rise = _combined(weights[i], stages)
            stages = [*stages, f(t + h * float(nodes[i]), y + h * rise)]
        return stages, rise

    known = jnp.zeros((16, y.size)).at[0].set(slope) if compact else [slope]
    stages, mean_slope = with_stages(known, 1, 13)

    def error(allowed: Array, rtol: float = 0) -> Array:
        inverse = 1 / allowed
        fine, coarse = (jnp.abs(_combined(row, stages) * inverse).max() for row in errors)
        fine, coarse = (h * fine) ** 2, (h * coarse) ** 2
        usual = fine * (fine / (fine + _COARSE_WEIGHT * coarse + 1e-300))
        return jnp.maximum(usual, coarse * (rtol / _COARSE_LIMIT) ** 2)

    def polynomial() -> list[Array]:
        every, rise = with_stages(stages, 13, 16)[0], h * mean_slope
        ends = [y, rise, h * slope - rise, 2 * rise - h * (slope + stages[12])]
        return ends + [h * _combined(row, every) for row in dense]

    return Trial(y + h * mean_slope, stages[12], error, polynomial)


def _extrapolation(parts: np.ndarray) -> np.ndarray:
    """Weights that take results with steps of 1/parts to a step of 0."""
    return np.array([np.prod([n / (n - m) for m in parts if m != n]) for n in parts])


_PARTS = np.arange(1, IMPLICIT_ORDER + 1)
_BEST = _extrapolation(_PARTS)
_EXTRAPOLATION = np.stack([_BEST, _BEST - np.append(0, _extrapolation(_PARTS[1:]))], axis=1)
_SHARES = (1 - np.cos(np.pi * np.arange(1, TERMS) / (TERMS - 1))) / 2
_FITTING = np.linalg.inv(along(np.eye(TERMS), _SHARES[:, None])[:, 1:])


def pace_of(jacobian: Array) -> Array:
    """About the largest eigenvalue's size, whatever units the variables have."""
    return jnp.sqrt(jnp.sum(jnp.abs(jacobian * jacobian.T), axis=1).max())


def extrapolated(f: Field, t: Any, y: Array, slope: Array, jacobian: Array, h: Array) -> Array:
    """The change of y, and its error. Any matrix keeps the order, so short steps do without."""
    # In units of each variable's own size, so that a rare one keeps its digits.
    sizes = lax.stop_gradient(jnp.abs(y) + jnp.abs(h * slope))
    sizes = jnp.where(sizes > 0, sizes, 1e-100 * sizes.max() + 1e-290)
    matrix = lax.stop_gradient(jacobian) * sizes / sizes[:, None]
    matrix, eye = jnp.where(jnp.isfinite(matrix), matrix, 0), jnp.eye(y.size)
    stiff = h * pace_of(jacobian) > 1

    def in_parts(row: Array, sums: Array) -> Array:
        part = h / (row + 1).astype(y.dtype)
        damping = only_if(stiff, lambda: solve(eye - lax.stop_gradient(part) * matrix, eye), eye)

        def euler(i: Array, change: Array) -> Array:
            push = part * f(t + (i + 1).astype(y.dtype) * part, y + change)
            return change + sizes * times(damping, push / sizes)

        change = lax.fori_loop(0, row + 1, euler, jnp.zeros_like(y))
        return sums + row_of(jnp.asarray(_EXTRAPOLATION), row)[:, None] * change

    return lax.fori_loop(0, IMPLICIT_ORDER, in_parts, jnp.zeros((2, y.size)))


def implicit_step(f: Field, t: Array, y: Array, slope: Array, h: Array) -> Trial:
    then, there = lax.stop_gradient((t, y))
    jacobian = lax.stop_gradient(jacobian_of(functools.partial(f, then))(there))
    change, error = extrapolated(f, t, y, slope, jacobian, h)

    def polynomial() -> list[Array]:
        """Through the ends of shorter steps."""
        inner = lax.map(lambda u: extrapolated(f, t, y, slope, jacobian, u * h)[0], _SHARES[:-1])
        return [y, *product(_FITTING, jnp.concatenate([inner, change[None]]))]

    def excess(allowed: Array, rtol: float = 0) -> Array:
        return jnp.abs(error / allowed).max() ** 2

    return Trial(y + change, f(t + h, y + change), excess, polynomial)
