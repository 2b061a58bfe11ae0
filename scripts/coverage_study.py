"""How often 95% intervals hold the truth, in simulated epidemics. It makes the manual's table.

    python scripts/coverage_study.py                    # every row, with 200 epidemics
    python scripts/coverage_study.py filter --runs 50   # only this row

A weekly SIR runs in 10,000 people, with beta = 1.6 and half of the cases reported. Both are fitted
to 12 counts, which end just after the peak, and 4 more are forecast. For a posterior, the true
values are drawn from the priors. NumPy simulates the data.
"""

import argparse
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxepi as jx

PEOPLE, FIRST, SEEN, AHEAD = 10_000, 20, 12, 4
PRIORS = {"beta": stats.lognorm(0.05, scale=1.6), "reporting": stats.beta(20, 20)}
SIR = jx.ChainBinomial(
    state={"S": PEOPLE - FIRST, "I": FIRST},
    params={"beta": jx.Parameter(1.2, low=0)},
    flows=[
        jx.Flow("S", "I", lambda s, p, t: -jnp.expm1(-p.beta * s.I / PEOPLE)),
        jx.Flow("I", None, lambda s, p, t: 1),
    ],
)
ODE = {"method": "deterministic", "starts": 2}
ROWS: dict[str, tuple[float | None, dict[str, Any]]] = {
    "poisson": (None, ODE),
    "overdispersed": (10, ODE),
    "posterior": (10, ODE | {"priors": PRIORS, "samples": 1024}),
    "filter": (None, {"noise": "poisson", "starts": 2}),
    "filter_posterior": (None, {"noise": "poisson", "starts": 2, "priors": PRIORS}),
}
"""The dispersion of the counts, and how they are fitted."""


def epidemic(rng: np.random.Generator, beta: float, by_chance: bool) -> np.ndarray:
    left, cases = PEOPLE - FIRST, [FIRST]
    for _ in range(SEEN + AHEAD):
        chance = -np.expm1(-beta * cases[-1] / PEOPLE)
        cases.append(rng.binomial(left, chance) if by_chance else left * chance)
        left -= cases[-1]
    return np.array(cases[1:])


def hits(
    rng: np.random.Generator, dispersion: float | None, options: dict[str, Any]
) -> list[float]:
    """Of beta, the true curve in the data and ahead, and future counts. No interval is a miss."""
    drawn = (prior.rvs(random_state=rng) for prior in PRIORS.values())
    beta, reporting = drawn if "priors" in options else (1.6, 0.5)
    means = reporting * epidemic(rng, beta, "method" not in options)
    counts = rng.poisson(
        means * (rng.gamma(dispersion, 1 / dispersion, means.size) if dispersion else 1)
    )
    data = {"week": 1 + np.arange(SEEN), "cases": counts[:SEEN]}
    found = jx.fit.series(
        data,
        SIR,
        time="week",
        start_time=0,
        change={"S": "cases"},
        fit=list(PRIORS),
        forecast=AHEAD,
        progress=False,
        **options,
    )
    table, (_, low, high) = found.table, found.estimates["beta"]
    curve = (table["fit_low"] <= means) & (means <= table["fit_high"])
    future = (table["predicted_low"] <= counts) & (counts <= table["predicted_high"])
    return [low < beta < high, curve[:SEEN].mean(), curve[SEEN:].mean(), future[SEEN:].mean()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jx.fit.FitWarning)
    print("| Row | Epidemics | beta | Curve, in the data | Curve, ahead | Counts, ahead |")
    for row in arguments.rows or ROWS:
        rng = np.random.default_rng(0)
        shares = np.mean([hits(rng, *ROWS[row]) for _ in range(arguments.runs)], axis=0)
        print(f"| {row} | {arguments.runs} |", *(f"{x:.1%} |" for x in shares), flush=True)
