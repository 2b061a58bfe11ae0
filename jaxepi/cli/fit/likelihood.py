"""`jaxepi fit series` and `jaxepi fit outbreaks`: the fits by maximum likelihood."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from jaxepi import fit
from jaxepi.cli.columns import aligned
from jaxepi.cli.commands.plot import draw
from jaxepi.cli.fit.inputs import (
    Outputs,
    checked_outputs,
    comma_list,
    model_and_params,
    table_of,
    written,
)
from jaxepi.errors import InputError
from jaxepi.io.tables import Table, write_csv

_MOST_ROWS = 60


def series(arguments: argparse.Namespace) -> None:
    outputs = _outputs(arguments)
    observe, change = _pairs("--observe", arguments.observe), _pairs("--change", arguments.change)
    table = table_of(arguments)
    fitted = fit.series(
        table,
        time=arguments.time,
        observe=observe,
        change=change,
        noise=arguments.noise.lower().replace("-", "_"),
        examined=_column_or_number(table, arguments.examined),
        percent=arguments.percent,
        start_time=arguments.start_time,
        time_unit=arguments.time_unit,
        **_shared(arguments),
    )
    _report(fitted, arguments.json, outputs, [])


def outbreaks(arguments: argparse.Namespace) -> None:
    outputs = _outputs(arguments)
    roles = ("infectives", "susceptibles", "cases", "households")
    columns = {role: getattr(arguments, role) for role in roles}
    fitted = fit.outbreaks(table_of(arguments), **columns, **_shared(arguments))
    _report(fitted, arguments.json, outputs, _counts(fitted.table))


def _outputs(arguments: argparse.Namespace) -> Outputs:
    usual = Path("results", f"{Path(arguments.file).stem}_fit.png")
    return checked_outputs(arguments, None if arguments.json else usual)


def _shared(arguments: argparse.Namespace) -> dict[str, Any]:
    model, params = model_and_params(arguments)
    search = {key: getattr(arguments, key) for key in ("confidence", "starts", "seed")}
    return {"model": model, "params": params, "fit": comma_list(arguments.fit), **search}


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        variable, _, column = (part.strip() for part in text.partition("="))
        if not variable or not column:
            raise InputError(f'{flag} has "{text}", but takes VARIABLE=COLUMN, as in y=ill.')
        if variable in pairs:
            raise InputError(f"{flag} has {variable} twice. Put its repeats in rows of one column.")
        pairs[variable] = column
    return pairs


def _column_or_number(table: Table, text: str | None) -> str | float | None:
    try:
        return text if text is None or text in table else float(text)
    except ValueError:
        return text


def _counts(table: pd.DataFrame) -> list[str]:
    if len(table) > _MOST_ROWS:
        return ["", f"The {len(table):,} observed and expected counts are in the table of -o."]
    rows = [[*(f"{x:.15g}" for x in row[:-1]), f"{row[-1]:.2f}"] for row in table.to_numpy()]
    return ["", *aligned([list(table.columns), *rows])]


def _report(fitted: fit.Fit, as_json: bool, outputs: Outputs, details: list[str]) -> None:
    if as_json:
        print(json.dumps(fitted.to_dict(), indent=2))
    else:
        print(fitted, *details, sep="\n")
    if outputs.table:
        write_csv(fitted.table, outputs.table)
    if outputs.picture:
        draw(fitted.to_dataset(), outputs.picture)
    if any(outputs):
        print(written(outputs), file=sys.stderr if as_json else sys.stdout)
