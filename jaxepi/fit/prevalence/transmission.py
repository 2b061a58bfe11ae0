"""The delay SIS model's transmission parameter γ: from a prevalence, and where it oscillates."""

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.analyses import Boundary
from jaxepi.axes import as_floats
from jaxepi.engine.sweep import sweep
from jaxepi.errors import InputError, shown
from jaxepi.fit.data import warn
from jaxepi.fit.prevalence.inverse import Inverse
from jaxepi.models import DelaySIS
from jaxepi.options import without_spec_tables


def gamma_from_prevalence(
    y: ArrayLike, sigma: ArrayLike, incidence: str = "exponential"
) -> np.ndarray:
    """The transmission parameter γ at which `delay_sis` settles at the proportion infected `y`.

    With the exponential incidence, γ = −ln(1 − y/(σ(1 − y)))/y (Lara-Sagahón, Kharchenko and José).
    The answer is NaN, with a warning, where y is 0, which says only that γ ≤ 1/σ, and from
    y = σ/(σ + 1) up, which no γ reaches.

    >>> gamma_from_prevalence([0.3, 0.6], sigma=5).round(4)
    array([0.2987, 0.5945])
    """
    try:
        levels, periods = np.broadcast_arrays(
            *(np.ma.asarray(x, float).filled(np.nan) for x in (y, sigma))
        )
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "y and sigma must be numbers, or arrays that broadcast together."
        ) from None
    if (outside := (levels < 0) | (levels > 1)).any():
        raise InputError(f"y has {levels[outside][0]:g}, but must be a proportion from 0 to 1.")
    if not levels.size:
        return np.empty(levels.shape)
    known = np.where(np.isnan(periods), np.nan, levels).ravel()
    inverted = Inverse(DelaySIS(incidence))(known, {}, {"sigma": periods.ravel()})
    gamma = np.where(known == 0, np.nan, inverted.value)
    if unanswered := np.count_nonzero(np.isnan(gamma) & ~np.isnan(known)):
        warn(
            f"gamma is NaN for {unanswered:,} of {known.size:,} levels: 0 says only that the "
            "disease is below its threshold, and no gamma gives a level that is too high for sigma."
        )
    return gamma.reshape(levels.shape)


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
