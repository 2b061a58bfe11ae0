"""Estimation from data: endemic levels, time courses and the final sizes of outbreaks."""

from jaxepi.fit.curves import endemic_curve
from jaxepi.fit.data import FitWarning
from jaxepi.fit.estimates import Estimate
from jaxepi.fit.households import outbreaks
from jaxepi.fit.result import Fit
from jaxepi.fit.surveys import endemic
from jaxepi.fit.time_series import series

__all__ = ["Estimate", "Fit", "FitWarning", "endemic", "endemic_curve", "outbreaks", "series"]
