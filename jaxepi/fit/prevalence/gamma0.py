"""γ₀(σ): the transmission above which the delay model reaches its level by oscillation."""

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.analyses import Boundary
from jaxepi.axes import as_floats
from jaxepi.engine.sweep import sweep
from jaxepi.errors import InputError, shown
from jaxepi.fit.data import without_spec_tables
from jaxepi.models import DelaySIS


def gamma0(sigma: ArrayLike, incidence: str = "exponential") -> np.ndarray:
    """The transmission parameter γ₀ above which `delay_sis` oscillates on its way to equilibrium.

    There is one for each infectious period in `sigma`, or NaN if the model never oscillates.

    >>> gamma0([1, 5]).round(4)
    array([2.4674, 0.4199])
    """
    periods = as_floats("sigma", sigma)
    if periods is None:
        raise InputError(f"sigma is {shown(sigma)}, but must be whole numbers of steps.")
    if not periods.size:
        return np.empty(periods.shape)
    distinct, places = np.unique(periods, return_inverse=True)
    boundary = Boundary("oscillation", "gamma", (1e-16, 16))
    with without_spec_tables():
        ds = sweep(DelaySIS(incidence), boundary, grid={"sigma": distinct})
    return ds["gamma"].values[places.reshape(periods.shape)]
