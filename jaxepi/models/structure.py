"""A model's conserved totals and cumulative counters, which a user does not declare.

Either makes every steady state one of a continuum, on which Newton's method fails, and adds an
exponent of 0 that hides the others. Both are read from the Jacobians at arbitrary states. A total
is a left null vector that they all share, and a counter is a column that is 0 in them all.

There is one finder, and two ways to ask it.

* `structure_of(dynamics, p)` is traced at one point, for steady states. It sees what holds only
  there, as with a death rate of 0, and totals that include a delay's history. Row i of `totals`
  holds the weights of a total that can stand in for equation i, with the weight 1 at i, or else 0.
* `invariants_of(model)` is plain data that holds at every point, for long runs, so that a model
  without totals pays nothing. Its `weights(model, p)` are constants unless they depend on the
  parameters, as in S + I + N_v / m.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.frontend.reading import program_of
from jaxepi.models.base import Model
from jaxepi.models.dynamics.base import Dynamics
from jaxepi.models.parameters import Named
from jaxepi.models.state import State, real
from jaxepi.models.tracing.dependence import unseen_by_slopes
from jaxepi.models.tracing.gateway import inspecting
from jaxepi.models.tracing.identity import signature
from jaxepi.numerics.linear.matrices import dependent_rows, product
from jaxepi.numerics.roots.newton import value_and_jacobian
from jaxepi.numerics.roots.starts import spread_evenly

_LONGEST_CHAIN = 3
"""Of counters that feed only other counters, such as cases, and their integral over time."""
_DEPENDENT, _NO_WEIGHT = 16, 1e3
"""In rounding errors: the residual of a row that depends on others, and a weight that is 0."""
_MOST_STATES, _MOST_NUMBERS = 24, 2**21
"""Arbitrary states, so as to meet every branch of the equations, while their Jacobians fit."""
_PARAMETER_SETS = 3
_QUICKLY = {"xla_backend_optimization_level": 0}
_KNOWN: dict[Any, "Invariants"] = {}


class _Samples(NamedTuple):
    """The change of each entry at arbitrary places. The state comes first, then any history.

    They are traced, or else NumPy arrays, for which nothing needs compiling.
    """

    places: Any
    changes: Any
    jacobians: Any
    owners: np.ndarray
    """For each entry of a place, the entry of the state whose value or history it is."""
    subtracts: float
    """1 if a change is a difference of states, and so carries their rounding."""
    noise: float


def _idle(samples: _Samples, candidates: np.ndarray) -> Any:
    """The `candidates` that feed no entry but other idle ones, not even themselves."""
    n = candidates.size
    # A step such as N × (C / N + new) keeps C only to within rounding.
    rounding = samples.subtracts * samples.noise * np.eye(n, samples.owners.size)
    reaches = ~(abs(samples.jacobians[:, :n]) <= rounding).all(0)
    by_owner, idle = np.arange(n)[:, None] == samples.owners, np.zeros(n, bool)
    for _ in range(_LONGEST_CHAIN):
        idle = ~((reaches & ~idle[:, None]).any(0) & by_owner).any(1) & candidates
    return idle


def _totals(samples: _Samples, idle: Any, ill: np.ndarray) -> Any:
    """A total is conserved if the equation of one class follows from those of the others.

    That class is its pivot. It is never a rare infection if it can be the susceptibles, whose
    rounding would swamp it, and a class that feeds nothing explains no other.
    """
    n, size = ill.size, samples.changes.shape[1]
    on_host = isinstance(samples.changes, np.ndarray)
    xp: Any = np if on_host else jnp
    slopes = samples.jacobians * samples.places[:, None]
    rows = xp.concatenate([slopes.swapaxes(0, 1).reshape(size, -1), samples.changes.T], axis=1)
    sizes = abs(rows).sum(1) + samples.subtracts * abs(samples.places[:, :size]).sum(0)
    sizes = xp.where(sizes > 0, sizes if on_host else lax.stop_gradient(sizes), 1)
    first = np.concatenate([np.arange(n, size), np.flatnonzero(ill), np.flatnonzero(~ill)[::-1]])
    # The classes that may be idle come twice, since they must follow all that are not.
    order = np.append(first, np.flatnonzero(~ill))
    again = np.arange(order.size) >= size
    is_idle = xp.append(idle, np.zeros(size - n, bool))[order]
    relations = dependent_rows(
        (rows / sizes[:, None])[order],
        (is_idle == again) & (order < n),
        ~is_idle & ~again,
        _DEPENDENT * samples.noise,
    )
    relations = xp.where(abs(relations) > _NO_WEIGHT * samples.noise, relations, 0)
    entries, times = (
        (order[:, None] == np.arange(size)).astype(float),
        np.matmul if on_host else product,
    )
    return times(entries.T[:n], times(relations, entries)) * sizes[:n, None] / sizes


class Structure(NamedTuple):
    """What holds at one parameter point, whatever the state."""

    start: Array
    """The phase from which on the model does not change."""
    totals: Array
    """For each entry of the state: the weights of a conserved total that fixes it, or else 0."""
    idle: Array
    """Entries of the state that only add up what the others do."""
    coupling: Array
    """How each entry of the state changes with each other, at an arbitrary state."""
    pace: Array
    scale: Array
    """The size of the whole state."""

    @property
    def counters(self) -> Array:
        """The idle entries that no total fixes."""
        return self.idle & ~self.totals.any(axis=1)


def structure_of(dynamics: Dynamics, p: Named) -> Structure:
    n, start = dynamics.states, dynamics.after_changes(dynamics.start(p), p)
    scale = lax.stop_gradient(_scale(dynamics, start[:n]))
    places = _arbitrary_phases(dynamics, lax.stop_gradient(start), scale)
    drifts, jacobians = lax.map(
        lambda z: value_and_jacobian(lambda z: dynamics.drift(z, p), z), places
    )
    pace = lax.stop_gradient(dynamics.pace(jacobians[0]))
    by_owner = (dynamics.owners[:, None] == np.arange(n)).astype(float)
    coupling = product(lax.stop_gradient(jacobians[0, :n]), by_owner)
    if dynamics.phases == 1:
        return Structure(start, jnp.zeros((1, 1)), jnp.zeros(1, bool), coupling, pace, scale)
    ill = dynamics.infected[:n]
    found = _Samples(places, drifts, jacobians, dynamics.owners, dynamics.subtracts, dynamics.noise)
    idle = _idle(found, ~dynamics.switching(p) & ~ill)
    return Structure(start, _totals(found, idle, ill), idle, coupling, pace, scale)


def _scale(dynamics: Dynamics, state: Array) -> Array:
    """A model of the infected alone starts at a size that says little about what they can reach."""
    total, ill = jnp.abs(state).sum(), dynamics.infected[: dynamics.states]
    if not ill.any():
        return jnp.where(total > 0, total, 1)
    room = (dynamics.box.high - dynamics.box.low)[: dynamics.states][ill].sum()
    guess = room if np.isfinite(room) else jnp.where(total < 1, 1, 1e4 * total)
    return jnp.where(jnp.any(~ill & (state != 0)), total, guess)


def _arbitrary_phases(dynamics: Dynamics, start: Array, scale: Array) -> Array:
    """One with much in every class, and one with little in those that start empty."""
    low, high = (ends[dynamics.owners] for ends in dynamics.box)
    factors = 0.5 + spread_evenly(2, dynamics.phases + 4)[:, : dynamics.phases]
    floors = np.array([[0.1], [0.001]]) * scale / dynamics.states
    places = (start + floors) * factors
    room = np.where(np.isfinite(high - low), high - low, 0) * factors / 8
    return jnp.where(places >= high, high - room, jnp.where(places <= low, low + room, places))


@dataclass(frozen=True)
class Invariants:
    """What holds at every point. Entries are numbered through the state variables, end to end."""

    counters: tuple[int, ...] = ()
    """They only add up what the others do, as cumulative cases do."""
    flags: tuple[int, ...] = ()
    """Only actions change them, and to constants, such as whether schools are closed."""
    dates: tuple[int, ...] = ()
    """An action notes the time in them, so that they never return."""
    pivots: tuple[int, ...] = ()
    """For each conserved total, an entry that has the weight 1 in it and is in no other."""
    constants: tuple[tuple[float, ...], ...] | None = ()
    """The weights of the totals, unless they depend on the parameters."""
    delayed_totals: int = 0
    """How many further totals include those who are on their way through a delay."""

    @property
    def neutral(self) -> int:
        """How many directions neither grow nor shrink, whatever the attractor."""
        return len(self.counters + self.flags + self.dates + self.pivots)

    def weights(self, model: Model, p: Named) -> Any:
        """A row for each total."""
        if self.constants is not None:
            return np.reshape(self.constants, (-1, model.entries))
        idle = jnp.asarray(np.isin(np.arange(model.entries), self.counters))
        moves = _Moves(model)
        samples = moves.samples(*moves.sampled(p, 4))
        last = entries_of(model, (*model.infected, *model.with_cohorts))
        return _totals(samples, idle, last)[np.array(self.pivots)]


def entries_of(model: Model, names: Sequence[str]) -> np.ndarray:
    """Whether each entry of the state belongs to one of these variables."""
    return np.repeat([x in names for x in model.state], [*map(model.groups.size, model.state)])


def invariants_of(model: Model) -> Invariants:
    key = signature(model), model.infected
    if key not in _KNOWN:
        with jax.enable_x64(True), inspecting():
            _KNOWN[key] = _read(model) if model.entries > 1 else Invariants()
    return _KNOWN[key]


class _Moves:
    """The changes of the state: by the equations, and then by each action alone."""

    def __init__(self, model: Model) -> None:
        self.model, self.copies = model, 1 + len(model.lags)
        ends = np.cumsum([0, *map(model.groups.size, model.state)]).tolist()
        self._places = dict(zip(model.state, itertools.pairwise(ends), strict=True))

    def _unpacked(self, x: Array) -> State:
        return {k: x[a:b].reshape(self.model.shape_of(k)) for k, (a, b) in self._places.items()}

    def _packed(self, state: State) -> Array:
        return jnp.concatenate([real(state[name]).ravel() for name in self.model.state])

    def _changes(self, states: list[State], p: Named, t: Array) -> list[State]:
        model, now = self.model, states[0]
        steps = t if model.time_step is None else t.astype(int)
        after = [action.applied(now, p, t) for action in model.actions]
        jumps = [jax.tree.map(jnp.subtract, new, now) for new in after]
        return [model.change(now, states[1:], p, steps), *jumps]

    def sampled(self, p: Named, count: int) -> tuple[Array, ...]:
        """At states and times far apart: the places, the changes, and their derivatives.

        The last derivative is by the time. Samples that are not finite are 0.
        """
        model, n, draw = self.model, self.model.entries, np.random.default_rng(0)
        start = jnp.tile(jnp.abs(self._packed(model.initial_state(p))), self.copies)
        shares = draw.uniform(0.1, 1, (2, count, start.size))
        shares[1] *= np.geomspace(1, 1e-6, count)[draw.permutation(count), None]
        places = shares[0] * start + shares[1] * jnp.where(start.max() > 0, start.max(), 1)

        def changes(x: Array) -> tuple[Array, Array]:
            states = [*map(self._unpacked, x[:-1].reshape(self.copies, n))]
            found = jnp.stack([*map(self._packed, self._changes(states, p, x[-1]))])
            return found, found

        def sample(x: Array) -> Any:
            slopes, values = jax.jacfwd(changes, has_aux=True)(x)
            finite = jnp.isfinite(values).all(1) & jnp.isfinite(slopes[..., :-1]).all((1, 2))
            return jnp.where(finite[:, None], values, 0), jnp.where(
                finite[:, None, None], slopes, 0
            )

        moments = np.geomspace(0.37, 1e5, count)[:, None]
        return places, *jax.vmap(sample)(jnp.hstack([places, moments]))

    def samples(self, places: Any, changes: Any, slopes: Any) -> _Samples:
        model, n = self.model, self.model.entries
        return _Samples(
            places.repeat(changes.shape[1], axis=0),
            changes.reshape(-1, n),
            slopes.reshape(-1, n, slopes.shape[-1])[..., :-1],
            np.tile(np.arange(n), self.copies),
            float(model.time_step is not None or bool(model.actions)),
            4 * float(np.finfo(places.dtype).eps),
        )

    def compared(self) -> np.ndarray:
        """The entries that affect another variable, or an action, in a way that no slope shows."""
        model, names = self.model, sorted(self.model.state)
        shapes, parameters, _ = model.arguments()

        def outputs(states: list[State], values: dict[str, Array], t: Array) -> Any:
            p = Named(values)
            conditions = [action.holds(states[0], p, t) for action in model.actions.triggered]
            return self._changes(states, p, t), conditions

        unseen = unseen_by_slopes(program_of(outputs, [shapes] * self.copies, parameters, real(0)))
        inputs, changed = names * self.copies, names * (1 + len([*model.actions]))
        pairs = itertools.zip_longest(changed, unseen)
        found = [inputs[i] for own, x in pairs for i in x if i < len(inputs) and inputs[i] != own]
        return entries_of(model, found)


def _read(model: Model) -> Invariants:
    n, moves, ill = model.entries, _Moves(model), entries_of(model, model.infected)
    # A class with cohorts is only their sum, and cannot take up a correction.
    summed = entries_of(model, model.with_cohorts)
    candidates, each = ~ill & ~summed & ~moves.compared(), 1 + len([*model.actions])
    count = int(np.clip(_MOST_NUMBERS // (each * moves.copies * n * n), 3, _MOST_STATES))
    by_action, own = np.arange(count * each) % each > 0, np.eye(n, n * moves.copies, dtype=bool)

    sampled = jax.jit(lambda v: moves.sampled(Named(v), count), compiler_options=_QUICKLY)

    def read(values: dict[str, np.ndarray]) -> tuple[Any, ...]:
        found = [*map(np.asarray, sampled(values))]
        samples, timed = moves.samples(*found), found[2][..., -1].any((0, 1))
        # An action may reset a counter or a flag.
        others = np.where(by_action[:, None, None] & own, 0, samples.jacobians)
        idle = _idle(samples._replace(jacobians=others), candidates)
        moved = samples.changes != 0
        only_set = ~others.any((0, 2)) & ~moved[~by_action].any(0) & moved.any(0)
        totals = at_rest = _totals(samples, idle, ill | summed)
        if model.lags:
            slopes = samples.jacobians.reshape(-1, n, moves.copies, n).sum(2)
            places, changes = samples.places[:, :n], 0 * samples.changes
            still = samples._replace(places=places, changes=changes, jacobians=slopes)
            at_rest = _totals(still, idle | only_set, ill)
        delayed = np.sum(at_rest.any(1) & ~idle & ~only_set) - np.sum(totals.any(1) & ~idle)
        return idle, only_set, timed, totals, delayed

    sets = _generic_parameters(model)
    found = [read({k: x[i] for k, x in sets.items()}) for i in range(_PARAMETER_SETS)]
    *masks, totals, delayed = map(np.array, zip(*found, strict=True))
    idle, only_set, timed = masks[0].all(0), masks[1].all(0) & ~ill, masks[2].any(0)
    pivots = totals.any(2).all(0) & ~idle & ~summed
    if (idle | only_set | pivots).all():
        return Invariants()
    weights = totals[:, pivots]
    fixed = np.allclose(weights, weights[0], rtol=1e-9, atol=0)
    rounded = tuple(tuple(float(f"{w:.12g}") for w in row) for row in weights[0])
    kinds = idle, only_set & ~idle & ~timed, only_set & ~idle & timed, pivots
    counters, flags, dates, places = (tuple(np.flatnonzero(x).tolist()) for x in kinds)
    extra = max(int(delayed.min()), 0)
    return Invariants(counters, flags, dates, places, rounded if fixed else None, extra)


def _generic_parameters(model: Model) -> dict[str, np.ndarray]:
    """Values near the defaults, with none that is 0 or equal to another by coincidence."""
    draw, values = np.random.default_rng(0), {}
    for name, parameter in model.parameters.items():
        usual = 1.0 if isinstance(parameter.default, str) else parameter.default
        default = np.broadcast_to(np.asarray(usual, float), model.shape_of(name))
        spread = draw.uniform(0.5, 1, (_PARAMETER_SETS, *default.shape))
        near = np.where(default == 0, 0.1, default) * spread
        values[name] = np.ceil(near) if parameter.whole else near
    return values | {name: np.full(_PARAMETER_SETS, 2.0) for name in model.delays}
