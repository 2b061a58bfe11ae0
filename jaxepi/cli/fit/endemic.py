"""`jaxepi fit endemic`: a survey in; a table, a picture and a summary out."""

import argparse
import sys
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import fit
from jaxepi.cli.columns import aligned
from jaxepi.cli.commands.plot import draw
from jaxepi.cli.fit.inputs import (
    checked_outputs,
    distribution,
    model_and_params,
    number_or_text,
    table_of,
    written,
)
from jaxepi.errors import InputError
from jaxepi.fit.prevalence.survey_table import ROLES
from jaxepi.io.tables import Table, print_csv, write_csv


def endemic(arguments: argparse.Namespace) -> None:
    if (arguments.file is None) == (arguments.level is None):
        raise InputError("Give a FILE of sites, or else one prevalence, as in --level 0.3.")
    if arguments.draws is not None and arguments.plot:
        raise InputError("--draws makes a table for a sweep, and no picture. Leave out --plot.")
    arguments.no_plot |= arguments.draws is not None
    outputs = checked_outputs(arguments)
    model, params = model_and_params(arguments)
    roles = {role: getattr(arguments, role) for role in ROLES}
    if arguments.file is not None:
        table = table_of(arguments)
    elif arguments.by or arguments.where or any(roles.values()):
        raise InputError("--level has no columns, so it takes no flag that names one.")
    else:
        table, roles = _one_level(arguments), {"prevalence": "level"}
    sites = fit.endemic(
        table,
        model,
        **roles,
        percent=arguments.percent,
        observe=arguments.observe,
        sensitivity=_accuracy("--sensitivity", arguments.sensitivity),
        specificity=_accuracy("--specificity", arguments.specificity),
        draws=arguments.draws,
        seed=arguments.seed,
        by=arguments.by,
        where=arguments.where,
        params=params,
        solve_for=arguments.solve_for,
        bracket=_bracket(arguments.bracket),
        confidence=arguments.confidence,
    )
    checked_outputs(arguments)  # A file may have appeared during the fit.
    if outputs.table:
        write_csv(sites, outputs.table)
    else:
        print_csv(sites)
    if outputs.picture:
        draw(fit.endemic_curve(sites, model), outputs.picture)
    if any(outputs):
        stream = sys.stdout if outputs.table else sys.stderr
        print(*_summary(sites), written(outputs), sep="\n", file=stream)


def _one_level(arguments: argparse.Namespace) -> Table:
    cell = np.array([[arguments.level]], dtype=object)
    table = Table("--level", ("level",), cell, np.array([1]), arguments.decimal)
    try:
        level = table.numbers("level", percent=arguments.percent)[0]
    except InputError:
        level = np.nan
    if not 0 <= level <= 1:
        raise InputError(
            f"--level is {arguments.level}, but must be a proportion from 0 to 1, such as 0.3, "
            "or a percentage such as 30%."
        )
    return table


def _accuracy(flag: str, text: str | None) -> Any:
    if text is None:
        return 1
    return distribution(flag, text) if text.endswith(")") else number_or_text(text)


def _bracket(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.strip("[]()").split(","))
    except ValueError:
        raise InputError(f"--bracket is {text}, but must be two numbers, as in 0.1,5.") from None
    return low, high


def _summary(sites: pd.DataFrame) -> list[str]:
    name = sites.attrs["solve_for"]
    column = sites[name].dropna()
    line = f"{name} was found for {column.size:,} of {len(sites):,} row{'s' * (len(sites) > 1)}"
    if column.size:
        spread = f", from {column.min():.4g} to {column.max():.4g}" * (column.size > 1)
        line += f": {'median ' * (column.size > 1)}{column.median():.4g}{spread}"
    notes = sites["note"][sites[name].isna()].value_counts()
    reasons = notes.groupby([note.partition(":")[0] for note in notes.index]).sum()
    return [f"{line}.", *aligned((f"{n:,}", str(reason)) for reason, n in reasons.items())]
