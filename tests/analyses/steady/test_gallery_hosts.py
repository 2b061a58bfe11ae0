"""Hosts, vectors and cells with dynamics of their own. Rates are per day."""

import numpy as np
import pytest

import jaxepi as jx

pytestmark = pytest.mark.thorough

SIR = {"S -> I": "beta * S * I", "I -> R": "g * I"}


def sir_level(r, g, mu):
    i = mu * (1 - 1 / r) / (g + mu)
    return {"S": 1 / r, "I": i, "R": g * i / mu}


def test_logistic_host(gallery):
    """It starts far below its capacity, at which r0 is taken."""
    deaths = "b * (d + (1 - d) * n)"
    model = gallery.model("process", {"-> S": "b * n"} | SIR, "I", deaths, n="S + I + R")
    p = gallery.draw(b=(3e-4, 1e-2), d=(0.2, 0.9), g=(0.02, 0.5), n=(1e-5, 0.5))
    p.beta, start = p.r * (p.g + p.b), {"S": p.n, "I": p.n * p.seed}
    states = {"free": {"S": 1}, "endemic": sir_level(p.r, p.g, p.b)}
    # The infection leaves the hosts' total alone, so the slow mode of that does not decide.
    reduced = gallery.model("process", {"-> S": "b"} | SIR, "I", "b")
    cases = gallery.expected(reduced, p, p.r, **states)[2]
    gallery.check(model, p, start=start, r0=p.r, threshold=p.g + p.b, case=cases, **states)


def test_host_with_an_allee_effect(gallery):
    """n′ = b n (n − a)(1 − n). In every sixth set the host starts below a, and dies out."""
    events = {"-> S": "b * (1 + a) * n**2"} | SIR
    model = gallery.model("process", events, "I", "b * (a + n**2)", n="S + I + R")
    p = gallery.draw(b=(1e-3, 1e-2), a=(0.02, 0.3), g=(0.02, 0.5), lead=(1.1, 3))
    doomed, mu = np.arange(p.r.size) % 6 == 0, p.b * (1 + p.a)
    n = p.a * np.where(doomed, 1 / p.lead, p.lead)
    p.beta = p.r * (p.g + mu)
    gallery.check(
        model,
        p,
        start={"S": n, "I": n * p.seed},
        r0=np.where(doomed, 0, p.r),
        threshold=np.where(doomed, np.nan, p.g + mu),
        free={"S": np.where(doomed, 0, 1)},
        endemic=sir_level(p.r, p.g, mu),
        case={2, 3, 4},  # the host's extinction attracts too
    )


def test_exponentially_growing_host(gallery):
    """No state is steady, but frequency dependence gives r0 the same value at any size."""
    events = {"-> S": "b * n"} | SIR | {"S -> I": "beta * S * I / n"}
    model = gallery.model("process", events, "I", deaths="mu", n="S + I + R")
    p = gallery.draw(mu=(3e-5, 1e-3), growth=(1.2, 3), g=(0.02, 0.5))
    p.b, p.beta = p.growth * p.mu, p.r * (p.g + p.mu)
    with pytest.warns(jx.SweepWarning, match="96 unbounded"):
        gallery.check(model, p, r0=p.r, threshold=p.g + p.mu, status=jx.Status.UNBOUNDED)


def test_seir_in_a_growing_host(gallery):
    course = {"S -> E": "beta * S * I / n", "E -> I": "k * E", "I -> R": "g * I"}
    model = gallery.model("process", {"-> S": "b * n"} | course, "E I", "mu", n="S + E + I + R")
    p = gallery.draw(mu=(3e-5, 1e-3), growth=(1.2, 3), k=(0.05, 0.5), g=(0.02, 0.5))
    edge = (p.g + p.mu) * (p.k + p.mu) / p.k
    p.b, p.beta = p.growth * p.mu, p.r * edge
    with pytest.warns(jx.SweepWarning, match="96 unbounded"):
        gallery.check(model, p, r0=p.r, threshold=edge, status=jx.Status.UNBOUNDED)


def test_fox_rabies(gallery):
    """Anderson, Jackson, May and Smith: rabies regulates its host, in cycles if r0 is large."""
    events = {"-> S": "a * S", "S -> E": "beta * S * I", "E -> I": "k * E", "I ->": "alpha * I"}
    model = gallery.model("process", events, "E I", "b + (a - b) * (S + E + I)")
    rates = {"a": (2.5e-3, 4e-3), "b": (1e-3, 1.5e-3), "k": (0.02, 0.05), "alpha": (0.1, 0.3)}
    p = gallery.draw(above=(1.1, 40), n=(1e-3, 2), **rates)
    edge = (p.k + p.a) * (p.alpha + p.a) / p.k
    p.beta = p.r * edge

    def level(n):
        death, i = p.b + (p.a - p.b) * n, (p.a - p.b) * (1 - n) / p.beta
        onset = (p.alpha + death) / p.k
        return {"S": (p.k + death) * onset / p.beta, "E": onset * i, "I": i}

    n = gallery.root(lambda n: sum(level(n).values()) - n)
    states = {"free": {"S": 1}, "endemic": level(n), "covers": [1, 3, 5]}
    gallery.check(model, p, start={"S": p.n, "I": p.n * p.seed}, r0=p.r, threshold=edge, **states)


