"""What a model shows of a run to whoever sums it up, so that no path need be stored."""

from typing import Any, Protocol, Self

from jax import Array

from jaxepi.models.parameters import Named
from jaxepi.models.state import State
from jaxepi.numerics.integration.problems import Piece


class Monitor(Protocol):
    """A tree of arrays that is carried along one run. Each method gives its next value."""

    def at_step(self, state: State, p: Named, step: Any) -> Self:
        """In discrete time: the state at each step from 0, after any actions."""

    def held(self, state: State, p: Named, start: Array, end: Array) -> Self:
        """The state from `start` until just before `end`, or at an instant if they are equal."""

    def passing(self, piece: Piece, p: Named) -> Self:
        """One step of a solver, whose states are dicts here."""
