"""Monte Carlo on the models that users bring: seasonal measles, and a chain in age groups."""

import importlib.util
import math

import numpy as np
import own_models
import xarray as xr
from numba import njit, prange
from numpy import ndarray
from races import Race, sweep

import jaxepi as jx
from jaxepi.analyses import Ensemble

RUNS = 1024


def same_mean(name: str):
    def check(ds: xr.Dataset, last: ndarray) -> None:
        error = np.sqrt(ds[f"{name}_se"].values.ravel() ** 2 + last.var(0) / len(last))
        assert np.all(abs(ds[f"{name}_mean"].values.ravel() - last.mean(0)) <= 5 * error)

    return check


@njit(parallel=True, fastmath=True)
def thinned(people: float, years: float) -> ndarray:
    """With one bound on the season, whose cosine is taken only for a candidate infection."""
    last = np.empty(RUNS)
    for run in prange(RUNS):
        np.random.seed(run)
        s, e, i, t = round(0.08 * people), round(5e-4 * people), round(2e-4 * people), 0.0
        while True:
            force = 1250 * s * (i + 0.1) / people
            births = 0.02 * people
            onsets = births + 35.84 * e
            recoveries = onsets + 100.0 * i
            deaths = recoveries + 0.02 * s
            t += np.random.exponential() / (deaths + 1.1 * force)
            if t > years:
                break
            height = np.random.random() * (deaths + 1.1 * force)
            if height < births:
                s += 1
            elif height < onsets:
                e, i = e - 1, i + 1
            elif height < recoveries:
                i -= 1
            elif height < deaths:
                s -= 1
            elif height < deaths + force * (1 + 0.1 * math.cos(2 * math.pi * t)):
                s, e = s - 1, e + 1
        last[run] = s
    return last


@njit(parallel=True, fastmath=True)
def daily(people: float, days: int) -> ndarray:
    last = np.empty(RUNS)
    onset, recovery = -math.expm1(-35.84 / 365), -math.expm1(-100 / 365)
    for run in prange(RUNS):
        np.random.seed(run)
        s, e, i = round(0.08 * people), round(5e-4 * people), round(2e-4 * people)
        for day in range(days):
            season = 1 + 0.1 * math.cos(2 * math.pi * (day + 0.5) / 365)
            leaving = 1250 * season * (i + 0.1) / people + 0.02
            left = np.random.binomial(s, -math.expm1(-leaving / 365))
            infected = left - np.random.binomial(left, 0.02 / leaving)
            ill = np.random.binomial(e, onset)
            i += ill - np.random.binomial(i, recovery)
            s, e = s + np.random.poisson(0.02 * people / 365) - left, e + infected - ill
        last[run] = s
    return last


@njit(parallel=True, fastmath=True)
def by_age(contacts: ndarray, steps: int, runs: int) -> ndarray:
    ages = len(contacts)
    last = np.empty((runs, ages))
    for run in prange(runs):
        np.random.seed(run)
        s, i, force = np.full(ages, 9990), np.full(ages, 10), np.empty(ages)
        for _ in range(steps):
            for a in range(ages):
                force[a] = 0.0
                for b in range(ages):
                    force[a] += 0.4 / 10_000 * contacts[a, b] * i[b]
            for a in range(ages):
                new = np.random.binomial(s[a], -math.expm1(-force[a]))
                s[a], i[a] = s[a] - new, i[a] + new - np.random.binomial(i[a], 0.2)
        last[run] = s
    return last


def seasonal_events() -> Race:
    ours = sweep(own_models.SEASONAL_SEIR, Ensemble(RUNS, [10]), params={"N": 1e5})
    return Race(RUNS * 6e4, ours, {"Numba": lambda: thinned(1e5, 10.0)}, same_mean("S"))


def seasonal_steps() -> Race:
    model = own_models.SEASONAL_SEIR.stepped(1 / 365)
    ours = sweep(model, Ensemble(RUNS, [10]), params={"N": 1e7})
    return Race(RUNS * 3650, ours, {"Numba": lambda: daily(1e7, 3650)}, same_mean("S"))


def chain_ages() -> Race:
    ours, contacts = (
        sweep(own_models.chain_by_age(16), Ensemble(4096, [100])),
        own_models.mixing(16),
    )
    return Race(4096 * 100, ours, {"Numba": lambda: by_age(contacts, 100, 4096)}, same_mean("S"))


def sir_events() -> Race:
    """Against rebop, which uses one core for each run."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    events = [
        jx.Event({"S": -1, "I": 1}, lambda s, p, t: 5e-6 * s.S * s.I),
        jx.Event({"I": -1}, lambda s, p, t: 0.2 * s.I),
    ]
    ours = sweep(jx.JumpProcess(state={"S": 99_900, "I": 100}, events=events), Ensemble(256, [200]))
    rivals = {}
    if importlib.util.find_spec("rebop"):
        pool = ProcessPoolExecutor(mp_context=get_context("spawn"))
        rivals["rebop"] = lambda: np.array([*pool.map(_by_rebop, range(256), chunksize=16)])
    return Race(256 * 1.8e5, ours, rivals, same_mean("S"))


def _by_rebop(seed: int) -> float:
    import rebop

    sir = rebop.Gillespie()
    sir.add_reaction(5e-6, ["S", "I"], ["I", "I"])
    sir.add_reaction(0.2, ["I"], [])
    return float(sir.run({"S": 99_900, "I": 100}, tmax=200, nb_steps=1, rng=seed)["S"][-1])
