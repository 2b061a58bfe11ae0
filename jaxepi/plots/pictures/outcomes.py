"""What outcomes add to a picture: marks for a maximum on the last day, and for tied policies."""

from typing import Any

import numpy as np
from matplotlib.patches import Patch

from jaxepi.plots.panel import Panel
from jaxepi.plots.result import MOST_VERTICES, Result
from jaxepi.plots.scales import cell_edges
from jaxepi.plots.style import GREY, INK
from jaxepi.results import POINT, SCENARIO

_AT_END = "maximum on the last day: it may still be rising"
_TIED, _MOST_MARKS = "tied", 40
_MARK: dict[str, Any] = {
    "marker": "^",
    "markersize": 7,
    "markerfacecolor": "white",
    "linestyle": "none",
}


def shown_outcomes(result: Result) -> list[str]:
    """The outcomes themselves, or their means over random runs."""
    return [name for name in result.names if "formula" in result[name].attrs]


def with_errors(result: Result, names: list[str]) -> list[str]:
    """For a table: each mean with its standard error, and the share of runs behind it."""
    ends = ("_se", "_reached")
    rows = (x for name in names for x in (name, *(name.removesuffix("_mean") + e for e in ends)))
    return [row for row in rows if row in result]


def mark_flags(panel: Panel, result: Result) -> None:
    """Show where the maximum behind the panel's variable falls on the last day, and any ties."""
    shown = [panel.variable] if panel.variable else shown_outcomes(result) or result.names[:1]
    for name in shown:
        flag = _flag_of(result, name)
        if flag is None:
            continue
        dims = set(result.dims(flag))
        if panel.x and panel.y and dims == {panel.x, panel.y}:
            _hatch(panel, result, flag, panel.x, panel.y)
        elif panel.x and panel.members and panel.x in dims:
            for member, colour in panel.members:
                _points(panel, member, flag, panel.x, name, INK if colour is None else colour)
        elif panel.x and dims == {POINT}:
            _points(panel, result, flag, panel.x, panel.y or name, INK)
        else:
            _remark(panel, result, flag)


def _flag_of(result: Result, name: str) -> str | None:
    base = name.removesuffix("_mean").removesuffix("_quantile")
    own = "at_end" if "condition" in result[name].attrs else None
    if result.analysis == "optimum" and name != "optimum":
        own = _TIED
    return next((x for x in (own, f"{name}_at_end", f"{base}_at_end") if x in result), None)


def _flagged(result: Result, flag: str, *dims: str) -> np.ndarray:
    """Of random runs, it is the points at which most are flagged."""
    return result[flag].transpose(*dims, ...).values > 0.5


def _legend(result: Result, flag: str) -> str:
    if flag == _TIED:
        return "other policies do as well"
    of_runs = result[flag].dtype.kind == "f"
    return _AT_END.replace(":", " in most runs:") if of_runs else _AT_END


def _hatch(panel: Panel, result: Result, flag: str, x: str, y: str) -> None:
    result, ax = result.thinned(256, x, y), panel.ax
    flagged = _flagged(result, flag, y, x)
    if not flagged.any():
        return
    # Each cell's corners carry its value, so that a single cell is covered too.
    across, up = (
        np.repeat(cell_edges(result[dim].values, scale == "log"), 2)[1:-1]
        for dim, scale in ((x, ax.get_xscale()), (y, ax.get_yscale()))
    )
    cells, limits = flagged.repeat(2, 0).repeat(2, 1) * 1.0, (ax.get_xlim(), ax.get_ylim())
    hatch = "..." if flag == _TIED else "////"
    region = ax.contourf(across, up, cells, [0.5, 1.5], colors="none", hatches=[hatch])
    region.set(edgecolor=GREY, linewidth=0)
    ax.set(xlim=limits[0], ylim=limits[1])
    swatch = Patch(facecolor="white", edgecolor=GREY, hatch=hatch, linewidth=0.5)
    panel.key.entries.setdefault(_legend(result, flag), swatch)


def _points(panel: Panel, result: Result, flag: str, x: str, y: str, colour: object) -> None:
    result = result.thinned(MOST_VERTICES, x, POINT)
    along = result.dims(x)[0]
    flagged = _flagged(result, flag, along).reshape(result[x].size, -1)
    heights = result[y].transpose(along, ...).values.reshape(len(flagged), -1)
    rows, columns = np.nonzero(flagged & np.isfinite(heights))
    if rows.size:
        stride = 1 if along == POINT else -(-len(flagged) // _MOST_MARKS)
        rows, columns = rows[::stride], columns[::stride]
        mark: dict[str, Any] = _MARK | ({"marker": "s", "markersize": 5} if flag == _TIED else {})
        size: dict[str, Any] = {"markersize": 3} if rows.size > 2 * _MOST_MARKS else {}
        if y == panel.y and along == POINT:  # It frames a dot, whose colour is the value.
            size = {"markersize": 4 if size else 11, "markerfacecolor": "none"}
        panel.ax.plot(result[x].values[rows], heights[rows, columns], color=colour, **mark | size)
        panel.key.line(_legend(result, flag), color=INK, **mark)


def _remark(panel: Panel, result: Result, flag: str) -> None:
    """In the legend, for a table or for bars."""
    result = result.thinned(MOST_VERTICES, POINT)
    by_scenario = SCENARIO in result.dims(flag)
    flagged = _flagged(result, flag, *[SCENARIO] * by_scenario)
    if not flagged.any():
        return
    where = [flag.removesuffix("at_end").rstrip("_")] * (flag != _TIED)
    if by_scenario:
        places = np.flatnonzero(flagged.reshape(len(flagged), -1).any(1)).tolist()
        where += result.captions(SCENARIO, places)
    if POINT in result.dims(flag):
        where.append(f"{flagged.mean():.1%} of all points")
    named = ", ".join(filter(None, where))
    panel.key.line(_legend(result, flag) + f" ({named})" * bool(named), linestyle="none")
