"""The differential equation that a jump process follows when every event comes at its rate."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.models.base import Model, Path, State, real
from jaxepi.models.dynamics.continuous import VectorField
from jaxepi.models.parameters import Named
from jaxepi.models.tracing.traces import depends_on_time
from jaxepi.status import Status

if TYPE_CHECKING:
    from jaxepi.models.jumps import JumpProcess

# Below these fractions of its own largest value, or of all of them, a negative number is the
# solver's error or rounding, and not the model's.
_SOLVER_ERROR, _ROUNDING = 1e-7, 1e-14


class ODE(Model):
    """ds/dt = Σ change × rate(s, p, t), over the events of `process`.

    With `stiff`, paths are found by an implicit method.
    """

    time_step = None

    def __init__(self, process: "JumpProcess", stiff: bool = False) -> None:
        super().__init__(
            state={name: formula.text for name, formula in process.initial.items()},
            params=process.parameters,
            infected=process.infected,
            constraints=[constraint.text for constraint in process.constraints],
            name=process.name,
        )
        self.process, self.changes, self.stiff = process, process.changes, stiff
        self.labels, self.units, self.structure = process.labels, process.units, process.structure
        self.transmission = process.transmission
        self._ill = np.array([name in self.infected for name in self.state])

    def stochastic(self) -> Model:
        return self.process.stochastic()

    def field(self, state: State, p: Named, t: Array) -> State:
        slopes = _net(self.changes, self.process.rates(state, p, t))
        return dict(zip(self.state, slopes, strict=True))

    def infections(self, state: State, p: Named, t: Array) -> State | None:
        """The part of each infected class's slope that is due to events that add to their total."""
        if not self.infected:
            return None
        adds = self.changes[:, self._ill].sum(axis=1, keepdims=True) > 0
        gains = _net(np.maximum(self.changes, 0) * adds, self.process.rates(state, p, t))
        return {name: gains[self.state.index(name)] for name in self.infected}

    def break_times(self, p: Named) -> Array:
        return self.process.break_times(p)

    def dynamics(self, p: Named, size: int, period: int = 1) -> VectorField:
        return VectorField(self, p, size)

    def check_repeats(self, purpose: str) -> None:
        if depends_on_time(self) and not self.process.breaks:
            raise InputError(
                f"A rate of {self.name} changes with t, so {purpose} has no meaning. If it only "
                'changes at certain times, name them, as in breaks=["t_start"].'
            )

    def path(self, p: Named, size: int, times: Any, peak: bool = False) -> Path:
        from jaxepi.numerics.integration.runge_kutta import Problem, integrate

        def slope(t: Array, counts: Array) -> Array:
            return jnp.stack(_net(self.changes, self._usable_rates(counts, p, t)))

        def watch(largest: Any, t: Array, counts: Array) -> tuple[Any, Array]:
            rates = jnp.stack(self._usable_rates(counts, p, t))
            largest = jnp.fmax(largest[0], rates), jnp.maximum(largest[1], counts.sum())
            slack = _SOLVER_ERROR * largest[0] + _ROUNDING * largest[0].sum()
            invalid = ~jnp.all(rates >= -slack)
            negative = jnp.any(counts < -_SOLVER_ERROR * largest[1])
            status = jnp.where(negative, Status.NEGATIVE_COUNT.value, Status.OK.value)
            return largest, jnp.where(invalid, Status.INVALID_RATE.value, status)

        start = jnp.stack(list(self.initial_state(p).values()))
        watched = jnp.zeros(len(self.changes)), real(0)
        problem = Problem(slope, start, self.break_times(p), watch, watched)
        found = integrate(
            problem, np.asarray(times, float), self._ill if peak else None, self.stiff
        )
        values = _not_below_zero(found.values)
        states = {name: values[:, column] for column, name in enumerate(self.state)}
        return Path(states, found.status, found.peak)

    def _usable_rates(self, counts: Array, p: Named, t: Array) -> list[Array]:
        """The rates at a solver's trial state. An empty class loses nobody, even at a rate 0/0."""
        counts = _not_below_zero(counts)
        rates = self.process.rates(dict(zip(self.state, counts, strict=True)), p, t)
        return [
            jnp.where(jnp.isnan(rate) & jnp.any((counts == 0) & (change < 0)), 0, rate)
            for rate, change in zip(rates, self.changes, strict=True)
        ]

    def formulas(self, s: State, p: Named, t: Array) -> Any:
        return self.process.rates(s, p, t)

    def layout(self) -> dict[str, Any]:
        return super().layout() | {"process": self.process.layout(), "stiff": self.stiff}


def _net(changes: np.ndarray, rates: list[Array]) -> list[Array]:
    """Σ change × rate for each class, without the terms that are 0."""
    return [
        sum((int(n) * rate for n, rate in zip(column, rates, strict=True) if n), real(0))
        for column in changes.T
    ]


def _not_below_zero(counts: Array) -> Array:
    """Unlike `maximum`, this keeps the whole derivative at 0."""
    return jnp.where(counts < 0, 0, counts)
