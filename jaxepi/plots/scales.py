"""Linear and logarithmic scales, and the cells that an axis's values stand for."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxepi.plots.result import BUNDLES, COURSES, FEW, WORDS, Result, number
from jaxepi.plots.style import TEXT, literal

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LARGEST = 1e150


def drawable(values: np.ndarray) -> np.ndarray:
    """Floats, with NaN for whatever is too large for an axis to span."""
    values = np.asarray(values, float)
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def spans_decades(values: np.ndarray) -> bool:
    """Whether a linear scale would press most of `values` against 0."""
    values = values[np.isfinite(values)]
    if values.size < 3 or values.min() <= 0:
        return False
    # A wider span is an epidemic dying out, which is best shown as 0.
    decades = np.log10(values.max()) - np.log10(values.min())
    return bool(2.5 < decades < 30 and np.median(values) < values.max() / 15)


def is_log(result: Result, name: str) -> bool:
    """Whether the coordinate `name` belongs on a logarithmic axis."""
    coordinate = result[name]
    if coordinate.attrs.get("scale") == "log":
        return bool(coordinate.values.min() > 0)
    if name in COURSES + BUNDLES or coordinate.dtype.kind not in "iuf":
        return False
    values = coordinate.values
    return spans_decades(values) or bool(
        values.min() > 0 and values.max() >= 50 * values.min() and _lopsided(values)
    )


def _lopsided(values: np.ndarray) -> bool:
    """Whether the middle value is nearer the geometric mean of the ends than their mean."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return bool(middle < 2 * np.sqrt(low * high) and middle < high / 4)


def cell_edges(centres: np.ndarray, log: bool = False) -> np.ndarray:
    """Edges halfway between ascending `centres`."""
    if log:
        return np.exp(cell_edges(np.log(centres)))
    centres = centres.astype(float)
    if centres[0] == centres[-1]:
        return centres[0] + np.linspace(-0.5, 0.5, centres.size + 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def label_axis(ax: Axes, side: str, label: str, log: bool = False, whole: bool = False) -> None:
    """Name the "x" or "y" axis, and set its scale."""
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_label_text(label, fontsize=TEXT)
    if log:
        ax.set(**{f"{side}scale": "log"})
        plain_log_ticks(axis)
    elif whole:
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def coordinate_axis(ax: Axes, side: str, result: Result, name: str) -> bool:
    """Give an axis to the coordinate `name`. Returns whether it is logarithmic."""
    log = is_log(result, name)
    label_axis(ax, side, result.label(name), log, result[name].dtype.kind in "iu")
    axis, values = ax.xaxis if side == "x" else ax.yaxis, result[name].values
    if WORDS in result[name].attrs:
        places = result.spread(name, FEW if side == "x" else 3 * FEW)
        axis.set_ticks(values[places], [literal(word) for word in result.shown(name)[places]])
    elif 1 < values.size <= FEW:
        gaps = np.diff(np.sort(np.log(values) if log else values))
        if gaps.min() > gaps.sum() / 8:
            axis.set_ticks(values, [number(value, 3) for value in values])
    return log


class _Decades(LogLocator):
    """Powers of 10, with 2 and 5 times them where there would be too few."""

    def tick_values(self, vmin: float, vmax: float) -> np.ndarray:  # type: ignore[override]
        self.set_params(subs=(1.0, 2.0, 5.0) if 0 < vmin > vmax / 60 else (1.0,))
        return np.asarray(super().tick_values(vmin, vmax))


def plain_log_ticks(axis: Axis) -> None:
    """Matplotlib's own are formulas, whose parser takes longer to start than a plot to draw."""
    axis.set_major_locator(_Decades())
    axis.set_major_formatter(FuncFormatter(_power))
    axis.set_minor_formatter(NullFormatter())


def _power(value: float, _: object) -> str:
    if 0.99e-3 < value < 1e4:
        return f"{value:g}"
    mantissa, exponent = f"{value:.3e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}×"
    return f"{factor}10{str(int(exponent)).translate(_RAISED)}"
