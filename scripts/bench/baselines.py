"""What a modeller would write instead of jaxepi: plain formulas in parallel Numba, and in C."""

import ctypes
import functools
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit, prange
from numba.typed import List
from numpy import ndarray

parallel = njit(parallel=True, fastmath=True)


@parallel
def contact_map(m1: ndarray, g: ndarray, y0: float, steps: int) -> ndarray:
    last = np.empty(m1.size)
    for i in prange(m1.size):
        y = y0
        for _ in range(steps):
            y = (1 - g[i]) * y + (1 - y) * (1 - math.exp(-m1[i] * y))
        last[i] = y
    return last


@functools.cache
def _compiled_c() -> Callable[..., None]:
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        source, code, library = Path(__file__).with_name("contact.c"), "contact.o", "contact.so"
        subprocess.run(["gcc", *flags, "-c", source, "-o", code], check=True, cwd=folder)
        # Linked without -ffast-math, which would change the rounding mode of the whole process.
        link = ["gcc", "-shared", "-fopenmp", code, "-o", library, "-lm"]
        subprocess.run(link, check=True, cwd=folder)
        function = ctypes.CDLL(str(Path(folder, library))).contact_map
    function.argtypes = [ctypes.c_long] * 2 + [np.ctypeslib.ndpointer(float)] * 3
    return function


def contact_map_in_c(m1: ndarray, g: ndarray, y0: float, steps: int) -> ndarray:
    y = np.full(m1.size, y0)
    _compiled_c()(m1.size, steps, m1, g, y)
    return y


@parallel
def delay_map(gamma: ndarray, sigma: int, y0: float, steps: int) -> ndarray:
    """A running sum over a ring of cohorts, summed afresh each time round so it cannot drift."""
    last = np.empty(gamma.size)
    for i in prange(gamma.size):
        cohorts = np.zeros(sigma)
        cohorts[-1], y, oldest = y0, y0, 0
        for _ in range(steps):
            cases = (1 - y) * (1 - math.exp(-gamma[i] * y))
            y += cases - cohorts[oldest]
            cohorts[oldest] = cases
            oldest += 1
            if oldest == sigma:
                y, oldest = cohorts.sum(), 0
        last[i] = y
    return last


