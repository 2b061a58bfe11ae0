"""A jump process in steps of fixed length, for populations too large to run event by event."""

import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxepi.errors import InputError
from jaxepi.models.base import Rule, real
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.flows import Birth, Flow
from jaxepi.models.parameters import Named, values_of
from jaxepi.numerics.special import expm1

if TYPE_CHECKING:
    from jaxepi.models.jumps import Event, JumpProcess


def stepped(process: "JumpProcess", time_step: float) -> ChainBinomial:
    """The chain in which every event of `process` is a flow or an arrival."""
    is_number = isinstance(time_step, numbers.Real) and not isinstance(time_step, bool)
    if not (is_number and 0 < time_step < math.inf):
        raise InputError(f"time_step is {time_step!r}, but must be a number above 0, such as 0.1.")
    dt = float(time_step)
    moves = [(event, *_ends_of(event)) for event in process.events]
    flows, births = [], []
    for event, source, target in moves:
        if source is not None:
            rivals = [other for other, its_source, _ in moves if its_source == source]
            flows.append(Flow(source, target, _chance(event, source, rivals, dt)))
        elif target is not None:
            births.append(Birth(None, target, _arrivals(event, dt)))
    chain = ChainBinomial(
        state={name: formula.text for name, formula in process.initial.items()},
        flows=flows,
        births=births,
        params=process.parameters,
        infected=process.infected,
        observables=process.observables,
        constraints=[constraint.text for constraint in process.constraints],
        time_step=dt,
        name=process.name,
    )
    chain.labels, chain.transmission = dict(process.labels), process.transmission
    chain.structure = process.structure | {"time_step": dt}
    return chain


def _ends_of(event: "Event") -> tuple[str | None, str | None]:
    """The class that an event takes one individual from, and the class that it gives one to."""
    sources = [name for name, n in event.change.items() for _ in range(min(-int(n), 2))]
    targets = [name for name, n in event.change.items() for _ in range(min(int(n), 2))]
    if len(sources) > 1 or len(targets) > 1:
        raise InputError(
            f"The event {dict(event.change)} cannot be stepped. In a stepped chain an event is one "
            'individual\'s move, death or arrival: {"x": -1, "y": 1}, {"y": -1} or {"x": 1}. '
            "Run the process itself, without a time step."
        )
    return next(iter(sources), None), next(iter(targets), None)


def _chance(event: "Event", source: str, rivals: Sequence["Event"], dt: float) -> Rule:
    """The event's share of 1 − exp(−dt × the rate at which each member leaves `source`)."""

    def chance(s: Named, p: Named, t: Array) -> Array:
        # For an empty class take the limit, because r0 depends on what would befall a member.
        few = float(jnp.finfo(real(0).dtype).tiny) ** (1 / 3)
        members = jnp.where(s[source] < few, few, s[source])
        state = {**values_of(s), source: members}
        hazards = [rival.at(state, p, t + dt / 2) / members * dt for rival in rivals]
        total = real(sum(hazards))
        slight = jnp.abs(total) < 1e-8
        felt = jnp.where(slight, 1 - total / 2, -expm1(-total) / jnp.where(slight, 1, total))
        return hazards[rivals.index(event)] * felt

    return chance


def _arrivals(event: "Event", dt: float) -> Rule:
    return lambda s, p, t: event.at(dict(values_of(s)), p, t + dt / 2) * dt
