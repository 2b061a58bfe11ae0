"""A panel, and the legend and colour scales that the panels of a figure share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxepi.plots.result import Result
from jaxepi.plots.scales import plain_log_ticks, spans_decades
from jaxepi.plots.style import GREY, INK, SMALL, TEXT, wrapped

FAILED, PENDING = "#777777", "#D0D0D0"
_CROWDED = 2000
"""So many vertices may hold detail that only a thin line shows."""
_FAINTEST = 1e-6
"""How far down a logarithmic scale of probabilities goes, against the largest."""


@dataclass
class ColourScale:
    """One colour bar for several panels. Its range is set when all of them have been drawn."""

    label: str
    variable: str
    layers: list[tuple[Axes, Any]] = field(default_factory=list)

    def finish(self) -> None:
        values = np.concatenate([np.ma.compressed(layer.get_array()) for _, layer in self.layers])
        values = values[np.isfinite(values)]
        if not values.size:
            return
        norm, colours, extend = self._range(values)
        for _, layer in self.layers:
            layer.set(norm=norm, cmap=colours)
        axes = list(dict.fromkeys(ax for ax, _ in self.layers))
        bar = axes[0].figure.colorbar(
            ScalarMappable(norm, colours), ax=axes, extend=extend, pad=0.02, aspect=28
        )
        bar.set_label(wrapped(self.label, 44), fontsize=TEXT)
        bar.ax.tick_params(labelsize=SMALL)
        if isinstance(norm, LogNorm):
            plain_log_ticks(bar.ax.yaxis)

    def _range(self, values: np.ndarray) -> tuple[Normalize, str, Any]:
        low, high = values.min(), values.max()
        if self.variable.endswith("pmf") and high > 0:
            for _, layer in self.layers:
                layer.set_array(np.ma.maximum(layer.get_array(), high * _FAINTEST / 2))
            return LogNorm(high * _FAINTEST, high), "viridis", "min"
        if self.variable.startswith(("lyapunov", "d_", "slope")) and low < 0 < high:
            # The sign is what matters, and a few superstable points should not wash it out.
            reach = max(np.quantile(np.abs(values), 0.9), np.quantile(values[values > 0], 0.98))
            extend = [["neither", "max"], ["min", "both"]][int(low < -reach)][int(high > reach)]
            return CenteredNorm(0, reach), "RdBu_r", extend
        if spans_decades(values) and not self.variable.startswith("extinct"):
            return LogNorm(low, high), "viridis", "neither"
        return Normalize(low, high), "viridis", "neither"


@dataclass
class Key:
    """What the marks of a figure mean."""

    entries: dict[str, Artist] = field(default_factory=dict)
    scales: dict[str, ColourScale] = field(default_factory=dict)
    panels: int = 1

    def patch(self, label: str, colour: Any, alpha: float = 1) -> None:
        swatch = Patch(facecolor=colour, alpha=alpha, edgecolor=GREY, linewidth=0.5)
        self.entries.setdefault(label, swatch)

    def line(self, label: str, **style: Any) -> None:
        self.entries.setdefault(label, Line2D([], [], **style))


@dataclass
class Panel:
    """Axes, with a record of what was drawn on them, so that overlays know what suits."""

    ax: Axes
    key: Key
    x: str | None = None
    y: str | None = None
    """The parameters or dimensions along the axes. `y` is None where values are plotted."""
    variable: str | None = None
    """The variable that is shown."""
    members: list[tuple[Result, Any]] = field(default_factory=list)
    """The part of the result behind each curve of a family, and its colour."""

    def line(self, x: Any, y: Any, label: str | None = None, **style: Any) -> None:
        style = {"linewidth": 1.5 if np.size(x) < _CROWDED else 0.9} | style
        self.ax.plot(x, y, label=label, **style)
        if label and np.isfinite(y).any():
            if style.pop("markevery", None):
                del style["marker"]
            self.key.line(label, **style)

    def colour_by(self, layer: Any, label: str) -> None:
        scale = self.key.scales.setdefault(label, ColourScale(label, self.variable or ""))
        scale.layers.append((self.ax, layer))

    def note(self, text: str, colour: str = INK) -> None:
        """Small print in the panel's upper right corner."""
        style: dict[str, Any] = {"ha": "right", "va": "top", "fontsize": SMALL, "color": colour}
        ground = {"facecolor": "white", "alpha": 0.8, "linewidth": 0}
        self.ax.text(0.98, 0.98, text, transform=self.ax.transAxes, bbox=ground, **style)
        self.ax.margins(y=0.16)

    def remark(self, text: str) -> None:
        """Say in the middle of the panel why it is empty."""
        self.ax.tick_params(axis="y", which="both", left=False, labelleft=False)
        self.ax.text(
            0.5, 0.5, text, transform=self.ax.transAxes, ha="center", va="center", fontsize=TEXT
        )
