"""What an orbit does in the long run: samples of it, its period and its Lyapunov exponents."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
    status_from,
)
from jaxepi.analyses.lyapunov import Frame, Tangents, conservation_laws
from jaxepi.analyses.periods import least_period
from jaxepi.axes import switch, whole_number
from jaxepi.errors import InputError
from jaxepi.models.base import Model, State, real
from jaxepi.models.maps import Map, as_map
from jaxepi.models.parameters import Named, values_of
from jaxepi.models.tracing import operations
from jaxepi.status import Status

_MOST_STEPS = 2**31 - 2
_DEFAULT_STRIDES, _DEFAULT_SAMPLES = 1000, 64


@dataclass(frozen=True)
class Attractor(Analysis):
    """Samples of the orbit, its least `period` and its largest Lyapunov exponent.

    The orbit takes `transient` steps and then `steps` more, of which every `every`-th is a sample
    and the last `samples` are kept. The period counts samples, and is 0 if there is none up to
    `max_period`. Exponents are natural logarithms per step. `spectrum` asks for all of them.
    `carry` names an axis along which each orbit starts where the last ended, up and then down.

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
        self._keep(transient=transient, steps=steps, samples=samples, every=every)
        self._keep(max_period=max_period, lyapunov=switch("lyapunov", self.lyapunov))
        self._keep(spectrum=switch("spectrum", self.spectrum))

    def view(self, model: Model) -> Model:
        return as_map(model, self.name)

    def plan(self, model: Model, extent: Extent) -> Plan:
        assert isinstance(model, Map)
        longest = {name: int(extent.largest(name)) for name in model.delays}
        dimension = max(model.dimension(longest) - len(conservation_laws(model)), 1)
        exponents = dimension if self.spectrum else int(self.lyapunov)
        work = operations(model)
        # A cheap scalar step is held up by memory, unless several steps stay in registers.
        unroll = 8 if dimension == 1 and work <= 8 else 1

        def compute(p: Named, call: Call) -> Results:
            return _Run(self, model, p, call, exponents).results(unroll)

        coords = {"sample": Coordinate(np.arange(self.samples), "sample")}
        if self.spectrum:
            coords["exponent"] = Coordinate(np.arange(dimension), "exponent, from the largest")
        per_step = (work / 16 + dimension / 4) * (1 + 2 * exponents + exponents**2 / 4)
        steps = self.transient + self.steps + 8 * self.max_period * self.every
        return Plan(
            self._variables(model),
            compute,
            coords,
            cost=per_step * steps + 4 * self.samples * len(model.state),
            lanes=int(np.clip(2048 // (dimension * (1 + exponents)), 8, 1024)),
            shared=tuple(name for name in model.delays if name != self.carry),
            size=history_size(model),
            key=unroll,
            carry=Carry(self.carry, lambda p, c: model.start(p, c.size)) if self.carry else None,
        )

    def _variables(self, model: Map) -> dict[str, Variable]:
        unit = "" if self.every == 1 else f" (× {self.every} steps)"
        own = {"period": Variable(f"period{unit}", dtype=np.int32)}
        if self.lyapunov or self.spectrum:
            own["lyapunov"] = Variable("largest Lyapunov exponent (per step)")
        if self.spectrum:
            own["lyapunov_spectrum"] = Variable("Lyapunov exponent (per step)", ("exponent",))
        return state_variables(model, ("sample",), own)


def state_variables(
    model: Model, dims: tuple[str, ...], others: dict[str, Variable]
) -> dict[str, Variable]:
    """Each state variable under its own name, and then `others`."""
    for name in others.keys() & set(model.state):
        raise InputError(f'"{name}" would name two things in the result. Rename it in the model.')
    attrs = {"units": model.units}
    return {name: Variable(model.labels[name], dims, attrs=attrs) for name in model.state} | others


class _Point(NamedTuple):
    phase: State
    broken: Array
    tangents: Tangents | None = None


class _Run:
    """One orbit. Only the steps that need them pay for tangents, samples or the period."""

    def __init__(self, options: Attractor, model: Map, p: Named, call: Call, count: int) -> None:
        self.options, self.model, self.p = options, model, p
        self.initial = model.start(p, call.size)
        self.first = self.initial if call.carried is None else call.carried
        self.frame = Frame(model, self.initial, count) if count else None
        self.end = options.transient + options.steps // options.every * options.every

    def results(self, unroll: int) -> Results:
        options, model = self.options, self.model
        stops = self.end - options.every * np.arange(options.samples, -1, -1)
        if self.frame:
            # The tangents use the end of the transient to turn into their lasting directions.
            turning = min(options.transient, max(options.steps // 8, 128))
            stops = np.append([options.transient - turning, options.transient], stops[1:])
        point = _Point(self.first, jnp.array(False))
        point = lax.fori_loop(0, int(stops[0]), self._step, point, unroll=unroll)
        point, samples = self._sampled(point, stops)

        found: Results = {name: x[-options.samples :] for name, x in samples.items()}
        finite = functools.reduce(
            jnp.logical_and, (jnp.isfinite(x).all() for x in point.phase.values())
        )
        if self.frame:
            found |= self._exponents(self.frame.log_growth(point.tangents))
            finite &= found["lyapunov"] < jnp.inf
        found["period"] = least_period(
            self._stride, point.phase, self.initial, options.max_period, self.end // options.every
        )
        found["status"] = status_from(
            (point.broken | model.outside(point.phase), model.escape_status),
            (~finite, Status.NOT_FINITE),
        )
        return found | ({"carried": point.phase} if options.carry else {})

    def _step(self, t: Array, point: _Point) -> _Point:
        model, tangents = self.model, point.tangents

        def step(phase: State) -> tuple[State, Array]:
            return model.checked_step(phase, self.p, t)

        if self.frame and tangents:
            after, linear, broken = jax.linearize(step, point.phase, has_aux=True)
            tangents = self.frame.advanced(tangents, linear)
        else:
            after, broken = step(point.phase)
        if model.bounds and not model.confined:
            # An orbit stops where it leaves its bounds: cheaper than a flag beside it.
            stopped = model.outside(point.phase)
            after |= {key: jnp.where(stopped, point.phase[key], after[key]) for key in model.bounds}
        return _Point(after, point.broken | broken, tangents)

    def _sampled(self, point: _Point, stops: np.ndarray) -> tuple[_Point, State]:
        """Go from the first of `stops` through the others, and give the state at each."""
        frame = self.frame

        def leg(point: _Point, span: tuple[Array, Array]) -> tuple[_Point, State]:
            if frame:
                point = lax.fori_loop(*span, self._step, point)
                due = span[1] == self.options.transient
                tangents = lax.cond(due, frame.restarted, lambda same: same, point.tangents)
                point = point._replace(tangents=tangents)
            else:
                point = self._steps(point, span[0])
            return point, {name: point.phase[name] for name in self.model.state}

        times = jnp.asarray(stops, int)
        point = point._replace(tangents=frame.first() if frame else None)
        return lax.scan(leg, point, (times[:-1], times[1:]))

    def _steps(self, point: _Point, start: Array) -> _Point:
        return lax.fori_loop(0, self.options.every, lambda k, x: self._step(start + k, x), point)

    def _stride(self, phase: State, k: Array) -> State:
        return self._steps(_Point(phase, jnp.array(False)), self.end + k * self.options.every).phase

    def _exponents(self, growth: Array) -> Results:
        exponents = growth / (self.end - self.options.transient)
        if not self.options.spectrum:
            return {"lyapunov": exponents[0]}
        dimension = self.model.dimension(values_of(self.p)) - len(conservation_laws(self.model))
        in_use = real(np.arange(exponents.size)) < jnp.maximum(real(dimension), 1)
        ordered = -jnp.sort(jnp.where(in_use, -exponents, jnp.inf))
        largest = jnp.where(jnp.any(in_use & jnp.isnan(exponents)), jnp.nan, ordered[0])
        return {"lyapunov": largest, "lyapunov_spectrum": jnp.where(in_use, ordered, jnp.nan)}
