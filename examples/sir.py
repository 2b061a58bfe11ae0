"""The textbook SIR epidemic, with infection at rate beta x y / N. Time is in days."""

import jaxepi as jx

model = jx.JumpProcess(
    name="sir",
    state={"y": 5, "x": "N - y0", "z": "0"},
    params={
        "N": jx.Parameter(2000, "population", low=1),
        "beta": jx.Parameter(1.0, "transmission rate", low=0, symbol="β"),
        "mu": jx.Parameter(0.5, "recovery rate", low=0, symbol="μ"),
    },
    events=[
        jx.Event({"x": -1, "y": 1}, lambda s, p, t: p.beta * s.x * s.y / p.N),
        jx.Event({"y": -1, "z": 1}, lambda s, p, t: p.mu * s.y),
    ],
    infected="y",
)