@parallel
def phase_diagram(m1: ndarray, g: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Newton's method with a hand-made derivative: the level, r0, the slope and the case."""
    shape = m1.size, g.size
    level, r0, slope = np.empty(shape), np.empty(shape), np.empty(shape)
    case = np.empty(shape, np.int8)
    for i in prange(m1.size):
        for j in range(g.size):
            r0[i, j] = m1[i] / g[j]
            y, steepness = 0.0, 1 - g[j] + m1[i]
            if r0[i, j] > 1:
                y = 1 - 1 / r0[i, j]
                for _ in range(100):
                    escape = math.exp(-m1[i] * y)
                    steepness = escape - g[j] + (1 - y) * m1[i] * escape
                    move = ((1 - y) * (1 - escape) - g[j] * y) / (steepness - 1)
                    y -= move
                    if abs(move) < 1e-12:
                        break
            level[i, j], slope[i, j] = y, steepness
            case[i, j] = 1 if r0[i, j] <= 1 else 2 if steepness >= 0 else 3
    return level, r0, slope, case


@parallel
def level_and_case(m1: ndarray, g: ndarray) -> tuple[ndarray, ndarray]:
    """The same, with no other results to write."""
    level, case = np.zeros((m1.size, g.size)), np.ones((m1.size, g.size), np.int8)
    for i in prange(m1.size):
        for j in range(g.size):
            if m1[i] > g[j]:
                y, steepness = 1 - g[j] / m1[i], 0.0
                for _ in range(100):
                    escape = math.exp(-m1[i] * y)
                    steepness = escape - g[j] + (1 - y) * m1[i] * escape
                    move = ((1 - y) * (1 - escape) - g[j] * y) / (steepness - 1)
                    y -= move
                    if abs(move) < 1e-12:
                        break
                level[i, j], case[i, j] = y, 2 if steepness >= 0 else 3
    return level, case


@parallel
def seirs_equilibrium(beta: ndarray, g: ndarray) -> ndarray:
    """The infected by Newton's method from one good start, and the fastest growth of a mode."""
    onset, waning, mu = 0.25, 0.01, 1e-3
    found = np.empty((beta.size, g.size, 2))
    for row in prange(beta.size):
        for column in range(g.size):
            b, cure = beta[row], g[column]
            x = np.array((min(1.0, cure / b), 0.05, 0.05, 0.5))
            for _ in range(30):
                s, e, i, r = x
                slopes = np.array(
                    (
                        mu - (mu + b * i) * s + waning * r,
                        b * s * i - (onset + mu) * e,
                        onset * e - (cure + mu) * i,
                        cure * i - (waning + mu) * r,
                    )
                )
                jacobian = np.array(
                    (
                        (-mu - b * i, 0.0, -b * s, waning),
                        (b * i, -onset - mu, b * s, 0.0),
                        (0.0, onset, -cure - mu, 0.0),
                        (0.0, 0.0, cure, -waning - mu),
                    )
                )
                move = np.linalg.solve(jacobian, slopes)
                x = x - move
                if np.abs(move).max() < 1e-12:
                    break
            growth = np.linalg.eigvals(jacobian.astype(np.complex128)).real.max()
            found[row, column, 0], found[row, column, 1] = x[2], growth
    return found


@parallel
def sir_map(beta: ndarray, g: ndarray, steps: int) -> ndarray:
    last = np.empty((beta.size, g.size))
    for i in prange(beta.size):
        for j in range(g.size):
            x, y = 0.9, 0.01
            for t in range(steps):
                contact = beta[i] * (1 + 0.1 * math.cos(2 * math.pi * t / 52))
                new = x * (1 - (1 - contact / 100) ** (100 * y))
                x, y = x - new + 0.05 * (1 - x), y + new - (g[j] + 0.05) * y
            last[i, j] = y
    return last


@parallel
def turning_points(m1: ndarray, g: ndarray) -> ndarray:
    """Newton's method on the logarithm of exp(−m₁y)(1 + m₁(1 − y)) = g, nearly a line."""
    turning = np.full((m1.size, g.size), np.nan)
    for i in prange(m1.size):
        least = math.exp(-m1[i])
        for j in range(g.size):
            if g[j] >= least:
                y = 1.0
                for _ in range(100):
                    rest = 1 + m1[i] * (1 - y)
                    move = (math.log(rest / g[j]) - m1[i] * y) / (m1[i] * (1 + 1 / rest))
                    y += move
                    if abs(move) < 1e-12:
                        break
                turning[i, j] = y
    return turning


@parallel
def henon_periods(
    a: ndarray, b: ndarray, transient: int, steps: int, longest: int
) -> tuple[ndarray, ndarray]:
    """The period and the largest exponent, with a tangent that is rescaled every eighth step."""
    period, exponent = np.zeros(a.size, np.int32), np.empty(a.size)
    for i in prange(a.size):
        x, y, u, v, growth = 0.1, 0.1, 1.0, 0.0, 0.0
        for _ in range(transient):
            x, y = 1 - a[i] * x * x + y, b[i] * x
        for t in range(1, steps + 1):
            u, v = -2 * a[i] * x * u + v, b[i] * u
            x, y = 1 - a[i] * x * x + y, b[i] * x
            if t % 8 == 0 or t == steps:
                length = math.sqrt(u * u + v * v)
                u, v, growth = u / length, v / length, growth + math.log(length)
        exponent[i] = growth / steps
        first_x, first_y = x, y
        for k in range(1, longest + 1):
            x, y = 1 - a[i] * x * x + y, b[i] * x
            if abs(x - first_x) + abs(y - first_y) < 1e-8:
                period[i] = k
                break
    return period, exponent


@parallel
def seasonal_periods(
    beta: ndarray, epsilon: ndarray, transient: int, years: int, longest: int
) -> tuple[ndarray, ndarray]:
    """The same for the measles map, with the seasons in a table and a rescaling each year."""
    period, exponent = np.zeros(beta.size, np.int32), np.empty(beta.size)
    seasons, mu = np.cos(2 * np.pi * np.arange(26) / 26), 0.02 / 26
    for i in prange(beta.size):
        x, y, u, v, growth, first_x, first_y = 1 / 17, 7.2e-4, 0.0, 1.0, 0.0, 0.0, 0.0
        for year in range(transient + years + longest):
            measuring = transient <= year < transient + years
            for season in seasons:
                rate = beta[i] * (1 + epsilon[i] * season)
                escape = math.exp(-rate * y)
                if measuring:
                    v = u * (1 - escape) + x * rate * escape * v
                    u = (1 - mu) * u - v
                y = x * (1 - escape)
                x += mu * (1 - x) - y
            if measuring:
                length = math.sqrt(u * u + v * v)
                u, v, growth = u / length, v / length, growth + math.log(length)
                first_x, first_y = x, y
            elif year >= transient and abs(x / first_x - 1) + abs(y / first_y - 1) < 1e-6:
                period[i] = year - transient - years + 1
                break
        exponent[i] = growth / (26 * years)
    return period, exponent


def generators(count: int) -> Any:
    """One for each point. Numba's own np.random.binomial takes time in proportion to the mean."""
    return List(np.random.default_rng(0).spawn(count))


@parallel
def pairwise_runs(
    rngs: Any, p: ndarray, g: float, n: int, i0: int, runs: int, steps: int
) -> ndarray:
    """The sums of I, I² and I = 0 at each step. A run stops once it is extinct."""
    sums = np.zeros((p.size, steps + 1, 3))
    for i in prange(p.size):
        rng = rngs[np.int64(i)]
        for _ in range(runs):
            ill = i0
            for t in range(steps + 1):
                sums[i, t, 0] += ill
                sums[i, t, 1] += ill * ill
                sums[i, t, 2] += ill == 0
                if ill:
                    infected = rng.binomial(n - ill, 1 - (1 - p[i]) ** ill)
                    ill = rng.binomial(ill, 1 - g) + infected
    return sums


@parallel
def sir_runs(rngs: Any, beta: ndarray, g: float, n: int, i0: int, runs: int, steps: int) -> ndarray:
    """The sums of the recovered and of their squares at each step."""
    sums = np.zeros((beta.size, steps + 1, 2))
    for i in prange(beta.size):
        rng = rngs[np.int64(i)]
        for _ in range(runs):
            x, y = n - i0, i0
            for t in range(steps + 1):
                sums[i, t, 0] += n - x - y
                sums[i, t, 1] += (n - x - y) ** 2
                if y:
                    infected = rng.binomial(x, 1 - math.exp(-beta[i] * y / n))
                    x, y = x - infected, y + infected - rng.binomial(y, g)
    return sums


@parallel
def open_si_runs(
    rngs: Any, cbeta: ndarray, x0: int, runs: int, times: ndarray
) -> tuple[ndarray, int]:
    """Gillespie's direct method: the sums of y and y² at `times`, and the number of events."""
    sums, mu, k, events = np.zeros((cbeta.size, times.size, 2)), 0.02, 0.06, 0
    for i in prange(cbeta.size):
        rng = rngs[np.int64(i)]
        for _ in range(runs):
            x, y, t, saved = x0, 1, 0.0, 0
            while saved < times.size:
                arrival = x0 * mu
                death = arrival + mu * x
                infection = death + (cbeta[i] * x * y / (x + y - 1) if x + y > 1 else 0.0)
                total = infection + (mu + k) * y
                t += rng.standard_exponential() / total
                while saved < times.size and times[saved] < t:
                    sums[i, saved, 0] += y
                    sums[i, saved, 1] += y * y
                    saved += 1
                target = total * rng.random()
                if target < arrival:
                    x += 1
                elif target < death:
                    x -= 1
                elif target < infection:
                    x, y = x - 1, y + 1
                else:
                    y -= 1
                events += 1
    return sums, events


@parallel
def final_sizes(beta: ndarray, mu: float, n: int, a: int) -> ndarray:
    """Pass probability through the (x, y) lattice of the SIR model with mass action."""
    laws = np.zeros((beta.size, n + 1))
    for i in prange(beta.size):
        mass = np.zeros(n + a + 2)
        mass[a] = 1
        for x in range(n, -1, -1):
            infection, falling = beta[i] * x / (beta[i] * x + mu), 0.0
            for y in range(n + a - x, 0, -1):
                here = mass[y] + falling
                mass[y + 1], falling = here * infection, here * (1 - infection)
            mass[1], laws[i, n - x] = 0, falling
    return laws
