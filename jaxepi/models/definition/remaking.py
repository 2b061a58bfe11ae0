"""A model made again, with some of the choices of its structure changed."""

import inspect
from collections.abc import Mapping
from typing import Any, Self


class Remakeable:
    """Remembers what its class was called with."""

    # A slot, because a model's identity may be read from its attributes.
    __slots__ = ("_made_with",)
    _made_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **options: Any) -> Self:
        made = super().__new__(cls)
        made._made_with = args, options
        return made


def structure_names(model: Remakeable) -> list[str]:
    """The keywords that `remade` can change."""
    inner = (structure_names(x) for x in _arguments(model).values() if isinstance(x, Remakeable))
    return list(dict.fromkeys([*_keywords(model), *(name for names in inner for name in names)]))


def remade(model: Remakeable, changes: Mapping[str, Any]) -> Any:
    """`model` with other arguments. A view hands on those of the model that it was made from."""
    own = {key: value for key, value in changes.items() if key in _keywords(model)}
    arguments, handed_on = _arguments(model), {k: x for k, x in changes.items() if k not in own}
    for key, value in arguments.items():
        if handed_on and isinstance(value, Remakeable):
            return _view_of(model, remade(value, handed_on), key, arguments | own)
    return type(model)(**arguments | own)


def _view_of(view: Any, source: Any, key: str, arguments: dict[str, Any]) -> Any:
    if "time_step" in arguments and hasattr(source, "stepped"):
        # Its events are the source's too.
        return source.stepped(arguments["time_step"], arguments["noise"])
    return type(view)(**arguments | {key: source})


def _arguments(model: Remakeable) -> dict[str, Any]:
    args, options = model._made_with
    return dict(zip(_keywords(model), args, strict=False)) | options


def _keywords(model: Remakeable) -> list[str]:
    """Those of its class, and of the base classes that it passes further options to."""
    names = []
    for kind in type(model).__mro__[:-1]:
        if "__init__" in vars(kind):
            _, *own = inspect.signature(vars(kind)["__init__"]).parameters.values()
            names += [x.name for x in own if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
            if all(x.kind != x.VAR_KEYWORD for x in own):
                break
    return names
