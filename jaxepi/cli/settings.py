"""`--set KEY=VALUE`: change a spec without editing it."""

import copy
import dataclasses
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from jaxepi.errors import InputError, suggestion
from jaxepi.io.catalogue import MODELS, analysis_class, model_class, structure_options
from jaxepi.io.spec import RUN_KEYS, SENSITIVITY_KEYS, VALUE_TABLES, Spec, parsed_toml


def parse_setting(text: str) -> tuple[str, Any]:
    """The key, and the value read as TOML, as numbers between commas, or else as plain text.

    >>> [parse_setting(text)[1] for text in ("g=.5", "sigma=3,5,7", "contacts=poisson")]
    [0.5, [3, 5, 7], 'poisson']
    """
    key, _, value = (part.strip() for part in text.partition("="))
    if not value or not all(key.split(".")):
        raise InputError(f'--set has "{text}", but takes KEY=VALUE, as in --set g=0.5.')
    if re.fullmatch(r"-?0,\d+|\d+,0\d+", value):
        raise InputError(
            f"--set {text} could be one number or two. Write decimals with a point and no "
            "separator of thousands, or a list in [ ]."
        )
    try:
        return key, parsed_toml(f"value = {value}", f"--set {key}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    try:
        numbers = [_number(part) for part in value.removeprefix("[").removesuffix("]").split(",")]
    except ValueError:
        if value[0] in "[{":
            raise InputError(
                f"--set {text} is not a list like [1, 2] or a table like "
                "{start = 0, stop = 1, num = 11}. Put the whole setting in quotes."
            ) from None
        return key, value
    return key, numbers if len(numbers) > 1 or value[0] == "[" else numbers[0]


def _number(text: str) -> float:
    return int(text) if re.fullmatch(r"\s*[-+]?\d{1,300}\s*", text) else float(text)


def with_settings(spec: Spec, settings: Iterable[str]) -> Spec:
    """`spec` with each setting applied in turn."""
    for text in settings:
        key, value = parse_setting(text)
        tables = copy.deepcopy(dict(spec.tables))
        with spec.named_in_errors():
            path = re.split(r"\.(?![^[]*\])", key)  # A label may have a point in it.
            path = path if path[1:] else _path_of(key, value, spec)
            if path == ["run", "keep"] and isinstance(value, str):
                value = [name.strip() for name in value.split(",")]
            _drop_other_name(tables, path, spec)
            _put(tables, path, value)
        spec = dataclasses.replace(spec, tables=tables)
    return spec


def _path_of(name: str, value: Any, spec: Spec) -> list[str]:
    """Where a bare name belongs: it is a parameter, unless it can only be an option."""
    model, analysis = spec.tables["model"], analysis_class(spec.tables["analysis"]["name"])
    structure = structure_options(model_class(model["name"])) if model["name"] in MODELS else model
    points = spec.tables.get("points", {})
    of_points = {key for key, entry in points.items() if not isinstance(entry, list | dict)}
    options = {"title": ["title"], "overlay": ["overlay"]} | {
        key: ["points", key] for key in of_points
    }
    options |= {key: [key, "name"] for key in ("model", "analysis")}
    options |= {key: ["run", key] for key in RUN_KEYS}
    if "sensitivity" in spec.tables:
        options |= {key: ["sensitivity", key] for key in SENSITIVITY_KEYS}
    options |= {field.name: ["analysis", field.name] for field in dataclasses.fields(analysis)}
    options |= {key: ["model", key] for key in (*structure, "time_step")}
    given = {key for table in VALUE_TABLES for key in spec.tables.get(table, {})} - of_points
    if name in options and name not in given and name not in spec.model().parameters:
        return options[name]
    if _is_whole_array(name, value, spec):
        return ["params", name]
    if isinstance(value, list | dict):
        return ["points" if name in points else "grid", name]
    return ["derived" if isinstance(value, str) else "params", name]


def _is_whole_array(name: str, value: Any, spec: Spec) -> bool:
    """A list for an array parameter is its value. To sweep what fills it, set grid.NAME."""
    if not isinstance(value, list | dict) or "start" in value:
        return False
    model = spec.model()
    return name in model.nameable and bool(model.dims_of(model.spelt_out(name)))


def _drop_other_name(tables: dict[str, Any], path: list[str], spec: Spec) -> None:
    """A setting of x_initial replaces the spec's x0, and the other way round."""
    if len(path) != 2 or path[0] not in VALUE_TABLES or not path[1].endswith(("0", "_initial")):
        return
    name = path[1]
    other = f"{name[:-1]}_initial" if name.endswith("0") else f"{name.removesuffix('_initial')}0"
    homes = [tables[table] for table in VALUE_TABLES if other in tables.get(table, {})]
    if homes and spec.model().aliases.keys() & {name, other}:
        for home in homes:
            del home[other]


def _put(tables: dict[str, Any], path: list[str], value: Any) -> None:
    if len(path) == 2 and path[0] in VALUE_TABLES:  # A parameter has one home.
        for home in set(VALUE_TABLES) - {path[0]}:
            tables.get(home, {}).pop(path[1], None)
    if len(path) == 2:
        tables.setdefault(path[0], {})
    table: Any = tables
    for depth, key in enumerate(path[:-1]):
        inside = table
        if isinstance(table, list):
            inside = {str(number): item for number, item in enumerate(table, 1)}
        if key not in inside:
            raise InputError(
                f"--set {'.'.join(path)}: the spec has no {'.'.join(path[: depth + 1])}."
                f"{suggestion(key, inside)}"
            )
        table = inside[key]
        if not isinstance(table, dict) and (path[: depth + 1] != ["overlay"] or len(path) == 2):
            whole = "overlay.1.KEY" if key == "overlay" else ".".join(path[: depth + 1])
            raise InputError(f"--set {'.'.join(path)}: {key} is not a table. Set {whole} instead.")
    if "start" in table and path[-1] in ("num", "step"):
        table.pop("step" if path[-1] == "num" else "num", None)
    table[path[-1]] = value
