import numpy as np
import pytest

import jaxepi as jx

RATES = np.array([0.5, 0.9])


@pytest.fixture(scope="module")
def decay():
    model = jx.Map(
        lambda s, p, t: {"x": p.a * p.b * RATES * s.x},
        state={"x": 1},
        params={"a": 1, "b": 1},
        coords={"age": ["young", "old"]},
        dims={"x": "age"},
    )
    axis = np.linspace(0.3, 1, 8)
    return jx.sweep(model, jx.analyses.Trajectory(range(4)), grid={"a": axis, "b": axis})


def test_curves_get_a_line_for_each_group(decay):
    figure = jx.plot(decay.sel(a=1, b=1))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["young", "old"]
    lines = [line.get_ydata() for line in figure.axes[0].get_lines()]
    np.testing.assert_allclose(lines, RATES[:, None] ** np.arange(4))


def test_maps_get_a_panel_for_each_group_and_single_values_a_bar(decay):
    assert [ax.get_title("left") for ax in jx.plot(decay).axes[:2]] == ["young", "old"]
    (ax,) = jx.plot(decay.sel(a=1, b=1, time=1)).axes
    assert [bar.get_height() for bar in ax.patches] == RATES.tolist()


def test_a_total_can_be_asked_for(decay):
    (ax,) = jx.plot(decay.sel(a=1, b=1), variable="sum(x)").axes
    assert ax.get_lines()[0].get_ydata()[:2] == pytest.approx([2, 1.4])
    assert "total over age" in ax.get_ylabel()
    with pytest.raises(jx.InputError, match="does not add up"):
        jx.plot(decay.rename(x="x_var"), variable="sum(x_var)")
