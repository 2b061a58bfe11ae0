"""The parameter values of a chunk, in the rows that kernels take."""

import math
from typing import Any

import numpy as np

from jaxepi.chunks import Region, region_shape
from jaxepi.engine.execution.kernels.arguments import NUMBERS, POSSIBLE, STREAM, Arrays
from jaxepi.engine.execution.tiles import Group, Tiling, groups_of
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.engine.points.streams import set_apart, streams


def in_rows(array: np.ndarray, dims: int, carried_axis: int | None) -> np.ndarray:
    """One row for each point, or for each line along a carried axis."""
    if carried_axis is None:
        return array.reshape(math.prod(array.shape[:dims]), *array.shape[dims:])
    lines = np.moveaxis(array, carried_axis, dims - 1)
    return lines.reshape(-1, array.shape[carried_axis], *array.shape[dims:])


class Inputs:
    """`varying` values have a row for each point of the region, and `fixed` ones serve them all."""

    def __init__(self, subsweep: Subsweep, region: Region) -> None:
        self._subsweep, self._shape = subsweep, region_shape(region)
        self._values = subsweep.space.values(region)
        self._allowed = subsweep.space.possible(self._values)
        self._replace_impossible_values()
        self.varying, self.fixed = self._parameters()
        self.varying |= self._bookkeeping(region)
        self.possible = self._possible_rows()
        """Which rows have a point to compute, or None if all points are possible."""

    def groups(self, tiling: Tiling) -> list[Group]:
        """The possible rows in batches."""
        if not self._allowed.any():
            return []
        sizes = self._sizes()
        keys = {name: self.varying[name] for name in self._subsweep.plan.shared} | {"size": sizes}
        return list(groups_of(len(sizes), self.possible, keys, tiling))

    def of(self, group: Group) -> Arrays:
        return {name: values[group.points] for name, values in self.varying.items()}

    def _replace_impossible_values(self) -> None:
        """They could size an array or a loop, so borrow a possible point's."""
        values, allowed, shape = self._values, self._allowed, self._shape
        if allowed.all() or not allowed.any():
            return
        donor = np.unravel_index(np.argmax(np.broadcast_to(allowed, shape)), shape)
        for name in self._subsweep.space.varying:
            own = self._subsweep.space.groups.shape(name)
            borrowed = np.broadcast_to(values[name], shape + own)[donor]
            values[name] = np.where(allowed[(..., *[None] * len(own))], values[name], borrowed)

    def _parameters(self) -> tuple[Arrays, Arrays]:
        plan, space, values = self._subsweep.plan, self._subsweep.space, self._values
        dtype = np.float64 if self._subsweep.float64 else np.float32
        # A random point must compile the same way alone as in a grid, to be replayed exactly.
        numbers = space.names - space.groups.dims.keys()
        varying = space.varying | (numbers if plan.random else set(plan.shared))
        fixed = {name: values[name].astype(dtype) for name in set(space.names) - varying}
        written = [x for formula in space.formulas.values() for x in formula.numbers()]
        if written and not plan.on_host:
            fixed[NUMBERS] = np.array(written, dtype)
        return (
            {
                name: self._rows(values[name].astype(dtype, copy=False), space.groups.shape(name))
                for name in varying
            },
            fixed,
        )

    def _bookkeeping(self, region: Region) -> Arrays:
        """Random streams, and the mask that a line needs. A kernel needs something to vary, too."""
        subsweep, plan, extras = self._subsweep, self._subsweep.plan, {}
        if plan.random:
            names = subsweep.view.parameters if plan.random == "own" else ()
            values = {name: self._values[name] for name in names}
            seeds = streams(subsweep.seed, values, subsweep.space.groups.dims)
            if plan.random == "own":
                seeds = set_apart(seeds, subsweep.space.ranks(region))
            extras[STREAM] = self._rows(seeds)
        if plan.carry or not self.varying.keys() - set(plan.shared):
            extras[POSSIBLE] = self._rows(self._allowed)
        return extras

    def _possible_rows(self) -> np.ndarray | None:
        if self._allowed.all():
            return None
        rows = self._rows(self._allowed)
        return np.asarray(rows.any(axis=1)) if self._subsweep.plan.carry else rows

    def _sizes(self) -> np.ndarray:
        plan = self._subsweep.plan
        sizes = self._rows(plan.size(self._values) if plan.size else 0)
        return sizes.max(axis=1) if plan.carry else sizes

    def _rows(self, array: Any, own: tuple[int, ...] = ()) -> np.ndarray:
        whole = np.broadcast_to(array, self._shape + own)
        return in_rows(whole, len(self._shape), self._subsweep.carried_axis)
