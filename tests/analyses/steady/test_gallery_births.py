"""One infection in a population with births and deaths. Rates are per day."""

import numpy as np
import pytest

pytestmark = pytest.mark.thorough

HUMAN = {"mu": (3e-5, 1e-3), "g": (0.02, 0.5)}
SIR = {"-> S": "mu", "S -> I": "beta * S * I", "I -> R": "g * I"}


def sir_level(p):
    i = p.mu * (1 - 1 / p.r) / (p.g + p.mu)
    return {"S": 1 / p.r, "I": i, "R": p.g * i / p.mu}


def test_sir(gallery):
    """The slowest mode is the total's −mu, which the infected do not feel."""
    model = gallery.model("process", SIR, "I", deaths="mu")
    p = gallery.draw(**HUMAN)
    p.beta = p.r * (p.g + p.mu)
    states = {"free": {"S": 1}, "endemic": sir_level(p), "covers": [1, 3]}
    gallery.check(model, p, r0=p.r, threshold=p.beta / p.r, **states)


def test_measles_with_frequency_dependence(gallery):
    """The total is in the force of infection, but stays where it starts."""
    events = SIR | {"S -> I": "beta * S * I / (S + I + R)"}
    model = gallery.model("process", events, "I", deaths="mu")
    p = gallery.draw(above=(5, 18), mu=(3e-5, 1e-4), g=(0.07, 0.2))
    p.beta = p.r * (p.g + p.mu)
    gallery.check(model, p, r0=p.r, free={"S": 1}, endemic=sir_level(p), case={3})


def test_sir_at_the_threshold(gallery):
    """The endemic state and the disease-free one merge at r0 = 1, and part just above it."""
    model = gallery.model("process", SIR, "I", deaths="mu")
    p = gallery.draw(gap=(1e-6, 1e-2), **HUMAN)
    p.r = 1 + p.gap * np.resize([-1, 0, 1], p.gap.size)
    p.beta = p.r * (p.g + p.mu)
    gallery.check(model, p, r0=p.r, free={"S": 1}, endemic=sir_level(p), covers=[1, 2])


def test_case_counter(gallery):
    dying = {f"{x} ->": f"mu * {x}" for x in "SIR"}
    events = {"-> S": "mu", "S -> I + cases": "beta * S * I", "I -> R": "g * I"}
    model = gallery.model("process", events | dying, "I")
    p = gallery.draw(**HUMAN)
    p.beta = p.r * (p.g + p.mu)
    states = {"free": {"S": 1, "cases": None}, "endemic": sir_level(p) | {"cases": np.nan}}
    gallery.check(model, p, r0=p.r, threshold=p.beta / p.r, **states)


def test_class_of_the_dead(gallery):
    """It grows for ever, with or without the disease."""
    model = gallery.model("process", SIR | {f"{x} -> D": f"mu * {x}" for x in "SIR"}, "I")
    p = gallery.draw(**HUMAN)
    p.beta = p.r * (p.g + p.mu)
    states = {"free": {"S": 1, "D": np.nan}, "endemic": sir_level(p) | {"D": np.nan}}
    gallery.check(model, p, r0=p.r, threshold=p.beta / p.r, **states)


def test_disease_induced_death(gallery):
    events = SIR | {"S -> I": "beta * S * I / (S + I + R)", "I ->": "alpha * I"}
    model = gallery.model("process", events, "I", deaths="mu")
    p = gallery.draw(alpha=(1e-3, 0.2), **HUMAN)
    leave = p.g + p.mu + p.alpha
    p.beta = p.r * leave
    i = p.mu * (1 - 1 / p.r) / (leave - p.alpha / p.r)
    level = {"S": 1 - leave * i / p.mu, "I": i, "R": p.g * i / p.mu}
    gallery.check(model, p, r0=p.r, threshold=leave, free={"S": 1}, endemic=level)


def test_vertical_transmission(gallery):
    """Infected newborns count as new infections."""
    events = SIR | {"-> S": "mu * (1 - q * I)", "-> I": "mu * q * I"}
    model = gallery.model("process", events, "I", deaths="mu")
    p = gallery.draw(below=(0.5, 0.97), mu=(1e-4, 1e-3), g=(1e-3, 1e-2), q=(0.1, 0.9))
    edge = p.g + p.mu - p.mu * p.q
    p.beta = p.r * (p.g + p.mu) - p.mu * p.q
    s = edge / p.beta
    i = p.mu * (1 - s) / (p.g + p.mu)
    level = {"S": s, "I": i, "R": 1 - s - i}
    gallery.check(model, p, r0=p.r, threshold=edge, free={"S": 1}, endemic=level)


def test_carriers(gallery):
    events = {
        "-> S": "mu",
        "S -> I": "beta * S * (I + e * C)",
        "I -> C": "q * g * I",
        "I -> R": "(1 - q) * g * I",
        "C -> R": "c * C",
    }
    model = gallery.model("process", events, "I C", deaths="mu")
    p = gallery.draw(e=(0.02, 0.5), q=(0.02, 0.5), c=(1e-4, 1e-2), **HUMAN)
    carriers = p.q * p.g / (p.c + p.mu)
    p.beta = p.r * (p.g + p.mu) / (1 + p.e * carriers)
    i = sir_level(p)["I"]
    level = {"S": 1 / p.r, "I": i, "C": carriers * i, "R": 1 - 1 / p.r - (1 + carriers) * i}
    gallery.check(model, p, r0=p.r, threshold=p.beta / p.r, free={"S": 1}, endemic=level)


