import numpy as np
import pytest

import jaxepi as jx
from jaxepi.analyses import Boundary, Outcomes

GROWTH = jx.Map(lambda s, p, t: {"x": p.k * s.x}, state={"x": 1.0}, params={"k": 1.5})
ASKED = Outcomes({"top": "max(x)", "area": "integral(x)"}, until=4)
K, X0 = np.linspace(0.5, 2, 16), np.linspace(1, 2, 8)


def legend_of(figure):
    return " | ".join(text.get_text() for key in figure.legends for text in key.get_texts())


def test_a_curve_has_marks_just_where_the_maximum_is_at_the_end():
    top, area = jx.plot(jx.sweep(GROWTH, ASKED, grid={"k": K})).axes
    (marks,) = (line for line in top.lines if line.get_marker() == "^")
    np.testing.assert_array_equal(marks.get_xdata(), K[K > 1])
    assert all(line.get_marker() != "^" for line in area.lines)


def test_a_map_is_hatched_there_and_has_a_labelled_contour():
    ds = jx.sweep(GROWTH, ASKED, grid={"k": K, "x0": X0})
    contour = jx.sweep(GROWTH, Boundary("max(x) = 9", "k", [0.5, 2], until=4), grid={"x0": X0})
    ax = jx.plot(ds, contour).axes[0]
    (region,) = (x.get_paths()[0] for x in ax.collections if getattr(x, "hatches", None))
    assert region.contains_point((1.1, 1.5)) and not region.contains_point((1.0, 1.5))
    (label,) = ax.texts
    assert label.get_text() == "max(x) = 9"
    assert label.xy[0] ** 4 * label.xy[1] == pytest.approx(9)


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ({}, "still be rising (top)"),
        ({"scenarios": {"up": {}, "down": {"k": 0.5}}}, "still be rising (top, up)"),
        ({"points": {"design": "sobol", "num": 16, "k": [0, 2], "x0": [1, 2]}}, "still be rising"),
        ({"params": {"k": 0.5}}, None),
    ],
)
def test_other_pictures_say_so_in_the_legend(points, words):
    legend = legend_of(jx.plot(jx.sweep(GROWTH, ASKED, **points)))
    assert words in legend if words else "rising" not in legend
