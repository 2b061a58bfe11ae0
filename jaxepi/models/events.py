"""The parts of a jump process."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass

from jax import Array

from jaxepi.errors import InputError
from jaxepi.models.base import Rule, State
from jaxepi.models.maps import returned_number
from jaxepi.models.parameters import Named
from jaxepi.models.tracing.gateway import call


@dataclass(frozen=True)
class Event:
    """Adds `change` to the counts, at `rate(s, p, t)` per unit time."""

    change: Mapping[str, int]
    rate: Rule

    def __post_init__(self) -> None:
        steps = list(self.change.values()) if isinstance(self.change, Mapping) else []
        if not all(isinstance(n, numbers.Real) and n % 1 == 0 for n in steps) or not any(steps):
            raise InputError(
                f'An event has the change {self.change!r}, but needs whole numbers: {{"y": -1}}.'
            )
        if not callable(self.rate):
            raise InputError(
                f"An event has the rate {self.rate!r}, but needs a function: "
                "lambda s, p, t: p.mu * s.y, say."
            )

    def at(self, state: State, p: Named, t: Array) -> Array:
        """The rate, once it is known to be a single number."""
        return returned_number(self.rate, "a rate", call(self.rate, Named(state), p, t, rate=True))
