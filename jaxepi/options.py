"""A message names an option by its key, and the way in which the user called spells it."""

import contextlib
import json
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

Spelling = Callable[[str, Any], str]
_FLAGS = {"params": "set"}


def as_keyword(key: str, value: Any) -> str:
    if value is None or value is ...:
        return key + "=" * (value is ...)
    return f"{key}={value if value is True else _literal(value)}"


def as_spec_key(key: str, value: Any) -> str:
    return key if value is None or value is ... else f"{key} = {_literal(value)}"


def as_flag(key: str, value: Any) -> str:
    flag = "--" + _FLAGS.get(key, key.replace("_", "-"))
    if value is None or value is ... or value is True:
        return flag
    if isinstance(value, Mapping):
        value = [f"{name}={'...' if x is ... else x}" for name, x in value.items()]
    text = ",".join(value) if isinstance(value, list) else str(value)
    return flag + ("=" if text.startswith("-") else " ") + shlex.quote(text)


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f'"{name}": {_literal(x)}' for name, x in value.items()) + "}"
    return "..." if value is ... else json.dumps(value, ensure_ascii=False)


_spelling: ContextVar[Spelling] = ContextVar("spelling", default=as_keyword)
_in_tables: ContextVar[bool] = ContextVar("in_tables", default=True)


def option(key: str, value: Any = None) -> str:
    """The option with this keyword, and a `value` to advise. With `...`, the user is to choose one.

    >>> with spelt(as_flag):
    ...     option("time_unit", "day")
    '--time-unit day'
    >>> option("time_unit", "day")
    'time_unit="day"'
    """
    return _spelling.get()(key, value)


@contextlib.contextmanager
def spelt(spelling: Spelling) -> Iterator[None]:
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


def table_key(table: str, key: str = "") -> str:
    """A table of a sweep, or a key in it: "[params] g". A fit has no tables, and just says "g"."""
    return f"[{table}] {key}".rstrip() if _in_tables.get() else key or option("params")


@contextlib.contextmanager
def without_spec_tables() -> Iterator[None]:
    token = _in_tables.set(False)
    try:
        yield
    finally:
        _in_tables.reset(token)
