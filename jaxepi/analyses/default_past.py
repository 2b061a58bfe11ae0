"""Whether the default past of a delay model, its start held for ever, agrees with that start.

A class that loses a lagged copy of what it gains is a stay of fixed length. Its equation is the
derivative of an integral over the past, and is right only from a start that equals that integral.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxepi.analyses.base import Check, Extent
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.models.parameters import Named, values_of
from jaxepi.models.state import State, real
from jaxepi.numerics.history import bucket

_STATES, _NODES = 3, 64
_PROPORTIONAL = 1e-8
"""Slopes of one flow at two times differ only by a factor, to within rounding."""
_AGREES = 1e-4
"""A start may be written to four digits."""
_EMPTY = 1e-100
"""Times a state, it gives no flow, where 0 itself could give 0/0."""


class _Stay(NamedTuple):
    """For each entry of a variable."""

    found: np.ndarray
    attrition: np.ndarray
    """The rate per head of all other losses, such as deaths."""


def checks_of_past(model: Model, extent: Extent, lasting: bool) -> list[Check]:
    """Refuse a stay that starts with other numbers than the past has put into it.

    With `lasting`, only where no deaths wear the difference away, so that it moves a steady state.
    """
    if model.has_history or not (model.lags and model.infected):
        return []
    nodes = int(bucket(np.array(max(map(extent.largest, model.delays), default=0)), _NODES))

    def probe(p: Named) -> Any:
        times, weights = _quadrature(model, p, nodes)
        return times, weights, *_probe(model, p, times)

    def judge(point: Mapping[str, Any], found: Any) -> None:
        times, weights, start, slopes, flows = found
        lags = [float(lag(point)) for lag in model.lags]
        for name in model.state:
            stay = _stay(slopes[name], model.state.index(name), lags)
            with np.errstate(all="ignore"):
                rate = stay.attrition if model.time_step is None else -np.log1p(-stay.attrition)
                lost_since = np.exp(rate * (times[..., None] + (model.time_step or 0)))
                held = -(weights[..., None] * lost_since * flows[name]).sum((0, 1))
                wrong = stay.found & (abs(held - start[name]) > _AGREES * abs(held + start[name]))
                wrong &= ~(lasting & (rate * max(lags) > _PROPORTIONAL))
            for entry in np.flatnonzero(wrong)[:1]:
                place = np.unravel_index(entry, model.shape_of(name))
                which = model.groups.element_name(name, place) if place else name
                raise InputError(
                    f"{model.name} needs a history. {name} loses what it gained a delay ago, and "
                    "without a history the past is the initial state, which would have left "
                    f"{held[entry] + 0:.6g} in {which}, not {start[name][entry]:.6g}. If nobody "
                    "was ill before time 0, write "
                    f'history=lambda p, t: {{"{model.infected[-1]}": 0}}.'
                )

    return [Check(("past", nodes), probe, judge)]


def _quadrature(model: Model, p: Named, nodes: int) -> tuple[Array, Array]:
    """For each delay, times and weights over the span in which it reads the past."""
    lengths = jnp.stack([real(lag(values_of(p), jnp)) for lag in model.lags])[:, None]
    if model.time_step is None:
        places, weights = legendre.leggauss(nodes)
        return lengths * (1 + places) / 2, lengths * weights / 2
    within = np.arange(nodes) < lengths
    return jnp.where(within, np.arange(nodes), 0), real(within)


def _probe(model: Model, p: Named, times: Array) -> tuple[State, State, State]:
    """The start; the slopes of each change by each variable, now and at each delay, at a few
    arbitrary states; and what each delay adds to the change at `times`."""
    start, count = model.initial_state(p), len(model.lags)
    size = model.total(jax.tree.map(jnp.abs, start), model.state) / model.entries
    size, draw = jnp.where(size > 0, size, 1), np.random.default_rng(0).uniform

    def flat(state: State) -> State:
        return jax.tree.map(jnp.ravel, state)

    def slopes(state: State) -> State:
        def moved(steps: Array) -> State:
            states = [dict(zip(model.state, row, strict=True)) for row in steps]
            states = [{k: state[k] + x[k] * size for k in state} for x in states]
            return flat(model.change(states[0], states[1:], p, times[0, 0]))

        found = jax.jacfwd(moved)(jnp.zeros((1 + count, len(model.state))))
        return jax.tree.map(lambda x: x / size, found)

    def added(lag: int, t: Array) -> State:
        lagged = [
            jax.tree.map(lambda x, i=i: x * (_EMPTY if i == lag else 1), start)
            for i in range(count)
        ]
        both = (flat(model.change(start, x, p, t)) for x in ([start] * count, lagged))
        return jax.tree.map(jnp.subtract, *both)

    states = {
        name: real(draw(0.5, 1, (_STATES, *x.shape))) * (x + 0.01 * size)
        for name, x in start.items()
    }
    flows = [jax.vmap(lambda t, lag=lag: added(lag, t))(times[lag]) for lag in range(count)]
    return flat(start), jax.vmap(slopes)(states), jax.tree.map(lambda *x: jnp.stack(x), *flows)


def _stay(slopes: np.ndarray, own: int, lags: list[float]) -> _Stay:
    """From slopes over (state, entry, now or a delay, variable). The slope by the class itself
    also holds its other losses, so there only differences between the states count."""
    found, attrition = np.zeros(slopes.shape[1], bool), np.zeros(slopes.shape[1])
    ages = [0.0, *lags]
    for early, late in itertools.permutations(range(len(ages)), 2):
        if ages[early] >= ages[late]:
            continue
        gain, loss = slopes[:, :, early].copy(), -slopes[:, :, late]
        read, largest = (loss != 0).any(0), abs(loss).max((0, 2))
        is_loss = loss.max((0, 2)) >= largest
        if early == 0:
            gain[..., own] -= gain[0, :, own]
            loss[..., own] -= loss[0, :, own]
        gain = np.where(read, gain, 0)
        with np.errstate(all="ignore"):
            surviving = (gain * loss).sum((0, 2)) / (gain**2).sum((0, 2))
            # A flow that is proportional to the class itself shows no difference.
            linear = abs(loss).max((0, 2)) <= _PROPORTIONAL * largest
            surviving = np.where(linear, 1, surviving)
            misfit = abs(loss - surviving[:, None] * gain).max((0, 2))
            rate = -slopes[0, :, 0, own] - (early == 0) * slopes[0, :, late, own] / surviving
        copies = is_loss & (surviving > 0) & (misfit < _PROPORTIONAL * largest)
        copies &= ~linear | (abs(rate) <= _PROPORTIONAL * largest)
        found, attrition = found | copies, np.where(copies, rate, attrition)
    return _Stay(found, attrition)
