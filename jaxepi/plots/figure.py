"""From a result to a finished figure: its panels, overlays, legend and title."""

import itertools
import math
import warnings
from collections import Counter
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.errors import InputError, SweepWarning
from jaxepi.plots.choice import Chart, charts_for
from jaxepi.plots.panel import FAILED, PENDING, Key, Panel
from jaxepi.plots.pictures.branches import condition_of, solved_for
from jaxepi.plots.pictures.groups import chosen_variable
from jaxepi.plots.pictures.outcomes import mark_ends
from jaxepi.plots.pictures.overlays import add_overlay
from jaxepi.plots.result import FEW, Result, status_name
from jaxepi.plots.style import SMALL, TEXT, literal, new_figure, symbol, tidy, wrapped
from jaxepi.results import POINT, layers_of
from jaxepi.status import Status

_MOST_EACH_WAY = 4
_CHARACTER = 0.072
"""The width in inches of an average character of a legend."""


class Cell(NamedTuple):
    """What goes in one panel."""

    chart: Chart
    result: Result
    title: str = ""


def plot(
    ds: xr.Dataset | xr.DataArray,
    *overlays: xr.Dataset,
    ax: Axes | None = None,
    variable: str | None = None,
) -> Figure:
    """The picture that suits a result, with its own overlays and any others drawn on top.

    `variable` shows that variable in place of the usual ones, and "sum(I)" a total over groups.
    With `ax`, the main panel is drawn
    there, at the middle value of any axis that would need further panels.

    >>> import jaxepi as jx
    >>> ds = jx.sweep(jx.models.ContactSIS(), jx.analyses.Equilibrium(), grid={"g": [0.25, 1]})
    >>> jx.plot(ds, variable="r0").axes[0].get_xlabel()
    'recovery probability g'
    """
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax is a {type(ax).__name__}, but must be one Matplotlib Axes.")
    if not isinstance(ds, xr.DataArray | xr.Dataset) and hasattr(ds, "to_dataset"):
        ds = ds.to_dataset()  # a fit
    if isinstance(ds, xr.Dataset) and "fit" in ds.attrs:
        from jaxepi.plots.pictures.fits import plot_fit

        return plot_fit(ds, ax=ax)
    main, *stored = _layers(ds)
    given = [layer for overlay in overlays for layer in _layers(overlay)]
    if variable is not None:
        main, variable = chosen_variable(main, variable)
    charts = charts_for(main, variable, any(map(solved_for, stored + given)))
    cells, columns, note = _cells(charts, alone=ax is not None)
    axes = [ax] if ax else _new_panels(cells, columns)
    key, shown = Key(panels=len(cells) if cells[0].title else 1), set()
    for cell, each in zip(cells, axes, strict=True):
        panel = Panel(each, key, variable=cell.chart.variable)
        cell.chart.draw(panel, cell.result)
        mark_ends(panel, cell.result)
        for number, overlay in enumerate(stored + given):
            if add_overlay(panel, cell.result, overlay, number):
                shown.add(number)
        if cell.title:
            each.set_title(cell.title, fontsize=SMALL, loc="left")
    for number, overlay in enumerate(given, len(stored)):
        if number not in shown:
            message = f"The {overlay.analysis} overlay has no axis or variable in this picture."
            warnings.warn(message, SweepWarning, stacklevel=2)
    _name_failures(key, main, [(stored + given)[number] for number in sorted(shown)])
    _finish(axes, cells, columns, key, _heading(main, note), own=ax is None)
    return axes[0].figure.figure  # type: ignore[return-value]


def _layers(ds: Any) -> list[Result]:
    if isinstance(ds, xr.DataArray):
        ds = ds.to_dataset(name=ds.name or "value")
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"plot takes results of jx.sweep, jx.run or jx.open, but got a {type(ds).__name__}."
        )
    layers = [layer for layer in layers_of(ds) if layer.data_vars]
    empty = [str(dim) for dim, length in layers[0].sizes.items() if not length] if layers else []
    if not layers or empty:
        what = f"no values of {empty[0]}" if empty else "no variables"
        raise InputError(f"The result has {what}, so there is nothing to plot.")
    return [Result.of(layer) for layer in layers if all(layer.sizes.values())]


def _cells(charts: list[Chart], alone: bool) -> tuple[list[Cell], int, str]:
    """The panels in reading order, how many go in a row, and a note of what was left out."""
    chart, result = charts[0], charts[0].result
    if not chart.rest and not alone:
        cells = [Cell(each, each.result) for each in charts if not each.rest]
        columns = 1 if cells[-1].chart.below else _columns(len(cells))
        return cells, columns, _sliced(result, chart)
    rest = [dim for dim in chart.rest if dim != "root"]
    repeated = [] if alone else rest[:2]
    result = result.at(
        **{
            dim: 0 if dim == "root" else result.spread(dim, 3)[result.ds.sizes[dim] > 2]
            for dim in chart.rest
            if dim not in repeated
        }
    )
    most = _MOST_EACH_WAY if repeated[1:] else 2 * FEW if {*repeated} & {*result.groups} else FEW
    places = [result.spread(dim, most) for dim in repeated]
    parts = [
        result.at(**dict(zip(repeated, place, strict=True))) for place in itertools.product(*places)
    ]
    notes = [
        f"{len(some)} of {result.ds.sizes[dim]:,} values of {literal(symbol(dim))}"
        for dim, some in zip(repeated, places, strict=True)
        if len(some) < result.ds.sizes[dim]
    ]
    columns = len(places[1]) if len(places) == 2 else _columns(len(parts))
    titles = itertools.product(*map(result.captions, repeated, places))
    cells = [Cell(chart, part, ", ".join(title)) for part, title in zip(parts, titles, strict=True)]
    return cells, columns, "; ".join(filter(None, [_sliced(result, chart), *notes]))


