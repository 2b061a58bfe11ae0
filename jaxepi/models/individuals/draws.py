"""A model that steps by draws, which may be random numbers or their expectations."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from jax import Array

from jaxepi.models.groups.routes import Route
from jaxepi.models.individuals.counts import Counts
from jaxepi.models.individuals.flows import Flow
from jaxepi.models.parameters import Named
from jaxepi.models.state import State

Split = tuple[list[Array], Array]
"""How many take each chance, and how many take none."""


class Draws(Protocol):
    """The source of chance in a step: random numbers, or their expectations."""

    def split(self, count: Array, chances: Sequence[Array]) -> Split: ...

    def split_each(
        self, counts: Sequence[Array], chances: Sequence[Sequence[Array]]
    ) -> list[Split]:
        """Several that do not depend on each other."""
        return list(map(self.split, counts, chances))

    def scatter(self, count: Array, moved: Array, chances: Array) -> Array:
        """Where the `moved` among `count` go. `chances` has a last axis over the destinations."""

    def offspring(self, law: str, parents: Array, mean: Array, trials: Array) -> Array: ...


class Chain(Counts):
    """What the mean-field views need of `ChainBinomial`, which documents the methods."""

    time_step: float
    flows: Sequence[Flow]
    opening: Sequence[Flow]
    stays: Mapping[str, Flow]

    def chance(
        self, rule: Any, state: State, p: Named, t: Array, route: Route | None = None
    ) -> Array:
        raise NotImplementedError

    def route(self, flow: Flow) -> Route:
        return Route(self.groups, self.dims_of(flow.source), flow.between, flow.next_in)

    def start(self, p: Named, size: int, draws: Draws) -> State:
        raise NotImplementedError

    def step(self, phase: State, p: Named, t: Array, draws: Draws) -> tuple[State, State]:
        raise NotImplementedError
