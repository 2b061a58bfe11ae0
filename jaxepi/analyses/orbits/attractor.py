"""What an orbit does in the long run: samples of it, its period and its Lyapunov exponents."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.analyses.base import (
    Analysis,
    Call,
    Carry,
    Coordinate,
    Extent,
    Plan,
    Results,
    Variable,
    history_size,
)
from jaxepi.analyses.orbits.invariants import invariants_of
from jaxepi.analyses.orbits.long_orbits import LongOrbit, Schedule
from jaxepi.analyses.orbits.regimes import Regime
from jaxepi.axes import switch, whole_number
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.models.cycles import check_whole_steps
from jaxepi.models.delay_maps import DelayMap
from jaxepi.models.maps import Map, as_map
from jaxepi.models.parameters import Named
from jaxepi.models.tracing.traces import operations
from jaxepi.status import flag_attributes

_MOST_STEPS, _MOST_EXPONENTS = 2**31 - 2, 2048
_DEFAULT_STRIDES, _DEFAULT_SAMPLES = 1000, 64


@dataclass(frozen=True)
class Attractor(Analysis):
    """Samples of the orbit, its least `period`, its largest Lyapunov exponent and its `regime`.

    The orbit takes `transient` steps and then `steps` more, of which every `every`-th is a sample
    and the last `samples` are kept. The period counts samples, and is 0 if there is none up to
    `max_period`. Exponents are natural logarithms per step. `spectrum` asks for all of them.
    The regime is 1 (dies out), 2 (steady, or in step with the forcing), 3 (periodic),
    4 (quasi-periodic), 5 (chaotic) or 0 (undecided: give the orbit more steps).
    `carry` names an axis along which each orbit starts where the last ended, up and then down.
    A `nudge` moves that start a share of the way to the initial state, so that a disease that has
    died out can invade again.

    >>> import jaxepi as jx
    >>> ds = jx.sweep(jx.models.Logistic(), jx.analyses.Attractor(), grid={"r": [2.8, 3.5, 4]})
    >>> ds["period"].values.tolist(), ds["lyapunov"].values.round(1).tolist()
    ([1, 4, 0], [-0.2, -0.9, 0.7])
    """

    name = "attractor"
    transient: Any = None
    steps: Any = None
    samples: Any = None
    every: int = 1
    max_period: int = 64
    lyapunov: bool = True
    spectrum: bool = False
    carry: str | None = None
    nudge: float | None = None

    def __post_init__(self) -> None:
        def option(key: str, default: int, low: int) -> int:
            given = getattr(self, key)
            return whole_number(key, default if given is None else given, low, _MOST_STEPS)

        every, max_period = option("every", 1, 1), option("max_period", 64, 1)
        transient = option("transient", _DEFAULT_STRIDES * every, 0)
        steps = option("steps", max(_DEFAULT_STRIDES, option("samples", 1, 1)) * every, 1)
        samples = option("samples", int(np.clip(steps // every, 1, _DEFAULT_SAMPLES)), 1)
        if samples * every > steps:
            raise InputError(
                f"steps is {steps}, but {samples} samples with every = {every} need at least "
                f"{samples * every}. transient and steps count single steps."
            )
        if transient + steps + (2 * max_period + 1) * every > _MOST_STEPS:
            raise InputError(
                f"transient + steps + 2 × max_period × every must be under {_MOST_STEPS:,}."
            )
        if not isinstance(self.carry, str | None):
            raise InputError(f"carry is {self.carry!r}, but must name an axis of [grid].")
        if self.nudge is not None:
            number = isinstance(self.nudge, numbers.Real) and not isinstance(self.nudge, bool)
            if not (self.carry and number and 0 <= self.nudge <= 1):
                raise InputError(
                    f"nudge is {self.nudge!r}, but must be a share from 0 to 1, such as 1e-6, "
                    "and goes with carry."
                )
            self._keep(nudge=float(self.nudge))
        self._keep(transient=transient, steps=steps, samples=samples, every=every)
        self._keep(max_period=max_period, lyapunov=switch("lyapunov", self.lyapunov))
        self._keep(spectrum=switch("spectrum", self.spectrum))

    def view(self, model: Model) -> Model:
        return as_map(model, self.name)

    def plan(self, model: Model, extent: Extent) -> Plan:
        assert isinstance(model, Map)
        check_whole_steps(model, extent.largest)
        longest = {name: int(extent.largest(name)) for name in model.delays}
        invariants = invariants_of(model)
        dimension = max(model.dimension(longest) - invariants.directions, 1)
        exponents = dimension if self.spectrum else int(self.lyapunov)
        if exponents > _MOST_EXPONENTS:
            raise InputError(
                f"The spectrum would have {exponents:,} exponents, but {_MOST_EXPONENTS:,} is the "
                "most. Shorten the delay, or drop spectrum and keep the largest exponent."
            )
        work = operations(model)
        schedule = Schedule(
            self.transient,
            self.steps // self.every,
            self.every,
            self.samples,
            self.max_period,
            unroll=_burst(work, dimension),
            leaps=isinstance(model, DelayMap)
            and not (self.carry or model.actions)
            and exponents <= 1,
        )

        def compute(p: Named, call: Call) -> Results:
            first = model.start(p, call.size)
            if self.carry:
                share = self.nudge or 0
                first = {k: x + share * (first[k] - x) for k, x in call.carried.items()}
            results = LongOrbit(model, p, call.size, schedule, invariants).results(first, exponents)
            return {name: results[name] for name in wanted}

        variables = self._variables(model)
        wanted = [*variables, "status", *(["carried"] if self.carry else [])]
        coords = {"sample": Coordinate(np.arange(self.samples), "sample")}
        if self.spectrum:
            coords["exponent"] = Coordinate(np.arange(dimension), "exponent, from the largest")
        per_step = (work / 16 + dimension / (32 if schedule.leaps else 2)) * (
            1 + 2 * exponents + exponents**2 / 4
        )
        steps = self.transient + self.steps + 8 * self.max_period * self.every
        return Plan(
            variables,
            compute,
            coords,
            cost=per_step * steps + 4 * self.samples * model.entries,
            working_set=float(np.clip(8 * dimension * (1 + exponents), 32, 4096)),
            shared=tuple(name for name in model.delays if name != self.carry),
            size=history_size(model),
            key=(schedule, exponents, invariants),
            carry=Carry(self.carry, lambda p, c: model.start(p, c.size)) if self.carry else None,
        )

    def _variables(self, model: Map) -> dict[str, Variable]:
        unit = "" if self.every == 1 else f" (× {self.every} steps)"
        own = {"period": Variable(f"period{unit}", dtype=np.int32)}
        if self.lyapunov or self.spectrum:
            own["lyapunov"] = Variable("largest Lyapunov exponent (per step)")
            own["regime"] = Variable("regime", dtype=np.int8, attrs=flag_attributes(Regime))
        if self.spectrum:
            own["lyapunov_spectrum"] = Variable("Lyapunov exponent (per step)", ("exponent",))
        return state_variables(model, ("sample",), own)


def _burst(work: int, dimension: int) -> int:
    """A cheap step is held up by memory, unless several steps stay in registers.

    XLA repeats those steps for each variable, so that pays only where there are few.
    """
    if work <= 8 and dimension == 1:
        return 8
    return 4 if work < 20 and work * dimension <= 36 else 1


def state_variables(
    model: Model, dims: tuple[str, ...], others: dict[str, Variable]
) -> dict[str, Variable]:
    """Each state variable under its own name, and then `others`."""
    for name in others.keys() & set(model.state):
        raise InputError(f'"{name}" would name two things in the result. Rename it in the model.')
    attrs = {"units": model.units}
    return {
        name: Variable(model.labels[name], dims + model.dims_of(name), attrs=attrs)
        for name in model.state
    } | others
