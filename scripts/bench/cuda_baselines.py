"""The GPU rows as hand-written kernels in `numba.cuda`: one thread for each point or run.

Each takes its grid's axes from the host and gives its results back there, as `jx.sweep` does.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda
from numba.cuda.random import create_xoroshiro128p_states, xoroshiro128p_uniform_float64
from numpy import ndarray

_BLOCK = 128
device = cuda.jit(device=True, inline=True)


def _over_grid(
    kernel: Any, shape: tuple[int, ...], first: ndarray, second: ndarray, *rest: Any
) -> ndarray:
    found = cuda.device_array((*shape, first.size * second.size))
    blocks = -(-first.size * second.size // _BLOCK)
    kernel[blocks, _BLOCK](found, cuda.to_device(first), cuda.to_device(second), *rest)
    return np.moveaxis(found.copy_to_host(), -1, 0)


@cuda.jit
def _contact(found: Any, m1: Any, g: Any, steps: int) -> None:
    point = cuda.grid(1)
    if point < found.size:
        contacts, stays, y = m1[point // g.size], 1 - g[point % g.size], 0.01
        for _ in range(steps):
            y = stays * y - (1 - y) * math.expm1(-contacts * y)
        found[point] = y


def contact(m1: ndarray, g: ndarray, steps: int) -> ndarray:
    return _over_grid(_contact, (), m1, g, steps)


@device
def _rates(y: Any, beta: float, g: float) -> Any:
    new = beta * y[0] * y[2]
    return -new, new - 0.25 * y[1], 0.25 * y[1] - g * y[2]


@device
def _plus(y: Any, weight: float, k: Any) -> Any:
    return y[0] + weight * k[0], y[1] + weight * k[1], y[2] + weight * k[2]


@cuda.jit
def _seir(found: Any, betas: Any, gs: Any, end: float, rtol: float) -> None:
    """Dormand and Prince's method of order 5, with everything in registers."""
    point = cuda.grid(1)
    if point >= found.shape[1]:
        return
    beta, g, y, t, h = (
        betas[point // gs.size],
        gs[point % gs.size],
        (0.9998, 1e-4, 1e-4),
        0.0,
        end * 1e-5,
    )
    a = _rates(y, beta, g)
    while t < end:
        h = min(h, end - t)
        b = _rates(_plus(y, h * (1 / 5), a), beta, g)
        c = _rates(_plus(_plus(y, h * (3 / 40), a), h * (9 / 40), b), beta, g)
        z = _plus(_plus(_plus(y, h * (44 / 45), a), h * (-56 / 15), b), h * (32 / 9), c)
        d = _rates(z, beta, g)
        z = _plus(_plus(y, h * (19372 / 6561), a), h * (-25360 / 2187), b)
        e = _rates(_plus(_plus(z, h * (64448 / 6561), c), h * (-212 / 729), d), beta, g)
        z = _plus(_plus(_plus(y, h * (9017 / 3168), a), h * (-355 / 33), b), h * (46732 / 5247), c)
        f = _rates(_plus(_plus(z, h * (49 / 176), d), h * (-5103 / 18656), e), beta, g)
        z = _plus(_plus(_plus(y, h * (35 / 384), a), h * (500 / 1113), c), h * (125 / 192), d)
        z = _plus(_plus(z, h * (-2187 / 6784), e), h * (11 / 84), f)
        last = _rates(z, beta, g)
        error = _plus(_plus((0.0, 0.0, 0.0), 71 / 57600, a), -71 / 16695, c)
        error = _plus(_plus(error, 71 / 1920, d), -17253 / 339200, e)
        error = _plus(_plus(error, 22 / 525, f), -1 / 40, last)
        excess = 1e-10
        for i in range(3):
            excess = max(excess, abs(h * error[i]) / (rtol * max(abs(y[i]), abs(z[i])) + 1e-30))
        if excess <= 1:
            t, y, a = t + h, z, last
        # The next step's length needs few digits.
        h *= min(max(0.9 * math.pow(np.float32(excess), np.float32(-0.2)), 0.2), 5.0)
    found[0, point], found[1, point], found[2, point] = y


def seir(beta: ndarray, g: ndarray, end: float, rtol: float) -> ndarray:
    return _over_grid(_seir, (3,), beta, g, end, rtol)


@device
def _binomial(states: Any, run: int, n: int, p: float) -> int:
    """By inversion, which is exact and suits the small means of this row."""
    if n == 0 or p <= 0:
        return 0
    odds, mass = p / (1 - p), math.exp(n * math.log1p(-p))
    u, k = xoroshiro128p_uniform_float64(states, run), 0
    while u > mass and k < n:
        u -= mass
        k += 1
        mass *= odds * (n - k + 1) / k
    return k


@cuda.jit
def _chain(sums: Any, states: Any, betas: Any, runs: int, steps: int) -> None:
    run = cuda.grid(1)
    if run < betas.size * runs:
        beta, x, y = betas[run // runs], 990, 10
        for _ in range(steps):
            new = _binomial(states, run, x, -math.expm1(-beta * y / 1000))
            x, y = x - new, y + new - _binomial(states, run, y, 0.1)
        cuda.atomic.add(sums, (run // runs, 0), 1000 - x - y)
        cuda.atomic.add(sums, (run // runs, 1), (1000 - x - y) ** 2)


def chain(beta: ndarray, runs: int, steps: int) -> Callable[[], ndarray]:
    """The mean and the variance of the last number immune. Seeding is left out of the timing."""
    states = create_xoroshiro128p_states(beta.size * runs, seed=1)

    def run() -> ndarray:
        sums = cuda.to_device(np.zeros((beta.size, 2)))
        _chain[-(-beta.size * runs // _BLOCK), _BLOCK](
            sums, states, cuda.to_device(beta), runs, steps
        )
        mean, square = sums.copy_to_host().T / runs
        return np.stack([mean, square - mean**2], axis=1)

    return run
