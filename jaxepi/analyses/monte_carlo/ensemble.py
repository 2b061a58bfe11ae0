"""Exact Monte Carlo: many runs of the stochastic model at each point."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import (
    Analysis,
    Call,
    Coordinate,
    Extent,
    Plan,
    Results,
    Values,
    Variable,
    history_size,
    status_from,
)
from jaxepi.analyses.monte_carlo.runs.base import Method, Runs, infectives
from jaxepi.analyses.monte_carlo.runs.chain_draws import ChainDraws
from jaxepi.analyses.monte_carlo.runs.chain_tables import ChainTables, suits_tables, table_width
from jaxepi.analyses.monte_carlo.runs.thinning import check_bounded_in_time, exact_method
from jaxepi.analyses.monte_carlo.summaries import ALIVE, FOLDS, Summary, by_entry, tile_moments
from jaxepi.analyses.times import (
    DEFAULT_TIMES,
    checked_times,
    peak_variables,
    steps_to,
    time_coordinate,
)
from jaxepi.axes import axis_values, switch, whole_number
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.counts import Counts
from jaxepi.models.jumps import JumpProcess
from jaxepi.models.parameters import Named
from jaxepi.numerics.lanes import for_each
from jaxepi.numerics.sampling.streams import bits
from jaxepi.status import Status

_PEAK = ("peak_height", "peak_time")


class _Simulation(NamedTuple):
    """How a kind of model is run. `cost` is roughly the nanoseconds that one run takes."""

    method: Callable[[Named, int], Method]
    size: Callable[[Values], Any] | None
    stops: np.ndarray
    widest: int
    cost: float


class _Layout(NamedTuple):
    """Replicates run `lanes` at a time, in `blocks` of `tiles`. The options alone decide this."""

    lanes: int
    tiles: int
    blocks: int


@dataclass(frozen=True)
class Ensemble(Analysis):
    """Means, variances, standard errors and extinction over `replicates` exact random runs.

    `paths` keeps that many whole runs, and `quantiles` adds those quantiles. A run depends only on
    the seed, the point's values and its number, so `first_replicate=n, replicates=1, paths=1`
    replays run n alone. `common_random_numbers` gives every point the same streams. `peak` adds
    the height and time of each run's peak. A jump process may take `max_events` in one run.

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
    max_events: int = 10**7

    def __post_init__(self) -> None:
        quantiles: Any = [self.quantiles] if np.isscalar(self.quantiles) else self.quantiles
        levels = axis_values("quantiles", quantiles) if np.size(quantiles) else np.empty(0)
        if np.any((levels < 0) | (levels > 1)):
            raise InputError(f"quantiles is {self.quantiles!r}, but each must lie in [0, 1].")
        replicates = whole_number("replicates", self.replicates, 1, 10**12)
        self._keep(
            replicates=replicates,
            times=checked_times(self.times),
            paths=whole_number("paths (of the replicates)", self.paths, 0, replicates),
            quantiles=tuple(dict.fromkeys(levels.tolist())),
            common_random_numbers=switch("common_random_numbers", self.common_random_numbers),
            peak=switch("peak", self.peak),
            first_replicate=whole_number("first_replicate", self.first_replicate),
            max_events=whole_number("max_events", self.max_events, 1),
        )

    def view(self, model: Model) -> Model:
        return model.stochastic()

    def plan(self, model: Model, extent: Extent) -> Plan:
        assert isinstance(model, Counts)
        simulation = self._simulation(model)
        names = [*model.state, *model.observables, *([ALIVE] if model.infected else [])]
        kept = self.replicates if self.quantiles else self.paths
        shapes = {name: model.shape_of(name) for name in names}
        run_bytes = 8 * sum(map(math.prod, shapes.values())) * len(self.times)
        layout = self._layout(simulation, run_bytes if kept else 0)
        variables = self._variables(model)

        def compute(p: Named, call: Call) -> Results:
            method = simulation.method(p, call.size)

            def tile(number: Array) -> Results:
                first = (call.block.astype(int) * layout.tiles + number) * layout.lanes
                own = first + jnp.arange(layout.lanes)
                # Spare lanes repeat the last replicate, so that they cannot fail in its place.
                replicate = self.first_replicate + jnp.minimum(own, self.replicates - 1)
                streams, counted = bits(call.stream, replicate), own < self.replicates
                return self._tile(model, p, method, simulation.stops, streams, counted)

            return for_each(tile, jnp.arange(layout.tiles))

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
            return found

        return Plan(
            variables,
            compute,
            self._coords(model),
            cost=2e4 + simulation.cost * layout.lanes * layout.tiles,
            vectorised=True,
            working_set=max(layout.lanes * 2**14 / simulation.widest, 2048),
            size=simulation.size,
            random="common" if self.common_random_numbers else "own",
            blocks=layout.blocks,
            runs=layout.lanes * layout.tiles,
            collect=collect,
            block_bytes=run_bytes
            * (3 * layout.tiles + (kept and kept + layout.lanes * layout.tiles)),
            needs_float64=True,
        )

    def _simulation(self, model: Counts) -> _Simulation:
        """With groups, each run is that much more work, and fewer go side by side."""
        moves = model.routes if isinstance(model, JumpProcess) else map(model.route, model.flows)  # type: ignore[attr-defined]
        sizes = [math.prod(model.groups.lengths(route.dims)) for route in moves]
        size = max([*sizes, *map(model.groups.size, model.state)])
        one = self._of_one_group(model)
        widest = min(one.widest, max(4 * one.widest // size, 32))
        return one._replace(cost=one.cost * size, widest=widest)

    def _of_one_group(self, model: Counts) -> _Simulation:
        if isinstance(model, JumpProcess):
            check_bounded_in_time(model)
            return _Simulation(
                lambda p, size: exact_method(model, p, np.array(self.times), self.max_events),
                None,
                np.array(self.times),
                512,
                5e4,
            )
        assert isinstance(model, ChainBinomial)
        steps = steps_to(model, self.times).astype(np.int64)
        cost = 20.0 * (steps[-1] + 1) * (len(model.flows) + 2 * len(model.births) + 1)
        # Alias tables scramble the order of outcomes, which would undo common random numbers.
        if self.common_random_numbers or not suits_tables(model):
            size = history_size(model)
            return _Simulation(lambda p, size: ChainDraws(model, p, size), size, steps, 4096, cost)

        def method(p: Named, width: int) -> Method:
            return ChainTables(model, p, width) if width else ChainDraws(model, p, 0)

        return _Simulation(method, lambda values: table_width(model, values), steps, 4096, cost)

    def _layout(self, simulation: _Simulation, run_bytes: int) -> _Layout:
        widest = min(simulation.widest, max(2**27 // max(run_bytes, 1), 8))
        in_all = math.ceil(self.replicates / widest)
        lanes = FOLDS * math.ceil(self.replicates / in_all / FOLDS)
        most = min(1e8 / (simulation.cost * lanes), 2**24 / max(run_bytes * lanes, 1), 32)
        blocks = math.ceil(in_all / max(int(most), 1))
        return _Layout(lanes, math.ceil(in_all / blocks), blocks)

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
                failed = status_from((ended, Status.NOT_FINITE))
                runs = runs._replace(status=jnp.where(runs.status == 0, failed, runs.status))
            values |= {name: observed[name] for name in model.observables}
            if model.infected:
                values[ALIVE] = jnp.where(infectives(model, values) > 0, 1.0, 0.0)
            return runs, summarised("time", values)

        runs = method.start(streams)
        if self.peak:
            runs = runs._replace(peak=(infectives(model, runs.counts), jnp.zeros(streams.shape)))
        runs, found = lax.scan(leg, runs, (np.append(0, stops[:-1]), stops))
        if self.peak:
            found |= summarised("peak", dict(zip(_PEAK, runs.peak, strict=True)))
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
        return variables
