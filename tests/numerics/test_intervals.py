"""Bounds must hold at every point of their range, and close in as it shrinks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxepi as jx
from jaxepi.numerics.intervals.enclosure import enclosure

TABLE = np.array([3.0, -1.0, 4.0, 0.0, 9.0, 2.0, 6.0])
MIXING = np.array([[1.0, -2.0], [0.5, 3.0]])


def many(t):
    table, day = jnp.asarray(TABLE), jnp.floor(t).astype(int) % 7
    return [
        jnp.sin(3 * t) * jnp.cos(t + 1) - jnp.tan(t / 7),
        jnp.cos(-2 * t) ** 2 + t**3 - jnp.abs(t - 2) ** 1.5 + (t - 1) ** 2.0,
        t**-2 + (t - 1) ** -1 + 2**t + jnp.abs(t) ** jnp.sin(t),
        jx.exp(-t * t) + jx.log1p(jnp.square(t)) / (2 + jnp.tanh(t)) + jnp.sqrt(jnp.cosh(t)),
        t % 2.5 + (-t) % -3 + jnp.fmod(t, 1.7) + t // 0.7,
        table[day] + jnp.take(table, day + jnp.arange(2), mode="wrap").sum(),
        jnp.interp(t, np.arange(7.0), TABLE) + jnp.interp(t, np.arange(7.0), TABLE, period=7.5),
        jnp.select([t < -1, (t > 2) & ~(t > 3)], [t, 5.0], -t) + jnp.clip(t, -2, 1),
        lax.cond(t > 0.5, jnp.exp, jnp.negative, t) + jax.nn.softplus(t) + jax.nn.sigmoid(t),
        (MIXING @ jnp.stack([t, jnp.sin(t)])).max() + jnp.zeros(2).at[1].add(t).sum(),
        jax.scipy.special.gammaln(jnp.abs(t) + 0.1) + jax.scipy.special.i0e(jnp.floor(t)),
    ]


def test_bounds_hold_and_close_in(x64):
    draw = np.random.default_rng(0)
    low = draw.uniform(-9, 9, 1200)
    width = np.append(10 ** draw.uniform(-3, 1.2, 1000), np.full(200, 1e-9))
    hurried = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    bounds = hurried(jax.vmap(lambda a, b: enclosure(many, a, b)))(low, low + width)
    times = low[:, None] + width[:, None] * np.linspace(0, 1, 101)
    values = hurried(jax.vmap(jax.vmap(many)))(times)
    values, bounds = jax.device_get((values, bounds))
    for number, (value, (least, most)) in enumerate(zip(values, bounds, strict=True)):
        slack = 1e-12 * (1 + np.abs(value))
        inside = (value >= least[:, None] - slack) & (value <= most[:, None] + slack)
        assert inside.all(), number
        assert np.all((most - least)[1000:] < 1e-5 * (1 + np.abs(most[1000:]))), number
