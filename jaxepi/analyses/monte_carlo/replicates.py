"""Many exact runs at each point: by which method, with which streams, and in which blocks."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.base import Call, Coordinate, Plan, Results, Values, Variable, history_size
from jaxepi.analyses.monte_carlo.runs.base import Method, Runs, stepped_monitor
from jaxepi.analyses.monte_carlo.runs.chain_draws import ChainDraws
from jaxepi.analyses.monte_carlo.runs.chain_tables import ChainTables, suits_tables, table_width
from jaxepi.analyses.monte_carlo.runs.thinning import check_bounded_in_time, exact_method
from jaxepi.analyses.monte_carlo.summaries import FOLDS
from jaxepi.analyses.times import steps_to
from jaxepi.axes import axis_values
from jaxepi.compiler.lanes import for_each
from jaxepi.errors import InputError
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.individuals.counts import Counts
from jaxepi.models.jumps import JumpProcess
from jaxepi.models.parameters import Named
from jaxepi.models.runs.monitors import Monitor
from jaxepi.models.state import real
from jaxepi.numerics.sampling.streams import bits

MAX_EVENTS = 10**7
_MOST_QUANTILES = 2**20
Tile = Callable[[Named, Method, Array, Array], Results]
"""From the parameters, the method, each lane's stream, and whether each lane is counted."""


class Simulation(NamedTuple):
    """How a kind of model is run. `cost` is roughly the nanoseconds that one run takes."""

    method: Callable[[Named, int], Method]
    size: Callable[[Values], Any] | None
    stops: np.ndarray
    widest: int
    cost: float
    common: bool
    """Every point has the same streams."""


def simulation_of(
    model: Counts, times: tuple[float, ...], common: bool, max_events: int
) -> Simulation:
    """With groups, each run is that much more work, and fewer go side by side."""
    moves = model.routes if isinstance(model, JumpProcess) else map(model.route, model.flows)  # type: ignore[attr-defined]
    sizes = [math.prod(model.groups.lengths(route.dims)) for route in moves]
    size = max([*sizes, *map(model.groups.size, model.state)])
    one = _of_one_group(model, times, common, max_events)
    return one._replace(
        cost=one.cost * size, widest=min(one.widest, max(4 * one.widest // size, 32))
    )


def _of_one_group(
    model: Counts, times: tuple[float, ...], common: bool, max_events: int
) -> Simulation:
    if isinstance(model, JumpProcess):
        check_bounded_in_time(model)
        stops = np.array(times)
        return Simulation(
            lambda p, size: exact_method(model, p, stops, max_events), None, stops, 512, 5e4, common
        )
    assert isinstance(model, ChainBinomial)
    steps = steps_to(model, times).astype(np.int64)
    cost = 20.0 * (steps[-1] + 1) * (len(model.flows) + 2 * len(model.births) + 1)
    # Alias tables scramble the order of outcomes, which would undo common random numbers.
    if common or not suits_tables(model):
        size = history_size(model)
        return Simulation(lambda p, n: ChainDraws(model, p, n), size, steps, 4096, cost, common)

    def method(p: Named, width: int) -> Method:
        return ChainTables(model, p, width) if width else ChainDraws(model, p, 0)

    return Simulation(method, lambda values: table_width(model, values), steps, 4096, cost, common)


class Replicates:
    """`count` runs from number `first`, `lanes` at a time, in `blocks` of `tiles`.

    The options alone decide this layout. `run_bytes` is what leaves the device for each run.
    """

    def __init__(self, simulation: Simulation, count: int, first: int, run_bytes: int) -> None:
        self._simulation, self._count, self._first = simulation, count, first
        widest = min(simulation.widest, max(2**27 // max(run_bytes, 1), 8))
        in_all = math.ceil(count / widest)
        self.lanes = lanes = FOLDS * math.ceil(count / in_all / FOLDS)
        most = min(1e8 / (simulation.cost * lanes), 2**24 / max(run_bytes * lanes, 1), 32)
        self.blocks = math.ceil(in_all / max(int(most), 1))
        self.tiles = math.ceil(in_all / self.blocks)

    def plan(
        self,
        variables: Mapping[str, Variable],
        coords: Mapping[str, Coordinate],
        tile: Tile,
        collect: Callable[[Iterator[Results]], Results],
        block_bytes: int,
    ) -> Plan:
        simulation = self._simulation

        def compute(p: Named, call: Call) -> Results:
            method = simulation.method(p, call.size)

            def numbered(number: Array) -> Results:
                first = (call.block.astype(int) * self.tiles + number) * self.lanes
                own = first + jnp.arange(self.lanes)
                # Spare lanes repeat the last replicate, so that they cannot fail in its place.
                replicate = self._first + jnp.minimum(own, self._count - 1)
                return tile(p, method, bits(call.stream, replicate), own < self._count)

            return for_each(numbered, jnp.arange(self.tiles))

        return Plan(
            variables,
            compute,
            coords,
            cost=2e4 + simulation.cost * self.lanes * self.tiles,
            vectorised=True,
            working_set=max(self.lanes * 2**14 / simulation.widest, 2048),
            size=simulation.size,
            random="common" if simulation.common else "own",
            blocks=self.blocks,
            runs=self.lanes * self.tiles,
            collect=collect,
            block_bytes=block_bytes,
            needs_float64=True,
        )


def monitored(model: Counts, runs: Runs, p: Named, monitor: Monitor) -> Runs:
    """Runs that have just started, each with a copy of `monitor`."""
    copies = jax.vmap(lambda _: monitor)(runs.status)
    if model.time_step is not None:
        copies = stepped_monitor(copies, runs.counts, p, jnp.zeros((), int))
    return runs._replace(monitor=copies)


def final_monitors(model: Counts, runs: Runs, p: Named, until: float) -> Any:
    """The monitors of runs that have reached their last stop."""
    if model.time_step is not None:
        return runs.monitor
    end = real(until)

    def closed(monitor: Monitor, counts: Any, last_event: Array) -> Monitor:
        return monitor.held(counts, p, last_event, end).held(counts, p, end, end)

    return jax.vmap(closed)(runs.monitor, runs.counts, runs.clock.now)


def checked_quantiles(given: Any) -> tuple[float, ...]:
    quantiles: Any = [given] if np.isscalar(given) else given
    empty = isinstance(quantiles, list | tuple | np.ndarray) and not len(quantiles)
    levels = np.empty(0) if empty else axis_values("quantiles", quantiles, _MOST_QUANTILES)
    if np.any((levels < 0) | (levels > 1)):
        raise InputError(f"quantiles is {given!r}, but each must lie in [0, 1].")
    return tuple(dict.fromkeys(levels.tolist()))
