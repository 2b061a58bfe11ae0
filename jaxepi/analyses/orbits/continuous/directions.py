"""The directions of a differential equation that count: not its counters, totals or switches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.orbits.invariants import conserved_totals, generic_parameters
from jaxepi.compiler.frontend.reading import traced
from jaxepi.models.odes import ODE
from jaxepi.models.parameters import Named
from jaxepi.models.runs.initial_value_problem import InitialValueProblem
from jaxepi.models.state import State
from jaxepi.models.tracing.dependence import reaching
from jaxepi.models.tracing.gateway import inspecting
from jaxepi.models.tracing.identity import signature
from jaxepi.numerics.integration.switches import STATE, TIME

_KNOWN: dict[Any, "Directions"] = {}
_CLOCK = "the time"
Total = tuple[tuple[int, float], ...]


class Directions(NamedTuple):
    """Entries are places in the solver's `y`."""

    entries: int
    free: tuple[int, ...]
    """The entries that can be disturbed at will. The first entry of each total follows them."""
    totals: tuple[Total, ...]
    counters: tuple[int, ...]
    """They only add up what the others do, as cumulative cases do."""
    dates: tuple[int, ...]
    """Free entries in which an action notes the time, so that they never return."""
    hidden_totals: int
    """Conserved totals that include those who are on their way through a delay."""
    keeps_changing: bool
    """The equations read the time, other than to change at a few moments."""

    @property
    def judged(self) -> np.ndarray:
        """Whether each entry has to come back for the orbit to be periodic."""
        return ~np.isin(np.arange(self.entries), self.counters + self.dates)

    @property
    def movable(self) -> np.ndarray:
        return np.setdiff1d(self.free, self.dates).astype(int)

    def projected(self, vector: Array) -> Array:
        """A tangent vector that changes no counter or total, whose exponent 0 would hide others."""
        places = np.arange(self.entries)
        vector = jnp.where(np.isin(places, self.free), vector, 0)
        for (pivot, _), *others in self.totals:
            balance = -sum(w * vector[..., i, None] for i, w in others)
            vector = jnp.where(places == pivot, balance, vector)
        return vector


def directions_of(model: ODE) -> Directions:
    key = signature(model), model.infected
    if key not in _KNOWN:
        with jax.enable_x64(True), inspecting():
            _KNOWN[key] = _read(model)
    return _KNOWN[key]


def _read(model: ODE) -> Directions:
    draw = np.random.default_rng(0)
    values = generic_parameters(model, draw)
    slopes, effects, conditions = _sources(model)
    samples, problem = _sampled(model, values, draw)

    counters: list[str] = []
    for _ in model.state:
        for name in model.state:
            live = [other for other in model.state if other not in counters]
            read = conditions.union(*(slopes[x] for x in live))
            read = read.union(*(effects[x] for x in live if x != name))
            if name in live and name not in {*read, *model.infected} and len(live) > 1:
                counters.append(name)
    only_set = [
        name
        for name in model.state
        if name not in (*counters, *model.infected)
        and not samples.slopes[:, problem.entries_of([name])].any()
        and effects[name]
        and effects[name] <= {name, _CLOCK}
    ]
    dates = [name for name in only_set if _CLOCK in effects[name]]

    # Rounding from the others would swamp the infected in a trough, so they come last.
    names = [name for name in model.state if name not in counters + only_set] or [model.state[0]]
    moving = problem.entries_of(sorted(names, key=lambda name: name in model.infected)).tolist()
    totals = _totals(samples.changes, moving)[: len(moving) - 1]
    hidden = len(_totals(samples.changes_at_rest, moving)) - len(totals) if problem.delayed else 0
    free = set(moving) - {total[0][0] for total in totals} | {*problem.entries_of(dates).tolist()}
    return Directions(
        problem.entries,
        tuple(sorted(free)),
        tuple(totals),
        tuple(problem.entries_of(counters).tolist()),
        tuple(problem.entries_of(dates).tolist()),
        max(hidden, 0),
        problem.keeps_changing,
    )