def malaria_level(p, vectors):
    """The infected share of the hosts, and the infected vectors per host."""
    x = (p.r**2 - 1) / (p.r**2 + p.beta * p.c / p.d)
    return x, vectors * p.beta * p.c * x / (p.beta * p.c * x + p.d)


def test_ross_macdonald(gallery):
    """Every class is infected. beta is the biting rate, and r0 counts each bite as a generation."""
    hosts = {"-> X": "beta * b * Y * (1 - X)", "X ->": "g * X"}
    vectors = {"-> Y": "beta * c * X * (m - Y)", "Y ->": "d * Y"}
    model = gallery.model("process", hosts | vectors, "X Y")
    p = gallery.draw(b=(0.1, 0.5), c=(0.2, 0.8), g=(0.005, 0.05), d=(0.05, 0.3), m=(0.5, 50))
    edge = np.sqrt(p.g * p.d / (p.m * p.b * p.c))
    p.beta = p.r * edge
    x, y = malaria_level(p, p.m)
    gallery.check(
        model, p, r0=p.r, threshold=edge, free={}, endemic={"X": x, "Y": y}, covers=[1, 2]
    )


def test_vectors_with_larvae(gallery):
    """A few adults found the vector population, which crowding among larvae limits."""
    events = {
        "S -> I": "beta * b * Y * S / (S + I)",
        "I -> S": "g * I",
        "-> L": "eggs * (U + Y)",
        "L ->": "(loss + crowding * L) * L",
        "L -> U": "e * L",
        "U -> Y": "beta * c * U * I / (S + I)",
        "U ->": "d * U",
        "Y ->": "d * Y",
    }
    model = gallery.model("process", events, "I Y")
    larvae = {"eggs": (2, 10), "loss": (0.02, 0.2), "e": (0.05, 0.15), "founders": (1e-5, 0.1)}
    p = gallery.draw(
        b=(0.1, 0.5), c=(0.2, 0.8), g=(0.01, 0.2), d=(0.05, 0.2), m=(0.5, 20), **larvae
    )
    young, edge = p.m * p.d / p.e, np.sqrt(p.g * p.d / (p.m * p.b * p.c))
    p.crowding, p.beta = (p.eggs * p.e / p.d - p.e - p.loss) / young, p.r * edge
    x, y = malaria_level(p, p.m)
    gallery.check(
        model,
        p,
        start={"S": 1 - p.seed, "I": p.seed, "U": p.founders},
        r0=p.r,
        threshold=edge,
        free={"S": 1, "L": young, "U": p.m},
        endemic={"S": 1 - x, "I": x, "L": young, "U": p.m - y, "Y": y},
    )


def test_virus_within_a_host(gallery):
    """Target cells, infected cells and virions. Cell to virion to cell is two generations."""
    cells = {"-> T": "d", "T ->": "d * T", "T -> I": "beta * T * V", "I ->": "delta * I"}
    model = gallery.model("process", cells | {"-> V": "k * I", "V ->": "c * V"}, "I V")
    p = gallery.draw(d=(0.005, 0.1), delta=(0.3, 1), k=(50, 5e4), c=(3, 25))
    edge, i = p.delta * p.c / p.k, p.d * (1 - 1 / p.r) / p.delta
    p.beta = p.r * edge
    states = {"free": {"T": 1}, "endemic": {"T": 1 / p.r, "I": i, "V": p.k * i / p.c}}
    gallery.check(model, p, start={"T": 1, "V": p.seed}, r0=np.sqrt(p.r), threshold=edge, **states)


def test_lotka_volterra_predation(gallery):
    """A centre does not attract."""
    model = gallery.model("process", {"-> X": "a * X", "X -> Y": "b * X * Y", "Y ->": "d * Y"})
    p = gallery.draw(a=(0.01, 3), b=(0.1, 10), d=(0.01, 3), x=(0.3, 3), y=(0.3, 3))
    centre = {"X": p.d / p.b, "Y": p.a / p.b}
    start = {"X": p.x * centre["X"], "Y": p.y * centre["Y"]}
    gallery.check(model, p, start=start, endemic=centre, case={5})


def test_lotka_volterra_competition(gallery):
    """Either species can exclude the other, and the start decides which does."""
    events = {"-> X": "a * X", "X ->": "a * X * (X + u * Y)"}
    model = gallery.model("process", events | {"-> Y": "b * Y", "Y ->": "b * Y * (Y + v * X)"})
    p = gallery.draw(a=(0.05, 0.2), b=(0.05, 0.2), u=(1.2, 3), v=(1.2, 3), x=(0.01, 2), y=(0.01, 2))
    start = {"X": p.x, "Y": p.y}
    winner = {name: x.round() for name, x in model.run(p, start, 1e4).items()}
    gallery.check(model, p, start=start, endemic=winner, case={4})
