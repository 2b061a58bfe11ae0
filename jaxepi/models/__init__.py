"""The built-in models. A spec names one in snake case: `delay_sis` is `DelaySIS`."""

import importlib
from typing import Any

_HOMES = {
    "ContactSIS": "contact",
    "PairwiseSIS": "contact",
    "DelaySIS": "delay_sis",
    "VerticalSIS": "vertical",
    "ReedFrost": "reed_frost",
    "GeneralSIR": "general_sir",
    "OpenSI": "open_populations",
    "OpenSIS": "open_populations",
    "OpenSIR": "open_populations",
    "OpenSIRS": "open_populations",
    "SeasonalSIR": "seasonal_sir",
    "Logistic": "classic_maps",
    "Ricker": "classic_maps",
    "Henon": "classic_maps",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"jaxepi.models.{_HOMES[name]}"), name)
