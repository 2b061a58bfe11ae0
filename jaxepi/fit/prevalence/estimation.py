"""A parameter, its interval, R0 and the long-run behaviour for each site of a survey."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.axes import axis_values, number
from jaxepi.errors import InputError, check_names
from jaxepi.fit.data import (
    Data,
    as_frame,
    as_table,
    checked_confidence,
    checked_model,
    checked_params,
    name_list,
    refuse_cells,
    warn,
)
from jaxepi.fit.prevalence.inverse import LevelInverse, Outcome
from jaxepi.fit.prevalence.survey_table import ROLES, Sites, clopper_pearson, pooled, read_sites
from jaxepi.fit.prevalence.transmission import invert
from jaxepi.io.tables import Table
from jaxepi.io.tables.selection import Where
from jaxepi.models.base import Model
from jaxepi.models.library.lara_sagahon import DelaySIS
from jaxepi.options import option


def endemic(
    data: Data | None = None,
    model: Model | None = None,
    *,
    positive: Any = None,
    examined: Any = None,
    negative: Any = None,
    prevalence: Any = None,
    percent: bool = False,
    by: str | Sequence[str] = (),
    params: Mapping[str, Any] | None = None,
    solve_for: str | None = None,
    bracket: Sequence[float] | None = None,
    confidence: float = 0.95,
    where: Where = (),
    **reading: Any,
) -> pd.DataFrame:
    """For each row, the value of `solve_for` at which `model` settles at the observed prevalence.

    The model is `delay_sis` unless another is given, and is assumed to be at equilibrium.
    `positive` with `examined` or `negative`, or else `prevalence`, name columns of `data`; without
    `data` they are arrays. `examined` may be one number, which is 1 for a row for each person.
    `where` chooses rows, and other keywords, such as `missing`, are those of `read_table`.

    `by` pools the rows that agree in its columns. Each of `params` is a number, the name
    of a column, or a list, which repeats every row for each of its values.

    The result has the input's columns, then `prevalence`, the parameter, the ends of its
    Clopper–Pearson interval, `r0`, `case`, and a `note` wherever there is no answer.

    >>> sites = endemic(positive=[30, 0], examined=[100, 50], params={"sigma": 5})
    >>> sites[["gamma", "gamma_low", "gamma_high"]].round(3).values.tolist()
    [[0.299, 0.261, 0.358], [nan, 0.0, 0.217]]
    """
    model = DelaySIS() if model is None else checked_model(model)
    params = checked_params(params)
    model = model.with_optional([*params, solve_for or ""])
    inverse, confidence = LevelInverse(solve_for, bracket), checked_confidence(confidence)
    (name,) = inverse.solves(inverse.view(model))
    data, roles = _with_roles(data, (positive, examined, prevalence, negative), percent)
    by = name_list(by)
    named = [value for value in params.values() if isinstance(value, str)]
    table = as_table(
        data,
        [*roles.values(), *by, *",".join(by).split(","), *named, *model.delays],
        reading,
        where,
    )
    by, each = table.column_list(by), _number_examined(roles.get("examined"), table)
    if each is not None:
        del roles["examined"]
    fixed, columns, lists = _settings(model, name, params, table)

    settings = {key: _setting_column(model, key, table, column) for key, column in columns.items()}
    sites = read_sites(table, roles, percent, settings, each)
    if by:
        sites, first = pooled(sites, table, by)
        frame = _pooled_frame(sites, table, first, by, roles, columns)
    elif isinstance(data, pd.DataFrame | Mapping):
        frame = as_frame(data).iloc[table.lines - 1]
    else:
        read = {column: role != "prevalence" for role, column in roles.items()}
        frame = table.to_tidy_frame(read | dict.fromkeys(columns.values(), False))

    repeats = int(np.prod([values.size for values in lists.values()]))
    rows = np.repeat(np.arange(len(frame)), repeats)
    grids = zip(lists, np.meshgrid(*lists.values(), indexing="ij"), strict=True)
    listed = {key: np.tile(grid.ravel(), len(frame)) for key, grid in grids}
    varying = {key: values[rows] for key, values in sites.settings.items()} | listed
    answers = _answers(model, inverse, sites, rows, fixed | varying, confidence)

    added = {key: _whole_if_possible(values) for key, values in listed.items()} | answers
    result = _beside(frame.iloc[rows], added)
    sources = {key: table.name(column) for key, column in columns.items()}
    result.attrs = {
        "solve_for": name,
        "bracket": inverse.bracket,
        "fixed": fixed,
        "varying": sources | {key: key for key in lists},
        "confidence": confidence,
    }
    return result


def _with_roles(
    data: Data | None, given: tuple[Any, ...], percent: bool
) -> tuple[Data, dict[str, str]]:
    """The data, and the column that plays each role."""
    roles = dict(zip(ROLES, given, strict=True))
    roles = {role: column for role, column in roles.items() if column is not None}
    allowed = ("positive examined", "positive negative", "prevalence", "prevalence examined")
    if set(roles) not in [set(names.split()) for names in allowed]:
        raise InputError(
            f"Give {option('positive', ...)} and {option('examined', ...)} (or "
            f"{option('negative', ...)}), or else {option('prevalence', ...)}."
        )
    if percent and "prevalence" not in roles:
        raise InputError(
            f"{option('percent', True)} goes with {option('prevalence', ...)}, and not with counts."
        )
    if any(isinstance(x, str) if data is None else np.ndim(x) for x in roles.values()):
        raise InputError("Give a table and the names of its columns, or else only arrays.")
    if data is not None:
        return data, {role: str(column) for role, column in roles.items()}
    names = {role: "level" if role == "prevalence" else role for role in roles}
    return as_frame({names[role]: values for role, values in roles.items()}), names


def _number_examined(text: str | None, table: Table) -> float | None:
    """The number that is given in place of a column, if one is."""
    if text is None or text in table or not re.fullmatch(r"[-\d.]*\d", text):
        return None
    if not re.fullmatch(r"[1-9]\d{0,14}(\.0)?", text):
        raise InputError(
            f"{option('examined')} is {text}, but must be a column, or a whole number above 0."
        )
    return float(text)


def _settings(
    model: Model, sought: str, params: dict[str, Any], table: Table
) -> tuple[dict[str, float], dict[str, str], dict[str, np.ndarray]]:
    """The parameters that are numbers, those that are columns, and those that are lists."""
    check_names(params, model.nameable, option("params"), model.name)
    if sought in params:
        raise InputError(f"{sought} is what is solved for, so it cannot also be set.")
    for name in (name for name in params if model.dims_of(model.spelt_out(name))):
        raise InputError(f"fit endemic cannot set the array {name}. Give its values in the model.")
    for name in model.delays:
        if name not in params and name != sought:
            params[name] = name if name in table else model.parameters[name].default
            if name not in table:
                warn(f"{name} is not set, so it is {params[name]:g}. The answers depend on it.")
    columns = {name: value for name, value in params.items() if isinstance(value, str)}
    lists = {
        name: axis_values(name, value)
        for name, value in params.items()
        if isinstance(value, Mapping | list | tuple) or np.ndim(value)
    }
    fixed = {k: number(k, v) for k, v in params.items() if k not in columns and k not in lists}
    return fixed, columns, lists


def _setting_column(model: Model, name: str, table: Table, column: str) -> np.ndarray:
    parameter = model.nameable[name]
    values = table.numbers(column, whole=parameter.whole)
    allowed = parameter.allows(values) & ((values == np.round(values)) | (not parameter.whole))
    rule = "be a whole number" if parameter.whole else "lie"
    problem = f"but {name} must {rule} in {parameter.interval}."
    refuse_cells(table, column, ~allowed & ~np.isnan(values), problem)
    return values


def _pooled_frame(
    sites: Sites,
    table: Table,
    first: np.ndarray,
    by: Sequence[str],
    roles: Mapping[str, str],
    columns: Mapping[str, str],
) -> pd.DataFrame:
    sums = {column: sites.settings[name] for name, column in columns.items()}
    assert sites.positive is not None and sites.examined is not None
    counts = {
        "positive": sites.positive,
        "negative": sites.examined - sites.positive,
        "examined": sites.examined,
    }
    sums |= {roles[role]: values for role, values in counts.items() if role in roles}
    labels = {table.name(column): table.text(column)[first] for column in by}
    labels |= {table.name(column): _whole_if_possible(x) for column, x in sums.items()}
    if not roles.keys() & {"examined", "negative"}:
        labels.setdefault("examined", _whole_if_possible(sites.examined))
    return pd.DataFrame(labels)


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if np.all((values % 1 == 0) & (values < 2**62)) else values


def _beside(frame: pd.DataFrame, added: Mapping[str, Any]) -> pd.DataFrame:
    """The input's columns and then ours. One of the input's with a name of ours gives way."""
    names = list(frame.columns)
    for place, name in enumerate(names):
        if name in added:
            while name in added or name in names:
                name = f"{name}_input"
            names[place] = name
    return frame.set_axis(names, axis=1).assign(**added)


def _answers(
    model: Model,
    inverse: LevelInverse,
    sites: Sites,
    rows: np.ndarray,
    settings: Mapping[str, Any],
    confidence: float,
) -> dict[str, Any]:
    (name,) = inverse.solves(inverse.view(model))
    levels = np.vstack([sites.prevalence, clopper_pearson(sites, confidence)])[:, rows]
    thrice = {key: np.tile(x, 3) if np.ndim(x) else x for key, x in settings.items()}
    inverted = {
        k: x.reshape(3, -1) for k, x in invert(model, inverse, levels.ravel(), thrice).items()
    }
    level, outcome = levels[0], inverted["outcome"]

    ends = np.where(inverted["rising"][2], inverted["bound"][1:], inverted["bound"][:0:-1])
    out_of_reach = (outcome[1] == Outcome.TOO_HIGH) & (levels[1] > 0)
    ends[:, out_of_reach | (outcome[2] == Outcome.TOO_LOW)] = np.nan
    answered = (outcome[0] <= Outcome.SEVERAL) & (level > 0)

    notes = np.where(np.isnan(level), sites.problems[rows], _reasons(name, inverse)[outcome[0]])
    partial = (
        answered & (outcome[0] == Outcome.FOUND) & ~np.isnan(levels[1]) & np.isnan(ends).any(0)
    )
    notes[partial] = "the interval reaches levels at which the model does not settle"
    if isinstance(model.deterministic(), DelaySIS) and name == "gamma" and inverse.bracket is None:
        high = outcome[0] == Outcome.TOO_HIGH
        notes[high] = _needed_sigma(level[high])
    zero = level == 0
    bounds = np.where(np.isnan(levels[2]), inverted["value"][0], inverted["value"][2])
    notes[zero] = _only_a_bound(name, bounds[zero], inverted["rising"][0][zero])
    remarks = sites.remarks[rows]
    some = remarks != ""
    notes[some] = np.where(notes[some] == "", remarks[some], notes[some] + "; " + remarks[some])
    return {
        "prevalence": level,
        name: np.where(answered, inverted["value"][0], np.nan),
        f"{name}_low": ends[0],
        f"{name}_high": ends[1],
        "r0": np.where(answered, inverted["r0"][0], np.nan),
        "case": pd.arrays.IntegerArray(inverted["case"][0], ~answered),
        "note": notes,
    }


def _reasons(name: str, inverse: LevelInverse) -> np.ndarray:
    """The note for each outcome."""
    none = f"no {name}" if inverse.bracket is None else f"no {name} within the bracket"
    reasons = {
        Outcome.FOUND: "",
        Outcome.SEVERAL: f"a higher {name} gives this level too: see {option('bracket', ...)}",
        Outcome.TOO_HIGH: f"level too high: {none} gives it",
        Outcome.TOO_LOW: f"level too low: {none} gives it",
        Outcome.SKIPPED: f"level not stable: {none} makes the model settle there",
        Outcome.FAILED: "the model's equilibrium could not be found",
    }
    return np.array([reasons[outcome] for outcome in Outcome], dtype=object)


def _needed_sigma(levels: np.ndarray) -> np.ndarray:
    """A level y needs σ > y/(1 − y)."""
    with np.errstate(divide="ignore"):
        needed = np.floor(levels / (1 - levels) * (1 + 1e-12)) + 1
    distinct, places = np.unique(needed, return_inverse=True)
    notes = [
        f"level too high for this sigma: needs sigma of at least {sigma:.0f}"
        if np.isfinite(sigma)
        else "level too high: no sigma explains everybody being positive"
        for sigma in distinct
    ]
    return np.array(notes, dtype=object)[places]


def _only_a_bound(name: str, bounds: np.ndarray, rising: np.ndarray) -> list[str]:
    return [
        f"nobody positive: only {'an upper' if up else 'a lower'} bound"
        + ("" if np.isnan(bound) else f" ({name} {'<=' if up else '>='} {bound:.4g})")
        for bound, up in zip(bounds.tolist(), rising.tolist(), strict=True)
    ]
