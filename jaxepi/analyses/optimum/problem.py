"""An objective and its constraints, as numbers that the model gives for one policy."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.base import Call, Extent, Plan, Results
from jaxepi.analyses.outcomes.expressions import Expression
from jaxepi.analyses.outcomes.grammar import Relation, Sentence
from jaxepi.analyses.outcomes.names import Names
from jaxepi.analyses.outcomes.outcomes import path_plan
from jaxepi.analyses.outcomes.questions import Questions
from jaxepi.analyses.outcomes.targets import equilibrium_plan, is_of_equilibrium
from jaxepi.errors import listed
from jaxepi.models.base import Model
from jaxepi.models.groups.dimensions import Groups
from jaxepi.models.groups.starts import nonnegative_starts
from jaxepi.models.parameters import Named, formulas_of, values_of
from jaxepi.numerics.formulas import downstream
from jaxepi.status import Status

NEVER = 1e100
"""Stands for a time that never comes, which is later than any other."""
OBJECTIVE = "optimum"


class Problem:
    """Each formula is an outcome, a formula in the results of `equilibrium`, or one in parameters.

    The model's own limits are constraints too, wherever the policy can reach them.
    """

    def __init__(
        self,
        objective: Sentence,
        relations: Sequence[Relation],
        model: Model,
        extent: Extent,
        window: tuple[Any, Any],
    ) -> None:
        self._model, self._relations, self._names = model, relations, Names(model, extent)
        sentences = {OBJECTIVE: objective}
        for number, relation in enumerate(relations):
            sentences |= {
                f"smaller {number}": relation.smaller,
                f"larger {number}": relation.larger,
            }
        outcomes = {key: x for key, x in sentences.items() if x.reductions}
        others = {key: x for key, x in sentences.items() if key not in outcomes}
        steady = {
            key: sentence
            for key, sentence in others.items()
            if any(
                is_of_equilibrium(x.id) and x.id not in extent.names for x, _ in sentence.mentions
            )
        }
        self.plans: list[Plan] = []
        if outcomes:
            self.plans.append(path_plan(Questions(outcomes, model, extent, *window, NEVER)))
        if steady:
            self.plans.append(equilibrium_plan(steady, model, extent))
        self._costs = {key: self._cost(x) for key, x in others.items() if key not in steady}
        variables = {key: x.dims for plan in self.plans for key, x in plan.variables.items()}
        self._dims = variables | {key: x.dims for key, x in self._costs.items()}
        self.flags = [key for key in variables if key == f"{OBJECTIVE}_at_end"]
        if dims := self._dims[OBJECTIVE]:
            objective.refuse(
                None,
                f"this is one number for each {listed(dims)}, but only one can be optimised. Use "
                "sum(...), or name one element by its label.",
            )
        self._sides = []
        for number in range(len(relations)):
            sides = {"a": self._dims[f"smaller {number}"], "b": self._dims[f"larger {number}"]}
            groups = Groups(extent.groups.coords).with_dims(sides)
            self._sides.append([Expression(x, groups) for x in ("a - b", "abs(a) + abs(b)")])

    def _cost(self, sentence: Sentence) -> Expression:
        for mention in sentence.mentions:
            self._names.check(sentence, mention)
        return Expression(sentence.outer, self._names.groups)

    def equalities(self, p: Named, chosen: set[str]) -> np.ndarray:
        """For each number that `measured` gives, whether it is a constraint that must be 0."""
        pairs = zip(self._relations, self._sides, strict=True)
        own = [x.equal for x, (gap, _) in pairs for _ in range(math.prod(gap.shape))]
        limits = sum(jnp.size(smaller - larger) for smaller, larger in self._limits(p, chosen))
        return np.array([False, *own, *[False] * limits])

    def measured(self, p: Named, call: Call, chosen: set[str]) -> tuple[Array, Array, Results]:
        """The objective and each constraint's excess, the sizes of their terms, and any flags."""
        found = {k: x(self._names.constants(x.names, p), jnp) for k, x in self._costs.items()}
        status = jnp.int8(Status.OK)
        for plan in self.plans:
            found |= plan.compute(p, call)
            status = jnp.where(status == Status.OK.value, found["status"], status).astype(jnp.int8)
        rows = [(found[OBJECTIVE], jnp.abs(found[OBJECTIVE]))]
        for number, (gap, size) in enumerate(self._sides):
            sides = {"a": found[f"smaller {number}"], "b": found[f"larger {number}"]}
            rows.append((gap(sides, jnp), size(sides, jnp)))
        rows += [(a - b, jnp.abs(a) + jnp.abs(b)) for a, b in self._limits(p, chosen)]
        values, sizes = (jnp.hstack([jnp.ravel(x) for x in xs]) for xs in zip(*rows, strict=True))
        notes = {key: found[key] for key in self.flags} | {"status": status}
        return jnp.where(status == Status.OK.value, values, jnp.nan), sizes, notes

    def _limits(self, p: Named, chosen: set[str]) -> Iterator[tuple[Any, Any]]:
        """The smaller and the larger side of each of the model's limits that the policy moves."""
        values: Mapping[str, Any] = values_of(p)
        moved = downstream(chosen, formulas_of(p))
        for name, parameter in self._model.parameters.items():
            if name in moved - chosen:
                yield from [(parameter.low, values[name])] * math.isfinite(parameter.low)
                yield from [(values[name], parameter.high)] * math.isfinite(parameter.high)
        rules: list[Any] = [*self._model.constraints, *nonnegative_starts(self._model)]
        for rule in rules:
            if rule.names & moved:
                yield rule.sides(values, jnp)
