"""The directions of a map that say nothing of its attractor: counters and conserved totals."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.orbits.group_totals import GroupTotals, group_totals, sampled_slopes
from jaxepi.compiler.frontend.reading import program_of
from jaxepi.models.base import Model, State, real
from jaxepi.models.maps import Map, past_of
from jaxepi.models.parameters import Named
from jaxepi.models.timing.actions import When
from jaxepi.models.timing.firing import marks_of, without_marks
from jaxepi.models.tracing.dependence import reaching
from jaxepi.models.tracing.identity import signature

Key = TypeVar("Key")
_SAMPLES, _HISTORY = 48, 4
_KNOWN: dict[Any, "Invariants"] = {}


class Invariants(NamedTuple):
    counters: tuple[str, ...]
    """Variables that only add up what the others do, such as cumulative cases."""
    totals: tuple[tuple[tuple[str, float], ...], ...]
    """The weights of each conserved total. Its first variable has weight 1 and is in no other."""
    reads_time: bool
    switches: tuple[str, ...] = ()
    """Variables that only actions set, such as whether schools are closed."""
    in_groups: GroupTotals = GroupTotals()
    further_entries: int = 0
    """Of the counters and switches that are arrays, beyond one for each."""

    @property
    def directions(self) -> int:
        in_groups = len(self.in_groups.pivots) + self.further_entries
        return len(self.counters) + len(self.switches) + len(self.totals) + in_groups

    def without_counters(self, phase: State) -> State:
        return {key: x for key, x in phase.items() if key not in keys_of(self.counters)}

    def kept(self, first: State, later: State) -> list[Array]:
        """Whether each total has stayed as it was. A rare branch of the step may change it."""
        slack = float(jnp.finfo(real(0).dtype).eps) ** 0.4
        if self.in_groups.pivots:
            return [self.in_groups.kept(first, later, slack)]
        return [
            jnp.abs(sum(w * (later[name] - first[name]) for name, w in total))
            <= slack * sum(jnp.abs(w * first[name]) for name, w in total)
            for total in self.totals
        ]

    def projected(self, vector: State, kept: list[Array]) -> State:
        """A tangent vector that changes no counter or total, whose exponent 0 would hide others."""
        still = keys_of(self.counters + self.switches) | marks_of(vector).keys()
        vector = {key: jnp.zeros_like(x) if key in still else x for key, x in vector.items()}
        if self.in_groups.pivots:
            return self.in_groups.projected(vector, *kept)
        for ((pivot, _), *others), holds in zip(self.totals, kept, strict=True):
            balance = -sum((w * vector[name] for name, w in others), jnp.zeros_like(vector[pivot]))
            vector[pivot] = jnp.where(holds, balance, vector[pivot])
        return vector


def keys_of(names: tuple[str, ...]) -> set[str]:
    """The parts of a phase that hold these variables or their history."""
    return {key for name in names for key in (name, f"_{name}", past_of(name))}


def invariants_of(model: Map) -> Invariants:
    key = signature(model), model.infected
    if key not in _KNOWN:
        with jax.enable_x64(True):
            _KNOWN[key] = _read(model)
    return _KNOWN[key]


def _read(model: Map) -> Invariants:
    draw = np.random.default_rng(0)
    values = generic_parameters(model, draw)
    one = {name: x[0] for name, x in values.items()}
    shapes = jax.eval_shape(lambda v: without_marks(model.start(Named(v), _HISTORY)), one)
    sources = _sources(model, shapes, one)
    reads_time = bool(model.actions.timed) or any(None in keys for keys in sources.values())
    if model.entries == 1:
        return Invariants((), (), reads_time)
    if any(map(model.dims_of, model.state)):
        return _in_groups(model, values, sources, draw)._replace(reads_time=reads_time)
    changes = _sampled_changes(model, values, draw)
    if not changes[model.state[0]].size:
        return Invariants((), (), reads_time)

    switches = _switches(model, changes)
    counters: tuple[str, ...] = ()
    for _ in model.state:
        for place, name in enumerate(model.state):
            own = keys_of((*counters, name))
            feeds = any(sources[key] & keys_of((name,)) for key in sources.keys() - own)
            adds_up = np.abs(changes[name][:, place]).max() < 1e-14
            spare = name not in (*counters, *switches, *model.infected) and f"_{name}" not in shapes
            if adds_up and spare and not feeds and len(counters + switches) + 1 < len(model.state):
                counters += (name,)

    # Rounding from the others would swamp the infected in a trough, so they come last. A class
    # with cohorts is only their sum, and cannot take up a correction at all.
    names = sorted(set(model.state) - set(counters + switches), key=model.state.index)
    names.sort(key=lambda name: (f"_{name}" in shapes, name in model.infected))
    if model.changes is None:
        rows = np.stack([changes[name].ravel() for name in names], axis=1)
    else:
        rows = model.changes[:, [model.state.index(name) for name in names]]
    totals = [total for total in conserved_totals(rows, names) if f"_{total[0][0]}" not in shapes]
    return Invariants(counters, tuple(totals), reads_time, switches)


def _in_groups(
    model: Map,
    values: dict[str, np.ndarray],
    sources: dict[str, set[str | None]],
    draw: np.random.Generator,
) -> Invariants:
    slopes = sampled_slopes(model, functools.partial(_moves, model), values, _HISTORY, draw)
    spare = [x for x in model.state if x not in model.infected and f"_{x}" not in sources]

    def only_set(name: str) -> bool:
        unmoved, reset = slopes.changes(name) == 0, slopes.after[name] == 0
        return bool(unmoved[:, 0].all() and (unmoved | reset).all() and not unmoved.all())

    switches = tuple(filter(only_set, spare))[: len(model.state) - 1]
    counters: tuple[str, ...] = ()
    for name in [name for name in spare if name not in switches] * len(spare):
        others = sources.keys() - keys_of((*counters, name))
        idle = name not in counters and not any(sources[key] & keys_of((name,)) for key in others)
        last = len(counters + switches) + 1 == len(model.state)
        if idle and not last and _adds_up(model, name, values, draw):
            counters += (name,)
    names = [name for name in model.state if name not in counters + switches]
    names.sort(key=model.infected.__contains__)
    totals = group_totals(slopes, names, [name for name in names if f"_{name}" not in sources])
    further = sum(model.groups.size(name) - 1 for name in counters + switches)
    return Invariants(counters, (), False, switches, totals, further)


def _adds_up(
    model: Map, name: str, values: dict[str, np.ndarray], draw: np.random.Generator
) -> bool:
    """Whether no move's change of a variable depends on that variable."""
    slopes = sampled_slopes(model, functools.partial(_moves, model), values, _HISTORY, draw, name)
    return bool(slopes.before[name].size) and np.abs(slopes.changes(name)).max() < 1e-14


