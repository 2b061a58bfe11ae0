"""The particle filter and the posterior, against Numba, and pypomp and NumPyro where installed."""

import functools
import importlib.util
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from numba import njit, prange
from races import Race, flat
from scipy import stats

import jaxepi as jx
from jaxepi.fit.posterior.sampling import diagnostics

PEOPLE, FIRST, REPORTING, PARTS, DAYS = 10_000, 10, 0.5, 4, 60


def _cases() -> np.ndarray:
    rng, left, ill, cases = np.random.default_rng(1), PEOPLE - FIRST, FIRST, np.zeros(DAYS)
    for step in range(DAYS * PARTS):
        new = rng.binomial(left, -math.expm1(-0.5 * ill / PEOPLE / PARTS))
        left, ill = left - new, ill + new - rng.binomial(ill, -math.expm1(-0.25 / PARTS))
        cases[step // PARTS] += new
    return rng.poisson(REPORTING * cases).astype(float)


@njit(parallel=True, fastmath=True)
def _numba_filter(betas: np.ndarray, gs: np.ndarray, cases: np.ndarray, count: int) -> np.ndarray:
    totals = np.zeros(betas.size)
    for point in prange(betas.size):
        rate, recovery = betas[point] / PEOPLE / PARTS, -math.expm1(-gs[point] / PARTS)
        left, ill, logs = np.full(count, PEOPLE - FIRST), np.full(count, FIRST), np.empty(count)
        for seen in cases:
            for k in range(count):
                before = left[k]
                for _ in range(PARTS):
                    new = np.random.binomial(left[k], -math.expm1(-rate * ill[k]))
                    left[k] -= new
                    ill[k] += new - np.random.binomial(ill[k], recovery)
                mean = REPORTING * (before - left[k]) + 1e-100
                logs[k] = seen * math.log(mean) - mean
            ends = np.cumsum(np.exp(logs - logs.max()))
            totals[point] += logs.max() + math.log(ends[-1] / count) - math.lgamma(seen + 1)
            chosen, places, at = np.empty(count, np.int64), ends * count / ends[-1], 0
            shift = np.random.random()
            for k in range(count):
                while at < count - 1 and places[at] < k + shift:
                    at += 1
                chosen[k] = at
            left, ill = left[chosen], ill[chosen]
    return totals


def _pypomp_filter(grid: dict[str, np.ndarray], cases: np.ndarray, particles: int) -> Any:
    """In its own float32, with its own approximate binomial draws."""
    import pypomp
    from pypomp.random.binom import fast_binomial

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict[str, Any]:
        return {"S": float(PEOPLE - FIRST), "I": float(FIRST), "C": 0.0}

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:
        chances = -jnp.expm1(-dt * jnp.array([theta_["beta"] * X_["I"] / PEOPLE, theta_["g"]]))
        new, gone = fast_binomial(key, jnp.array([X_["S"], X_["I"]]), chances)
        return {"S": X_["S"] - new, "I": X_["I"] + new - gone, "C": X_["C"] + new}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return jax.scipy.stats.poisson.logpmf(Y_["cases"], REPORTING * X_["C"] + 1e-20)

    points = pd.DataFrame(dict(zip(grid, flat(grid), strict=True))).to_dict("records")
    data = pd.DataFrame({"cases": cases}, 1.0 + np.arange(DAYS))
    theta, names = pypomp.PompParameters(points), ["S", "I", "C"]
    model = pypomp.Pomp(
        data, theta, names, 0.0, rinit, rproc, dmeas=dmeas, nstep=PARTS, accumvars=["C"]
    )

    def run() -> np.ndarray:
        model.pfilter(particles, key=jax.random.key(0))
        return model.results()["logLik"].to_numpy()

    return run


def sir_filter(particles: int = 2048) -> Race:
    sir = jx.ChainBinomial(
        state={"S": PEOPLE - FIRST, "I": FIRST},
        params={"beta": 0.5, "g": 0.25},
        flows=[
            jx.Flow("S", "I", lambda s, p, t: -jnp.expm1(-p.beta * s.I / PEOPLE / PARTS)),
            jx.Flow("I", None, lambda s, p, t: -jnp.expm1(-p.g / PARTS)),
        ],
        time_step=1 / PARTS,
    )
    grid, cases = {"beta": np.linspace(0.46, 0.54, 4), "g": np.linspace(0.23, 0.27, 4)}, _cases()
    ours = functools.partial(
        jx.fit.likelihood,
        {"day": 1 + np.arange(DAYS), "cases": cases},
        sir,
        time="day",
        start_time=0,
        change={"S": "cases"},
        params={"reporting": REPORTING},
        grid=grid,
        particles=particles,
        progress=False,
    )

    def check(ds: xr.Dataset, found: np.ndarray) -> None:
        best = ds.stack(at=list(grid)).isel(at=found.argmax())
        assert abs(best["log_likelihood"] - found.max()) < 6 * best["log_likelihood_se"]

    rivals = {"Numba": lambda: _numba_filter(*flat(grid), cases, particles)}
    if importlib.util.find_spec("pypomp"):
        rivals["pypomp"] = _pypomp_filter(grid, cases, particles)
    return Race(16 * particles * DAYS * PARTS, ours, rivals, check)


WEEKS, TOWN = 7.0 * np.arange(1, 13), 1e5
PRIORS = {
    "beta": stats.lognorm(0.3, scale=0.6),
    "a": stats.lognorm(0.2, scale=0.33),
    "g": stats.lognorm(0.2, scale=0.25),
    "reporting": stats.beta(4, 6),
}


def _seir(left: Any, exposed: Any, ill: Any, beta: Any, a: Any, g: Any) -> tuple[Any, ...]:
    new = beta * left * ill / TOWN
    return -new, new - a * exposed, a * exposed - g * ill


def _nuts(cases: np.ndarray, draws: int) -> dict[str, np.ndarray]:
    import diffrax
    import numpyro
    from numpyro import distributions

    def model() -> None:
        rates = [
            numpyro.sample(name, distributions.LogNormal(np.log(prior.median()), prior.args[0]))
            for name, prior in list(PRIORS.items())[:3]
        ]
        share = numpyro.sample("reporting", distributions.Beta(4, 6))
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.stack(_seir(*y, *rates))),
            diffrax.Tsit5(),
            *(0, WEEKS[-1], None, jnp.array([TOWN - 20, 10, 10])),
            saveat=diffrax.SaveAt(ts=np.append(0, WEEKS)),
            stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
            throw=False,
        )
        numpyro.sample("cases", distributions.Poisson(-share * jnp.diff(path.ys[:, 0])), obs=cases)

    with jax.enable_x64(True):
        sampler = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False
        )
        sampler.run(jax.random.key(0))
        return {name: np.asarray(x) for name, x in sampler.get_samples(True).items()}


