"""SIS with an infection of fixed length.

Lara-Sagahón, Kharchenko and José, "Stability analysis of a delay-difference SIS epidemiological
model".
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError, check_choice
from jaxepi.models.base import State, real
from jaxepi.models.chains import ChainBinomial, chain_beside
from jaxepi.models.flows import Flow
from jaxepi.models.maps import Orbit
from jaxepi.models.parameters import Named, count, nonnegative
from jaxepi.models.sis import POPULATION, SISMap
from jaxepi.numerics.functions.special import exp, expm1
from jaxepi.numerics.history import Each, pushed, read, written


def _logistic(y: Array, p: Named) -> Array:
    """γ₁y/(1 + γ₁y) with γ₁ = e^γ − 1, divided through by e^γ so that it cannot overflow."""
    pressure = -expm1(-p.gamma) * y
    return pressure / (jnp.maximum(exp(-p.gamma), jnp.finfo(y.dtype).tiny ** 0.5) + pressure)


# The chance that a susceptible is infected in one step: h(y) = (1 − y) times this.
_INCIDENCES: dict[str, Callable[[Array, Named], Array]] = {
    "exponential": lambda y, p: -expm1(-p.gamma * y),
    "mass_action": lambda y, p: p.gamma * y,
    "logistic": _logistic,
}


class DelaySIS(SISMap):
    """y(t+1) = c(t) + ... + c(t−σ+1), with new cases c(t) = h(y(t)) + perturbation(t).

    `gamma` is a transmission parameter, not a recovery rate. `y0` is a fresh cohort, and
    `perturbation` lists the extra new cases at t = 0, 1, ..., and is 0 after its end.

    >>> import jaxepi as jx
    >>> model = jx.models.DelaySIS(incidence="mass_action")
    >>> level = jx.sweep(model, jx.analyses.Equilibrium(), params={"gamma": 1.31, "sigma": 5})
    >>> round(float(level["y_star"]), 6)
    0.847328
    """

    name = "delay_sis"
    transmission = "gamma"
    delays = ("sigma",)
    turning_point = "level of greatest incidence y⁺"
    slope_name = "slope at the equilibrium σh′(y*)"
    choices = {"incidence": tuple(_INCIDENCES)}  # noqa: RUF012

    def __init__(self, incidence: str = "exponential", perturbation: Sequence[float] = ()) -> None:
        self._risk = _INCIDENCES[check_choice("incidence", incidence, _INCIDENCES)]
        try:
            series = np.asarray(perturbation, dtype=float)
        except (TypeError, ValueError):
            series = np.array(np.nan)
        if series.ndim != 1 or not np.all(np.abs(series) <= 1):
            raise InputError(
                "perturbation must list the extra new cases at t = 0, 1, ..., "
                f"each a proportion between -1 and 1. It is {perturbation!r}."
            )
        self._perturbation = series
        super().__init__(
            {
                "gamma": nonnegative(0.5, "transmission parameter", symbol="γ"),
                "sigma": count(5, "infectious period", 1, symbol="σ"),
                **POPULATION,
            }
        )
        self.structure = {"incidence": incidence, "perturbation": series.tolist()}
        self.confined = incidence != "mass_action" and not series.size

    # At a constant level, σ steps of incidence replace everyone who is ill.
    def infection(self, y: Array, p: Named) -> Array:
        return p.sigma * self._risk(y, p)

    def recovery(self, y: Array, p: Named) -> Array:
        return real(1)

    def stochastic(self) -> ChainBinomial:
        if self._perturbation.size:
            raise InputError("A perturbation is in proportions, so it suits only the map.")
        infection = Flow("x", "y", lambda s, p, t: self._risk(s.y / p.N, p))
        return chain_beside(self, flows=[infection, Flow("y", "x", after="sigma")])

    def lowest_stable_slope(self, p: Named) -> Any:
        return -p.sigma

    def new_cases(self, y: Array, p: Named, t: Array) -> Array:
        cases = (1 - y) * self._risk(y, p)
        if self._perturbation.size:
            series = real(np.append(self._perturbation, 0))
            cases += series[jnp.minimum(t, self._perturbation.size)]
        return cases

    def start(self, p: Named, size: int) -> State:
        return {"y": p.y0, "_cohorts": jnp.where(jnp.arange(size) == 0, p.y0, 0)}

    def settled(self, state: State, p: Named, size: int) -> State:
        cohorts = jnp.where(jnp.arange(size) < p.sigma, state["y"] / p.sigma, 0)
        return {"y": state["y"], "_cohorts": cohorts}

    def advance(self, phase: State, p: Named, t: Array) -> State:
        cases = self.new_cases(phase["_cohorts"].sum(), p, t)
        cohorts = pushed(phase["_cohorts"], cases, p.sigma)
        return {"y": cohorts.sum(), "_cohorts": cohorts}

    def dimension(self, delays: Mapping[str, Any]) -> Any:
        return delays["sigma"]

    def begin(self, p: Named, size: int) -> Orbit:
        still_ill = jnp.where(jnp.arange(size + 1) < p.sigma, p.y0, 0)
        memory = (real(0), jnp.zeros(size, float), still_ill)
        return Orbit({"y": p.y0}, jnp.array(False), memory=memory)

    def iterate(self, orbit: Orbit, p: Named, start: Array, stop: Array, each: Each) -> Orbit:
        """Sum the window in blocks of σ steps, at a constant cost for each step.

        y is the cases so far in this block, plus those of the last block who are still ill.
        Nothing is subtracted, so no error lingers and a dying epidemic keeps its digits.
        """
        sigma = p.sigma.astype(int)

        def to_end_of_block(carry: tuple[Array, Orbit]) -> tuple[Array, Orbit]:
            now, orbit = carry
            first = now - now % sigma
            end = jnp.minimum(first + sigma, stop)
            recent, cases, still_ill = orbit.memory

            def step(age: Array, orbit: Orbit) -> Orbit:
                recent, cases = orbit.memory
                t = first + age
                new = each(lambda y, p: self.new_cases(y, p, t), orbit.state["y"])
                cases = written(cases, age, new)
                recent += read(cases, age)
                y = recent + read(still_ill, age + 1)
                return self.moved(orbit, {"y": y}, t + 1, each, (recent, cases))

            orbit = lax.fori_loop(
                now - first, end - first, step, orbit._replace(memory=(recent, cases))
            )
            recent, cases = orbit.memory
            complete = end == first + sigma

            def sum_backward(back: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                total = sums[0] + read(cases, sigma - 1 - back)
                return total, written(sums[1], sigma - 1 - back, total)

            _, still_ill = lax.fori_loop(
                0,
                jnp.where(complete, sigma - 1, 0),
                sum_backward,
                (jnp.zeros_like(recent), still_ill),
            )
            return end, orbit._replace(memory=(jnp.where(complete, 0, recent), cases, still_ill))

        return lax.while_loop(lambda carry: carry[0] < stop, to_end_of_block, (start, orbit))[1]
