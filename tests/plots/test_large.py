"""Stores are read in pieces, and what is left out does not change the picture."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
import zarr

import jaxepi as jx
from jaxepi.plots.pictures.orbits import Heights, density


def stored(path, attrs, coords, **variables):
    """A lazy result whose variables are (dims, chunks, the one value that they hold)."""
    xr.Dataset(coords=coords, attrs=attrs).to_zarr(path, consolidated=False)
    for name, (dims, chunks, value) in variables.items():
        zarr.open_group(path).create_array(
            name,
            shape=[coords[dim].size for dim in dims],
            chunks=chunks,
            dtype=value.dtype,
            fill_value=value,
            dimension_names=list(dims),
            attributes={"units": "proportion"},
        )
    return xr.open_zarr(path, chunks=None, consolidated=False)


def peak_bytes(ds):
    tracemalloc.start()
    try:
        jx.plot(ds)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_map_of_a_hundred_million_points_needs_less_than_a_byte_for_each(tmp_path):
    coords = {"a": np.arange(10_000), "b": np.arange(10_000)}
    variables = {"y_star": np.float64(0.5), "status": np.int8(0)}
    variables = {name: ("ab", (200, 10_000), value) for name, value in variables.items()}
    assert peak_bytes(stored(tmp_path, {"analysis": "equilibrium"}, coords, **variables)) < 1e8


def test_an_orbit_diagram_never_holds_all_its_samples(tmp_path):
    coords = {"r": np.arange(4000), "sample": np.arange(10_000)}
    x = ("r", "sample"), (100, 10_000), np.float64(0.5)
    ds = stored(tmp_path, {"analysis": "attractor"}, coords, x=x)
    assert peak_bytes(ds) < ds["x"].nbytes / 3


def test_density_counts_every_sample_once():
    rng = np.random.default_rng(0)
    along, values = rng.permutation(600) + 0.5, rng.normal(size=(600, 1000))
    values[::7, ::3], values[5, 5] = np.nan, np.inf
    data = xr.DataArray(values, {"r": along}, ("r", "sample"))
    edges, rows = np.linspace(0, 600, 41), np.linspace(-2, 2, 31)
    counts, seen = density(data, "r", edges, Heights(-2, 2, False), 30)
    expected = np.histogram2d(np.repeat(along, 1000), values.ravel(), [edges, rows])[0]
    np.testing.assert_array_equal(counts, expected)
    assert seen.high == values[np.isfinite(values)].max()


@pytest.mark.parametrize("spike", [1, 1_500_001, 3_000_000])
def test_a_long_curve_keeps_its_spikes(spike):
    y = np.zeros(3_000_001)
    y[spike] = 1
    along, values = (
        jx.plot(xr.DataArray(y, {"time": np.arange(y.size)})).axes[0].lines[0].get_data()
    )
    assert values.size < 5000
    assert along[values == 1] == pytest.approx([spike], abs=y.size / 1000)
