"""What the kinds of model in whole individuals share."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.models.base import Model, Rule, State
from jaxepi.models.maps import returned_number
from jaxepi.models.parameters import Named, Parameter
from jaxepi.models.tracing.gateway import call, overruns
from jaxepi.models.whole_numbers import WholeFormula

Part = TypeVar("Part")

LARGEST_COUNT = 1e15
"""Counts are held as float64, in which sums of a few such numbers are still exact."""


class Counts(Model):
    """`observables` are functions of (s, p, t) that an ensemble reports like state variables."""

    initial_value = Parameter(0.0, low=0, high=LARGEST_COUNT)
    units = "individuals"

    def __init__(self, *, observables: Mapping[str, Rule] | None, **common: Any) -> None:
        super().__init__(**common)
        self.observables = dict(observables or {})
        for name, rule in self.observables.items():
            if name in self.state or not callable(rule):
                raise InputError(
                    f"The observable {name} needs a new name and a function (s, p, t)."
                )
            self.labels[name] = name

    @property
    def changes(self) -> np.ndarray:
        """One row for each way in which the counts can change, and one column for each class."""
        raise NotImplementedError

    @property
    def closed(self) -> bool:
        """Whether the total never changes."""
        return not self.changes.sum(axis=1).any()

    def stochastic(self) -> Self:
        """The same model, but it starts from whole numbers only."""
        view = copy.copy(self)
        starts = {formula.text for formula in self.initial.values()}
        view.parameters = {
            name: dataclasses.replace(parameter, whole=True) if name in starts else parameter
            for name, parameter in self.parameters.items()
        }
        view.initial = {name: WholeFormula(start.text) for name, start in self.initial.items()}
        return view

    def observe(self, state: State, p: Named, t: Array) -> State:
        counts = Named({name: state[name] for name in self.state})
        return {
            k: returned_number(f, k, call(f, counts, p, t)) for k, f in self.observables.items()
        }

    def observes_past_table(self, state: State, p: Named, t: Array) -> Array:
        """Whether an observable is NaN because its table has ended, and not as 0/0 is."""
        counts = Named({name: state[name] for name in self.state})
        flags = [overruns(rule, counts, p, t) for rule in self.observables.values()]
        return jnp.array([flag for flag in flags if flag is not None], bool).any()

    def layout(self) -> dict[str, Any]:
        return super().layout() | {"observables": sorted(self.observables)}

    @staticmethod
    def parts(key: str, given: Any, kind: type[Part]) -> tuple[Part, ...]:
        if not isinstance(given, Sequence) or not all(isinstance(part, kind) for part in given):
            raise InputError(f"{key} must be a list of jx.{kind.__name__}(...).")
        return tuple(given)
