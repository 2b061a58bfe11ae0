"""The plan of `attractor` for a differential equation, and what it has to refuse."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.base import Call, Carry, Coordinate, Extent, Plan, Results, Variable
from jaxepi.analyses.orbits.continuous.directions import Directions, directions_of
from jaxepi.analyses.orbits.continuous.orbit import DEFAULT_LENGTH, Orbit, Schedule
from jaxepi.analyses.orbits.continuous.results import SUMMARIES, handed_on, results_of, resumed
from jaxepi.analyses.orbits.variables import DEFAULT_SAMPLES, long_run_variables, state_variables
from jaxepi.analyses.periodicity import with_cycle_check
from jaxepi.errors import InputError
from jaxepi.models.odes import ODE
from jaxepi.models.parameters import Named
from jaxepi.models.timing.cycles import check_positive
from jaxepi.status import Status

_DELAY_EXPONENTS, _MOST_EXPONENTS, _MOST_KEPT, _MOST_CYCLES = 8, 256, 2**20, 2**31 - 2


def continuous_plan(options: Any, model: ODE, extent: Extent) -> Plan:
    """`options` is the `Attractor`."""
    check_positive(model, extent.largest)
    model.check_stops_changing(extent.sample(2))
    directions = directions_of(model)
    _check_model(options, model, directions)
    samples = _samples(options, model, extent)
    schedule = Schedule(options.transient, options.steps, samples, options.max_period)
    exponents = _spectrum(options, model, directions, extent) or int(options.lyapunov)
    variables = _variables(options, model)
    wanted = [*variables, "status", *(["carried"] if options.carry else [])]

    def first(p: Named, call: Call) -> Any:
        orbit = Orbit(model, p, schedule, directions)
        return handed_on(orbit.solver.begin(0, orbit.problem.start), False)

    def compute(p: Named, call: Call) -> Results:
        orbit = Orbit(model, p, schedule, directions)
        if options.carry:
            start = resumed(orbit, call.carried, options.nudge or 0)
        else:
            start = orbit.solver.begin(0, orbit.problem.start)
        results = results_of(orbit, start, exponents)
        return {name: results[name] for name in wanted}

    coords = {"sample": Coordinate(np.arange(samples), "sample" if model.cycle else "peak")}
    if options.spectrum:
        coords["exponent"] = Coordinate(np.arange(exponents), "exponent, from the largest")
    plan = Plan(
        variables,
        compute,
        coords,
        cost=4e3 * model.entries * _laps(options, model, extent) * (1 + exponents),
        working_set=16 * max(model.entries, 8) * (1 + exponents),
        key=(schedule, exponents, directions),
        carry=Carry(options.carry, first) if options.carry else None,
        needs_float64=True,
        keeps=(Status.NEGATIVE_COUNT,),
    )

    def since(p: Named) -> Array:
        orbit = Orbit(model, p, schedule, directions)
        return jnp.maximum(orbit.stops[-1], orbit.problem.last_change())

    return with_cycle_check(plan, model, since)


def _check_model(options: Any, model: ODE, directions: Directions) -> None:
    if options.every != 1:
        raise InputError(
            f"every is for maps, but {model.name} runs in continuous time. It is sampled once a "
            "cycle if the model has one, as in cycle=365, and otherwise at its peaks."
        )
    endless = any(x.every is not None and x.until is None for x in model.actions.timed)
    if not model.cycle and (endless or (directions.keeps_changing and not model.breaks)):
        raise InputError(
            f"{model.name} keeps changing with t, so attractor needs the time after which it "
            'repeats, as in cycle=365. If it stops changing, say when, as in breaks=["t_end"].'
        )
    if options.carry and directions.hidden_totals:
        raise InputError(
            f"carry cannot serve {model.name}, which conserves a total that includes those who are "
            "on their way through a delay: the history of one point would give the next another "
            "total. Drop carry, or add births and deaths."
        )


def _samples(options: Any, model: ODE, extent: Extent) -> int:
    for name in ("samples", "max_period"):
        if (getattr(options, name) or 0) * (1 + 2 * model.entries) > _MOST_KEPT:
            most = _MOST_KEPT // (1 + 2 * model.entries)
            raise InputError(f"{name} can be {most:,} at most for {model.name}.")
    if not model.cycle or options.steps is None:
        return options.samples or DEFAULT_SAMPLES
    cycle = extent.largest(model.spelt_out(str(model.cycle)))
    cycles = math.floor(options.steps / cycle + 1e-9)
    if cycles < (least := options.samples or 1):
        raise InputError(
            f"steps is {options.steps:g}, but {least} samples with a cycle of {cycle:g} need at "
            f"least {least * cycle:g}. transient and steps are lengths of time."
        )
    return options.samples or min(cycles, DEFAULT_SAMPLES)


def _spectrum(options: Any, model: ODE, directions: Directions, extent: Extent) -> int:
    if not options.spectrum:
        return 0
    count = directions.movable.size
    if count > _MOST_EXPONENTS:
        raise InputError(
            f"The spectrum would have {count:,} exponents, but {_MOST_EXPONENTS} is the most in "
            "continuous time. Drop spectrum and keep the largest exponent."
        )
    if not model.lags:
        return count
    longest = max(extent.largest(lag.text) for lag in model.lags)
    if options.transient is not None and options.transient < 2 * longest:
        raise InputError(
            f"transient is {options.transient:g}, but the spectrum of a delay equation needs at "
            f"least twice the longest delay: {2 * longest:g}."
        )
    return max(count, _DELAY_EXPONENTS)


def _laps(options: Any, model: ODE, extent: Extent) -> float:
    """About how many times the orbit goes round."""
    lengths = options.transient, options.steps
    if not model.cycle:
        return min(sum(DEFAULT_LENGTH if x is None else x for x in lengths) / 4, 1e4)
    pace = extent.largest(f"1 / ({model.spelt_out(str(model.cycle))})")
    cycles = sum(DEFAULT_LENGTH if x is None else x * pace for x in lengths)
    if cycles > _MOST_CYCLES and math.isfinite(cycles):
        raise InputError(f"transient + steps must be under {_MOST_CYCLES:,} cycles.")
    return min(cycles, 1e6)


def _variables(options: Any, model: ODE) -> dict[str, Variable]:
    unit = "cycles" if model.cycle else "peaks"
    own = long_run_variables(f"period ({unit})", "unit of time", options.lyapunov, options.spectrum)
    if not model.cycle:
        own["cycle_time"] = Variable("time of one period")
    for name in model.state:
        for kind, word in SUMMARIES.items():
            own[f"{name}_{kind}"] = Variable(f"{word} {model.labels[name]}", model.dims_of(name))
    for name in model.observables:
        if name in own:
            raise InputError(
                f'"{name}" would name two things in the result. Rename the observable.'
            )
        own[name] = Variable(model.labels[name], ("sample", *model.dims_of(name)))
    return state_variables(model, ("sample",), own)
