"""The exact law over time, with no sampling."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.analyses.base import Analysis, Extent, Plan, Results, Variable
from jaxepi.analyses.markov.chain_laws import ChainLaws
from jaxepi.analyses.markov.master import MasterEquation
from jaxepi.analyses.markov.sizes import MOST_JUMP_STATES, chain_size, checked_limits, jump_size
from jaxepi.analyses.markov.states import (
    Law,
    Point,
    PointFailed,
    Rules,
    counted,
    infectives,
    infectives_axis,
    marginal,
    with_status,
)
from jaxepi.analyses.times import DEFAULT_TIMES, checked_times, steps_to, time_coordinate
from jaxepi.models.base import Model
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.counts import Counts
from jaxepi.models.jumps import JumpProcess
from jaxepi.status import Status


@dataclass(frozen=True)
class Distribution(Analysis):
    """The law π of the counts at `times`: π(t+1) = π(t) P for a chain, and dπ/dt = π Q for a
    jump process, as in the appendix of Jacquez and O'Neill.

    A jump process is followed on the states that hold all but `tolerance` of the probability,
    and the rest is `lost_mass`. `max_infectives` sets the end of the dimension `infectives`.

    >>> import jaxepi as jx
    >>> pair = {"N": 2, "p": 0.5, "g": 0.5}
    >>> ds = jx.sweep(jx.models.PairwiseSIS(), jx.analyses.Distribution(times=[1]), params=pair)
    >>> ds["y_pmf"].values.round(12)
    array([[0.25, 0.5 , 0.25]])
    """

    name = "distribution"
    times: Any = DEFAULT_TIMES
    tolerance: float = 1e-10
    max_infectives: int | None = None

    def __post_init__(self) -> None:
        limits = checked_limits(self.tolerance, self.max_infectives)
        self._keep(times=checked_times(self.times), **limits)

    def view(self, model: Model) -> Model:
        return model.stochastic()

    def plan(self, model: Model, extent: Extent) -> Plan:
        laws: Callable[[Point], Iterator[Law]]
        if isinstance(model, JumpProcess):
            end = self.times[-1]
            model.check_steady_between_breaks(extent.sample(8), end)
            laws = equation = MasterEquation(model, self.times, self.tolerance)
            size = jump_size(model, equation.rates, extent, self.name, end, MOST_JUMP_STATES)
            cost = 2e7 + 5e4 * size.states
        else:
            assert isinstance(model, ChainBinomial)
            size, steps = chain_size(model, extent, self.name), steps_to(model, self.times)
            laws = ChainLaws(model, steps)
            cost = 2e6 + 1e5 * size.states + size.states**2 * min(100.0 + steps[-1], 1e4)
        most = self.max_infectives or size.infectives
        coords = {"time": time_coordinate(model, self.times)}
        summary, variables = _Summary(model, most, self.tolerance), _variables(model)

        def compute(point: Point) -> Results:
            times = coords["time"].values.tolist()
            rows = [summary(law, point, t) for law, t in zip(laws(point), times, strict=True)]
            return {name: np.array([row[name] for row in rows]) for name in variables}

        return Plan(
            variables,
            with_status(variables, compute),
            coords | (infectives_axis(most) if model.infected else {}),
            cost=cost,
            lanes=1,
            on_host=True,
            needs_float64=True,
        )


def _variables(model: Counts) -> dict[str, Variable]:
    variables, count = {}, counted(model, "time")
    for name in (*model.state, *model.observables):
        make = count if name in model.state else lambda label: Variable(label, ("time",))
        variables[f"{name}_mean"] = make(f"mean of {model.labels[name]}")
        variables[f"{name}_var"] = make(f"variance of {model.labels[name]}")
    if model.infected:
        variables["extinct"] = Variable("probability of extinction", ("time",))
    for name in model.infected:
        label = model.labels[name]
        variables[f"{name}_mean_surviving"] = count(f"mean of {label}, given survival")
        variables[f"{name}_pmf"] = Variable(f"law of {label}", ("time", "infectives"))
    return variables | {"lost_mass": Variable("probability lost to truncation", ("time",))}


class _Summary:
    """The variables at one time, from the law."""

    def __init__(self, model: Counts, most: int, tolerance: float) -> None:
        self._model, self._most, self._tolerance = model, most, tolerance
        self._observe = Rules(model, lambda s, p, t: list(model.observe(s, p, t).values()))

    def __call__(self, law: Law, point: Point, t: float) -> Results:
        model = self._model
        if law.lost > self._tolerance:
            raise PointFailed(Status.MASS_LOST)
        found: Results = {"lost_mass": law.lost}
        columns = dict(zip(model.state, law.counts.T, strict=True))
        for name, values in columns.items():
            found |= _moments(name, values, law.mass)
        if model.observables:
            observed = self._observe(law.counts, point, t).T
            for name, values in zip(model.observables, observed, strict=True):
                defined = np.isfinite(values)
                if law.mass[~defined].sum() > self._tolerance:
                    raise PointFailed(Status.NOT_FINITE)
                found |= _moments(name, values[defined], law.mass[defined])
        alive = infectives(model, law.counts) > 0
        extinct, surviving = law.mass @ ~alive, law.mass @ alive
        found["extinct"] = extinct / (extinct + surviving)
        for name in model.infected:
            found[f"{name}_mean_surviving"] = law.survivors @ columns[name] / law.survivors.sum()
            found[f"{name}_pmf"] = marginal(columns[name], law.mass, self._most, self._tolerance)
        return found


def _moments(name: str, values: np.ndarray, mass: np.ndarray) -> Results:
    total, usual = mass.sum(), values[mass.argmax()]
    # Measured from the likeliest value, a count that is nearly certain keeps its tiny variance.
    offsets = values - usual
    shift = mass @ offsets / total
    return {f"{name}_mean": usual + shift, f"{name}_var": mass @ (offsets - shift) ** 2 / total}
