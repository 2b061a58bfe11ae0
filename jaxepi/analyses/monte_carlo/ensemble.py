"""Exact Monte Carlo: many runs of the stochastic model at each point."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import (
    Analysis,
    Coordinate,
    Extent,
    Plan,
    Results,
    Variable,
    status_from,
)
from jaxepi.analyses.monte_carlo.replicates import (
    MAX_EVENTS,
    Replicates,
    checked_quantiles,
    final_monitors,
    monitored,
    simulation_of,
)
from jaxepi.analyses.monte_carlo.runs.base import Method, Runs, infectives
from jaxepi.analyses.monte_carlo.summaries import ALIVE, Summary, by_entry, tile_moments
from jaxepi.analyses.outcomes.peak import peak_monitor, peak_results, peak_variables
from jaxepi.analyses.per_infective import ratio_variables, ratios
from jaxepi.analyses.times import (
    DEFAULT_TIMES,
    checked_times,
    time_coordinate,
)
from jaxepi.axes import check_length, switch, whole_number
from jaxepi.models.base import Model
from jaxepi.models.individuals.counts import Counts
from jaxepi.models.parameters import Named
from jaxepi.status import Status

_PEAK = ("peak_height", "peak_time")


@dataclass(frozen=True)
class Ensemble(Analysis):
    """Means, variances, standard errors and extinction over `replicates` exact random runs.

    `paths` keeps that many whole runs, and `quantiles` adds those quantiles. A run depends only on
    the seed, the point, its rank among equal rows and the run's number, so `first_replicate=n,
    replicates=1, paths=1` replays run n alone. `common_random_numbers` gives every point the same
    streams. `peak` adds the height and time of each run's peak. A jump process may take
    `max_events` in one run.

    >>> import jaxepi as jx
    >>> runs = jx.analyses.Ensemble(replicates=4000, times=[1])
    >>> ds = jx.sweep(jx.models.PairwiseSIS(), runs, params={"p": 0, "g": 0.25})
    >>> bool(abs(ds["extinct"] - 0.25) < 4 * ds["extinct_se"])
    True
    """

    name = "ensemble"
    replicates: int = 1000
    times: Any = DEFAULT_TIMES
    paths: int = 0
    quantiles: Any = ()
    common_random_numbers: bool = False
    peak: bool = False
    first_replicate: int = 0
    max_events: int = MAX_EVENTS

    def __post_init__(self) -> None:
        replicates = whole_number("replicates", self.replicates, 1, 10**12)
        self._keep(
            replicates=replicates,
            times=checked_times(self.times),
            paths=whole_number("paths (of the replicates)", self.paths, 0, replicates),
            quantiles=checked_quantiles(self.quantiles),
            common_random_numbers=switch("common_random_numbers", self.common_random_numbers),
            peak=switch("peak", self.peak),
            first_replicate=whole_number("first_replicate", self.first_replicate),
            max_events=whole_number("max_events", self.max_events, 1),
        )

    def view(self, model: Model) -> Model:
        return model.stochastic()

    def plan(self, model: Model, extent: Extent) -> Plan:
        assert isinstance(model, Counts)
        simulation = simulation_of(model, self.times, self.common_random_numbers, self.max_events)
        names = [*model.state, *model.observables, *([ALIVE] if model.infected else [])]
        kept = self.replicates if self.quantiles else self.paths
        shapes = {name: model.shape_of(name) for name in names}
        run_bytes = 8 * sum(map(math.prod, shapes.values())) * len(self.times)
        check_length(f"ensemble, with {self.paths:,} paths,", self.paths * run_bytes // 8)
        sent = run_bytes if kept else 0
        layout = Replicates(simulation, self.replicates, self.first_replicate, sent)

        def tile(p: Named, method: Method, streams: Array, counted: Array) -> Results:
            return self._tile(model, p, method, simulation.stops, streams, counted)

        def collect(blocks: Iterator[Results]) -> Results:
            groups = {"time": names} | ({"peak": list(_PEAK)} if self.peak else {})
            summaries = {
                k: Summary(v, self.replicates, layout.lanes, kept, shapes)
                for k, v in groups.items()
            }
            found: Results = {"status": 0}
            for block in blocks:
                found["status"] = np.maximum(found["status"], block["status"].max(axis=1))
                for key, summary in summaries.items():
                    summary.add(block[f"{key}_moments"], block.get(f"{key}_values"))
            for summary in summaries.values():
                found |= summary.variables(self.paths, self.quantiles, model.infected)
            return found | ratios(model, lambda name: found[f"{name}_mean"])

        block_bytes = run_bytes * (3 * layout.tiles + (kept and kept + layout.lanes * layout.tiles))
        return layout.plan(self._variables(model), self._coords(model), tile, collect, block_bytes)

    def _tile(
        self, model: Counts, p: Named, method: Method, stops: Any, streams: Array, counted: Array
    ) -> Results:
        def summarised(key: str, values: dict[str, Array]) -> Results:
            kept = {f"{key}_values": by_entry(values)}
            wanted = self.paths or self.quantiles
            return {f"{key}_moments": tile_moments(values, counted)} | (kept if wanted else {})

        def leg(runs: Runs, span: tuple[Any, Any]) -> tuple[Runs, Results]:
            runs = method.advance(runs, streams, *span)
            values = {name: runs.counts[name] for name in model.state}
            time = span[1] if model.time_step in (None, 1) else span[1] * model.time_step
            observed = jax.vmap(lambda counts: model.observe(counts, p, time))(values)
            if model.observables:
                ended = jax.vmap(lambda counts: model.observes_past_table(counts, p, time))(values)
                failed = status_from((ended, Status.OUTSIDE_TABLE))
                runs = runs._replace(status=jnp.where(runs.status == 0, failed, runs.status))
            values |= {name: observed[name] for name in model.observables}
            if model.infected:
                values[ALIVE] = jnp.where(infectives(model, values) > 0, 1.0, 0.0)
            return runs, summarised("time", values)

        runs = method.start(streams)
        if self.peak:
            runs = monitored(model, runs, p, peak_monitor(model, self.times[-1]))
        runs, found = lax.scan(leg, runs, (np.append(0, stops[:-1]), stops))
        if self.peak:
            monitors = final_monitors(model, runs, p, self.times[-1])
            found |= summarised("peak", peak_results(monitors))
        return found | {"status": runs.status.max()}

    def _coords(self, model: Counts) -> dict[str, Coordinate]:
        coords = {"time": time_coordinate(model, self.times)}
        if self.quantiles:
            coords["quantile"] = Coordinate(np.array(self.quantiles), "quantile")
        if self.paths:
            coords["replicate"] = Coordinate(self.first_replicate + np.arange(self.paths), "run")
        return coords

    def _variables(self, model: Counts) -> dict[str, Variable]:
        counted = {"units": model.units}
        quantities = {
            name: Variable(
                label, ("time", *model.dims_of(name)), attrs=counted if name in model.state else {}
            )
            for name, label in model.labels.items()
        }
        variables = {}
        for name, one in (quantities | (peak_variables(model) if self.peak else {})).items():
            label, dims, attrs = one.long_name, one.dims, one.attrs
            variables[f"{name}_mean"] = Variable(f"mean {label}", dims, attrs=attrs)
            variables[f"{name}_var"] = Variable(f"variance of {label}", dims)
            variables[f"{name}_se"] = Variable(f"standard error of mean {label}", dims, attrs=attrs)
            if self.quantiles:
                variables[f"{name}_quantile"] = Variable(label, ("quantile", *dims), attrs=attrs)
            if self.paths:
                variables[f"{name}_paths"] = Variable(label, ("replicate", *dims), attrs=attrs)
        if model.infected:
            variables["extinct"] = Variable("probability of extinction", ("time",))
            variables["extinct_se"] = Variable("standard error of extinction", ("time",))
        for name in model.infected:
            label = f"mean {model.labels[name]} among survivors"
            dims = quantities[name].dims
            variables[f"{name}_mean_surviving"] = Variable(label, dims, attrs=counted)
            error = Variable(f"standard error of {label}", dims, attrs=counted)
            variables[f"{name}_mean_surviving_se"] = error
        return variables | ratio_variables(model, "time")
