"""An SIS map in which treatment reaches a smaller share of the ill as their number grows."""

import jaxepi as jx


def step(s, p, t):
    recovery = p.g + p.treated / (1 + s.y / p.capacity)
    infection = -jx.expm1(-p.beta * s.y - p.imported)
    return {"y": (1 - recovery) * s.y + (1 - s.y) * infection}


model = jx.Map(
    step,
    name="scarce_treatment",
    state={"y": 0.001},
    params={
        "beta": jx.Parameter(0.4, "transmission parameter", low=0, symbol="β"),
        "g": jx.Parameter(0.1, "chance of recovery without treatment", low=0, high=0.5),
        "treated": jx.Parameter(0.5, "chance of treatment while few are ill", low=0, high=0.5),
        "capacity": jx.Parameter(0.05, "proportion ill that halves it", low=0, ends="()"),
        "imported": jx.Parameter(1e-4, "force of infection from outside", low=0),
    },
    bounds={"y": (0, 1)},
    infected="y",
)
model.labels["y"] = "proportion infected y"
