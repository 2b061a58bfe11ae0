"""Bands, scenarios and indices: what is drawn is what was computed."""

import io

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.text import Text

import jaxepi as jx

NAMES = ["1", "NA", "$5 $6", "_x", "=a", "école, fermée"]
LINE = jx.Map(
    lambda s, p, t: {"y": s.y + jnp.where(p.c > 1, jnp.nan, p.a - 2 * p.b)},
    state={"y": 0.0},
    params={"a": 1.0, "b": 0.0, "c": 0.0},
)
PATH, END = jx.analyses.Trajectory(times=range(5)), jx.analyses.Trajectory(times=[4])
DESIGN = {"design": "sobol", "num": 1024, "a": [0, 1]}


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("points", [DESIGN, {"a": np.random.default_rng(0).random(20_000)}])
def test_a_course_over_a_sample_is_a_median_with_bands(points):
    ax = jx.plot(jx.sweep(LINE, PATH, points=points)).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.arange(5) / 2, atol=0.03)
    for band, ends in zip(ax.collections, [[0.1, 3.9], [1, 3]], strict=True):
        time, value = band.get_paths()[0].vertices.T
        np.testing.assert_allclose(np.unique(value[time == 4]), ends, atol=0.03)


def test_failed_points_are_named_and_left_out_of_the_bands():
    with pytest.warns(jx.SweepWarning):
        ds = jx.sweep(LINE, PATH, points=DESIGN, derived={"c": "2 * a"})
    figure = jx.plot(ds)
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(1, abs=0.01)
    assert "failed: not finite (512 points)" in legend(figure)


@pytest.mark.parametrize("points", [None, DESIGN | {"c": [0, 1]}])
@pytest.mark.parametrize("analysis", [PATH, END])
def test_names_of_scenarios_are_drawn_as_they_are(analysis, points):
    scenarios = {name: {"b": place} for place, name in enumerate(NAMES)}
    figure = jx.plot(jx.sweep(LINE, analysis, scenarios=scenarios, points=points))
    figure.savefig(io.BytesIO())
    drawn = {text.get_text() for text in figure.findobj(Text)}
    assert {name.replace("$", r"\$") for name in NAMES} <= drawn


def test_bars_are_the_indices_with_the_largest_on_top():
    ds = jx.sensitivity(LINE, END, {"a": [0, 1], "b": [0, 1]}, num=512)
    ax = jx.plot(ds).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a"]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [0.8, 0.2] * 2, atol=0.02)


def test_indices_over_time_say_what_they_leave_out():
    with pytest.warns(jx.SweepWarning):
        ds = jx.sensitivity(LINE, PATH, {"b": [0, 1], "c": [0, 2]}, method="prcc", num=100)
    figure = jx.plot(ds)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata()[1:], -1)
    assert "left out: 50 points failed" in legend(figure)


def test_an_overlay_on_bands_is_its_own_median_in_each_scenario():
    ds = jx.sweep(LINE, PATH, points=DESIGN, scenarios={"up": {}, "down": {"b": 1}})
    ends = [line.get_ydata()[-1] for line in jx.plot(ds, ds).axes[0].lines]
    np.testing.assert_allclose(ends, [2, -6, 2, -6], atol=0.01)
