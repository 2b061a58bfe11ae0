"""Maps, delay maps and the mean fields of chain binomials."""

import numpy as np
import pytest

pytestmark = pytest.mark.thorough

DAILY = {"mu": (3e-5, 1e-3), "g": (0.05, 0.4)}
RISK = "-expm1(-beta * I)"


def risk(p, i):
    return -np.expm1(-p.beta * i)


def test_daily_sir(gallery):
    step = {
        "S": "mu + (1 - mu) * (S - S * risk)",
        "I": "(1 - mu) * (I + S * risk - g * I)",
        "R": "(1 - mu) * (R + g * I)",
    }
    model = gallery.model("map", step, "I", new="(1 - mu) * S * risk", risk=RISK)
    p = gallery.draw(**DAILY)
    leave = p.g + p.mu / (1 - p.mu)
    p.beta, ever = p.r * leave, 1 + p.g * (1 - p.mu) / p.mu
    i = gallery.root(lambda i: (1 - ever * i) * risk(p, i) - leave * i)
    states = {"free": {"S": 1}, "endemic": {"S": 1 - ever * i, "I": i, "R": (ever - 1) * i}}
    gallery.check(model, p, r0=p.r, threshold=leave, covers=[1, 3], **states)


def test_daily_seir_chain(gallery):
    flows = {"-> S": "mu", "S -> E": "(1 - mu) * risk", "E -> I": "k", "I -> R": "g"}
    model = gallery.model("chain", flows | {f"{x} ->": "mu" for x in "SEIR"}, "E I", risk=RISK)
    p = gallery.draw(k=(0.1, 0.5), **DAILY)
    latent = (p.g + p.mu) / p.k
    edge, ever = latent * (p.k + p.mu) / (1 - p.mu), latent + 1 + p.g / p.mu
    p.beta = p.r * edge
    i = gallery.root(lambda i: (1 - ever * i) * risk(p, i) - edge * i)
    level = {"S": 1 - ever * i, "E": latent * i, "I": i, "R": p.g * i / p.mu}
    gallery.check(model, p, r0=p.r, threshold=edge, free={"S": 1}, endemic=level, covers=[1, 3])


def test_closed_sir_chain(gallery):
    """Escaping every day's risk gives the final size of the differential equation."""
    model = gallery.model("chain", {"S -> I": RISK, "I -> R": "g"}, "I")
    p = gallery.draw(above=(1.03, 6), g=(0.05, 1))
    p.beta, s = p.r * p.g / (1 - p.immune), 1 - p.seed - p.immune
    z = gallery.root(lambda z: p.seed + s * risk(p, z / p.g) - z)
    end = {"S": 1 - p.immune - z, "R": p.immune + z}
    gallery.check(model, p, r0=p.r, threshold=p.beta / p.r, free=end, atol=1e-10)


def test_closed_sis_map(gallery):
    """Only its formulas show that the total is conserved."""
    step = {"S": "S - S * risk + g * I", "I": "I + S * risk - g * I"}
    model = gallery.model("map", step, "I", risk=RISK)
    p = gallery.draw(g=(0.05, 0.95))
    p.beta = p.r * p.g
    i = gallery.root(lambda i: (1 - i) * risk(p, i) - p.g * i)
    states = {"free": {"S": 1}, "endemic": {"S": 1 - i, "I": i}, "covers": [1, 2, 3]}
    gallery.check(model, p, r0=p.r, threshold=p.g, **states)


def test_sis_map_with_imports_and_a_case_counter(gallery):
    step = {"I": "(1 - g) * I + cases", "C": "C + cases"}
    model = gallery.model("map", step, "I", cases="(1 - I) * -expm1(-beta * I - e)")
    p = gallery.draw(g=(0.05, 0.5), e=(1e-12, 1e-3))
    p.beta = p.r * p.g
    i = gallery.root(lambda i: (1 - i) * risk(p, i + p.e / p.beta) - p.g * i)
    gallery.check(model, p, endemic={"I": i, "C": np.nan})


def test_seasonal_sis(gallery):
    """r0 is the periodic one, and the level is that at the start of a year."""
    new = "(1 - I) * -expm1(-beta * (1 + a * cos(2 * pi * t / year)) * I)"
    model = gallery.model("map", {"I": f"(1 - g) * I + {new}"}, "I", new=new, cycle="year")
    p = gallery.draw(above=(1.2, 3), g=(0.1, 0.4), a=(0.2, 0.9))
    p.year = 12
    season = 1 + p.a * np.cos(2 * np.pi * np.arange(p.year) / p.year)[:, None]
    edge = gallery.root(lambda beta: 1 - (1 - p.g + beta * season).prod(0))
    p.beta = p.r * edge
    level = model.run(p, {"I": 0.5}, 200 * p.year)
    gallery.check(model, p, r0=p.r, threshold=edge, free={}, endemic=level, case={2, 3})