def _totals(changes: np.ndarray, entries: list[int]) -> list[Total]:
    rows = np.moveaxis(changes[:, entries], 1, -1).reshape(-1, len(entries))
    rows = rows[np.isfinite(rows).all(1)]
    return conserved_totals(rows[rows.any(1)], entries) if len(rows) else []


def _sources(model: ODE) -> tuple[dict[str, set[str]], dict[str, set[str]], set[str]]:
    """What each variable's slope is computed from, its value after any action, and any condition.

    A variable that an action sets counts among its own sources.
    """
    shapes, parameters, time = model.arguments()
    names = sorted(shapes)

    def formulas(s: State, t: Array, values: dict[str, Any]) -> Any:
        p = Named(values)
        return (
            model.slopes(s, [s] * len(model.lags), p, t),
            [action.changed(s, p, t) for action in model.actions],
            [action.holds(s, p, t) for action in model.actions.triggered],
        )

    trace, results = traced(formulas, shapes, time, parameters)
    inputs = dict(enumerate([*names, _CLOCK]))
    found = [{inputs[i] for i in reached if i in inputs} for reached in reaching(trace)]
    slopes, changes, conditions = jax.tree.unflatten(jax.tree.structure(results), found)
    effects = {x: set().union(*(new[x] | {x} for new in changes if x in new)) for x in names}
    return slopes, effects, set().union(*conditions)


class _Samples(NamedTuple):
    """By sample and entry, and then by whatever the entry's change is differentiated by."""

    slopes: Any
    changes: Any
    changes_at_rest: Any
    """Where the past is the same as the present, and is disturbed with it."""


class _Layout(NamedTuple):
    entries: int
    entries_of: Any
    delayed: bool
    keeps_changing: bool


def _sampled(
    model: ODE, values: dict[str, np.ndarray], draw: np.random.Generator
) -> tuple[_Samples, _Layout]:
    """At states and times far apart, and on either side of each comparison."""
    layouts = []

    def sample(values: dict[str, Array], shares: Array, t: Array) -> _Samples:
        problem = InitialValueProblem(model, Named(values))
        rates, delays, start = problem.switches, problem.problem.delays, jnp.abs(problem.start)
        clocked = (rates.sources & (TIME | STATE) == TIME) & ~rates.once
        timed = bool(rates.follows[0] & TIME or clocked.any())
        layouts.append(_Layout(start.size, problem.entries_of, bool(delays), timed))
        y, old = shares[:2] * start + shares[2:4] * jnp.where(start.max() > 0, start.max(), 1)

        def past(y: Array) -> Array | None:
            return delays and jnp.tile(y[delays.entries], (delays.lengths.size, 1))

        modes = rates.read(None, t, y, past(old)).modes
        tossed = jnp.resize(shares[4:].ravel(), modes.shape) > 0.55
        modes = jnp.where(rates.compares & rates.of_state, tossed, modes)

        def slope(y: Array, lagged: Array | None) -> Array:
            return rates.read(modes, t, y, lagged).results[0]

        jumps = [
            jax.jacfwd(lambda y, jump=jump: jump.applied(t, y) - y)(y)
            for jump in problem.problem.jumps
        ]
        parts = jax.tree.leaves(jax.jacfwd(slope, (0, 1))(y, past(old)))
        at_rest = jax.jacfwd(lambda y: slope(y, past(y)))(y)
        changes = jnp.hstack([x.reshape(y.size, -1) for x in parts + jumps])
        return _Samples(slope(y, past(old)), changes, jnp.hstack([at_rest, *jumps]))

    count = len(next(iter(values.values()))) if values else 48
    shares = draw.uniform(0.1, 1, (count, 12, model.entries))
    shares[:, 2:4] *= 10 ** draw.uniform(-6, 0, (count, 1, 1))
    samples = jax.jit(jax.vmap(sample))(values, shares, np.geomspace(0.01, 1e5, count))
    return _Samples(*map(np.asarray, samples)), layouts[0]
