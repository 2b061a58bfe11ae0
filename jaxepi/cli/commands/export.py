"""`jaxepi export`: a store as tidy tables."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import jaxepi as jx
from jaxepi.errors import InputError, SweepWarning

_ADVICE = "Move it, give another -o, or choose variables with --var."


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "export",
        help="write a store as a tidy table",
        description="Write a CSV file with a column for each axis and variable. Variables with "
        "further dimensions, and overlays, go to files beside it, such as FILE_quantile.csv.",
    )
    add = parser.add_argument
    add("store", metavar="STORE")
    add("-o", "--out", metavar="FILE.csv", required=True)
    add("--var", action="append", metavar="NAME", help="write only this variable; repeatable")
    parser.set_defaults(handler=export)


def export(arguments: argparse.Namespace) -> None:
    from tqdm import tqdm

    from jaxepi.cli.summary import Summary, open_with_status
    from jaxepi.io.own_files import check_replaceable, write_own_csv
    from jaxepi.io.tables import check_output_path, write_csv
    from jaxepi.io.tidy import tidy_tables

    ds, out = open_with_status(arguments.store), Path(arguments.out)
    if out.suffix.lower() not in (".csv", ".txt", ""):
        raise InputError(f'-o is {out}, but the table is CSV. Call it "{out.with_suffix(".csv")}".')
    if Path(arguments.store).resolve() in check_output_path(arguments.out).parents:
        raise InputError(f"{arguments.out} is inside the store. Choose a place outside it.")
    first, *others = tidy_tables(ds, arguments.var)
    beside = {out.with_stem(f"{out.stem}_{table.name}"): table for table in others}
    for path in beside:
        check_replaceable(path, _ADVICE)
    if pending := Summary(ds).pending:
        warnings.warn(
            f"{pending:,} points are pending. Their rows have status {jx.Status.PENDING:d} and "
            "no results.",
            SweepWarning,
            stacklevel=1,
        )
    for path, table in ({out: first} | beside).items():
        bar = tqdm(
            total=table.rows, unit=" rows", unit_scale=True, delay=2, leave=False, disable=None
        )
        with bar:
            if path in beside:
                write_own_csv(table.frames(bar.update), path, _ADVICE)
            else:
                write_csv(table.frames(bar.update), path)
        print(f"Wrote {path}: {table.rows:,} rows of {', '.join(table.columns)}.")
