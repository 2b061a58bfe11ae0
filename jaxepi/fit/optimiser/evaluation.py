"""The compiled part of a fit: a prediction and its derivatives, at several parameter sets."""

import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.compiler.function import over_rows
from jaxepi.fit.optimiser.transforms import Scale
from jaxepi.machine import usable_cores
from jaxepi.models.base import Model
from jaxepi.models.parameters import Named, replaced, values_of
from jaxepi.models.tracing.mistakes import blamed_on_user
from jaxepi.numerics.formulas import Formula
from jaxepi.status import Status

LANES = 16
"""Parameter sets are always evaluated so many at a time, so that a fit compiles once."""
_VALUES, _FILTERS = 256, 8
"""The same for log L alone, and for a particle filter."""
_COMPILING = threading.Lock()


class Prediction(NamedTuple):
    """What a model expects of each observation, and how likely the data then are."""

    mean: Any
    variance: Any
    log_likelihood: Any
    status: Any
    extras: Any = ()
    slopes: Any = ()
    """Of the means by the coordinates. `differentiated` fills them in."""


@dataclass(frozen=True)
class Program:
    """All that decides what is compiled. `key` stands for the fields that are not compared."""

    key: Hashable
    names: tuple[str, ...]
    scales: tuple[Scale, ...]
    spreads: tuple[str, ...]
    size: int
    random: bool
    view: Model = field(compare=False)
    predict: Callable[..., Prediction] = field(compare=False)
    formulas: Mapping[str, Formula] = field(compare=False)

    def at(self, point: Array, fixed: tuple[Mapping[str, Array], Any]) -> Prediction:
        """`fixed` has the held parameters and the data. log L is −inf where it is impossible."""
        held, data = fixed
        free = zip(self.names, self.scales, point, strict=True)
        p = replaced(Named(held, self.formulas), {k: s.value(x, jnp) for k, s, x in free})
        prediction = self.predict(p, self.size, data)
        possible = (prediction.status == Status.OK) & self.view.allows(values_of(p), jnp)
        value = jnp.where(possible, prediction.log_likelihood, -jnp.inf)
        return prediction._replace(log_likelihood=value)

    def value(self, row: tuple[Array, Array], fixed: Any) -> Prediction:
        """log L alone. A likelihood that is estimated at random takes a stream of its own."""
        (point, stream), (held, data) = row, fixed
        found = self.at(point, (held, (data, stream) if self.random else data))
        return found._replace(mean=(), variance=(), extras=found.extras if self.random else ())

    def along(self, row: tuple[Array, Array], fixed: Any) -> tuple[Prediction, tuple[Array, ...]]:
        """The prediction at a point, and how log L, the means and the log variances change in a
        direction. A lane for each direction compiles faster than all of them in one."""

        def predicted(point: Array) -> tuple[tuple[Array, ...], Prediction]:
            found = self.at(point, fixed)
            return (found.log_likelihood, found.mean, jnp.log(found.variance)), found

        _, changes, prediction = jax.jvp(predicted, row[:1], row[1:], has_aux=True)
        return prediction, changes


def predicted(program: Program, points: np.ndarray, fixed: Any) -> Prediction:
    """At up to `LANES` points."""
    found = _run(program, Program.at, np.resize(points, (LANES, points.shape[1])), fixed)
    return jax.tree.map(lambda x: x[: len(points)], found)


def valued(
    program: Program,
    points: np.ndarray,
    streams: np.ndarray,
    fixed: Any,
    report: Callable[[int], Any],
) -> Prediction:
    """At any number of points, on all cores. It `report`s how many have been done."""
    batch = _FILTERS if program.random else _VALUES

    def one(at: int) -> Prediction:
        own = points[at : at + batch]
        rows = np.resize(own, (batch, points.shape[1])), np.resize(streams[at : at + batch], batch)
        found = jax.tree.map(lambda x: x[: len(own)], _run(program, Program.value, rows, fixed))
        report(len(own))
        return found

    pool = ThreadPoolExecutor(usable_cores())
    try:
        parts = list(pool.map(one, range(0, len(points), batch)))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def differentiated(
    program: Program, points: np.ndarray, fixed: Any
) -> tuple[Prediction, np.ndarray, np.ndarray]:
    """The same, with the gradient of log L and Fisher's information."""
    count, size = points.shape
    rows = np.resize(points, (LANES, size)).repeat(size, 0), np.tile(np.eye(size), (LANES, 1))
    found, changes = _run(program, Program.along, rows, fixed)
    prediction = jax.tree.map(lambda x: x[::size][:count], found)
    gradient, slopes, widening = (x.reshape(LANES, size, -1)[:count] for x in changes)
    with np.errstate(all="ignore"):
        scaled = slopes / np.sqrt(prediction.variance)[:, None]
        information = scaled @ scaled.swapaxes(1, 2)
        # A parameter that sets the scatter is informed by the variances, and not by the means.
        for place in map(program.names.index, program.spreads):
            information[:, place, place] += (widening[:, place] ** 2).sum(1) / 2
    return prediction._replace(slopes=slopes.swapaxes(1, 2)), gradient[:, :, 0], information


def _run(program: Program, method: Callable[..., Any], rows: Any, fixed: Any) -> Any:
    registers = 2 if method is Program.value else 1
    leaves, structure = jax.tree.flatten(fixed)
    kept = _kept(program, method, structure, tuple(map(np.shape, leaves)))
    try:
        with jax.enable_x64(True):
            with _COMPILING:
                if not kept:
                    kept.append(
                        over_rows(lambda *given: method(program, *given), rows, fixed, registers)
                    )
            return kept[0](rows, fixed)
    except jax.errors.JAXTypeError as error:
        raise blamed_on_user(error) from error


@lru_cache(maxsize=64)
def _kept(*key: Hashable) -> list[Callable[..., Any]]:
    """The place for what is compiled under this key."""
    return []
