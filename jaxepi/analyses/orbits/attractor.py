"""What an orbit does in the long run: samples of it, its period and its Lyapunov exponents."""

import copy
import numbers
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxepi.analyses.accuracy import checked_accuracy, solved_with
from jaxepi.analyses.base import (
    Analysis,
    Call,
    Carry,
    Coordinate,
    Extent,
    Plan,
    Results,
    history_size,
)
from jaxepi.analyses.orbits.continuous.plan import continuous_plan
from jaxepi.analyses.orbits.invariants import invariants_of
from jaxepi.analyses.orbits.long_orbits import LongOrbit, Schedule
from jaxepi.analyses.orbits.variables import DEFAULT_SAMPLES, long_run_variables, state_variables
from jaxepi.analyses.periodicity import with_cycle_check
from jaxepi.axes import check_length, number, switch, whole_number
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.models.delay_maps import DelayMap
from jaxepi.models.maps import Map
from jaxepi.models.odes import ODE
from jaxepi.models.parameters import Named
from jaxepi.models.timing.cycles import check_whole_steps
from jaxepi.models.tracing.traces import operations
from jaxepi.status import Status

_MOST_STEPS, _MOST_EXPONENTS = 2**31 - 2, 2048
_DEFAULT_STRIDES = 1000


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

    In continuous time `transient` and `steps` are lengths of time, and exponents are per unit of
    it. A model with a `cycle` is sampled once a cycle. Any other is sampled at the peaks of its
    infected, or first, variable, and gains `cycle_time`. Each variable v also gives `v_min`,
    `v_max` and `v_mean` along the orbit. `rtol`, `max_step` and `stiff` are as in `Trajectory`.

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
    stiff: bool | None = None
    rtol: float | None = None
    max_step: float | None = None

    def __post_init__(self) -> None:
        for key in ("every", "max_period", "samples"):
            given = getattr(self, key)
            given = getattr(Attractor, key) if given is None else given
            if given is not None:
                self._keep(**{key: whole_number(key, given, 1, _MOST_STEPS)})
        for key in ("transient", "steps"):
            if getattr(self, key) is not None:
                length = number(key, getattr(self, key))
                if length < 0 or (key == "steps" and length == 0):
                    least = "above 0" if key == "steps" else "at least 0"
                    raise InputError(f"{key} is {length:g}, but must be {least}.")
                self._keep(**{key: length})
        if not isinstance(self.carry, str | None):
            raise InputError(f"carry is {self.carry!r}, but must name an axis of [grid].")
        if self.nudge is not None:
            is_number = isinstance(self.nudge, numbers.Real) and not isinstance(self.nudge, bool)
            if not (self.carry and is_number and 0 <= self.nudge <= 1):
                raise InputError(
                    f"nudge is {self.nudge!r}, but must be a share from 0 to 1, such as 1e-6, "
                    "and goes with carry."
                )
            self._keep(nudge=float(self.nudge))
        self._keep(
            lyapunov=switch("lyapunov", self.lyapunov),
            spectrum=switch("spectrum", self.spectrum),
            **checked_accuracy(self.stiff, self.rtol, self.max_step),
        )

    def view(self, model: Model) -> Model:
        return solved_with(model.deterministic(), self.stiff, self.rtol, self.max_step)

    def with_defaults(self, model: Model) -> Self:
        """For a map, with whole numbers of steps. In continuous time they vary with the point."""
        if isinstance(model, ODE):
            return self

        def steps_of(key: str, default: int, low: int) -> int:
            given = getattr(self, key)
            return whole_number(key, default if given is None else given, low, _MOST_STEPS)

        every = self.every
        transient = steps_of("transient", _DEFAULT_STRIDES * every, 0)
        steps = steps_of("steps", max(_DEFAULT_STRIDES, self.samples or 1) * every, 1)
        samples = self.samples or int(np.clip(steps // every, 1, DEFAULT_SAMPLES))
        if samples * every > steps:
            raise InputError(
                f"steps is {steps}, but {samples} samples with every = {every} need at least "
                f"{samples * every}. transient and steps count single steps."
            )
        if transient + steps + (2 * self.max_period + 1) * every > _MOST_STEPS:
            raise InputError(
                f"transient + steps + 2 × max_period × every must be under {_MOST_STEPS:,}."
            )
        filled = copy.copy(self)
        filled._keep(transient=transient, steps=steps, samples=samples)
        return filled

    def plan(self, model: Model, extent: Extent) -> Plan:
        # Finding the conserved totals takes several matrices with a row for each variable.
        check_length(f"attractor, for {model.entries:,} variables,", 8 * model.entries**2)
        if isinstance(model, ODE):
            return continuous_plan(self, model, extent)
        assert isinstance(model, Map)
        return self.with_defaults(model)._plan_for_map(model, extent)

    def _plan_for_map(self, model: Map, extent: Extent) -> Plan:
        check_whole_steps(model, extent.largest)
        longest = {name: int(extent.largest(name)) for name in model.delays}
        kept = (self.samples + 2 * self.max_period) * model.entries
        check_length("attractor, with these samples and this max_period,", kept)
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

        unit = "" if self.every == 1 else f" (× {self.every} steps)"
        own = long_run_variables(f"period{unit}", "step", self.lyapunov, self.spectrum)
        variables = state_variables(model, ("sample",), own)
        wanted = [*variables, "status", *(["carried"] if self.carry else [])]
        coords = {"sample": Coordinate(np.arange(self.samples), "sample")}
        if self.spectrum:
            coords["exponent"] = Coordinate(np.arange(dimension), "exponent, from the largest")
        per_step = (work / 16 + dimension / (32 if schedule.leaps else 2)) * (
            1 + 2 * exponents + exponents**2 / 4
        )
        steps = self.transient + self.steps + 8 * self.max_period * self.every
        plan = Plan(
            variables,
            compute,
            coords,
            cost=per_step * steps + 4 * self.samples * model.entries,
            working_set=float(np.clip(8 * dimension * (1 + exponents), 32, 4096)),
            shared=tuple(name for name in model.delays if name != self.carry),
            size=history_size(model),
            key=(schedule, exponents, invariants),
            carry=Carry(self.carry, lambda p, c: model.start(p, c.size)) if self.carry else None,
            keeps=(Status.NEGATIVE_COUNT,),
        )
        return with_cycle_check(plan, model, lambda p: jnp.asarray(schedule.end))


def _burst(work: int, dimension: int) -> int:
    """A cheap step is held up by memory, unless several steps stay in registers.

    XLA repeats those steps for each variable, so that pays only where there are few.
    """
    if work <= 8 and dimension == 1:
        return 8
    return 4 if work < 20 and work * dimension <= 36 else 1