def _switches(model: Map, changes: dict[str, np.ndarray]) -> tuple[str, ...]:
    """The variables that every step and action either leaves alone or sets to a constant."""
    if not model.actions:
        return ()
    found = []
    for place, name in enumerate(model.state):
        own, others = changes[name][..., place], np.delete(changes[name], place, axis=-1)
        # The first move of each sample is the step.
        by_step, by_actions = np.split(own.reshape(-1, 1 + len(list(model.actions))), [1], axis=1)
        is_set = np.isin(by_actions, (0, -1)).all() and by_actions.any()
        if is_set and not (by_step.any() or others.any() or name in model.infected):
            found.append(name)
    return tuple(found[: len(model.state) - 1])


def _moves(model: Map, phase: State, p: Named, t: Array) -> list[State]:
    """The phase after a step, and after each action alone."""
    state = {name: phase[name] for name in model.state}
    time = t if model.time_step == 1 else t * model.time_step
    moves = [model.advance(phase, p, t)]
    for action in model.actions:
        new = action.changed(state, p, time)
        if isinstance(action, When):
            # So that the trace shows the condition among the sources of what the action changes.
            new = {name: x + 0 * real(action.holds(state, p, time)) for name, x in new.items()}
        moves.append(model.with_values(phase, new))
    return moves


