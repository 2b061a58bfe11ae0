"""What to compute at each point. A spec names one in snake case."""

from jaxepi.analyses.boundary import Boundary
from jaxepi.analyses.endemic_bounds import EndemicBounds
from jaxepi.analyses.equilibrium import Equilibrium
from jaxepi.analyses.trajectory import Trajectory

__all__ = [
    "Boundary",
    "EndemicBounds",
    "Equilibrium",
    "Trajectory",
]
