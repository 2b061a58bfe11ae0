"""Seeded random programs of array operations and control flow, judged by JAX run eagerly.

The numbers stay small and whole, so the two must agree exactly. JAXEPI_PROGRAMS asks for more.
"""

import os
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxepi.compiler import cpu

pytestmark = pytest.mark.usefixtures("x64")


def whole(x):
    return jnp.nan_to_num(x, posinf=3, neginf=-3).astype(int)


def long_chain(a, b):
    for k in range(30):
        a = jnp.roll(a, 1) if k % 3 else a + b
    return a


def each_until(a, b):
    """Under vmap, so that every element has its own test."""

    def one(x, y):
        return lax.while_loop(lambda c: c[0] < 4, lambda c: (c[0] + 3, c[1] + c[0]), (x, y))[1]

    return jax.vmap(one)(whole(a).astype(float), b)


# Each takes two vectors, a matrix that all points share, and an index that may be out of range.
OPERATIONS = [
    lambda a, b, m, i: a + b,
    lambda a, b, m, i: a * b - i,
    lambda a, b, m, i: a.copy(),
    lambda a, b, m, i: jnp.array(a).at[i].set(b[0]),
    lambda a, b, m, i: a.at[whole(b)].add(a),
    lambda a, b, m, i: a.at[whole(b)].max(b, mode="clip"),
    lambda a, b, m, i: a.at[i].apply(lambda x: 2 * x + 1),
    lambda a, b, m, i: a.at[1:3].multiply(b[:2]),
    lambda a, b, m, i: lax.dynamic_update_slice(a, b[1:3], (i,)),
    lambda a, b, m, i: lax.dynamic_update_slice(a, a[:-1], (1,)),
    lambda a, b, m, i: a[whole(b)],
    lambda a, b, m, i: a.at[whole(b)].get(mode="fill", fill_value=5),
    lambda a, b, m, i: a + m.sum(1)[i] + m.argmax(0)[i] + m.max(1)[whole(b)],
    lambda a, b, m, i: (m @ m)[i] + jnp.cumsum(m, 1)[:, i],
    lambda a, b, m, i: m @ a,
    lambda a, b, m, i: m.at[i].set(a).at[:, 1].add(b).sum(0),
    lambda a, b, m, i: (a[:, None] - b).min(1) + jnp.outer(a, b)[i],
    lambda a, b, m, i: jnp.sort(a),
    lambda a, b, m, i: a[jnp.argsort(b, descending=True)],
    lambda a, b, m, i: jnp.sort(m * a, axis=0)[i] + jnp.lexsort((a, b)),
    lambda a, b, m, i: a.at[:2].set(lax.top_k(whole(b), 2)[1]),
    lambda a, b, m, i: 1.0 * jnp.searchsorted(jnp.sort(whole(a)), whole(b)),
    lambda a, b, m, i: jnp.convolve(whole(a) * 1.0, whole(b)[:3] * 1.0, "same"),
    lambda a, b, m, i: jnp.roll(a, i) + b[::-1],
    lambda a, b, m, i: jnp.concatenate([a[2:], b[:2]]),
    lambda a, b, m, i: jnp.pad(a, 1)[2:] + jnp.tile(b, 2)[1::2],
    lambda a, b, m, i: jnp.cumsum(a) + lax.cummax(whole(b), reverse=True),
    lambda a, b, m, i: jnp.where(a > b, a, i),
    lambda a, b, m, i: jnp.full_like(a, a.sum() + b.argmin()),
    lambda a, b, m, i: 1.0 * (40 * whole(a)).astype("int8") + (40 * whole(a)).astype("uint8"),
    lambda a, b, m, i: 1.0 * (whole(a).astype("uint32") // 3 % 5 + (whole(a).astype("int32") >> 1)),
    lambda a, b, m, i: 1.0 * (whole(a).astype("uint8") > 100) + (whole(a) ^ whole(b)) % 3,
    lambda a, b, m, i: a + 0.0 * (1 / (b - 2)),
    lambda a, b, m, i: a + jnp.zeros(len(a)) @ jnp.where(b == 1, jnp.inf, b),
    lambda a, b, m, i: jnp.arange(len(a)) * 1.0,
    lambda a, b, m, i: long_chain(a, b),
    lambda a, b, m, i: each_until(a, b),
]


def random_function(draw, depth):
    """From vectors, the matrix and an index to three vectors. It may read any earlier vector."""
    steps = []
    for _ in range(draw.randint(2, 6)):
        nested = depth and draw.random() < 0.4
        step = draw.choice(CONTROL)(draw, depth - 1) if nested else plain(draw)
        steps.append((step, [draw.random() for _ in range(3)]))
    outputs = [1 - draw.random() ** 2 for _ in range(3)]

    def function(vectors, m, i):
        def picked(shares):
            return [vectors[min(int(x * len(vectors)), len(vectors) - 1)] for x in shares]

        for step, shares in steps:
            vectors = [*vectors, *step(picked(shares), vectors, m, i)]
        return picked(outputs)

    return function


def plain(draw):
    operation, reduced = draw.choice(OPERATIONS), draw.random() < 0.5

    def step(own, outer, m, i):
        found = operation(*own[:2], m, i).astype(float)
        return [jnp.where(jnp.abs(found) > 9, found % 7, found) if reduced else found.clip(-99, 99)]

    def bare(own, outer, m, i):
        return [operation(*own[:2], m, i).astype(float)]

    # What only moves numbers goes on as it is, so that its memory can be shared.
    return bare if OPERATIONS.index(operation) in (2, 3, 8, 9, 10, 11, 17, 18, 24, 27, 34) else step


def branching(draw, depth):
    branches, shared = [random_function(draw, depth) for _ in range(3)], draw.random() < 0.3

    def step(own, outer, m, i):
        which = whole(m[0, 0] if shared else own[0][0]) % 3
        return lax.switch(which, [lambda x, f=f: f([*outer[-2:], *x], m, i) for f in branches], own)

    return step


def looping(draw, depth):
    body, shared = random_function(draw, depth), draw.random() < 0.3

    def step(own, outer, m, i):
        turns = whole(m[0, 1] if shared else own[0][1]) % 3
        return lax.fori_loop(0, turns, lambda k, x: body([*outer[-2:], *x], m, i + k), own)

    return step


def scanning(draw, depth):
    body, reverse = random_function(draw, depth), draw.random() < 0.5

    def step(own, outer, m, i):
        def turn(state, row):
            found = body([*outer[-2:], row, *state], m, i)
            return found[:2], found[2]

        state, rows = lax.scan(turn, own[:2], jnp.stack(own[1:]), reverse=reverse)
        return [*state, *rows]

    return step


CONTROL = [branching, looping, scanning]


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXEPI_PROGRAMS", 18))))
def test_a_random_program_gives_what_jax_gives(across_points, across_threads, seed, monkeypatch):
    # AVX-512 gets other code for masks and gathers, which LLVM can compile for any processor.
    monkeypatch.setattr(cpu, "doubles_in_a_register", lambda: 8 if seed % 3 else 4)
    function, rng = random_function(random.Random(seed), 2), np.random.default_rng(seed)
    n = (3, 12)[seed % 2]
    a, b = rng.integers(-5, 6, (2, 4, n)) * 1.0
    i, m = rng.integers(-2, n + 2, 4), rng.integers(-3, 4, (n, n)) * 1.0

    def program(a, b, i, m):
        return function([m[0], a, b], m, i)

    with jax.disable_jit():
        each = [program(*map(jnp.asarray, (*point, m))) for point in zip(a, b, i, strict=True)]
    for target in (across_points, across_threads):
        found = target(program, a, b, i, fixed=[m], optimised=seed % 4 == 0)
        np.testing.assert_array_equal(np.swapaxes(found, 0, 1), each)
