"""Differential equations as a modeller would solve them without jaxepi.

In parallel Numba, by Dormand and Prince's method of order 5, or by the classical Runge-Kutta
method for a delay. And by two libraries: Diffrax, and heyoka where it is installed.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba import njit, prange
from numpy import ndarray

parallel = njit(parallel=True, fastmath=True)
inlined = njit(fastmath=True, inline="always")


@inlined
def dormand_prince(
    rates: Any, y: ndarray, p: Any, end: float, rtol: float, room: ndarray, peak: Any = None
) -> None:
    """Take y from time 0 to `end`, in place. `room` has eight rows like y.

    `peak[0]` keeps the greatest value of y's last entry, from the cubic through each step's ends.
    """
    a, b, c, d, e, f, g, z = room[0], room[1], room[2], room[3], room[4], room[5], room[6], room[7]
    t, h, entries = 0.0, 1e-5 * end, range(y.size)
    rates(t, y, p, a)
    while t < end:
        h = min(h, end - t)
        for i in entries:
            z[i] = y[i] + h / 5 * a[i]
        rates(t + h / 5, z, p, b)
        for i in entries:
            z[i] = y[i] + h / 40 * (3 * a[i] + 9 * b[i])
        rates(t + h * 3 / 10, z, p, c)
        for i in entries:
            z[i] = y[i] + h / 45 * (44 * a[i] - 168 * b[i] + 160 * c[i])
        rates(t + h * 4 / 5, z, p, d)
        for i in entries:
            z[i] = y[i] + h / 6561 * (19372 * a[i] - 76080 * b[i] + 64448 * c[i] - 1908 * d[i])
        rates(t + h * 8 / 9, z, p, e)
        for i in entries:
            early = 9017 / 3168 * a[i] - 355 / 33 * b[i] + 46732 / 5247 * c[i]
            z[i] = y[i] + h * (early + 49 / 176 * d[i] - 5103 / 18656 * e[i])
        rates(t + h, z, p, f)
        for i in entries:
            early = 35 / 384 * a[i] + 500 / 1113 * c[i] + 125 / 192 * d[i]
            z[i] = y[i] + h * (early - 2187 / 6784 * e[i] + 11 / 84 * f[i])
        rates(t + h, z, p, g)
        excess = 1e-10
        for i in entries:
            early = 71 / 57600 * a[i] - 71 / 16695 * c[i] + 71 / 1920 * d[i]
            error = h * (early - 17253 / 339200 * e[i] + 22 / 525 * f[i] - g[i] / 40)
            excess = max(excess, abs(error) / (rtol * max(abs(y[i]), abs(z[i])) + 1e-30))
        if excess <= 1:
            t += h
            if peak is not None:
                turn = a[-1] / (a[-1] - g[-1]) if a[-1] > 0 > g[-1] else 0.0
                top = y[-1] + (z[-1] - y[-1]) * turn**2 * (3 - 2 * turn)
                top += h * turn * (1 - turn) * (a[-1] * (1 - turn) - g[-1] * turn)
                peak[0] = max(peak[0], z[-1], top)
            for i in entries:
                y[i], a[i] = z[i], g[i]
        h *= min(max(0.9 * excess**-0.2, 0.2), 5.0)


@inlined
def _outbreak(t: float, y: ndarray, p: Any, slope: ndarray) -> None:
    infections, onsets = p[0] * y[0] * y[2], 0.25 * y[1]
    slope[0], slope[1], slope[2] = -infections, infections - onsets, onsets - p[1] * y[2]


@parallel
def seir(beta: ndarray, g: ndarray, end: float, rtol: float) -> ndarray:
    found = np.empty((beta.size, g.size, 3))
    for row in prange(beta.size):
        y, room = np.empty(3), np.empty((8, 3))
        for column in range(g.size):
            y[0], y[1], y[2] = 0.9998, 1e-4, 1e-4
            dormand_prince(_outbreak, y, (beta[row], g[column]), end, rtol, room)
            found[row, column] = y
    return found


@inlined
def _outbreak_by_age(t: float, y: ndarray, p: Any, slope: ndarray) -> None:
    beta, g, contacts = p
    ages = len(contacts)
    for age in range(ages):
        met = 0.0
        for other in range(ages):
            met += contacts[age, other] * y[2 * ages + other]
        infections, onsets = beta * met * y[age], 0.25 * y[ages + age]
        slope[age], slope[ages + age] = -infections, infections - onsets
        slope[2 * ages + age] = onsets - g * y[2 * ages + age]


@parallel
def seir_by_age(beta: ndarray, g: ndarray, contacts: ndarray, end: float, rtol: float) -> ndarray:
    ages = len(contacts)
    found = np.empty((beta.size, g.size, 3 * ages))
    for row in prange(beta.size):
        y, room = np.empty(3 * ages), np.empty((8, 3 * ages))
        for column in range(g.size):
            y[:ages], y[ages:] = 0.9998, 1e-4
            dormand_prince(_outbreak_by_age, y, (beta[row], g[column], contacts), end, rtol, room)
            found[row, column] = y
    return found


@inlined
def _measles(t: float, y: ndarray, p: Any, slope: ndarray) -> None:
    infections = p[0] * (1 + p[1] * math.cos(2 * math.pi * t)) * y[0] * y[2]
    slope[0] = 0.02 * (1 - y[0]) - infections
    slope[1], slope[2] = infections - 35.86 * y[1], 35.84 * y[1] - 100.02 * y[2]


@parallel
def measles(beta: ndarray, epsilon: ndarray, end: float, rtol: float) -> ndarray:
    found = np.empty((beta.size, epsilon.size, 3))
    for row in prange(beta.size):
        y, room = np.empty(3), np.empty((8, 3))
        for column in range(epsilon.size):
            y[0], y[1], y[2] = 100 / beta[row], 5e-4, 2e-4
            dormand_prince(_measles, y, (beta[row], epsilon[column]), end, rtol, room)
            found[row, column] = y
    return found


@inlined
def _between(x: ndarray, slope: ndarray, n: int, h: float, u: float) -> float:
    """Hermite's cubic, at the share u of the step from x[n]."""
    rise = x[n + 1] - x[n]
    bend = (1 - u) * (h * slope[n] - rise) + u * (rise - h * slope[n + 1])
    return x[n] + u * (rise + (1 - u) * bend)