def _columns(panels: int) -> int:
    return 2 if panels == 4 else min(panels, 3)


def _sliced(result: Result, chart: Chart) -> str:
    names = [str(name) for name, coord in result.ds.coords.items() if not coord.ndim]
    hidden = {"sample", "quantile", "replicate", "exponent"} | ({POINT} if names[1:] else set())
    if str(chart.variable).startswith("peak_"):
        hidden.add("time")
    described = result.describe(*(name for name in names if name not in {*hidden, "root"}))
    several = "root" in names and "root" in chart.result.ds.dims
    root = ["the lowest root"] if several else []
    return "; ".join([f"at {described}"] * bool(described) + root)


def _new_panels(cells: list[Cell], columns: int) -> list[Axes]:
    rows = math.ceil(len(cells) / columns)
    if cells[-1].chart.below:
        figure = new_figure(7.2, 5.8)
        stacked = figure.subplots(2, sharex=True, height_ratios=[5, 2])
        return [tidy(ax) for ax in stacked]
    if cells[0].title or len(cells) > 2:
        figure = new_figure(max(1 + 2.9 * columns, 7.2), 1.4 + 2.4 * rows)
    else:
        figure = new_figure(*((7.2, 5.2) if columns == 1 else (10.4, 4.6)))
    return [tidy(figure.add_subplot(rows, columns, place + 1)) for place in range(len(cells))]


def _name_failures(key: Key, result: Result, overlays: list[Result]) -> None:
    for code, count in sorted(result.failures().items()):
        if code == Status.PENDING:
            key.patch(f"pending ({_points(count)})", PENDING)
        else:
            key.patch(f"failed: {status_name(code)} ({_points(count)})", FAILED)
    # A gap in an overlay would otherwise pass for an answer.
    missing = sum((overlay.failures() for overlay in overlays), Counter[int]())
    for code, count in sorted(missing.items()):
        key.line(f"overlay: {status_name(code)} ({_points(count)})", linestyle="none")


def _points(count: int) -> str:
    return f"{count:,} point{'s' * (count > 1)}"


def _heading(result: Result, note: str) -> tuple[str, str]:
    attrs = result.ds.attrs
    names = [attrs.get("model"), result.analysis.replace("_", " ")]
    if name := solved_for(result):
        names[1] = condition_of(result, name)
    return literal(attrs.get("title") or ": ".join(filter(None, names))), note


def _finish(
    axes: list[Axes], cells: list[Cell], columns: int, key: Key, heading: tuple[str, str], own: bool
) -> None:
    """Add the colour bars, the title and the legend: to the figure only if it is our `own`."""
    for scale in key.scales.values():
        scale.finish()
    figure, labels, handles = axes[0].figure, list(key.entries), list(key.entries.values())
    width = figure.bbox.width / figure.dpi * (1 if own else axes[0].get_position().width)
    lines = [wrapped(text, max(int(width * 11), 20)) for text in heading if text]
    if not own:
        axes[0].set_title("\n".join(lines), fontsize=TEXT)
        if labels:
            axes[0].legend(handles, labels, fontsize=SMALL - 1, framealpha=0.85)
        return
    figure.suptitle("\n".join(lines), fontsize=TEXT + 1)
    small, stacked = bool(cells[0].title) or len(cells) > 2, cells[-1].chart.below
    for ax, cell in zip(axes, cells, strict=True):
        ax.set_xlabel(wrapped(ax.get_xlabel(), 34 if small and columns > 1 else 60))
        ax.set_ylabel(wrapped(ax.get_ylabel(), 20 if cell.chart.below else 30 if small else 48))
    if cells[0].title or stacked:
        _share_labels(axes, columns)
    if cells[0].title:
        _share_heights(axes)
    if labels:
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=_legend_columns(labels, width),
            fontsize=SMALL,
            frameon=False,
            columnspacing=1.4,
        )


def _share_labels(axes: list[Axes], columns: int) -> None:
    """Name each axis once, at the edge of the figure."""
    for place, ax in enumerate(axes):
        if place + columns < len(axes):
            ax.set_xlabel("")
        if place % columns:
            ax.set_ylabel("")


def _share_heights(axes: list[Axes]) -> None:
    """Panels of much the same height get the same scale."""
    lows, highs = zip(*(ax.get_ylim() for ax in axes), strict=True)
    shortest = min(high - low for low, high in zip(lows, highs, strict=True))
    if max(highs) - min(lows) < 6 * shortest and len({ax.get_yscale() for ax in axes}) == 1:
        for ax in axes:
            ax.set_ylim(min(lows), max(highs))


def _legend_columns(labels: list[str], width: float) -> int:
    """The fewest rows that fit. A legend is filled column by column."""
    for rows in range(1, len(labels)):
        columns = [labels[start : start + rows] for start in range(0, len(labels), rows)]
        longest = [max(map(len, column)) for column in columns]
        if sum(0.55 + _CHARACTER * length for length in longest) < width - 0.3:
            return len(columns)
    return 1
