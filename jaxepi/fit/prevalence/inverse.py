"""The analysis that runs `equilibrium` backward: from a level to the parameter that gives it."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Analysis, Call, Extent, Plan, Results, Variable
from jaxepi.analyses.steady.boundary import checked_bracket, search_range
from jaxepi.analyses.steady.equilibrium import Equilibrium
from jaxepi.analyses.steady.sis_equilibria import rounding
from jaxepi.errors import InputError, check_names, listed
from jaxepi.models.base import Model, real
from jaxepi.models.parameters import Named, probability, replaced, values_of
from jaxepi.models.sis import SISMap
from jaxepi.numerics.roots.bracketing import Function, bracketed_root
from jaxepi.numerics.roots.scanning import scan_nodes
from jaxepi.options import option
from jaxepi.status import Status

LEVEL = "observed_level"
_LARGEST_SHARE = 1.5
_NEARLY_NOBODY = 1e-9
"""Stands for a level of 0, whose answer is then the threshold."""


class Outcome(IntEnum):
    FOUND = 0
    SEVERAL = 1
    TOO_HIGH = 2
    TOO_LOW = 3
    SKIPPED = 4
    """The equilibrium jumps over this level, as that of a bistable model does."""
    FAILED = 5


_VARIABLES = {
    "value": Variable("the value that gives the level"),
    "bound": Variable("that value, or the end of the range beyond which it would lie"),
    "rising": Variable("whether the level rises with the parameter", dtype=bool),
    "outcome": Variable("outcome", dtype=np.int8),
    "r0": Variable("basic reproduction number R₀"),
    "case": Variable("long-run behaviour", dtype=np.int8),
}


@dataclass(frozen=True)
class LevelInverse(Analysis):
    """The lowest value of `solve_for` at which the equilibrium prevalence is `observed_level`."""

    name = "fit endemic"
    parameters = {LEVEL: probability(0.5, "endemic level")}  # noqa: RUF012
    solve_for: Any = None
    bracket: Any = None

    def __post_init__(self) -> None:
        self._keep(bracket=checked_bracket(self.bracket))

    def view(self, model: Model) -> Model:
        return Equilibrium().view(model)

    def solves(self, model: Model) -> tuple[str, ...]:
        name = self.solve_for or model.transmission
        if name is None:
            raise InputError(
                f"Say which parameter to find, with {option('solve_for', ...)}: "
                f"{listed(model.parameters, 'or')}."
            )
        check_names([name], model.nameable, option("solve_for"), model.name)
        if name in model.delays and not isinstance(model, SISMap):
            raise InputError(f"{name} is a whole number of steps, so it cannot be solved for.")
        return (name,)

    def range(self, model: Model) -> tuple[float, float]:
        """Where the value may lie. With no stated range, a positive parameter stays so."""
        parameter = model.nameable[self.solves(model)[0]]
        if self.bracket is not None:
            return self.bracket
        positive = not isinstance(parameter.default, str) and parameter.default > 0
        return 0.0 if math.isinf(parameter.low) and positive else parameter.low, parameter.high

    def plan(self, model: Model, extent: Extent) -> Plan:
        (name,) = self.solves(model)
        forward, ends = Equilibrium().plan(model, extent), self.range(model)
        parameter = dataclasses.replace(model.nameable[name], low=ends[0])
        low, high = search_range(name, parameter, None)
        if self.bracket is not None:
            low, high = search_range(name, model.nameable[name], self.bracket)
        # The SIS maps' levels move one way with each parameter, so two ends bracket the root.
        direct = isinstance(model, SISMap)
        nodes = np.array([low, high]) if direct else scan_nodes(low, high, 24)
        prevalence = _prevalence(model, extent)

        def compute(p: Named, call: Call) -> Results:
            level = jnp.where(p[LEVEL] == 0, _NEARLY_NOBODY, p[LEVEL])

            def excess(value: Array) -> Array:
                moved = replaced(p, {name: value})
                if isinstance(model, SISMap):
                    return _net_growth(model, moved, level)
                return prevalence(forward.compute(moved, call)) - level

            first, last = _allowed_ends(model, p, name, low, high)
            x = jnp.clip(real(nodes), first, last)
            heights = lax.map(excess, x)
            if direct:
                heights = _without_rounding(heights, level, (last == high) & math.isinf(ends[1]))
            root, crossings = _first_root(excess, x, heights)

            known = jnp.isfinite(heights)
            lowest, highest = heights[known.argmax()], heights[::-1][known[::-1].argmax()]
            rising, below = highest >= lowest, lowest < 0
            at = jnp.where(crossings > 0, root, jnp.where(below == rising, last, first))
            there = forward.compute(replaced(p, {name: at}), call)
            miss = prevalence(there) - level
            outcome = jnp.select(
                [
                    ~known.any() | ((crossings > 0) & jnp.isnan(miss)),
                    (crossings == 0) & ~below,
                    (crossings == 0) & ~(miss > 1e-9),
                    (crossings == 0) | (jnp.abs(miss) > 1e-6 * level + 1e-11),
                    crossings > 1,
                ],
                [*map(int, _DIAGNOSES)],
                int(Outcome.FOUND),
            )
            found = outcome <= Outcome.SEVERAL
            beyond = (outcome == Outcome.TOO_HIGH) | (outcome == Outcome.TOO_LOW) | (p[LEVEL] == 0)
            end = jnp.where(
                ((outcome == Outcome.TOO_HIGH) & (p[LEVEL] > 0)) == rising,
                jnp.where(last == high, ends[1], last),
                jnp.where(first == low, ends[0], first),
            )
            value = jnp.where(found, root, jnp.nan)
            return {
                "value": value,
                "bound": jnp.where(beyond, end, value),
                "rising": rising,
                "outcome": outcome.astype(jnp.int8),
                "r0": jnp.where(found, there.get("r0", jnp.nan), jnp.nan),
                "case": jnp.where(found, there["case"], -1).astype(jnp.int8),
                "status": jnp.int8(Status.OK),
            }

        return dataclasses.replace(
            forward,
            variables=_VARIABLES,
            compute=compute,
            coords={},
            cost=forward.cost + 300 if direct else 80 * forward.cost,
            needs_float64=True,
        )


_DIAGNOSES = (Outcome.FAILED, Outcome.TOO_LOW, Outcome.TOO_HIGH, Outcome.SKIPPED, Outcome.SEVERAL)


def _net_growth(model: SISMap, p: Named, y: Array) -> Array:
    """What each infective adds less what it loses, at the level y. It keeps its digits as y → 0."""
    return (1 - y) * (model.infection(y, p) / y) - model.recovery(y, p)


def _without_rounding(heights: Array, level: Array, endless: Array) -> Array:
    """Rounding must neither lose a level at an end of the range, such as that of g = 1, nor reach
    one that is only approached as the parameter grows without end, such as σ/(σ + 1)."""
    unclear = (jnp.abs(heights) * (1 - level) <= 2 * rounding()) & (level < 1)
    instead = jnp.stack([real(0), jnp.where(endless, heights[0] * rounding(), 0)])
    return jnp.where(unclear, instead, heights)


def _prevalence(model: Model, extent: Extent) -> Callable[[Results], Array]:
    """The proportion infected, from the results of `equilibrium`. NaN if those failed."""
    infected = model.infected or (model.state if len(model.state) == 1 else ())
    if not infected:
        raise InputError(f'A prevalence needs to know who is ill: give {model.name} infected="y".')
    in_counts = model.units == "individuals" or (
        model.units == "1" and _is_in_counts(model, extent)
    )

    def prevalence(found: Results) -> Array:
        ill = sum(found[f"{name}_star"].sum() for name in infected)
        if in_counts:  # A class that only counts cases has no level.
            ill /= sum(jnp.nansum(found[f"{name}_star"]) for name in model.state)
        return jnp.where(found["status"] == Status.OK, ill, jnp.nan)

    return prevalence


def _is_in_counts(model: Model, extent: Extent) -> bool:
    """Whether a model that does not say so counts people, as its initial state shows."""
    for values in extent.sample(1):
        starts = [np.asarray(start(values)) for start in model.initial.values()]
        in_counts = max(x.max() for x in starts) > _LARGEST_SHARE
        if in_counts and set(model.state) <= set(model.infected or model.state):
            raise InputError(
                f"{model.name} counts only the infected, so it has no prevalence. Add the other "
                "classes, or write it in proportions."
            )
        if not in_counts and model.groups and sum(x.sum() for x in starts) > _LARGEST_SHARE:
            raise InputError(
                f"{model.name} is in proportions of each group, which give no prevalence in the "
                "whole population. Write it in counts."
            )
        return bool(in_counts)
    return False


def _allowed_ends(
    model: Model, p: Named, name: str, low: float, high: float
) -> tuple[Array, Array]:
    """The part of the range in which the model's constraints hold."""
    if not model.constraints:
        return real(low), real(high)

    def allowed(values: Array) -> Array:
        moved = values_of(replaced(p, {name: values}))
        return jnp.broadcast_to(model.allows(moved, jnp), values.shape)

    def halve(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (pair[0] + pair[1]) / 2
        holds = allowed(middle)
        return jnp.where(holds, middle, pair[0]), jnp.where(holds, pair[1], middle)

    nodes = real(scan_nodes(low, high, 16))
    fine = allowed(nodes)
    inner = jnp.stack([fine.argmax(), nodes.size - 1 - fine[::-1].argmax()])
    outer = jnp.clip(inner + jnp.array([-1, 1]), 0, nodes.size - 1)
    inside, _ = lax.fori_loop(0, 52, halve, (nodes[inner], nodes[outer]))
    inside = jnp.where(fine.any(), inside, jnp.nan)
    return inside[0], inside[1]


def _first_root(f: Function, x: Array, heights: Array) -> tuple[Array, Array]:
    """The root in the first cell where `heights` change sign, and how many such cells there are."""
    signs = jnp.sign(heights)
    crossing = (signs[:-1] * signs[1:] <= 0) & (signs[:-1] != signs[1:])
    crossing &= (signs[:-1] != 0) | (jnp.arange(crossing.size) == 0)
    cell = crossing.argmax()
    low, high = x[cell], x[cell + 1]
    start = jnp.minimum((low + high) / 2, low + 1)
    root = bracketed_root(
        f, low, high, rising=signs[cell] < signs[cell + 1], start=start, wanted=crossing.any()
    )
    return jnp.where(root.converged, root.x, jnp.nan), crossing.sum()
