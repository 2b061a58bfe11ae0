"""What a model prints as: its kind, compartments, parameters and any equations."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxepi.models.definition.equations import Written


def summary_of(model: Any) -> str:
    choices = ", ".join(f"{key}={value!r}" for key, value in model.structure.items())
    named = f" {model.name}" * (model.name != type(model).name)
    heading = type(model).__name__ + (f"({choices})" if choices else named)
    # An initial value that is a number stands beside its variable.
    starts = {x.text for k, x in model.initial.items() if x.text in (f"{k}0", f"{k}_initial")}
    defaults = {name: _brief(x.default) for name, x in model.parameters.items()}
    state = [
        f"{_with_dims(model, name)} = {defaults[x.text] if x.text in starts else x.text}"
        for name, x in model.initial.items()
    ]
    parameters = [f"{_with_dims(model, k)} = {x}" for k, x in defaults.items() if k not in starts]
    observables = [
        f"{k} = {x}" if isinstance(x, Written) else k for k, x in model.observables.items()
    ]
    lines = {
        "compartments": state,
        "infected": model.infected,
        "parameters": parameters,
        "groups": [f"{dim} ({len(labels)})" for dim, labels in model.groups.coords.items()],
        "delay": [lag.text for lag in model.lags],
        "cycle": [_brief(model.cycle)] if model.cycle else [],
        "observables": observables,
    }
    body = [f"{key}: {', '.join(items)}" for key, items in lines.items() if items]
    return "\n  ".join([heading, *body, *model.equations(), *_actions(model)])


def text_of(function: Any, otherwise: str = "a function") -> str:
    return repr(function) if isinstance(function, Written) else otherwise


def equations_of(function: Any, left: str) -> list[str]:
    """A line for each variable, whose name goes into `left`. None for a function in Python."""
    equations = function.equations if isinstance(function, Written) else {}
    return [f"{left.format(name)} = {x.text}" for name, x in equations.items()]  # type: ignore[union-attr]


def _actions(model: Any) -> Iterator[str]:
    for action in model.actions:
        times = getattr(action, "times", {})
        moment = " ".join(f"{role.replace('time', 'at')} {x}" for role, x in times.items())
        yield f"{moment or 'when ' + text_of(action.condition)}: {text_of(action.effect)}"


def _with_dims(model: Any, name: str) -> str:
    dims = model.groups.dims_of(name)
    return f"{name}[{', '.join(dims)}]" if dims else name


def _brief(value: Any) -> str:
    if isinstance(value, str):
        return value
    if np.size(value) > 6 or np.ndim(value) > 1:
        return " × ".join(map(str, np.shape(value))) + " values"
    numbers = ", ".join(f"{x:g}" for x in np.ravel(value))
    return f"[{numbers}]" if np.ndim(value) else numbers
