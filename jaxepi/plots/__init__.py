"""Dataset in, Figure out."""

from jaxepi.plots.figure import plot

__all__ = ["plot"]
