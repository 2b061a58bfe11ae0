"""Rows of `points` that are arrays."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi as jx
from jaxepi.io.tidy import tidy_tables

AGES, ROWS = ["young", "old"], np.array([[0.1, 0.2], [0.3, 0.5], [0.0, 1.0]])
MODEL = jx.Map(
    lambda s, p, t: {"x": p.k * p.C @ p.cover},
    state={"x": 0.0},
    params={"k": 1, "cover": jx.Parameter(0, "share", 0, 1), "C": np.eye(2)},
    coords={"age": AGES},
    dims={"x": "age", "cover": "age", "C": ("age", "age")},
)


def swept(**tables):
    return jx.sweep(MODEL, jx.analyses.Outcomes({"end": "final(x)"}, until=1), **tables)


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        ROWS.tolist(),
        [{"old": old, "young": young} for young, old in ROWS],
        pd.DataFrame(ROWS[:, ::-1], ["a", "b", "c"], AGES[::-1]),
        pd.Series(list(ROWS)),
        xr.DataArray(ROWS.T[::-1], {"age": AGES[::-1]}, ("age", "point")),
    ],
)
def test_every_form_is_put_in_the_order_of_the_labels(rows):
    ds = swept(points={"cover": rows, "k": [1, 2, 3]})
    np.testing.assert_allclose(ds["end"], ROWS * [[1], [2], [3]])
    np.testing.assert_array_equal(ds["cover"].transpose("point", "age"), ROWS)


def test_matrices_and_helpers_beside_a_grid_in_a_store(tmp_path):
    matrices = np.arange(12.0).reshape(3, 2, 2)
    tables = {"grid": {"k": [1, 2]}, "derived": {"cover": "doses / 2"}, "out": tmp_path / "a.zarr"}
    ds = swept(points={"C": matrices, "doses": ROWS}, chunk_size=2, **tables)
    np.testing.assert_allclose(ds["end"].sel(k=2), np.einsum("pij,pj->pi", matrices, ROWS))
    (frame,) = tidy_tables(ds)[0].frames()
    assert frame.groupby("point")["C[young, old]"].first().tolist() == [1, 5, 9]
    assert "doses[young] and doses[old], not shown" in jx.plot(ds).get_suptitle().replace("\n", " ")
    with pytest.raises(jx.InputError, match="doses"):
        swept(points={"C": matrices, "doses": ROWS[:, ::-1]}, **tables)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"k": ROWS}, "k is a single number"),
        ({"cover": ROWS.T}, "must have shape"),
        ({"cover": 2 * ROWS}, "must lie in [0, 1]"),
        ({"cover": ROWS, "k": [1, 2]}, "cover has 3, k has 2"),
        ({"cover": [[0, 1], [0]]}, "must have shape"),
        ({"cover": [[0, np.nan]]}, "is missing"),
        ({"cover": [{"young": 0, "olde": 1}]}, 'Did you mean "old"'),
    ],
)
def test_refusals(points, message):
    with pytest.raises(jx.InputError, match=re.escape(message)):
        swept(points=points)
