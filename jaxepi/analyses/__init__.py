"""What to compute at each point. A spec names one in snake case."""

import importlib
from typing import Any

_HOMES = {
    "Equilibrium": "equilibrium",
    "EndemicBounds": "endemic_bounds",
    "Boundary": "boundary",
    "Trajectory": "trajectory",
    "Attractor": "attractor",
    "FixedPoints": "fixed_points",
    "Ensemble": "ensemble",
    "Distribution": "distribution",
    "QuasiStationary": "quasi_stationary",
    "FinalSize": "final_size",
    "ExtinctionBounds": "extinction_bounds",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"jaxepi.analyses.{_HOMES[name]}"), name)
