"""Chain binomials: whole individuals who move between classes by chance, in discrete time."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_names
from jaxepi.models.actions import At, When
from jaxepi.models.base import Rule, State, real
from jaxepi.models.draws import Chain, Draws
from jaxepi.models.flows import Birth, Flow
from jaxepi.models.maps import Map, returned_number
from jaxepi.models.parameters import Named, Parameter
from jaxepi.models.tracing.gateway import call
from jaxepi.models.views.mean_field import MeanField, Proportions
from jaxepi.numerics.history import pushed


class ChainBinomial(Chain):
    """A population in classes, with multinomial `flows` between them and random `births`.

    With births this is the multitype branching process of Jacob and Viet, "Epidemiological
    modeling in a branching population with horizontal and vertical transmissions". Everything in a
    step depends on the state at its start. `opening` flows happen once, before time 0. The
    deterministic analyses take the mean-field map, in which every draw is its expectation.

    >>> import jaxepi as jx
    >>> recovery = jx.Flow("y", "z", lambda s, p, t: p.g)
    >>> chain = jx.ChainBinomial(state={"y": 80, "z": 0}, params={"g": 0.5}, flows=[recovery])
    >>> jx.sweep(chain, jx.analyses.Trajectory(times=[3]))["y"].values
    array([10.])
    """

    name = "chain_binomial"

    def __init__(
        self,
        *,
        state: Mapping[str, float | str | Parameter],
        flows: Sequence[Flow] = (),
        births: Sequence[Birth] = (),
        opening: Sequence[Flow] = (),
        params: Mapping[str, float | Parameter] | None = None,
        infected: str | Sequence[str] | None = None,
        observables: Mapping[str, Rule] | None = None,
        actions: Sequence[At | When] = (),
        cycle: float | str | None = None,
        constraints: Sequence[str] = (),
        time_step: float = 1,
        name: str | None = None,
    ) -> None:
        super().__init__(
            state=state,
            params=params,
            infected=infected,
            observables=observables,
            actions=actions,
            cycle=cycle,
            constraints=constraints,
            name=name,
        )
        self.flows = self.parts("flows", flows, Flow)
        self.opening = self.parts("opening", opening, Flow)
        self.births = self.parts("births", births, Birth)
        self.time_step = time_step
        for flow in (*self.flows, *self.opening):
            check_names({flow.source, flow.target} - {None}, self.state, "A flow", "The state")
        for birth in self.births:
            classes = {birth.parent, birth.target, *birth.moves} - {None}
            check_names(classes, self.state, "A birth", "The state")
            if birth.trials:
                self.require(birth.trials, "trials", Parameter(1, "largest litter", 1, whole=True))
        self.stays = {flow.source: flow for flow in self.flows if flow.after}
        if len(self.stays) < sum(bool(flow.after) for flow in (*self.flows, *self.opening)):
            raise InputError("A class can have one flow with after=, and opening can have none.")
        self.delays = tuple(dict.fromkeys(str(flow.after) for flow in self.stays.values()))
        for delay in self.delays:
            self.require(delay, "after", Parameter(1, "length of stay", 1, whole=True))

    @property
    def changes(self) -> np.ndarray:
        moves: list[tuple[str | None, str | None]] = [(f.source, f.target) for f in self.flows]
        moves += [(None, name) for birth in self.births for name in (birth.target, *birth.moves)]
        rows = [[(name == to) - (name == of) for name in self.state] for of, to in moves]
        return np.array(rows, int).reshape(-1, len(self.state))

    def deterministic(self) -> Map:
        return MeanField(self)

    def proportions(self, among: Sequence[str] | None = None) -> Map:
        """The limit for large populations, in proportions of the classes `among` (default: all).

        It is right for a closed population, and for one whose probabilities depend on the state
        through those proportions alone.
        """
        return Proportions(self, self.state if among is None else tuple(among))

    def chance(self, rule: Any, state: State, p: Named, t: Array) -> Array:
        """A probability or mean at step number `t`."""
        time = t if self.time_step == 1 else t * self.time_step
        counts = Named({name: state[name] for name in self.state})
        return returned_number(rule, "a probability or mean", call(rule, counts, p, time))

    def start(self, p: Named, size: int, draws: Draws) -> State:
        """The phase at time 0: the counts, and under "_y" the cohorts of a class y with a stay."""
        before = self.initial_state(p)
        state = dict(before)
        for source in dict.fromkeys(flow.source for flow in self.opening):
            flows = [flow for flow in self.opening if flow.source == source]
            chances = [
                self.chance(flow.probability, before, p, jnp.zeros((), int)) for flow in flows
            ]
            for flow, moved in zip(flows, draws.split(before[source], chances)[0], strict=True):
                state[source] -= moved
                if flow.target:
                    state[flow.target] += moved
        fresh = jnp.arange(size) == 0
        return state | {f"_{name}": jnp.where(fresh, state[name], 0) for name in self.stays}

    def step(self, phase: State, p: Named, t: Array, draws: Draws) -> tuple[State, State]:
        """The next phase, and the new infections that joined each class."""
        arrivals, infections = (dict.fromkeys(self.state, real(0)) for _ in range(2))

        def arrive(source: str | None, target: str | None, number: Array) -> None:
            if target:
                arrivals[target] += number
                if target in self.infected and source not in self.infected:
                    infections[target] += number

        remaining = {}
        for name in self.state:
            flows = [flow for flow in self.flows if flow.source == name and not flow.after]
            chances = [self.chance(flow.probability, phase, p, t) for flow in flows]
            moved, remaining[name] = draws.split(phase.get(f"_{name}", phase[name]), chances)
            for flow, number in zip(flows, moved, strict=True):
                arrive(name, flow.target, number.sum())
        for name, stay in self.stays.items():
            due = jnp.arange(remaining[name].size) == p[str(stay.after)] - 1
            arrive(name, stay.target, jnp.where(due, remaining[name], 0).sum())
        for birth in self.births:
            parents = phase[birth.parent] if birth.parent else real(1)
            mean = self.chance(birth.mean, phase, p, t)
            born = draws.offspring(
                birth.law, parents, mean, p[birth.trials] if birth.trials else real(1)
            )
            moved, rest = draws.split(
                born, [self.chance(f, phase, p, t) for f in birth.moves.values()]
            )
            for target, number in zip((*birth.moves, birth.target), (*moved, rest), strict=True):
                arrive(None, target, number)

        after = {
            name: remaining[name] + arrivals[name] for name in self.state if name not in self.stays
        }
        for name, stay in self.stays.items():
            after[f"_{name}"] = pushed(remaining[name], arrivals[name], p[str(stay.after)])
            after[name] = after[f"_{name}"].sum()
        return after, {name: infections[name] for name in self.infected}

    def formulas(self, s: State, p: Named, t: Array) -> Any:
        rules = [flow.probability for flow in (*self.flows, *self.opening) if not flow.after]
        rules += [rule for birth in self.births for rule in (birth.mean, *birth.moves.values())]
        return [self.chance(rule, s, p, t) for rule in rules], self.observe(s, p, t)

    def layout(self) -> dict[str, Any]:
        return super().layout() | {
            "flows": [(flow.source, flow.target, flow.after) for flow in self.flows],
            "opening": [(flow.source, flow.target) for flow in self.opening],
            "births": [(b.parent, b.target, [*b.moves], b.law, b.trials) for b in self.births],
        }


def chain_beside(model: Map, **parts: Any) -> ChainBinomial:
    """The chain in counts that pairs with a built-in SIS map in proportions."""
    chain = ChainBinomial(
        state={"x": "N - i0", "y": "i0"},
        params={name: value for name, value in model.parameters.items() if name != "y0"},
        infected="y",
        constraints=["i0 <= N", *(constraint.text for constraint in model.constraints)],
        name=model.name,
        **parts,
    )
    chain.structure = copy.copy(model.structure)
    chain.labels |= {"x": "susceptibles x", "y": "infectives y"}
    return chain
