"""What a paper's module hands to the report, and the panels that its figures are drawn in."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.plots.style import SMALL, TEXT, new_figure, tidy

UNEXPLAINED = "We know of no reason for this difference."


@dataclass(frozen=True)
class Comparison:
    """A number as printed, and ours. Those with a `column` are set out as the paper's table is."""

    row: str
    printed: str
    ours: float
    known_fault: str = ""
    column: str = ""

    @property
    def decimals(self) -> int:
        return len(self.printed.partition(".")[2])

    @property
    def difference(self) -> str:
        """Why ours does not round to the printed number, or '' if it does."""
        last_digits = (self.ours - float(self.printed)) * 10**self.decimals
        if abs(last_digits) <= 0.5:
            return ""
        if self.known_fault:
            return self.known_fault
        if abs(last_digits) < 0.55:
            return "Ours is very nearly halfway, and the paper rounds it the other way."
        if 0 < last_digits < 1:
            return "The paper cuts the digits off, and does not round."
        return UNEXPLAINED


@dataclass(frozen=True)
class Item:
    """One table or figure. `label` is the paper's name for it, such as "Figure 2"."""

    label: str
    title: str
    specs: Sequence[str]
    figure: Figure
    table: pd.DataFrame
    comparisons: Sequence[Comparison] = ()
    notes: Sequence[str] = ()
    choices: str = ""
    """What we chose where the paper is silent."""


@dataclass(frozen=True)
class Paper:
    authors: str
    title: str
    items: Callable[[], Iterable[Item]]


def panels(
    titles: Sequence[str], x: str, y: str, columns: int | None = None, same_y: bool = True
) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each title, and the axes named at its edges."""
    columns = columns or len(titles)
    rows = math.ceil(len(titles) / columns)
    figure = new_figure(min(3.4 + 3 * columns, 10), 1.4 + 2.7 * rows)
    grid = figure.subplots(rows, columns, sharey=same_y, squeeze=False)
    for ax, title in zip(grid.flat, titles, strict=True):
        tidy(ax).set_title(title, fontsize=TEXT, loc="left")
    for ax in grid[-1]:
        ax.set_xlabel(x)
    for ax in grid[:, 0]:
        ax.set_ylabel(y)
    return figure, list(grid.flat)


def add_legend(figure: Figure) -> None:
    """One legend below all panels, with each label once."""
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        ncols=min(len(entries), 6),
        fontsize=SMALL,
        frameon=False,
    )


def table_of(**columns: xr.DataArray) -> pd.DataFrame:
    """A tidy table of these variables, after their axes."""
    dims = max((column.dims for column in columns.values()), key=len)
    return xr.Dataset(columns).to_dataframe(dims).reset_index()[[*dims, *columns]]


def overlay(ds: xr.Dataset, variable: str, number: int = 1) -> xr.DataArray:
    """An overlay's variable, with plain names for its own dimensions."""
    prefix = f"overlay{number}_"
    data = ds[prefix + variable]
    return data.rename({d: str(d).removeprefix(prefix) for d in data.dims if prefix in str(d)})
