"""The variables that describe an attractor, in discrete and in continuous time."""

import numpy as np

from jaxepi.analyses.base import Variable
from jaxepi.analyses.orbits.regimes import Regime
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.status import flag_attributes

DEFAULT_SAMPLES = 64


def long_run_variables(
    period: str, per: str, lyapunov: bool, spectrum: bool
) -> dict[str, Variable]:
    """`period` is that variable's long name, and exponents are rates `per` something."""
    own = {"period": Variable(period, dtype=np.int32)}
    if lyapunov or spectrum:
        own["lyapunov"] = Variable(f"largest Lyapunov exponent (per {per})")
        own["regime"] = Variable("regime", dtype=np.int8, attrs=flag_attributes(Regime))
    if spectrum:
        own["lyapunov_spectrum"] = Variable(f"Lyapunov exponent (per {per})", ("exponent",))
    return own


def state_variables(
    model: Model, dims: tuple[str, ...], others: dict[str, Variable]
) -> dict[str, Variable]:
    """Each state variable under its own name, and then `others`."""
    for name in others.keys() & set(model.state):
        raise InputError(f'"{name}" would name two things in the result. Rename it in the model.')
    attrs = {"units": model.units}
    return {
        name: Variable(model.labels[name], dims + model.dims_of(name), attrs=attrs)
        for name in model.state
    } | others
