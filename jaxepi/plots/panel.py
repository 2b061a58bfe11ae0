"""A panel, and the legend and colour scales that the panels of a figure share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxepi.errors import InputError
from jaxepi.plot_options import PlotOptions
from jaxepi.plots.colour_scales import ColourScale
from jaxepi.plots.result import FEW, WORDS, Result, number
from jaxepi.plots.scales import PlainNumbers, is_log, log_range, plain_log_ticks, within_options
from jaxepi.plots.style import GREY, INK, SMALL, TEXT, literal
from jaxepi.status import Status

FAILED, PENDING = "#777777", "#D0D0D0"
_FAILURES = (
    *(FAILED, "#FF3DB5", "#8C6D31", "#B2182B", "#3D3D3D", "#F4C6DC", "#5C3310", "#FF6F59"),
    *("#A8A878", "#C9A0FF", "#556B2F", "#00FFFF", "#7F0000", "#708FA8", "#B8FF9E", "#FFD9B3"),
)
"""For each kind of failure in a figure, in turn. The first are far from those of any map."""
_CROWDED = 2000
"""So many vertices may hold detail that only a thin line shows."""


@dataclass
class Key:
    """What the marks of a figure mean."""

    entries: dict[str, Artist] = field(default_factory=dict)
    scales: dict[str, ColourScale] = field(default_factory=dict)
    panels: int = 1
    options: PlotOptions = field(default_factory=PlotOptions)
    failures: dict[int, str] = field(default_factory=dict)
    overlays: dict[str, int] = field(default_factory=dict)
    """The first overlay that each label was used for."""
    colours: dict[str, str] = field(default_factory=dict)
    """Of the variables that the legend names, which keep them in every panel."""
    words: dict[str, str] = field(default_factory=dict)
    """For the axes of classes that are known only by a letter."""

    def failure_colour(self, code: int) -> str:
        if code == Status.PENDING:
            return PENDING
        return self.failures.setdefault(int(code), _FAILURES[len(self.failures) % len(_FAILURES)])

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
    value_side: str | None = None
    """The axis, "x" or "y", along which the variable's values run."""
    marks: list[tuple[str, tuple[float, float]]] = field(default_factory=list)
    """Special points whose letters are yet to be placed."""

    def axis(self, side: str, label: str, log: bool = False, whole: bool = False) -> bool:
        """Name the "x" or "y" axis and set its scale. Returns whether that is logarithmic."""
        axis = self.ax.xaxis if side == "x" else self.ax.yaxis
        axis.set_label_text(label, fontsize=TEXT)
        if chosen := getattr(self.key.options, f"{side}scale"):
            log = chosen == "log"
        if log:
            self.ax.set(**{f"{side}scale": "log"})
            plain_log_ticks(axis)
            return True
        axis.set_major_formatter(PlainNumbers())
        if whole:
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        return False

    def is_log(self, usual: bool, side: str = "y") -> bool:
        """Whether the variable's values go on a logarithmic axis."""
        options = self.key.options
        if chosen := getattr(options, f"{side}scale"):
            return chosen == "log"
        if options.log is not None:
            return options.log
        return usual and all(end is None or end > 0 for end in (options.vmin, options.vmax))

    def value_axis(self, label: str, log: bool = False, side: str = "y") -> bool:
        self.value_side = side
        return self.axis(side, self.key.words.get(label, label), self.is_log(log, side))

    def coordinate_axis(self, side: str, result: Result, name: str) -> bool:
        """Give an axis to the coordinate `name`. Returns whether it is logarithmic."""
        axis, values = self.ax.xaxis if side == "x" else self.ax.yaxis, result[name].values
        is_words = WORDS in result[name].attrs
        if getattr(self.key.options, f"{side}scale") == "log" and (is_words or values.min() <= 0):
            why = "is a list of names" if is_words else f"goes down to {values.min():g}"
            raise InputError(f'{side}scale is "log", but {name} {why}. It must be above 0.')
        log = self.axis(side, result.label(name), is_log(result, name), values.dtype.kind in "iu")
        if is_words:
            places = result.spread(name, FEW if side == "x" else 3 * FEW)
            axis.set_ticks(values[places], [literal(word) for word in result.shown(name)[places]])
        elif 1 < values.size <= FEW:
            gaps = np.diff(np.sort(np.log(values) if log else values))
            if gaps.min() > gaps.sum() / 8:
                axis.set_ticks(values, [number(value, 3) for value in values])
        return log

    def apply_limits(self) -> None:
        """Give the axis of values the range and scale that the user chose, once all is drawn."""
        side, ax, options = self.value_side, self.ax, self.key.options
        chosen = options.log, options.vmin, options.vmax, getattr(options, f"{side}scale", None)
        if side is None or chosen == (None,) * 4:
            return
        axis = ax.xaxis if side == "x" else ax.yaxis
        (low, high), log = axis.get_view_interval(), axis.get_scale() == "log"
        if log:
            if options.vmin is not None and options.vmin <= 0:
                raise InputError(f"vmin is {options.vmin:g}, but must be above 0 on a log scale.")
            ends = np.array([axis.get_minpos(), axis.get_data_interval()[1]])
            if not np.isfinite(ends[1]):
                return
            low, high = log_range(ends[np.isfinite(ends)], axis.get_label_text()) * np.array(
                [0.7, 1.4]
            )
        ax.set(**{f"{side}lim": within_options(low, high, log, options)})

    def line(self, x: Any, y: Any, label: str | None = None, **style: Any) -> None:
        style = {"linewidth": 1.5 if np.size(x) < _CROWDED else 0.9} | style
        self.ax.plot(x, y, label=label, **style)
        if label and np.isfinite(y).any():
            if style.pop("markevery", None):
                del style["marker"]
            self.key.line(label, **style)

    def colour_by(self, layer: Any, label: str) -> None:
        label = self.key.words.get(label, label)
        scale = ColourScale(label, self.variable or "", self.key.options)
        scale = self.key.scales.setdefault(label, scale)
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