@parallel
def blowflies(r: ndarray, tau: ndarray, end: float, steps_in_delay: int) -> ndarray:
    found = np.empty((r.size, tau.size))
    for row in prange(r.size):
        for column in range(tau.size):
            h = tau[column] / steps_in_delay
            last = int(end / h)
            x, slope = np.empty(last + 2), np.empty(last + 2)
            x[0], slope[0] = 1.0, r[row] / math.e - 1
            for n in range(last + 1):
                then, midway, whole = n - steps_in_delay, 1.0, 1.0
                if then >= 0:
                    midway, whole = _between(x, slope, then, h, 0.5), x[then + 1]
                midway, whole = (
                    r[row] * midway * math.exp(-midway),
                    r[row] * whole * math.exp(-whole),
                )
                second = midway - x[n] - h / 2 * slope[n]
                third = midway - x[n] - h / 2 * second
                fourth = whole - x[n] - h * third
                x[n + 1] = x[n] + h / 6 * (slope[n] + 2 * (second + third) + fourth)
                slope[n + 1] = whole - x[n + 1]
            found[row, column] = _between(x, slope, last, h, end / h - last)
    return found


def by_diffrax(
    rates: Callable[..., Any],
    starts: ndarray,
    params: ndarray,
    end: float,
    rtol: float,
    stiff: bool,
) -> Callable[[], ndarray]:
    """For rates(t, y, p), with a row of `starts` and of `params` for each point."""
    import diffrax
    import jax

    method = diffrax.Kvaerno5() if stiff else diffrax.Dopri8()
    control = diffrax.PIDController(rtol=rtol, atol=1e-30)

    def one(y: Any, p: Any) -> Any:
        term, options = diffrax.ODETerm(rates), {"stepsize_controller": control, "max_steps": None}
        return diffrax.diffeqsolve(term, method, 0.0, end, 1e-5 * end, y, p, **options).ys[0]

    batch = jax.jit(jax.vmap(one))

    def solved(rows: ndarray) -> ndarray:
        with jax.enable_x64():
            return np.asarray(batch(starts[rows], params[rows]))

    return _on_all_cores(solved, np.arange(len(starts)).reshape(-1, min(256, len(starts) // 2)))


def by_heyoka(
    rates: Callable[..., Any], starts: ndarray, params: ndarray, end: float, rtol: float
) -> Callable[[], ndarray]:
    """Taylor series in batches. Its tolerance is absolute for values below 1."""
    import copy

    import heyoka

    names = heyoka.make_vars(*(f"y{i}" for i in range(starts.shape[1])))
    slopes = rates(heyoka.time, names, [heyoka.par[i] for i in range(params.shape[1])], heyoka)
    width = 2 * heyoka.recommended_simd_size()
    solver = heyoka.taylor_adaptive_batch(
        list(zip(names, slopes, strict=True)), starts[:width].T.copy(), tol=rtol, fast_math=True
    )
    shares = np.array_split(np.arange(len(starts)).reshape(-1, width), os.cpu_count() or 1)
    solvers = [copy.copy(solver) for _ in shares]

    def solved(share: int) -> ndarray:
        own, found = solvers[share], []
        for rows in shares[share]:
            own.set_time(0.0)
            own.state[:], own.pars[:] = starts[rows].T, params[rows].T
            own.propagate_until(end)
            found.append(own.state.T.copy())
        return np.concatenate(found)

    return _on_all_cores(solved, range(len(shares)))


def _on_all_cores(work: Callable[[Any], ndarray], parts: Any) -> Callable[[], ndarray]:
    def run() -> ndarray:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return np.concatenate(list(pool.map(work, parts)))

    return run
