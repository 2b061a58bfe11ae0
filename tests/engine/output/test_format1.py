"""Every release must read this store of format 1. Change neither the store nor this test."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxepi as jx
from jaxepi.results import fixed_params, layers_of, spec_of

STORE = Path(__file__).parents[1] / "format1.zarr"


@pytest.mark.parametrize("read", [jx.open, lambda path: xr.open_zarr(path, chunks=None)])
def test_format_1_opens(read):
    """x grows by the factor r = 1 / u. The first point is impossible and two are unfinished."""
    ds = read(STORE)
    assert (ds.format_version, ds.title, ds.seed) == (1, "Growth", 7)
    assert ds.u.values.tolist() == [0, 0.5, 1, 2, 4] and ds.time.values.tolist() == [1, 3]
    assert ds.status.values.tolist() == [1, 0, 100, 100, 0]
    meanings = dict(zip(ds.status.flag_values, ds.status.flag_meanings.split(), strict=True))
    assert (meanings[1], meanings[100]) == ("impossible_parameters", "pending")
    missing = [np.nan, np.nan]
    np.testing.assert_array_equal(ds.x, [missing, [6, 24], missing, missing, [0.75, 3 / 64]])
    assert spec_of(ds)["derived"] == {"r": "1 / u"} and fixed_params(ds) == {"x0": 3}
    np.testing.assert_array_equal(layers_of(ds)[1].x[:, 0], [np.nan, np.nan, 3, 0.75, np.nan])
