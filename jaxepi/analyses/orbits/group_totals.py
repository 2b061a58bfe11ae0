"""Conserved totals of a map with groups, such as the number of people of each age."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.models.base import State, real
from jaxepi.models.maps import Map
from jaxepi.models.parameters import Named

_SPARE_ROWS = 3
"""So many times more changes are sampled than there are numbers in the state."""


class GroupTotals(NamedTuple):
    """Over the entries of `names`: a row of `weights` for each total, which is 1 at its pivot."""

    names: tuple[str, ...] = ()
    pivots: tuple[int, ...] = ()
    weights: tuple[tuple[float, ...], ...] = ()

    def kept(self, first: State, later: State, slack: float) -> Array:
        weights, before = real(np.array(self.weights)), self._entries(first)
        change = weights @ (self._entries(later) - before)
        return jnp.abs(change) <= slack * (jnp.abs(weights) @ jnp.abs(before))

    def projected(self, vector: State, kept: Array) -> State:
        entries = self._entries(vector)
        excess = jnp.where(kept, real(np.array(self.weights)) @ entries, 0)
        entries -= excess @ real(np.eye(entries.size)[list(self.pivots)])
        parts = jnp.split(entries, np.cumsum([vector[name].size for name in self.names])[:-1])
        pairs = zip(self.names, parts, strict=True)
        return vector | {name: part.reshape(vector[name].shape) for name, part in pairs}

    def _entries(self, phase: State) -> Array:
        return jnp.concatenate([phase[name].ravel() for name in self.names])


class Slopes(NamedTuple):
    """For each variable, by sample: the tangent that went in, and by move what came out."""

    before: dict[str, np.ndarray]
    after: dict[str, np.ndarray]

    def changes(self, name: str) -> np.ndarray:
        return self.after[name] - self.before[name][:, None]


def sampled_slopes(
    model: Map,
    moves: Callable[[State, Named, Array], list[State]],
    values: dict[str, np.ndarray],
    history: int,
    draw: np.random.Generator,
    only: str | None = None,
) -> Slopes:
    """Derivatives along random directions, in all variables or `only` one.

    A whole Jacobian at each sample would be too large.
    """
    samples = len(next(iter(values.values())))
    directions = 1 if only else math.ceil(_SPARE_ROWS * model.entries / samples)

    def slopes(values: dict[str, Array], shares: State, t: Array, tangents: State) -> Any:
        p = Named(values)
        start = {name: jnp.abs(x) for name, x in model.initial_state(p).items()}
        top = jnp.stack([x.max() for x in start.values()]).max()
        top = jnp.where(top > 0, top, 1)
        state = {k: shares[k][0] * x + 1e-3 * shares[k][1] * top for k, x in start.items()}

        def moved(state: State) -> State:
            after = moves(model.settled(state, p, history), p, t)
            return {name: jnp.stack([x[name].ravel() for x in after]) for name in model.state}

        return jax.vmap(lambda tangent: jax.jvp(moved, (state,), (tangent,))[1])(tangents)

    shapes = {name: model.shape_of(name) for name in model.state}
    shares = {k: draw.uniform(0.1, 1, (samples, 2, *shape)) for k, shape in shapes.items()}
    tangents = {k: draw.normal(size=(samples, directions, *shape)) for k, shape in shapes.items()}
    tangents = {name: x * (only in (None, name)) for name, x in tangents.items()}
    times = np.geomspace(1, 1e5, samples).astype(int) - 1
    found = jax.jit(jax.vmap(slopes))(values, shares, times, tangents)
    after = {name: np.asarray(x).reshape(-1, *x.shape[2:]) for name, x in found.items()}
    usable = np.all([np.isfinite(x).all((1, 2)) for x in after.values()], axis=0)
    return Slopes(
        {name: x.reshape(len(usable), -1)[usable] for name, x in tangents.items()},
        {name: x[usable] for name, x in after.items()},
    )


def group_totals(slopes: Slopes, names: Sequence[str], free: Sequence[str]) -> GroupTotals:
    """The totals over `names` that no move changes. Pivots are the first entries of `free`."""
    rows = np.concatenate([slopes.changes(name) for name in names], -1)
    rows = rows.reshape(-1, rows.shape[-1])
    if len(rows) < rows.shape[1]:
        return GroupTotals()
    rows /= np.maximum(np.abs(rows).max(1, keepdims=True), 1)
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    laws = directions[sizes < 1e-13 * math.sqrt(rows.size)]
    allowed = np.concatenate([[name in free] * slopes.before[name].shape[1] for name in names])
    pivots: list[int] = []
    for place in np.flatnonzero(allowed).tolist():
        row = len(pivots)
        if row < len(laws) and np.abs(laws[row:, place]).max() > 1e-7:
            best = row + int(np.abs(laws[row:, place]).argmax())
            laws[[row, best]] = laws[[best, row]]
            pivot = laws[row] / laws[row, place]
            laws -= laws[:, [place]] * pivot
            laws[row] = pivot
            pivots.append(place)
    weights = tuple(map(tuple, laws[: len(pivots)].round(9).tolist()))
    return GroupTotals(tuple(names), tuple(pivots), weights)
