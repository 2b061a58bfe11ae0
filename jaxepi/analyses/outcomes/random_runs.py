"""The outcomes of many random runs, and their statistics."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.base import Coordinate, Plan, Results, Variable
from jaxepi.analyses.monte_carlo.replicates import (
    Replicates,
    Simulation,
    final_monitors,
    monitored,
)
from jaxepi.analyses.monte_carlo.runs.base import Method
from jaxepi.analyses.outcomes.questions import Questions
from jaxepi.models.individuals.counts import Counts
from jaxepi.models.parameters import Named
from jaxepi.status import Status


def runs_plan(
    questions: Questions, simulation: Simulation, count: int, quantiles: Sequence[float]
) -> Plan:
    agenda, model, names = questions.agenda, questions.agenda.model, list(questions.sentences)
    assert isinstance(model, Counts)
    variables = _variables(questions, bool(quantiles))
    shapes = (model.groups.lengths(questions.variable(name).dims) for name in names)
    run_bytes = 16 * sum(map(math.prod, shapes))
    replicates = Replicates(simulation, count, 0, run_bytes)

    def tile(p: Named, method: Method, streams: Array, counted: Array) -> Results:
        runs = monitored(model, method.start(streams), p, agenda.monitor())
        stop = jnp.asarray(simulation.stops[-1])
        runs = method.advance(runs, streams, jnp.zeros_like(stop), stop)
        monitors = final_monitors(model, runs, p, agenda.until)
        found = jax.vmap(functools.partial(questions.answers, p=p))(monitors, runs.counts)
        return {
            **{f"value {name}": x for name, x in found.values.items()},
            **{f"at end {name}": x for name, x in found.at_end.items()},
            **{f"undefined {name}": x.any() for name, x in found.undefined.items()},
            "status": runs.status.max(),
            "outcome status": found.status.max(),
        }

    def collect(blocks: Iterator[Results]) -> Results:
        samples: dict[str, _Sample] = {}
        worst: Results = {}
        for number, block in enumerate(blocks):
            left = max(count - number * replicates.lanes * replicates.tiles, 0)
            for key, x in block.items():
                if key.startswith(("value ", "at end ")):
                    runs = np.reshape(x, (len(x), -1, *x.shape[3:]))[:, :left]
                    keep = bool(quantiles) and key.startswith("value ")
                    samples.setdefault(key, _Sample(keep)).add(runs.astype(float))
                else:
                    worst[key] = np.maximum(worst.get(key, 0), x.max(axis=1))
        failed = worst["status"] != Status.OK
        found: Results = {"status": np.where(failed, worst["status"], worst["outcome status"])}
        for name in names:
            own = samples[f"value {name}"].statistics(count, quantiles)
            if name in questions.with_maxima:
                own["at_end"] = samples[f"at end {name}"].mean
            blank = failed | (worst[f"undefined {name}"] > 0)
            for key in (key for key in own if f"{name}_{key}" in variables):
                found[f"{name}_{key}"] = np.where(blank, np.nan, own[key].T).T
        return found

    coords = {"quantile": Coordinate(np.array(quantiles), "quantile")} if quantiles else {}
    held = 3 * replicates.lanes * replicates.tiles + 2 * count * bool(quantiles)
    plan = replicates.plan(variables, coords, tile, collect, run_bytes * held)
    return dataclasses.replace(plan, keeps=(Status.NOT_FINITE,))


def _variables(questions: Questions, with_quantiles: bool) -> dict[str, Variable]:
    variables = {}
    for name, sentence in questions.sentences.items():
        one = questions.variable(name)
        label, dims, text = one.long_name, one.dims, sentence.text
        mean = f"{name}: probability that {text}" if sentence.is_condition else f"mean {label}"
        variables[f"{name}_mean"] = Variable(mean, dims, attrs=one.attrs)
        variables[f"{name}_var"] = Variable(f"variance of {label}", dims)
        variables[f"{name}_se"] = Variable(f"standard error of {mean}", dims)
        if with_quantiles:
            variables[f"{name}_quantile"] = Variable(label, ("quantile", *dims))
        if name in questions.having("first_time"):
            variables[f"{name}_reached"] = Variable(f"share of runs that reach {name}", dims)
        if name in questions.with_maxima:
            share = f"share of runs whose maximum in {name} falls at the end"
            variables[f"{name}_at_end"] = Variable(share, dims)
    return variables


class _Sample:
    """The runs that have a value, merged block by block with Chan's rule. Axis 0 is the points."""

    def __init__(self, keep: bool) -> None:
        self.count = self.total = self.squares = np.zeros(())
        self._kept: list[np.ndarray] | None = [] if keep else None

    @property
    def mean(self) -> np.ndarray:
        return self.total / np.where(self.count > 0, self.count, np.nan)

    def add(self, runs: np.ndarray) -> None:
        # Along contiguous rows, a point's sum does not depend on the points beside it.
        runs = np.ascontiguousarray(np.moveaxis(runs, 1, -1))
        count, total = np.sum(~np.isnan(runs), axis=-1), np.nansum(runs, axis=-1)
        mean = total / np.maximum(count, 1)
        gap, both = mean - self.total / np.maximum(self.count, 1), self.count + count
        squares = np.nansum((runs - mean[..., None]) ** 2, axis=-1)
        self.squares = self.squares + squares + gap**2 * self.count * count / np.maximum(both, 1)
        self.count, self.total = both, self.total + total
        if self._kept is not None:
            self._kept.append(runs)

    def statistics(self, replicates: int, quantiles: Sequence[float]) -> Results:
        variance = self.squares / np.where(self.count > 1, self.count - 1, np.nan)
        found = {"mean": self.mean, "var": variance, "reached": self.count / replicates}
        found["se"] = np.sqrt(variance / np.maximum(self.count, 1))
        if self._kept is not None:
            runs = np.concatenate(self._kept, axis=-1)
            runs[self.count == 0] = 0  # NumPy would warn of rows that are all NaN.
            levels = np.where(self.count == 0, np.nan, np.nanquantile(runs, quantiles, axis=-1))
            found["quantile"] = np.moveaxis(levels, 0, 1)
        return found
