"""Closed populations, in which the start decides the totals or the final size."""

import numpy as np
import pytest

pytestmark = pytest.mark.thorough

SIR = {"S -> I": "beta * S * I", "I -> R": "g * I"}


def ever_infected(gallery, p, r):
    """The final size, first cases included. `r` is r0 where everyone is susceptible."""
    return gallery.root(lambda z: p.seed - (1 - p.seed - p.immune) * np.expm1(-r * z) - z)


def test_sir_final_size(gallery):
    """r0 is taken at the start, with the infected returned. Every fourth set has r0 = 1."""
    model = gallery.model("process", SIR, "I")
    p = gallery.draw(above=(1.03, 6), g=(0.02, 0.5))
    p.r[::4], p.immune[::8] = 1, 0
    p.beta = p.r * p.g / (1 - p.immune)
    z = ever_infected(gallery, p, p.beta / p.g)
    end = {"S": 1 - p.immune - z, "R": p.immune + z}
    gallery.check(model, p, r0=p.r, threshold=p.beta / p.r, free=end, atol=1e-10)


def test_seir_final_size_with_deaths(gallery):
    """D feeds nothing, but it stops growing and so has a level."""
    events = {"S -> E": "beta * S * I", "E -> I": "k * E", "I -> R": "g * I", "I -> D": "d * I"}
    model = gallery.model("process", events, "E I")
    p = gallery.draw(above=(1.03, 6), g=(0.02, 0.5), k=(0.05, 1), d=(1e-3, 0.1))
    p.r[::4], leave = 1, p.g + p.d
    p.beta = p.r * leave / (1 - p.immune)
    z = ever_infected(gallery, p, p.beta / leave)
    end = {"S": 1 - p.immune - z, "R": p.immune + z * p.g / leave, "D": z * p.d / leave}
    gallery.check(model, p, r0=p.r, threshold=p.beta / p.r, free=end, atol=1e-10)


def test_sir_with_slow_vaccination(gallery):
    """The one disease-free state has no susceptibles, long after the epidemic."""
    model = gallery.model("process", SIR | {"S -> R": "v * S"}, "I")
    p = gallery.draw(above=(1.03, 6), g=(0.05, 0.5), v=(1e-7, 1e-3))
    p.beta = p.r * p.g
    gallery.check(model, p, r0=0 * p.r, free={"R": 1}, atol=1e-10)


def test_sir_with_a_slowly_vaccinated_class(gallery):
    """The race between infection and vaccination divides the population between R and V."""
    model = gallery.model("process", SIR | {"S -> V": "v * S"}, "I")
    p = gallery.draw(above=(1.2, 6), g=(0.1, 0.3), v=(1e-6, 1e-3))
    p.beta, start = p.r * p.g, {"S": 1 - p.seed, "I": p.seed}
    late = model.run(p, start, 2e4)
    end = {"R": late["R"], "V": late["V"] + late["S"]}
    gallery.check(model, p, start=start, free=end, atol=1e-10)


def test_sis(gallery):
    """The total `n` is not the one by which the rate is scaled."""
    model = gallery.model("process", {"S -> I": "beta * S * I", "I -> S": "g * I"}, "I")
    p = gallery.draw(g=(0.002, 0.5), n=(0.1, 10), seed=(1e-8, 0.9))
    p.beta, start = p.r * p.g / p.n, {"S": p.n * (1 - p.seed), "I": p.n * p.seed}
    states = {"free": {"S": p.n}, "endemic": {"S": p.n / p.r, "I": p.n - p.n / p.r}}
    gallery.check(model, p, start=start, r0=p.r, threshold=p.g / p.n, covers=[1, 2], **states)


@pytest.mark.parametrize(("stages", "covers"), [(1, [1, 2, 3]), (6, [1, 3, 5])], ids=["1", "6"])
def test_sirs_with_stages_of_immunity(gallery, stages, covers):
    """Three stages or more can sustain cycles: Hethcote, Stech and van den Driessche."""
    immune = ["R", *(f"R{k}" for k in range(2, stages + 1))]
    onward = zip(immune, [*immune[1:], "S"], strict=True)
    waning = {f"{x} -> {y}": f"{stages} * w * {x}" for x, y in onward}
    model = gallery.model("process", SIR | waning, "I")
    p = gallery.draw(g=(0.05, 0.5), w=(1e-3, 1))
    p.beta, i = p.r * p.g, (1 - 1 / p.r) / (1 + p.g / p.w)
    level = {"S": 1 / p.r, "I": i} | dict.fromkeys(immune, p.g * i / (stages * p.w))
    gallery.check(model, p, r0=p.r, threshold=p.g, free={"S": 1}, endemic=level, covers=covers)


def test_two_patches_with_migration(gallery):
    """A source and a sink. Everyone starts in the sink."""
    events = {}
    for here, there, beta in (("a", "b", "beta"), ("b", "a", "beta * sink")):
        s, i = f"S{here}", f"I{here}"
        events |= {f"{s} -> {i}": f"{beta} * {s} * {i}", f"{i} -> {s}": f"g * {i}"}
        events |= {f"{x}{here} -> {x}{there}": f"m{here} * {x}{here}" for x in "SI"}
    model = gallery.model("process", events, "Ia Ib")
    p = gallery.draw(g=(0.05, 0.3), sink=(0.05, 0.5), ma=(1e-3, 0.1), mb=(1e-3, 0.1))
    a, b = p.mb / (p.ma + p.mb), p.ma / (p.ma + p.mb)
    leaving = np.array([[p.g + p.ma, -p.mb], [-p.ma, p.g + p.mb]]).transpose(2, 0, 1)
    generation = np.array([a, b * p.sink]).T[:, :, None] * np.linalg.inv(leaving)
    edge = 1 / abs(np.linalg.eigvals(generation)).max(1)
    p.beta = p.r * edge
    level = model.run(p, {"Sa": a / 2, "Ia": a / 2, "Sb": b / 2, "Ib": b / 2}, 1e5)
    start, free = {"Sb": 1 - p.seed, "Ib": p.seed}, {"Sa": a, "Sb": b}
    gallery.check(model, p, start=start, r0=p.r, threshold=edge, free=free, endemic=level)


def test_city_town_and_village(gallery):
    """Each patch keeps its own total, and the totals are decades apart."""
    events = {}
    for x, others in (("a", "Ib"), ("b", "Ia + Ic"), ("c", "Ib")):
        events[f"S{x} -> I{x}"] = f"beta * S{x} * (k{x} * I{x} + e * ({others})) / n{x}"
        events[f"I{x} -> S{x}"] = f"g * I{x}"
    model = gallery.model("process", events, "Ia Ib Ic")
    sizes = {"na": (0.5, 1), "nb": (1e-3, 1e-1), "nc": (1e-6, 1e-4)}
    p = gallery.draw(g=(0.05, 0.3), e=(1e-5, 1e-2), ka=(0.5, 2), kb=(0.5, 2), kc=(0.5, 2), **sizes)
    mixing = np.array([[p.ka, p.e, 0 * p.e], [p.e, p.kb, p.e], [0 * p.e, p.e, p.kc]]).T
    edge = p.g / np.linalg.eigvalsh(mixing).max(1)
    p.beta, free = p.r * edge, {"Sa": p.na, "Sb": p.nb, "Sc": p.nc}
    level = model.run(p, {x + k[1]: n / 2 for k, n in free.items() for x in "SI"}, 1e5)
    start = free | {"Sa": p.na - p.seed, "Ia": p.seed}
    gallery.check(model, p, start=start, r0=p.r, threshold=edge, free=free, endemic=level)
