"""Jacob and Viet: figures 2 to 4."""

from collections.abc import Iterator

import xarray as xr

import jaxepi as jx
from jaxepi.plots.style import BLUE, GREY, VERMILION
from jaxepi.reproduce.items import Comparison, Item, Paper, add_legend, panels, table_of

_SPEC, _SWEPT = "jacob_viet_figures", ("y0", "a", "b", "q", "p")


def _figure(number: int, title: str, point: xr.Dataset, printed: str, fault: str = "") -> Item:
    y = point["y"]
    limit, balance, slope = (float(point[f"overlay1_{name}"]) for name in ("y_star", "B", "slope"))
    values = ", ".join(f"{name} = {float(point[name]):g}" for name in _SWEPT)
    figure, (ax,) = panels([values], "generation n", "proportion infected")
    ax.plot(y["time"], y, color=BLUE, marker=".", ms=4, lw=1, label="path")
    ax.axhline(limit, color=GREY, ls="--", lw=1, label="our limit")
    if fault:
        ax.axhline(float(printed), color=VERMILION, ls=":", label="printed limit")
    ax.locator_params(axis="x", integer=True)
    add_legend(figure)
    return Item(
        f"Figure {number}",
        title,
        [_SPEC],
        figure,
        table_of(y=y),
        [Comparison("limit of the proportion infected", printed, limit, fault)],
        [f"The threshold quantity B is {balance:.4f}, and the slope at the limit is {slope:.4f}."],
    )


def _items() -> Iterator[Item]:
    ds = jx.run(_SPEC)
    yield _figure(2, "extinction", ds.isel(point=0).sel(time=slice(20)), "0")
    yield _figure(3, "a steady rise to the endemic level", ds.isel(point=1), "0.206")
    fault = (
        "The printed limit is not a fixed point of the paper's map. Iterating the map and solving "
        "for its fixed point both give ours."
    )
    yield _figure(4, "damped oscillation about the endemic level", ds.isel(point=2), "0.67", fault)


PAPER = Paper(
    "Jacob and Viet",
    "Epidemiological modeling in a branching population with horizontal and vertical "
    "transmissions. Particular case of SIS diseases with two age classes",
    _items,
)