def test_environmental_reservoir(gallery):
    """Shedding adds to the infected classes, so host to water to host is two generations."""
    dying = {f"{x} ->": f"mu * {x}" for x in "SIR"}
    water = {"S -> I": "S * (beta * I + w * W)", "-> W": "shed * I", "W ->": "d * W"}
    model = gallery.model("process", SIR | dying | water, "I W")
    p = gallery.draw(shed=(0.1, 100), d=(0.02, 1), waterborne=(0.05, 0.9), **HUMAN)
    indirect = p.waterborne * np.minimum(p.r, 1)
    direct = p.r - indirect
    p.beta, p.w = direct * (p.g + p.mu), indirect * (p.g + p.mu) * p.d / p.shed
    r0 = direct / 2 + np.sqrt(direct**2 / 4 + indirect)
    level = sir_level(p) | {"W": p.shed * sir_level(p)["I"] / p.d}
    edge = (1 - indirect) * (p.g + p.mu)
    gallery.check(model, p, r0=r0, threshold=edge, free={"S": 1}, endemic=level)


def test_tuberculosis_with_relapse(gallery):
    """`infected` omits R, whose relapses belong in r0 all the same."""
    events = {
        "-> S": "mu",
        "S -> L": "(1 - f) * beta * S * I",
        "S -> I": "f * beta * S * I",
        "L -> I": "v * L",
        "I ->": "d * I",
        "I -> R": "c * I",
        "R -> I": "w * R",
    }
    model = gallery.model("process", events, "L I", deaths="mu")
    rates = {"mu": (3e-5, 6e-5), "v": (5e-6, 2e-5), "d": (1e-4, 5e-4), "c": (4e-4, 2e-3)}
    p = gallery.draw(above=(1.03, 4), f=(0.03, 0.2), w=(2e-5, 3e-4), **rates)
    active = (p.f + (1 - p.f) * p.v / (p.v + p.mu)) / (p.mu + p.d + p.c * p.mu / (p.w + p.mu))
    p.beta, new = p.r / active, p.mu * (1 - 1 / p.r)
    level = {"S": 1 / p.r, "L": (1 - p.f) * new / (p.v + p.mu), "I": active * new}
    level["R"] = p.c * level["I"] / (p.w + p.mu)
    gallery.check(model, p, r0=p.r, threshold=1 / active, free={"S": 1}, endemic=level)


def test_herpes_with_reactivation(gallery):
    """`infected` omits the dormant class, through which nearly all transmission passes."""
    model = gallery.model("process", SIR | {"R -> I": "w * R"}, "I", deaths="mu")
    p = gallery.draw(mu=(4e-5, 2e-4), g=(0.05, 0.3), w=(1e-3, 2e-2))
    edge = p.mu + p.g * p.mu / (p.w + p.mu)
    p.beta, i = p.r * edge, p.mu * (1 - 1 / p.r) / edge
    level = {"S": 1 / p.r, "I": i, "R": 1 - 1 / p.r - i}
    gallery.check(model, p, r0=p.r, threshold=edge, free={"S": 1}, endemic=level)


def test_infection_from_outside(gallery):
    """However rare it is, the disease never dies out."""
    model = gallery.model("process", SIR | {"S -> I": "(beta * I + e) * S"}, "I", deaths="mu")
    p = gallery.draw(e=(1e-13, 1e-6), **HUMAN)
    p.beta = p.r * (p.g + p.mu)
    force = gallery.root(lambda x: p.e + p.r * p.mu * x / (x + p.mu) - x)
    i = p.mu * force / (force + p.mu) / (p.g + p.mu)
    gallery.check(model, p, endemic={"S": p.mu / (force + p.mu), "I": i, "R": p.g * i / p.mu})


def test_infected_immigrants(gallery):
    """Nobody is infected at the start."""
    arrivals = {"-> S": "mu * (1 - q)", "-> E": "mu * q"}
    course = {"S -> E": "beta * S * I", "E -> I": "k * E", "I -> R": "g * I"}
    model = gallery.model("process", arrivals | course, "E I", deaths="mu")
    p = gallery.draw(q=(1e-9, 1e-2), k=(0.05, 0.5), **HUMAN)
    ill = p.k / (p.k + p.mu) / (p.g + p.mu)
    p.beta = p.r / ill
    ever = gallery.root(lambda z: p.q + p.r * z * (1 - z) - z)
    i = p.mu * ever * ill
    level = {"S": 1 - ever, "E": p.mu * ever / (p.k + p.mu), "I": i, "R": p.g * i / p.mu}
    gallery.check(model, p, start={"S": 1}, endemic=level)


def test_seir_with_twenty_erlang_stages(gallery):
    stages = [f"{x}{k}" for x in "EI" for k in range(1, 11)]
    events = {"-> S": "mu", "S -> E1": f"beta * S * ({' + '.join(stages[10:])})"}
    for stage, following in zip(stages, [*stages[1:], "R"], strict=True):
        events[f"{stage} -> {following}"] = f"10 * {'k' if 'E' in stage else 'g'} * {stage}"
    model = gallery.model("process", events, " ".join(stages), deaths="mu")
    p = gallery.draw(k=(0.05, 0.5), **HUMAN)
    reach, stay = 1, {}
    for stage in stages:
        rate = 10 * (p.k if "E" in stage else p.g)
        stay[stage] = reach / (rate + p.mu)
        reach = rate * stay[stage]
    p.beta, new = p.r / sum(stay[stage] for stage in stages[10:]), p.mu * (1 - 1 / p.r)
    level = {"S": 1 / p.r, "R": new * reach / p.mu} | {x: new * stay[x] for x in stages}
    gallery.check(model, p, r0=p.r, threshold=p.beta / p.r, free={"S": 1}, endemic=level)