def generic_parameters(model: Model, draw: np.random.Generator) -> dict[str, np.ndarray]:
    """Values near the defaults, with none that is 0 or equal to another by coincidence."""
    values = {}
    for name, parameter in model.parameters.items():
        usual = 1.0 if isinstance(parameter.default, str) else parameter.default
        default = np.broadcast_to(np.asarray(usual, float), model.shape_of(name))
        spread = draw.uniform(0.5, 1, (_SAMPLES, *default.shape))
        near = np.where(default == 0, 0.1, default) * spread
        values[name] = np.ceil(near) if parameter.whole else near
    return values | {name: np.full(_SAMPLES, 2.0) for name in model.delays}


def _sources(model: Map, shapes: Any, values: dict[str, Any]) -> dict[str, set[str | None]]:
    """The parts of the phase that each part's next value is computed from. None is the time."""

    def any_move(x: State, t: Array, v: dict[str, Any]) -> State:
        return jax.tree.map(lambda *options: sum(options), *_moves(model, x, Named(v), t))

    keys = sorted(shapes)
    inputs = dict(enumerate([*keys, None]))
    reached = reaching(program_of(any_move, shapes, 0, values))
    return {k: {inputs[i] for i in x if i in inputs} for k, x in zip(keys, reached, strict=True)}


def _sampled_changes(
    model: Map, values: dict[str, np.ndarray], draw: np.random.Generator
) -> dict[str, np.ndarray]:
    """The derivatives of each variable's change, by sample and move, and by number of the phase.

    The state variables come first among those numbers.
    """

    def slopes(values: dict[str, Array], shares: Array, t: Array) -> Array:
        p = Named(values)
        start = jnp.abs(jnp.stack([*model.initial_state(p).values()]))
        sizes = shares[0] * start + shares[1] * jnp.where(start.max() > 0, start.max(), 1)
        phase = model.settled(dict(zip(model.state, sizes, strict=True)), p, _HISTORY)

        def change(x: State) -> Array:
            moves = _moves(model, x, p, t)
            return jnp.array([[after[name] - x[name] for name in model.state] for after in moves])

        by_key = jax.jacfwd(change)(phase)
        order = [*model.state, *sorted(phase.keys() - set(model.state))]
        return jnp.dstack([by_key[key].reshape(*by_key[key].shape[:2], -1) for key in order])

    shares = draw.uniform(0.1, 1, (_SAMPLES, 2, len(model.state)))
    shares[:, 1] *= 10 ** draw.uniform(-6, 0, (_SAMPLES, 1))
    times = np.geomspace(1, 1e5, _SAMPLES).astype(int) - 1
    gradients = np.asarray(jax.jit(jax.vmap(slopes))(values, shares, times))
    gradients = gradients[np.isfinite(gradients).all((1, 2, 3))].reshape(-1, *gradients.shape[2:])
    return {name: gradients[:, place] for place, name in enumerate(model.state)}


def conserved_totals(changes: np.ndarray, names: list[Key]) -> list[tuple[tuple[Key, float], ...]]:
    """The weights that every row of `changes` is at right angles to, in reduced echelon form."""
    changes = changes / np.maximum(np.abs(changes).max(1, keepdims=True), 1)
    padded = np.vstack([changes, np.zeros((len(names),) * 2)])
    _, sizes, directions = np.linalg.svd(padded, full_matrices=False)
    laws = directions[sizes < 1e-13]
    pivots: list[int] = []
    for place in range(len(names) if len(laws) else 0):
        if np.linalg.matrix_rank(laws[:, [*pivots, place]], tol=1e-7) > len(pivots):
            pivots.append(place)
    reduced = np.linalg.solve(laws[:, pivots], laws).round(11)
    return [
        (
            (names[pivot], 1.0),
            *((names[i], float(w)) for i, w in enumerate(row) if w and i != pivot),
        )
        for pivot, row in zip(pivots, reduced, strict=True)
    ]
