"""Which attractor each start leads to. Two attractors may well have the same period."""

import numpy as np
import xarray as xr

from jaxepi.plots.quantities import KIND_COLOURS, SAND, Kinds, Quantity
from jaxepi.plots.result import Result, number
from jaxepi.plots.scales import drawable
from jaxepi.plots.style import literal

MOST_STARTS = 512
"""Along each side of the picture."""
_SAMPLES, _VARIABLES = 8, 3
_CELLS_PERIODIC, _CELLS_APERIODIC = 500, 40


def attractors(result: Result, with_levels: bool = True) -> Quantity:
    """The attractors with the largest basins, named by their period and greatest value."""
    leading, dims = result.leading(), result.dims("period")
    names = list(dict.fromkeys([str(leading), *result.states()]))[:_VARIABLES]
    last = result.at(sample=slice(-_SAMPLES, None)) if "sample" in result.ds.dims else result
    periods = np.nan_to_num(result["period"].values, nan=-1).astype(int).ravel()
    samples = np.stack(
        [drawable(last[n].transpose(*dims, ...).values).reshape(periods.size, -1) for n in names]
    )
    fine = (periods >= 0) & np.isfinite(samples).all((0, 2))
    codes = np.full(periods.size, -1)
    kinds: Kinds = {}
    if fine.any():
        samples, periods = samples[:, fine], periods[fine]
        groups = same_attractor(samples, periods)
        largest = np.argsort(-np.bincount(groups), kind="stable")[: len(KIND_COLOURS)]
        found = sorted(
            (int(periods[groups == group][0]), float(samples[0, groups == group].max()), group)
            for group in largest
        )
        ranks = np.full(groups.max() + 1, len(found))
        ranks[[group for _, _, group in found]] = np.arange(len(found))
        codes[fine] = ranks[groups]
        size = np.abs(samples[0]).max()
        for rank, (period, level, _) in enumerate(found):
            label = f"period {period}" if period else "no period"
            if not with_levels:
                label = f"attractor {rank + 1}"
            elif sum(other == period for other, _, _ in found) > 1:
                level = 0 if abs(level) < 1e-6 * size else level
                label += (
                    f", {literal(leading)} {'=' if period == 1 else 'up to'} {number(level, 3)}"
                )
                label += f" (no. {rank + 1})" * any(label == name for name, _ in kinds.values())
            kinds[rank] = (label, KIND_COLOURS[rank])
        kinds[len(found)] = ("other attractors", SAND)
    return Quantity(xr.DataArray(codes.reshape(result["period"].shape), dims=dims), "basin", kinds)


def same_attractor(samples: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Number the orbits in `samples[variable, orbit, :]`, alike if they visit the same places.

    Orbits of one period are linked where they share a cell of the state space. There are two
    grids of cells, so that an attractor on the edge of one grid's cell is not cut in two.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    orbits, length = samples.shape[1:]
    sizes = np.maximum(np.abs(samples).max((1, 2), keepdims=True), 1e-6)
    cells = np.where(periods > 0, _CELLS_PERIODIC, _CELLS_APERIODIC)
    if length == 1:
        # One sample of a longer cycle cannot tell another attractor from another phase.
        cells = np.where(periods == 1, cells, 0)
    scaled = (samples / sizes + 1) * cells[:, None]
    keys = []
    for grid, offset in enumerate((0.29, 0.79)):
        key = 2 * periods[:, None].astype(np.int64) + grid
        for variable in scaled:
            key = key * (2 * _CELLS_PERIODIC + 2) + (variable + offset).astype(np.int64)
        keys.append(key)
    visited = np.hstack(keys)
    places = np.unique(visited)
    links = np.repeat(np.arange(orbits), 2 * length), orbits + places.searchsorted(visited.ravel())
    graph = coo_array((np.ones(visited.size, bool), links), shape=(orbits + places.size,) * 2)
    return connected_components(graph, directed=False)[1][:orbits]
