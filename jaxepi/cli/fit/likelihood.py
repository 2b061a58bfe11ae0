"""`jaxepi fit series` and `jaxepi fit outbreaks`: the fits by maximum likelihood."""

import argparse
import json
import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from jaxepi import fit
from jaxepi.axes import whole_number
from jaxepi.cli.columns import aligned
from jaxepi.cli.commands.plot import draw
from jaxepi.cli.fit.inputs import (
    Outputs,
    checked_outputs,
    comma_list,
    input_files,
    model_and_params,
    number_or_text,
    table_of,
    written,
)
from jaxepi.errors import InputError
from jaxepi.io.own_files import check_replaceable, write_own_csv
from jaxepi.io.tables import Table, write_csv

_MOST_ROWS = 60
_ADVICE = "Move it, or give another -o."


def series(arguments: argparse.Namespace) -> None:
    outputs = _outputs(arguments)
    if arguments.by and outputs.table:
        outputs = outputs._replace(fitted=_beside(outputs.table, "fitted", arguments))
    observe, change = _pairs("--observe", arguments.observe), _pairs("--change", arguments.change)
    table = table_of(arguments)
    fitted = fit.series(
        table,
        time=arguments.time,
        observe=observe,
        change=change,
        noise=_noise(comma_list(arguments.noise)),
        examined=_column_or_number(table, arguments.examined),
        percent=arguments.percent,
        start_time=arguments.start_time,
        time_unit=number_or_text(arguments.time_unit),
        forecast=_forecast(arguments.forecast),
        **{
            key: getattr(arguments, key)
            for key in ("by", "sum", "cumulative", "corrections", "gaps")
        },
        **_shared(arguments),
    )
    _report(fitted, arguments, outputs, _forecasts(fitted.table))


def outbreaks(arguments: argparse.Namespace) -> None:
    outputs = _outputs(arguments)
    roles = ("infectives", "susceptibles", "cases", "households")
    columns = {role: getattr(arguments, role) for role in roles}
    fitted = fit.outbreaks(table_of(arguments), **columns, **_shared(arguments))
    _report(fitted, arguments, outputs, _counts(fitted.table))


def _outputs(arguments: argparse.Namespace) -> Outputs:
    usual = Path("results", f"{Path(arguments.file).stem}_fit.png")
    outputs = checked_outputs(arguments, None if arguments.json else usual)
    if arguments.draws is None:
        return outputs
    whole_number("--draws", arguments.draws, 1, 10**7)
    return outputs._replace(draws=_beside(outputs.table or usual, "draws", arguments))


def _beside(path: Path, suffix: str, arguments: argparse.Namespace) -> Path:
    other = path.with_name(f"{path.stem}_{suffix}.csv")
    check_replaceable(other, _ADVICE, input_files(arguments))
    return other


def _shared(arguments: argparse.Namespace) -> dict[str, Any]:
    model, params = model_and_params(arguments)
    search = {key: getattr(arguments, key) for key in ("confidence", "starts", "seed", "where")}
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


def _noise(texts: list[str]) -> str | dict[str, str] | None:
    def kind(text: str) -> str:
        return text.lower().replace("-", "_")

    if len(texts) < 2 and "=" not in "".join(texts):
        return kind(texts[0]) if texts else None
    return {column: kind(text) for column, text in _pairs("--noise", texts).items()}


def _column_or_number(table: Table, text: str | None) -> str | float | None:
    return text if text is not None and text in table else number_or_text(text)


def _forecast(text: str | None) -> str | float | None:
    """202210 and 20220310 are times to stop at, and not lengths."""
    return text if re.fullmatch(r"(19|20)\d{4}(\d\d)?", text or "") else number_or_text(text)


def _forecasts(table: pd.DataFrame) -> list[str]:
    if "forecast" not in table:
        return []
    table = table[table["forecast"]]
    if len(table) > _MOST_ROWS:
        return ["", f"The forecast has {len(table):,} rows, which -o writes."]
    labels = table.loc[:, :"series"].astype(str)
    numbers = table[["expected", "predicted_low", "predicted_high"]].map("{:.6g}".format)
    shown = pd.concat([labels, numbers], axis=1)
    return ["", "Forecast:", *aligned([list(shown.columns), *shown.to_numpy().tolist()])]


def _counts(table: pd.DataFrame) -> list[str]:
    if len(table) > _MOST_ROWS:
        return ["", f"The {len(table):,} observed and expected counts are in the table of -o."]
    rows = [[*(f"{x:.15g}" for x in row[:-1]), f"{row[-1]:.2f}"] for row in table.to_numpy()]
    return ["", *aligned([list(table.columns), *rows])]


def _report(
    fitted: fit.Fit | fit.GroupFits,
    arguments: argparse.Namespace,
    outputs: Outputs,
    details: list[str],
) -> None:
    as_json = arguments.json
    if as_json:
        print(json.dumps(fitted.to_dict(), indent=2))
    else:
        print(fitted, *details, sep="\n")
    checked_outputs(arguments, outputs.picture)  # A file may have appeared during the fit.
    if outputs.table:
        is_grouped = isinstance(fitted, fit.GroupFits)
        write_csv(fitted.estimates if is_grouped else fitted.table, outputs.table)
    if outputs.fitted:
        write_own_csv(fitted.table, outputs.fitted, _ADVICE)
    if outputs.picture:
        draw(fitted.to_dataset(), outputs.picture)
    if outputs.draws:
        write_own_csv(fitted.draws(arguments.draws, arguments.seed), outputs.draws, _ADVICE)
    if any(outputs):
        print(written(outputs), file=sys.stderr if as_json else sys.stdout)
