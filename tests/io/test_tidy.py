import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxepi.io import tidy


@pytest.fixture
def ds():
    random = np.random.default_rng(0).random
    return xr.Dataset(
        {
            "status": (("a", "b"), np.zeros((3, 5), np.int8)),
            "peak": (("a", "b"), random((3, 5))),
            "mean": (("a", "b", "time"), random((3, 5, 4))),
            "band": (("a", "b", "quantile", "time"), random((3, 5, 2, 4))),
        },
        {"a": [3, 1, 2], "b": range(5), "time": range(4), "quantile": [0.1, 0.9]},
    ).assign_coords(twice_a=lambda ds: 2 * ds["a"])


@pytest.mark.parametrize("rows_at_once", [3, 7, 1000])
def test_pieces_of_any_size_add_up_to_what_xarray_gives(ds, monkeypatch, rows_at_once):
    monkeypatch.setattr(tidy, "_ROWS_AT_ONCE", rows_at_once)
    by_time, by_quantile = tidy.tidy_tables(ds)
    assert (by_time.name, by_quantile.name) == ("", "quantile")
    assert by_time.columns == ["a", "b", "time", "twice_a", "mean", "peak", "status"]
    for table, widest in ((by_time, "mean"), (by_quantile, "band")):
        frames = list(table.frames())
        expected = table.data.to_dataframe(ds[widest].dims).reset_index()[table.columns]
        pd.testing.assert_frame_equal(pd.concat(frames, ignore_index=True), expected)
        assert max(map(len, frames)) <= rows_at_once and table.rows == len(expected)


def test_chosen_variables_bring_only_their_own_dimensions(ds):
    (table,) = tidy.tidy_tables(ds, ["peak"])
    assert (table.rows, table.columns) == (15, ["a", "b", "twice_a", "peak", "status"])


def test_a_single_point_is_one_row(ds):
    (table,) = tidy.tidy_tables(ds.isel(a=0, b=0, drop=True), ["peak"])
    (frame,) = table.frames()
    assert frame.to_dict("list") == {"peak": [float(ds["peak"][0, 0])], "status": [0]}
