"""Parameter sweeps for epidemic models: a model × an analysis × a set of points."""

import importlib
from typing import Any

from jaxepi.errors import InputError, SweepWarning
from jaxepi.status import Status

__version__ = "0.1.0"

# Imported on first use, so that the command line can answer without loading JAX.
_HOMES = {
    "sweep": "engine.sweep",
    "open": "engine.store",
    "run": "io.spec",
    "plot": "plots",
    "gamma0": "fit.gamma0",
    "gamma_from_prevalence": "fit.levels",
    "Map": "models.maps",
    "DelayMap": "models.delay_maps",
    "ChainBinomial": "models.chains",
    "Flow": "models.flows",
    "Birth": "models.flows",
    "JumpProcess": "models.jumps",
    "Event": "models.jumps",
    "Parameter": "models.parameters",
    "exp": "numerics.special",
    "expm1": "numerics.special",
    "log": "numerics.special",
    "log1p": "numerics.special",
}
_PACKAGES = ("analyses", "fit", "models")

__all__ = ["InputError", "Status", "SweepWarning"]
__all__ += [*_HOMES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"jaxepi.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxepi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxepi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
