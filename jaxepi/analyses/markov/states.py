"""What chains and jump processes share: rules at many states, laws over states, and failure."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.base import Call, Coordinate, Results, Variable
from jaxepi.models.base import State
from jaxepi.models.counts import LARGEST_COUNT, Counts
from jaxepi.models.parameters import Named, values_of
from jaxepi.numerics.absorbing import Unsolved
from jaxepi.status import Status

Point = Mapping[str, float]
Step = Callable[[np.ndarray], np.ndarray]
_RARE_SURVIVAL = 1e-100


class PointFailed(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


def with_status(
    variables: Mapping[str, Variable], compute: Callable[[Point], Results]
) -> Callable[[Named, Call], Results]:
    """A plan's `compute`, from one that raises where it fails. What it leaves out is NaN."""

    def guarded(p: Named, call: Call) -> Results:
        blank = dict.fromkeys(variables, np.nan)
        try:
            with np.errstate(all="ignore"):
                return blank | compute(values_of(p)) | {"status": Status.OK}
        except PointFailed as failure:
            return blank | {"status": failure.status}
        except Unsolved:
            return blank | {"status": Status.NOT_CONVERGED}

    return guarded


class Rules:
    """Functions of a model, evaluated at many states at once. Only two lengths are compiled."""

    def __init__(self, model: Counts, rules: Callable[[State, Named, Array], Sequence[Array]]):
        self._names = tuple(model.parameters)

        def at_state(counts: Array, values: Array, t: Array) -> Array:
            p = Named(dict(zip(self._names, values, strict=True)))
            return jnp.array(rules(dict(zip(model.state, counts, strict=True)), p, t), float)

        self._compiled = jax.jit(jax.vmap(at_state, (0, None, None)))

    def __call__(self, counts: np.ndarray, point: Point, t: float) -> np.ndarray:
        """One row for each state, and one column for each rule."""
        length = 256 if len(counts) <= 2048 else 8192
        padded = np.ones((-(-len(counts) // length), length, counts.shape[1]))
        padded.reshape(-1, counts.shape[1])[: len(counts)] = counts
        values = np.array([point[name] for name in self._names], float)
        parts = [np.asarray(self._compiled(part, values, t)) for part in padded]
        return np.concatenate(parts)[: len(counts)]


def initial_counts(model: Counts, point: Point) -> np.ndarray:
    counts = np.array([formula(point) for formula in model.initial.values()], float)
    whole = np.round(counts)
    if not np.all(np.abs(counts - whole) <= 1e-9 + 1e-15 * np.abs(whole)):
        raise PointFailed(Status.IMPOSSIBLE_PARAMETERS)
    if whole.min() < 0 or whole.max() > LARGEST_COUNT:
        raise PointFailed(Status.NEGATIVE_COUNT if whole.min() < 0 else Status.COUNT_OVERFLOW)
    return whole.astype(np.int64)


def infectives(model: Counts, counts: np.ndarray) -> np.ndarray:
    """The total of the infected classes, along the last axis."""
    return counts[..., [model.state.index(name) for name in model.infected]].sum(axis=-1)


class Law(NamedTuple):
    """The chance of each row of `counts`, and the same given that the infection survives.

    `survivors` is kept apart because `mass` underflows once survival is rare enough.
    """

    counts: np.ndarray
    mass: np.ndarray
    survivors: np.ndarray
    lost: float = 0.0

    @classmethod
    def of(cls, counts: np.ndarray, mass: np.ndarray, alive: np.ndarray) -> "Law":
        return cls(counts, mass, _normalised(mass * alive))

    def after(self, step: Step, alive: np.ndarray, among_survivors: Step | None = None) -> "Law":
        mass = step(self.mass)
        survivors = mass * alive
        if survivors.sum() < _RARE_SURVIVAL and self.survivors.any():
            survivors = (among_survivors or step)(self.survivors) * alive
        return self._replace(mass=mass, survivors=_normalised(survivors))


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / (weights.sum() or 1)


def infectives_axis(most: int) -> dict[str, Coordinate]:
    return {"infectives": Coordinate(np.arange(most + 1), "number of infectives")}


def marginal(counts: np.ndarray, mass: np.ndarray, most: int, tolerance: float) -> np.ndarray:
    """The law of one class from 0 to `most`. More than `tolerance` beyond that is a failure."""
    law = np.bincount(np.minimum(counts, most + 1), mass, most + 2)
    if law[-1] > tolerance:
        raise PointFailed(Status.MASS_LOST)
    return law[:-1]


def counted(model: Counts, *dims: str) -> Callable[[str], Variable]:
    """Makes variables that are measured in the model's units."""
    attrs: dict[str, Any] = {"units": model.units}
    return functools.partial(Variable, dims=dims, attrs=attrs)
