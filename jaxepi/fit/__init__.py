"""Estimation from data: endemic levels, time courses and the final sizes of outbreaks."""

from jaxepi.fit.curves import endemic_curve
from jaxepi.fit.data import FitWarning
from jaxepi.fit.surveys import endemic

__all__ = ["FitWarning", "endemic", "endemic_curve"]
