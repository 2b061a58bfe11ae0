"""Observables that results also give for each infective."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxepi.models.parameters import Named


@dataclass(frozen=True)
class Implied:
    """An observable that is 0 without infectives, and that the model's formulas determine.

    Results also give its mean over the mean number infected, under the name `per_infective`.
    """

    rule: Callable[[Named, Named, Array], Any]
    per_infective: str
    label: str
    """What plots call that ratio."""

    def __call__(self, s: Named, p: Named, t: Array) -> Any:
        return self.rule(s, p, t)


def implied_among(observables: Mapping[str, Any]) -> dict[str, Implied]:
    return {name: rule for name, rule in observables.items() if isinstance(rule, Implied)}
