"""El Maroufy and Taib: figures 1 to 3."""

from collections.abc import Iterator

import xarray as xr

import jaxepi as jx
from jaxepi.plots.style import DASHES, PALETTE, SMALL
from jaxepi.reproduce.items import Comparison, Item, Paper, add_legend, panels, table_of

_SPEC = "el_maroufy_taib_figures"
# For each figure: our rho, what it shows, and the caption's μ/β for α = 0, 1/2, 1 and 2.
_FIGURES = (
    (5, "removal well above its threshold", ("600", "54.7", "5", "0.041")),
    (1, "removal at its threshold", ("120", "11", "1", "0.008")),
    (0.5, "removal at half its threshold", ("60", "5.54", "0.5", "0.0041")),
)
_MISPRINTS = {"5.54": "A misprint: the caption's other three values give √120 / 2."}
_WRONG_SIZE = (
    "The caption's values of ρ scale as n^(1−α) only for n = 120, so they belong to that size."
)
_REMARKS = {
    3: [
        "The paper's text has that chance falling with α. But at these values of ρ the first rate "
        "of infection is proportional to (n/(n + a))^α, so the chance must rise."
    ]
}


def _shapes(modes: xr.DataArray) -> str:
    counts = (f"{', '.join(map(str, each.values))} with a = {int(each['a'])}" for each in modes)
    return (
        f"For α = 0, ½, 1 and 2 the laws have this many peaks: {'; '.join(counts)}. "
        "The J shape has one, at 0, and the U shape two."
    )


def _figure(number: int, title: str, ds: xr.Dataset, printed: tuple[str, ...]) -> Item:
    pmf, n = ds["pmf"], int(ds["final_size"][-1])
    titles = [f"a = {a} at the start" for a in ds["a"].values]
    figure, axes = panels(titles, "final size", "probability", same_y=False)
    for ax, laws in zip(axes, pmf, strict=True):
        for law, colour, dashes in zip(laws, PALETTE, DASHES, strict=False):
            label = f"α = {float(law['alpha']):g}"
            ax.plot(law["final_size"], law, color=colour, ls=dashes, lw=1.3, label=label)
        # Show the sizes that have any weight, and do not let the spike at 0 flatten the rest.
        last = int(laws["final_size"][(laws > 1e-5).any("alpha")][-1])
        ax.set(xlim=(0, last), ylim=(0, None))
        if last > n / 2 and laws.max() > 0.1:
            ax.set_ylim(0, 0.06)
            ax.set_title(f"cut off: P(0) is {float(laws.max()):.2f}", loc="right", fontsize=SMALL)
    add_legend(figure)
    ratios = [
        Comparison(
            f"ρ = μ/β for α = {alpha:g}",
            text,
            float(ds["rho"]) * n ** (1 - alpha),
            _MISPRINTS.get(text, ""),
        )
        for alpha, text in zip(ds["alpha"].values, printed, strict=True)
    ]
    none = pmf.sel(a=1, final_size=0).values
    return Item(
        f"Figure {number}",
        f"the law of the final size, with {title}",
        [_SPEC],
        figure,
        table_of(pmf=pmf),
        [Comparison("susceptibles n", "1000", n, _WRONG_SIZE), *ratios],
        [
            _shapes(ds["modes"]),
            f"With a = 1, the chance that nobody else is infected goes from {none[0]:.4f} for "
            f"α = 0 to {none[-1]:.4f} for α = 2.",
            *_REMARKS.get(number, ()),
        ],
        "The caption gives no number of first infectives a. We show 1, and the 10 that the text "
        "mentions. Only μ/β matters, and we take μ = 1.",
    )


def _items() -> Iterator[Item]:
    ds = jx.run(_SPEC)
    for number, (rho, title, printed) in enumerate(_FIGURES, 1):
        yield _figure(number, title, ds.sel(rho=rho), printed)


PAPER = Paper(
    "El Maroufy and Taib",
    "On the qualitative behaviour of SIR epidemics with generalized infection rate functions",
    _items,
)
