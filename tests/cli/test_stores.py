"""The commands that read a store: show, plot and export."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as jx

pytestmark = pytest.mark.filterwarnings("always::jaxepi.SweepWarning")


def test_show_names_the_axes_variables_and_progress(jaxepi, store):
    status, out, _ = jaxepi("show", store)
    assert status == 0
    for text in ("Three steps", "logistic", "100% done", "3 values", "(r, x0, time)", "seed 0"):
        assert text in out


def test_export_has_a_row_for_each_point_and_time(jaxepi, store):
    assert jaxepi("export", store, "-o", "new/t.csv").status == 0
    table = pd.read_csv("new/t.csv")
    assert list(table) == ["r", "x0", "time", "x", "status"] and len(table) == 18
    first = table.query("time == 1")
    np.testing.assert_array_equal(first.x, first.r * first.x0 * (1 - first.x0))


def test_an_unfinished_store_is_shown_exported_and_drawn(jaxepi, half_store):
    assert "2 of 6 points done (33.3%)" in jaxepi("show", half_store).out
    status, _, err = jaxepi("export", half_store, "-o", "t.csv")
    assert status == 0 and "4 points are pending" in err
    table = pd.read_csv("t.csv")
    assert (table.x.isna() == (table.r > 1)).all()
    assert ((table.status == jx.Status.PENDING) == (table.r > 1)).all()
    assert jaxepi("plot", half_store).status == 0
    assert Path("h.png").read_bytes().startswith(b"\x89PNG")


def test_plot_takes_a_format_and_a_variable(jaxepi, refused, store):
    assert jaxepi("plot", store, "--var", "x", "-o", "p.pdf").status == 0
    assert Path("p.pdf").read_bytes().startswith(b"%PDF")
    assert "must be x" in refused("plot", store, "--var", "y")


def test_overlays_go_to_files_beside_the_table(jaxepi, refused, spec):
    spec.write_text(spec.read_text() + '[[overlay]]\nname = "trajectory"\ntimes = [0, 1, 3]\n')
    assert jaxepi("run", spec, "-o", "s.zarr", "--no-plot").status == 0
    assert "Overlay 1: trajectory" in jaxepi("show", "s.zarr").out
    for _ in range(2):  # An earlier export may be replaced.
        assert jaxepi("export", "s.zarr", "-o", "t.csv").status == 0
    assert set(pd.read_csv("t_overlay1.csv").time) == {0, 1, 3}
    Path("t_overlay1.csv").write_text("notes\n")
    assert "t_overlay1.csv exists" in refused("export", "s.zarr", "-o", "t.csv")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["export", "s.zarr", "-o", "t.xlsx"], '"t.csv"'),
        (["export", "s.zarr", "-o", "steps.toml"], "CSV"),
        (["export", "s.zarr", "-o", "s.zarr/t.csv"], "inside the store"),
        (["export", "s.zarr", "-o", "."], "folder"),
        (["export", "s.zarr", "-o", "t.csv", "--var", "xx"], 'Did you mean "x"?'),
        (["plot", "s.zarr", "-o", "steps.toml"], ".png"),
        (["show", "missing.zarr"], "missing.zarr"),
        (["show", "steps.toml"], "steps.toml"),
        (["plot", "."], "store"),
    ],
)
def test_bad_arguments_are_refused(refused, store, words, expected):
    assert expected in refused(*words)


def test_a_damaged_store_gives_no_table(refused, store):
    shutil.rmtree(store / "x" / "c")
    assert "damaged" in refused("export", store, "-o", "t.csv")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_selection_without_status_is_refused(refused, store):
    jx.open(store)[["x"]].drop_encoding().to_zarr("selection.zarr")
    assert '"status"' in refused("show", "selection.zarr")
