"""Estimation from data: endemic levels, time courses and the final sizes of outbreaks."""

from jaxepi.fit.data import FitWarning
from jaxepi.fit.final_sizes.households import outbreaks
from jaxepi.fit.optimiser.estimates import Estimate
from jaxepi.fit.prevalence.endemic_curve import endemic_curve
from jaxepi.fit.prevalence.estimation import endemic
from jaxepi.fit.result import Fit
from jaxepi.fit.time_series.by_group import GroupFits
from jaxepi.fit.time_series.estimation import series
from jaxepi.fit.time_series.surface import likelihood

__all__ = [
    "Estimate",
    "Fit",
    "FitWarning",
    "GroupFits",
    "endemic",
    "endemic_curve",
    "likelihood",
    "outbreaks",
    "series",
]
