"""The lowest roots of a scalar function over an interval, close pairs included.

The function and its slope are sampled at nodes. A cell whose ends differ in sign holds a root. A
cell in which |f| falls and then rises, or in which f stops being defined, is searched for a point
of the other sign. So two roots are told apart however close they are, as long as f turns at most
once between neighbouring nodes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.lanes import any_lane
from jaxepi.numerics.roots import Function, Root, bracketed_root, implicit, value_and_slope


def scan_nodes(low: float, high: float, cells: int = 48) -> np.ndarray:
    """Even nodes, and as many again on a log scale where the interval spans decades."""
    nodes = np.linspace(low, high, cells + 1)
    if low >= 0 and high > 16 * low:
        nodes = np.union1d(nodes, np.geomspace(max(low, 1e-9 * high), high, cells)[:-1])
    return nodes


def lowest_roots(f: Function, nodes: Array, count: int) -> Root:
    """The first `count` roots along the ascending `nodes`, padded with NaN, and differentiable.

    f may be NaN where it is not defined. A jump across zero is not a root.
    """
    values, slopes = lax.map(lambda x: lax.stop_gradient(value_and_slope(f, x)), nodes)
    splits, split_values = _split_cells(f, nodes, values, slopes)
    x = jnp.append(jnp.stack([nodes[:-1], splits], axis=1).ravel(), nodes[-1])
    y = jnp.append(jnp.stack([values[:-1], split_values], axis=1).ravel(), values[-1])
    crossing = (jnp.sign(y[:-1]) * jnp.sign(y[1:]) < 0) | ((y[1:] == 0) & (y[:-1] != 0))
    crossing = crossing.at[0].set(crossing[0] | ((y[0] == 0) & (y[2] != 0)))

    def solve_next(state: tuple[Array, ...]) -> tuple[Array, ...]:
        waiting, roots, found, converged = state
        cell, wanted = jnp.argmax(waiting), waiting.any() & (found < count)
        low, high, at_low, at_high = x[cell], x[cell + 1], y[cell], y[cell + 1]
        on_node = (at_low == 0) | (at_high == 0)
        root = bracketed_root(
            f, low, high, rising=at_low < 0, start=(low + high) / 2, wanted=wanted & ~on_node
        )
        at = jnp.where(on_node, jnp.where(at_low == 0, low, high), root.x)
        heights = jnp.abs(jnp.stack([at_low, at_high]))
        scale = jnp.max(jnp.where(jnp.isfinite(heights), heights, 1))
        noise = 1e3 * jnp.finfo(x.dtype).eps
        genuine = wanted & (jnp.abs(lax.stop_gradient(f(at))) <= 1e-3 * scale + noise)
        return (
            waiting & (jnp.arange(waiting.size) != cell),
            jnp.where(genuine & (jnp.arange(count) == found), at, roots),
            found + genuine.astype(found.dtype),
            converged & root.converged,
        )

    _, roots, _, converged = lax.while_loop(
        lambda state: any_lane(state[0].any() & (state[2] < count)),
        solve_next,
        (crossing, jnp.full(count, jnp.nan, x.dtype), jnp.int32(0), jnp.array(True)),
    )
    return Root(lax.map(lambda root: implicit(f, root), roots), converged)


class _Probe(NamedTuple):
    near: Array
    far: Array
    x: Array
    value: Array
    searching: Array
    count: Array


def _split_cells(f: Function, nodes: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    """For each cell a point inside where f has changed sign unseen, or else its left end."""
    signs, undefined = jnp.sign(values), jnp.isnan(values)
    dips = (signs[:-1] == signs[1:]) & (signs[:-1] * slopes[:-1] < 0) & (signs[1:] * slopes[1:] > 0)
    edges = undefined[:-1] != undefined[1:]
    halvings = jnp.finfo(nodes.dtype).nmant - 8

    def search_next(state: tuple[Array, ...]) -> tuple[Array, ...]:
        waiting, splits, split_values = state
        cell = jnp.argmax(waiting)
        backward = undefined[cell].astype(cell.dtype)
        sign = signs[cell + backward]

        def halve(s: _Probe) -> _Probe:
            x = (s.near + s.far) / 2
            value, slope = lax.stop_gradient(value_and_slope(f, x))
            onward = jnp.where(edges[cell], ~jnp.isnan(value), sign * slope < 0)
            hit = s.searching & (sign * value < 0)
            return _Probe(
                jnp.where(onward, x, s.near),
                jnp.where(onward, s.far, x),
                jnp.where(hit, x, s.x),
                jnp.where(hit, value, s.value),
                s.searching & ~hit,
                s.count + 1,
            )

        near, far = nodes[cell + backward], nodes[cell + 1 - backward]
        probe = lax.while_loop(
            lambda s: any_lane(s.searching) & (s.count < halvings),
            halve,
            _Probe(near, far, splits[cell], split_values[cell], waiting.any(), jnp.int32(0)),
        )
        here = jnp.arange(waiting.size) == cell
        return (
            waiting & ~here,
            jnp.where(here, probe.x, splits),
            jnp.where(here, probe.value, split_values),
        )

    _, splits, split_values = lax.while_loop(
        lambda state: any_lane(state[0]), search_next, (dips | edges, nodes[:-1], values[:-1])
    )
    return splits, split_values
