"""The colour bar of a heat map: its range, its colours and its ticks."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.ticker import FuncFormatter

from jaxepi.errors import InputError
from jaxepi.plot_options import PlotOptions
from jaxepi.plots.result import number
from jaxepi.plots.scales import (
    DEPTH,
    PlainNumbers,
    flat_range,
    is_flat,
    is_probability,
    log_range,
    plain_log_ticks,
    spans_decades,
    within_options,
)
from jaxepi.plots.style import SMALL, TEXT, wrapped

_FAINTEST = 1e-6
"""How far down a logarithmic scale of probabilities goes, against the largest."""
_EXTENSIONS = [["neither", "max"], ["min", "both"]]


@dataclass
class ColourScale:
    """One colour bar for several panels. Its range is set when all of them have been drawn."""

    label: str
    variable: str
    options: PlotOptions
    layers: list[tuple[Axes, Any]] = field(default_factory=list)

    def finish(self) -> None:
        values = np.concatenate([np.ma.compressed(layer.get_array()) for _, layer in self.layers])
        values = values[np.isfinite(values)]
        if not values.size:
            return
        low, high, log, usual_colours = self._range(values)
        colours, edges = self.options.cmap or colormaps[usual_colours], self._edges(low, high, log)
        if edges is not None:
            low, high = edges[0], edges[-1]
        slack = 0 if log else 1e-9 * (high - low)  # rounding
        below, above = bool(values.min() < low - slack), bool(values.max() > high + slack)
        norm: Normalize = LogNorm(low, high) if log else Normalize(low, high)
        if edges is not None:
            colours, norm = _banded(colours, edges, below, above)
        for _, layer in self.layers:
            if log:  # Zero lies below the scale, and is no missing value.
                layer.set_array(np.ma.maximum(layer.get_array(), low / 2))
            layer.set(norm=norm, cmap=colours)
        axes = list(dict.fromkeys(ax for ax, _ in self.layers))
        bar = axes[0].figure.colorbar(
            ScalarMappable(norm, colours),
            ax=axes,
            extend=_EXTENSIONS[below][above],
            pad=0.02,
            aspect=28,
        )
        label = self.label + f" ({number(values.mean())} everywhere)" * is_flat(values)
        inches = axes[0].get_position().height * axes[0].figure.bbox.height / axes[0].figure.dpi
        bar.set_label(wrapped(label, int(np.clip(13 * inches, 26, 44))), fontsize=TEXT)
        bar.ax.tick_params(labelsize=SMALL)
        if edges is not None:
            bar.set_ticks(edges[:: -(-edges.size // 11)].tolist())
            bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda x, _: number(x)))
            bar.minorticks_off()
        elif log:
            plain_log_ticks(bar.ax.yaxis)
        else:
            bar.ax.yaxis.set_major_formatter(PlainNumbers())

    def _range(self, values: np.ndarray) -> tuple[float, float, bool, str]:
        """Its ends, whether it is logarithmic, and the usual colours."""
        options, low, high, colours = self.options, values.min(), values.max(), "viridis"
        probability = is_probability(self.variable, self.label, values)
        is_law = self.variable.endswith("pmf") and high > 0
        log = options.log
        if log is None:
            chosen = options.levels or any(
                x is not None and x <= 0 for x in (options.vmin, options.vmax)
            )
            wide = spans_decades(values) and low > high * DEPTH
            log = not chosen and (is_law or (wide and not probability))
        if log:
            low, high = (high * _FAINTEST, high) if is_law else log_range(values, self.label)
        elif is_flat(values):
            low, high = flat_range(high)
        elif self.variable.startswith(("lyapunov", "d_", "slope")) and low < 0 < high:
            # The sign is what matters, and a few superstable points should not wash it out.
            reach = max(np.quantile(np.abs(values), 0.9), np.quantile(values[values > 0], 0.98))
            low, high, colours = -reach, reach, "RdBu_r"
        elif probability and high - low > 0.5:
            low, high = 0, 1
        return *within_options(low, high, log, options), log, colours

    def _edges(self, low: float, high: float, log: bool) -> np.ndarray | None:
        """The values at which the colour changes, if the user has asked for levels."""
        levels = self.options.levels
        if levels is None:
            return None
        if isinstance(levels, int):
            if self.options.vmin is not None or self.options.vmax is not None:
                return (np.geomspace if log else np.linspace)(low, high, levels + 1)
            if not log:
                return _round_edges(low, high, levels)
            edges = 10 ** _round_edges(np.log10(low), np.log10(high), levels)
            rounded = np.array([float(f"{edge:.2g}") for edge in edges])
            fits = np.diff(rounded).min() > 0 and rounded[0] <= low and high <= rounded[-1]
            return rounded if fits else edges
        if len(levels) > 1:
            return np.array(levels)
        if not low < levels[0] < high:
            raise InputError(
                f"levels has only {levels[0]:g}, but {self.label} runs from {low:g} to {high:g}."
            )
        return np.array([low, levels[0], high])


def _round_edges(low: float, high: float, bands: int) -> np.ndarray:
    """The edges of exactly so many equal bands, at round numbers, that cover the range."""
    unit = 10 ** np.floor(np.log10((high - low) / bands))
    for step in unit * np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 15, 20]):
        edges = step * (np.floor(low / step + 1e-9) + np.arange(bands + 1))
        if edges[-1] >= high - 1e-9 * step:
            break
    return edges


def _banded(colours: Any, edges: np.ndarray, below: bool, above: bool) -> tuple[Any, Normalize]:
    """A colour for each band, and one for the values beyond either end."""
    shades = colours(np.linspace(0, 1, edges.size - 1 + below + above))
    bands = ListedColormap(shades[int(below) : len(shades) - above])
    return bands.with_extremes(under=shades[0], over=shades[-1]), BoundaryNorm(edges, bands.N)
