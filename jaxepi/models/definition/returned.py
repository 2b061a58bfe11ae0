"""Checks on what a user's function returns. Nothing is broadcast in silence."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.errors import InputError
from jaxepi.models.groups.dimensions import Dims, Groups
from jaxepi.models.state import real
from jaxepi.models.tracing.user_code import place_of


def returned_number(function: Any, name: str, value: Any) -> Array:
    return returned_array(function, name, value, Groups(), ())


def returned_array(function: Any, name: str, value: Any, groups: Groups, dims: Dims) -> Array:
    """`value`, if it is real and lies along `dims`."""
    if value is None or isinstance(value, str | Mapping):
        raise InputError(f"{place_of(function)}{name} must be a number, not {value!r}.")
    value = jnp.asarray(value)
    if value.shape == groups.lengths(dims) and not jnp.iscomplexobj(value):
        return real(value)
    wanted, advice = "a single real number", "Write the formula for one point: index or sum any"
    advice += " array in it."
    if dims:
        wanted, advice = groups.described(dims), "It needs a value for each group."
    elif groups:
        advice = "Sum it over the groups, or name its dimensions in dims."
    raise InputError(
        f"{place_of(function)}{name} must be {wanted}, but has shape {value.shape} and type "
        f"{value.dtype}. {advice}"
    )
