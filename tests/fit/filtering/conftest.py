"""A small SIS epidemic in both kinds, whose likelihood the forward algorithm gives exactly."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import jaxepi as jx

N, FIRST, G = 20, 4, 0.3
ILL = np.arange(N + 1)
PARAMS = {"beta": jx.Parameter(0.6, low=0), "g": jx.Parameter(G, low=0, high=1)}
STATE = {"S": N - FIRST, "I": FIRST}


def chain_kernel(beta, g=G):
    caught = stats.binom.pmf(ILL, N - ILL[:, None], -np.expm1(-beta * ILL[:, None] / N))
    still = stats.binom.pmf(ILL, ILL[:, None], 1 - g)
    return np.array([np.convolve(a, b)[: N + 1] for a, b in zip(caught, still, strict=True)])


def jump_kernel(beta, g=G):
    rates = np.diag((beta * ILL * (N - ILL) / N)[:-1], 1) + np.diag(g * ILL[1:], -1)
    return expm(rates - np.diag(rates.sum(axis=1)))


def forward(kernel, seen, noise):
    """log L, and the filtered law of I at each time."""
    law, total, laws = np.eye(N + 1)[FIRST], 0.0, []
    for x in seen:
        weights = 1 if np.isnan(x) else x == ILL if noise == "exact" else stats.poisson.pmf(x, ILL)
        law = law @ kernel * weights
        total += np.log(law.sum())
        laws.append(law := law / law.sum())
    return total, np.array(laws)


@pytest.fixture(scope="session")
def sis():
    infection = jx.Flow("S", "I", lambda s, p, t: -jnp.expm1(-p.beta * s.I / N))
    flows = [infection, jx.Flow("I", "S", lambda s, p, t: p.g)]
    events = [
        jx.Event({"S": -1, "I": 1}, lambda s, p, t: p.beta * s.S * s.I / N),
        jx.Event({"S": 1, "I": -1}, lambda s, p, t: p.g * s.I),
    ]
    seen = np.array([5, 7, 6, 9, np.nan, 12, 10, 13, 9, 11, 14, 12, 10, 8, 11, 13, 12, 15, 11, 10])
    return SimpleNamespace(
        chain=(
            jx.ChainBinomial(state=STATE, params=PARAMS, flows=flows, infected="I"),
            chain_kernel,
        ),
        jump=(jx.JumpProcess(state=STATE, params=PARAMS, events=events, infected="I"), jump_kernel),
        seen=seen,
        data={"t": np.arange(1, 21), "ill": seen},
        options={"time": "t", "start_time": 0, "observe": {"I": "ill"}},
        forward=forward,
    )
