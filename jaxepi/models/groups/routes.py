"""Where those who take a flow or an event go: their own group, the next one, or any other."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.errors import InputError, check_names, listed
from jaxepi.models.definition.returned import returned_array
from jaxepi.models.groups.dimensions import Dims, Groups


def check_keywords(where: str, between: object, next_in: object) -> None:
    if not (isinstance(between, str | None) and isinstance(next_in, str | None)):
        raise InputError(f'{where}: between and next_in each name a dimension, as in "age".')
    if between and next_in:
        raise InputError(f"{where} has both between and next_in. Keep one.")


@dataclass(frozen=True)
class Route:
    """A move out of each group along `origin`. Arrays here have the axes of groups last."""

    groups: Groups
    origin: Dims
    between: str | None = None
    """The numbers have a further last axis: the destination along this dimension."""
    next_in: str | None = None
    """They go one label further along this dimension. Its last group is open-ended."""

    def check(self, where: str, *classes: str | None) -> None:
        """Refuse `classes` that have groups which the move does not tell apart."""
        if self.between:
            check_names([self.between], self.groups.coords, f"{where}: between", "coords")
            self.groups.check_fits(where, self.dims)
        if self.next_in:
            check_names([self.next_in], self.origin, f"{where}: next_in", "Its class")
        for name in filter(None, classes):
            if lacking := [x for x in self.groups.dims_of(name) if x not in self.dims]:
                raise InputError(
                    f"{where} does not say which {listed(lacking)} of {name} it leads to. Give "
                    f'its classes the same dims, or add between="{lacking[0]}".'
                )

    @property
    def dims(self) -> Dims:
        return (*self.origin, self.between) if self.between else self.origin

    def returned(self, function: Any, role: str, value: Any, per_head: bool) -> Array:
        """A user's `value` along `dims`. One that is `per_head` may be the same in all groups."""
        alike = (self.between,) * min(self.dims.count(self.between), 2) if self.between else ()
        if per_head and self.dims and getattr(value, "shape", ()) == self.groups.lengths(alike):
            value = returned_array(function, role, value, self.groups, alike)
            if len(alike) == 2:
                after = len(self.origin) - 1 - self.origin.index(alike[0])
                value = value[(slice(None), *[None] * after)]
            return jnp.broadcast_to(value, self.groups.lengths(self.dims))
        return returned_array(function, role, value, self.groups, self.dims)

    def along(self, name: str, counts: Array) -> Array:
        """The `counts` of a class that the move takes from, shaped to go with its numbers."""
        own = self.groups.dims_of(name)
        if own == self.dims:
            return counts
        counts = jnp.transpose(counts, [own.index(dim) for dim in self.origin if dim in own])
        spread = [slice(None) if dim in own else None for dim in self.origin]
        return counts[(*spread, *[None] * bool(self.between))]

    def leaving(self, numbers: Array) -> Array:
        """How many leave each group, wherever they go."""
        return numbers.sum(-1) if self.between else numbers

    def taken_from(self, name: str, numbers: Array) -> Array:
        return self.onto(name, self.leaving(numbers), self.origin)

    def given_to(self, name: str, numbers: Array) -> Array:
        dims = self.dims
        if self.between in self.origin:
            at = dims.index(str(self.between))
            numbers, dims = numbers.sum(at - len(dims)), dims[:at] + dims[at + 1 :]
        elif self.next_in:
            numbers = _moved_on(numbers, numbers.ndim - len(dims) + dims.index(self.next_in))
        return self.onto(name, numbers, dims)

    def onto(self, name: str, numbers: Array, dims: Dims) -> Array:
        """`numbers` along `dims` as the class `name` holds them: summed over what it lacks."""
        wanted = self.groups.dims_of(name)
        if wanted == dims:
            return numbers
        numbers = numbers.sum([at - len(dims) for at, x in enumerate(dims) if x not in wanted])
        kept, first = [dim for dim in dims if dim in wanted], numbers.ndim - len(wanted)
        return numbers.transpose(*range(first), *(first + kept.index(dim) for dim in wanted))


def _moved_on(numbers: Array, axis: int) -> Array:
    length = numbers.shape[axis]
    last = lax.broadcasted_iota(jnp.int32, numbers.shape, axis) == length - 1
    younger = lax.slice_in_dim(numbers, 0, length - 1, axis=axis)
    nobody = jnp.zeros_like(lax.slice_in_dim(numbers, 0, 1, axis=axis))
    return jnp.concatenate([nobody, younger], axis) + jnp.where(last, numbers, 0)
