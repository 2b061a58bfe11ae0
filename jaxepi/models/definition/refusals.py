"""What a built-in model says when it is given numbers in place of its structure."""

import inspect
from collections.abc import Mapping
from typing import Any

from jaxepi.errors import InputError, listed, suggestion

_LIBRARY = "jaxepi.models.library."


def check_structure(kind: Any, args: tuple[Any, ...], options: Mapping[str, Any]) -> None:
    """Refuse arguments that a built-in model's class does not take, and say where they go."""
    if not getattr(kind.__init__, "__module__", "").startswith(_LIBRARY):
        return
    known = list(inspect.signature(kind.__init__).parameters)[1:]
    unknown = [key for key in options if key not in known]
    if not unknown and len(args) <= len(known):
        return
    plain = kind(*args[: len(known)], **{k: x for k, x in options.items() if k in known})
    numbers = {key: options[key] for key in unknown if key in plain.nameable}
    first = plain.transmission or next(iter(plain.parameters))
    shown = numbers or {first: plain.parameters[first].default}
    example = ", ".join(f'"{k}": {"..." if hasattr(x, "__len__") else x}' for k, x in shown.items())
    takes = f"only its structure: {listed(known)}" if known else "no arguments"
    problem = f"does not take {listed(unknown)}. It takes" if unknown else "takes"
    stranger = [key for key in unknown if key not in numbers]
    hint = suggestion(stranger[0], [*known, *plain.nameable]) if stranger else ""
    raise InputError(
        f"{kind.__name__} {problem} {takes}. Numbers go to the sweep, in params= or grid=: "
        f"jx.sweep(model, analysis, params={{{example}}}).{hint}"
    )
