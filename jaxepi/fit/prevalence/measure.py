"""What a survey measured, as a formula in the model's variables and parameters."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, check_names, listed
from jaxepi.models.base import Model, real
from jaxepi.models.groups.alignment import spelt
from jaxepi.models.groups.formulas import formula_in
from jaxepi.models.parameters import Named
from jaxepi.numerics.formulas import Formula
from jaxepi.options import option

_NAME = re.compile(r"\[[^\]]*\]+|(?<![\w.])[^\W\d]\w*(?!\w*\()")
"""A name that is no function's, or else the labels of an element, which are left alone."""
_LARGEST_SHARE = 1.5
"""Initial proportions may add up to a little over 1, as with S = 1 and I = 0.01."""


def at_equilibrium(observe: str, view: Model) -> Formula:
    """`observe` in the results of `equilibrium`: I[child] becomes I_star[child]."""
    if not isinstance(observe, str):
        raise InputError(f'{option("observe")} is {observe!r}, but must be a formula like "I / N".')
    known = {name: view.dims_of(name) for name in (*view.state, *view.observables)}
    given = formula_in(view.groups.with_dims(known), observe, None)
    unknown = given.names - view.nameable.keys() or {observe}
    check_names(sorted(unknown - known.keys()), known, option("observe"), f"{view.name}'s state")
    if given.dims:
        raise InputError(
            f'{option("observe")} has "{observe}", which is a number for each '
            f"{listed(given.dims)}. "
            f"Name one group, or use sum(...), as in {option('observe', _example(view))}."
        )
    text = _NAME.sub(lambda name: name[0] + "_star" * (name[0] in known), view.spelt_out(observe))
    return formula_in(view.groups.with_dims({f"{k}_star": x for k, x in known.items()}), text)


def evident_measure(view: Model, sample: Callable[[], list[dict[str, Any]]]) -> str:
    """The prevalence, where the model leaves no doubt of it at a `sample` of points."""
    infected = view.infected or (view.state if len(view.state) == 1 else ())
    if len(infected) != 1:
        raise _doubt(view, f"has {len(infected) or 'no'} infected classes")
    (ill,) = infected
    if view.units == "proportion" and not view.dims_of(ill):
        return ill
    points = sample()
    starts = [np.asarray(start(points[0])) for start in view.initial.values()]
    in_shares = view.units != "individuals" and max(x.max() for x in starts) <= _LARGEST_SHARE
    if in_shares and not view.dims_of(ill):
        return ill
    if in_shares and sum(x.sum() for x in starts) > _LARGEST_SHARE:
        raise _doubt(view, "is in proportions of each group")
    with jax.enable_x64(True):
        totals = {_conserved_classes(view, point) for point in points}
    if len(totals) > 1 or len(classes := totals.pop()) < 2 or ill not in classes:
        raise _doubt(view, "has no classes that add up to a constant population")
    return f"sum({ill}) / sum({' + '.join(classes)})"


def _conserved_classes(view: Model, point: Mapping[str, Any]) -> tuple[str, ...]:
    """All the classes but those that only count, if their total stays as it starts."""
    p, rng = Named({name: real(x) for name, x in point.items()}), np.random.default_rng(0)
    start, t = view.initial_state(p), real(0) if view.time_step is None else jnp.zeros((), int)

    def change(state: Mapping[str, Any]) -> dict[str, Any]:
        return jax.tree.map(
            np.asarray, view.change(dict(state), [dict(state)] * len(view.lags), p, t)
        )

    size = sum(float(x.sum()) for x in start.values()) / view.entries
    state = {name: real(size * rng.uniform(0.5, 1, x.shape)) for name, x in start.items()}
    usual, rounding = change(state), 1e-12 * size

    def feeds(name: str) -> bool:
        moved = change(state | {name: 2 * state[name]})
        return any(np.abs(moved[k] - usual[k]).max() > rounding for k in usual)

    classes = tuple(filter(feeds, view.state))
    if len({view.dims_of(name) for name in classes}) != 1:
        return ()
    factor = sum(start[name] for name in classes) / sum(state[name] for name in classes)
    slopes = change(state | {name: factor * state[name] for name in classes})
    net, gross = (sum(f(slopes[name]).sum() for name in classes) for f in (np.positive, np.abs))
    return classes if abs(net) <= 1e-9 * gross + rounding else ()


def _doubt(view: Model, reason: str) -> InputError:
    return InputError(
        f"{view.name} {reason}, so say what the survey measured: a variable, an observable or a "
        f"formula, as in {option('observe', _example(view))}."
    )


def _example(view: Model) -> str:
    ill = (view.infected or view.state)[0 if len(view.state) == len(view.infected) else -1]
    labels = ", ".join(spelt(view.groups.coords[dim][0]) for dim in view.dims_of(ill))
    names = [ill, *["N"] * ("N" in view.parameters)]
    return " / ".join(f"{x}[{labels}]" if labels and view.dims_of(x) else x for x in names)
