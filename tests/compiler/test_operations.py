"""The CPU's own kernels, against XLA for the meaning of operations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxepi.compiler.lanes import only_if

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)


def collatz(v, i):
    def step(state):
        n, count, ring, other = state
        ring = ring.at[count % len(ring)].add(n)
        return jnp.where(n % 2 == 0, n // 2, 3 * n + 1), count + 1, other, ring

    return lax.while_loop(lambda state: state[0] > 1, step, (abs(i) + 1, 0, v, 2 * v))


def nested(v, i):
    def outer(k, v):
        inner = lax.fori_loop(0, i % 3, lambda j, w: w.at[j].set(w[k] + w[j - 1]), v)
        return lax.cond(v[k] > 0, lambda: inner[::-1], lambda: inner + v)

    return lax.fori_loop(0, abs(i) % 4, outer, v), v


def old_value_outlives_its_update(v, i):
    w = jnp.concatenate([v, v])
    shifted = w[1:] * 2
    return w.at[i].set(7.0), shifted, lax.dynamic_update_slice(w, w[:-1], (1,))


OPERATIONS = {
    "matrices": lambda v, m, i, c: (m @ v, c @ v, v @ m.T, m @ c, jnp.einsum("ij,ij->i", m, c)),
    "reductions": lambda v, m, i, c: (m.sum(0), m.max(1), m.prod(), (m > 0).all(0), m.argmin(1)),
    "running": lambda v, m, i, c: (m.cumsum(1), v.cumprod(), lax.cummax(m, 0, reverse=True)),
    "layout": lambda v, m, i, c: (m.ravel()[::2], jnp.roll(m, 1, 0), jnp.tile(v, 2), m[::-1].T),
    "joining": lambda v, m, i, c: (jnp.stack([v, c[0]], 1), jnp.append(v, i), jnp.split(v, [1])),
    "padding": lambda v, m, i, c: (jnp.pad(m, 1), lax.pad(v, 9.0, [(-1, 2, 1)]), jnp.diag(v)),
    "picking": lambda v, m, i, c: (v[i], c[i], m[:, i], jnp.take(v, i), m[v.argsort()], m.trace()),
    "placing": lambda v, m, i, c: (v.at[i].set(1), m.at[i, 1].add(2), v.at[(v > 0) * 1].add(v)),
    "sorting": lambda v, m, i, c: (jnp.sort(m, 0), v.round().argsort(), jnp.median(v)),
    "tables": lambda v, m, i, c: (jnp.interp(v, np.linspace(-1, 1, 30), np.arange(30.0) ** 2),),
    "whole": lambda v, m, i, c: (i // 3, i % -4, 7 // i, 7 % i, i << 3, i >> 70, ~i, v.astype(int)),
    "rounding": lambda v, m, i, c: (v % 0.3, jnp.sign(v), v.clip(0, 1), v**-3, jnp.ceil(v), v // 2),
    "library": lambda v, m, i, c: (jnp.arctan2(v, c[0]), jax.scipy.special.erf(v), jnp.tan(v)),
    "single": lambda v, m, i, c: (v.astype("float32") * 0.1, jnp.abs(i).astype("int8") > 3),
    "nan": lambda v, m, i, c: (
        jnp.maximum(jnp.sqrt(v), c[0]),
        jnp.log(v).argmax(),
        jnp.sort(v**0.5),
    ),
    "scan": lambda v, m, i, c: lax.scan(lambda x, row: (x * row, x + i), v, m, reverse=True),
    "switch": lambda v, m, i, c: (lax.switch(i, [lambda: m, lambda: c, lambda: m + c]),),
    "only_if": lambda v, m, i, c: only_if(i > 5, lambda: (m * 2, i), (m, -i)),
    "loop": lambda v, m, i, c: collatz(v, i),
    "nested": lambda v, m, i, c: nested(v, i),
    "aliases": lambda v, m, i, c: old_value_outlives_its_update(v, i),
    "jacobian": lambda v, m, i, c: (jax.jacfwd(lambda v: jnp.sin(v) * (c @ v))(v),),
}


@pytest.mark.parametrize("n", [3, 11])
@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_mean_what_they_do_in_xla(across_points, name, n):
    arrays = RNG.normal(size=(32, n)), RNG.normal(size=(32, n, n)), np.arange(-14, 18)
    common = RNG.normal(size=(n, n))
    right = jax.jit(jax.vmap(OPERATIONS[name], (0, 0, 0, None)))(*arrays, common)
    found = across_points(OPERATIONS[name], *arrays, fixed=[common], optimised=n == 11)
    for ours, theirs in zip(found, jax.tree.leaves(right), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14, strict=True)