def posterior(samples: int = 4096, steps: int = 500) -> Race:
    """The two sides make different numbers of effective draws, which the check prints."""
    seir = jx.ODE(
        lambda s, p, t: dict(zip("SEI", _seir(s.S, s.E, s.I, p.beta, p.a, p.g), strict=True)),
        state={"S": TOWN - 20, "E": 10, "I": 10},
        params={"beta": 0.6, "a": 0.33, "g": 0.25},
    )
    left = jx.sweep(seir, jx.analyses.Trajectory(np.append(0, WEEKS)))["S"].values
    cases = np.random.default_rng(0).poisson(-0.4 * np.diff(left))

    def ours() -> xr.Dataset:
        options = {"time": "day", "start_time": 0, "change": {"S": "cases"}, "noise": "poisson"}
        found = jx.fit.series(
            {"day": WEEKS, "cases": cases},
            seir,
            priors=PRIORS,
            samples=samples,
            progress=False,
            **options,
        )
        return found.posterior

    def check(ds: xr.Dataset, found: dict[str, np.ndarray]) -> None:
        sizes = [min(diagnostics(np.asarray(x[name]))[1] for name in PRIORS) for x in (ds, found)]
        print(f"{'':12} effective draws: {sizes[0]:.0f} by jaxepi, {sizes[1]:.0f} by NumPyro")
        assert all(abs(found[k].mean() - ds[k].mean()) < 0.5 * ds[k].std() for k in PRIORS)

    installed = all(map(importlib.util.find_spec, ("numpyro", "diffrax")))
    return Race(samples, ours, {"NumPyro": lambda: _nuts(cases, steps)} if installed else {}, check)