def test_sir_with_a_latent_delay(gallery):
    new = "S_lag * -expm1(-beta * I_lag)"
    step = {"S": "S + mu * (1 - S) - S * risk", "I": f"(1 - g) * I + {new}"}
    model = gallery.model("map", step, "I", new=new, risk=RISK)
    p = gallery.draw(above=(1.03, 6), mu=(1e-3, 2e-2), g=(0.1, 0.5), tau=(1, 7))
    p.beta, p.tau = p.r * p.g, p.tau.astype(int)
    i = gallery.root(lambda i: (1 - p.g * i / p.mu) * risk(p, i) - p.g * i)
    level = {"S": 1 - p.g * i / p.mu, "I": i}
    gallery.check(model, p, r0=p.r, threshold=p.g, free={"S": 1}, endemic=level, covers=[1, 3])


def test_ricker_host_with_disease(gallery):
    """Castillo-Chavez and Yakubu's SIS, with a host that starts far below its capacity."""
    step = {
        "S": "d * n * exp(a * (1 - n)) + (1 - d) * (S - S * risk + g * I)",
        "I": "(1 - d) * (I + S * risk - g * I)",
    }
    model = gallery.model("map", step, "I", new="(1 - d) * S * risk", risk=RISK, n="S + I")
    p = gallery.draw(above=(1.03, 6), d=(0.05, 0.5), a=(0.5, 3), g=(0.05, 0.5), n=(1e-5, 0.3))
    leave = p.g + p.d / (1 - p.d)
    p.beta, start = p.r * leave, {"S": p.n, "I": p.n * p.seed}
    i = gallery.root(lambda i: (1 - i) * risk(p, i) - leave * i)
    states = {"free": {"S": 1}, "endemic": {"S": 1 - i, "I": i}}
    gallery.check(model, p, start=start, r0=p.r, threshold=leave, **states)


def test_nicholson_bailey_with_density_dependence(gallery):
    """Beddington, Free and Lawton, with the parasitoid as the infection."""
    step = {"S": "S * exp(a * (1 - S) - beta * I)", "I": "S * risk"}
    model = gallery.model("map", step, "I", risk=RISK)
    p = gallery.draw(above=(1.03, 6), a=(0.3, 1.6), n=(1e-3, 1))
    p.beta, start = p.r, {"S": p.n, "I": p.n * p.seed}
    i = gallery.root(lambda i: (1 - p.beta * i / p.a) * risk(p, i) - i)
    states = {"free": {"S": 1}, "endemic": {"S": 1 - p.beta * i / p.a, "I": i}, "covers": [1, 3, 5]}
    gallery.check(model, p, start=start, r0=p.r, threshold=np.ones_like(p.r), **states)


def test_negative_binomial_parasitoid(gallery):
    """May: the equilibrium attracts if attacks are clumped enough, with k < 1."""
    step = {"H": "growth * H * escape", "P": "H * (1 - escape)"}
    model = gallery.model("map", step, escape="(1 + a * P / k) ** -k")
    p = gallery.draw(growth=(1.3, 4), a=(0.3, 30), k=(0.25, 1.6), x=(0.3, 3), y=(0.3, 3))
    parasitoids = p.k * (p.growth ** (1 / p.k) - 1) / p.a
    level = {"H": parasitoids / (1 - 1 / p.growth), "P": parasitoids}
    start = {"H": p.x * level["H"], "P": p.y * level["P"]}
    gallery.check(model, p, start=start, endemic=level, covers=[3, 5])


def test_lotka_volterra_map(gallery):
    """It preserves area on a log scale, so its equilibrium is a centre."""
    step = {"X": "prey", "Y": "Y * exp(d * (prey - 1))"}
    model = gallery.model("map", step, prey="X * exp(a * (1 - Y))")
    p = gallery.draw(a=(0.05, 0.8), d=(0.05, 0.8), x=(0.5, 2), y=(0.5, 2))
    gallery.check(model, p, start={"X": p.x, "Y": p.y}, endemic={"X": 1, "Y": 1}, case={5})


def test_flour_beetles(gallery):
    """The LPA map of Costantino, Desharnais, Cushing and Dennis, in hundreds of beetles."""
    step = {
        "L": "b * A * exp(-cel * L - cea * A)",
        "P": "0.7945 * L",
        "A": "P * exp(-cpa * A) + (1 - d) * A",
    }
    model = gallery.model("map", step)
    eaten = {"cel": (1, 1.4), "cea": (1, 1.4), "cpa": (0.4, 50)}
    p = gallery.draw(b=(4, 9), d=(0.005, 0.9), x=(0.5, 3), **eaten)

    def larvae(adults):
        return p.d * adults * np.exp(p.cpa * adults) / 0.7945

    a = gallery.root(
        lambda a: p.b * a * np.exp(-p.cel * larvae(a) - p.cea * a) - larvae(a), high=10
    )
    level = {"L": larvae(a), "P": 0.7945 * larvae(a), "A": a}
    gallery.check(model, p, start={"L": p.x, "P": 0.05, "A": 1}, endemic=level, covers=[3, 5])


def test_delayed_ricker(gallery):
    """Levin and May: the capacity attracts if a < 2 cos(π tau / (2 tau + 1))."""
    model = gallery.model("map", {"X": "X * exp(a * (1 - X_lag))"})
    p = gallery.draw(a=(0.05, 2), tau=(1, 6), x=(1e-4, 2))
    p.tau = p.tau.astype(int)
    gallery.check(model, p, start={"X": p.x}, endemic={"X": 1}, covers=[2, 3, 5])
