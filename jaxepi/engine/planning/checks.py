"""Look at a model's numbers at a few points of a sweep, to refuse it before any work."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxepi.analyses.base import Check, Extent
from jaxepi.models.parameters import Named

_MOST_KEPT = 64
_QUICKLY = {"xla_backend_optimization_level": 0}
_compiled: dict[Any, Callable[..., Any]] = {}


def run_checks(checks: Iterable[Check], extent: Extent, signature: str) -> None:
    """Equal models, which have one `signature`, share what is compiled."""
    for first in checks:
        for point in extent.sample(first.points):
            values = {name: np.asarray(x, float) for name, x in point.items()}
            check: Check | None = first
            while check:
                found = _probe_of(check, signature)(values)
                check = check.judge(point, jax.tree.map(np.asarray, found))


def _probe_of(check: Check, signature: str) -> Callable[..., Any]:
    if len(_compiled) > _MOST_KEPT:
        _compiled.clear()
    if (key := (signature, check.key)) not in _compiled:
        _compiled[key] = jax.jit(lambda x: check.probe(Named(x)), compiler_options=_QUICKLY)
    return _compiled[key]
