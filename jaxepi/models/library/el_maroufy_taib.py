"""The closed SIR epidemic with a general infection rate, after El Maroufy and Taib."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.errors import InputError, check_names
from jaxepi.models.definition.returned import returned_number
from jaxepi.models.jumps import Event, JumpProcess
from jaxepi.models.parameters import Named, Parameter, count, nonnegative, values_of
from jaxepi.models.tracing.gateway import call
from jaxepi.numerics.formulas import Formula
from jaxepi.numerics.functions.special import exp, log

Rate = Callable[[Array, Array, Named], Any]
_PARAMETERS = {
    "n": count(100, "initial susceptibles"),
    "a": count(1, "initial infectives"),
    "beta": nonnegative(2.0, "infection parameter", "β"),
    "alpha": nonnegative(1.0, "power of the population in the infection rate", "α"),
    "mu": nonnegative(1.0, "removal rate", "μ"),
}


class GeneralSIR(JumpProcess):
    """Infection at rate β x y / (x + y)^α and removal at rate μ y, from (x, y) = (n, a).

    From El Maroufy and Taib, "On the qualitative behaviour of SIR epidemics with generalized
    infection rate functions". `infection` and `removal` replace the two rates, each by a formula in
    x, y and the parameters, or a function of (x, y) or (x, y, p). `params` adds what they need.

    >>> import jaxepi as jx
    >>> saturating = jx.models.GeneralSIR("beta * x * y / (1 + c * y)", params={"c": 1.0})
    >>> jx.sweep(saturating, jx.analyses.FinalSize(), params={"n": 1, "beta": 6})["pmf"].values
    array([0.25, 0.75])
    """

    name = "general_sir"
    transmission = "beta"

    def __init__(
        self,
        infection: str | Callable[..., Any] | None = None,
        params: Mapping[str, float | Parameter] | None = None,
        removal: str | Callable[..., Any] | None = None,
    ) -> None:
        own = {k: x for k, x in (("infection", infection), ("removal", removal)) if x is not None}
        if params is not None and not (own and isinstance(params, Mapping)):
            raise InputError(
                "params adds parameters for your own infection or removal rate, as in "
                'params={"c": 0.1}. '
                "Give the values of n, a, beta, alpha and mu to the sweep."
            )
        for name in {"n", "a", "mu", "x", "y", "z"}.intersection(params or ()):
            raise InputError(f"params has {name}, which general_sir has already. Rename it.")
        super().__init__(
            state={"x": "n", "y": "a", "z": "0"},
            params={**_PARAMETERS, **(params or {})},
            infected="y",
            events=[
                Event({"x": -1, "y": 1}, lambda s, p, t: self.infection(s.x, s.y, p)),
                Event({"y": -1, "z": 1}, lambda s, p, t: self.removal(s.x, s.y, p)),
            ],
        )
        self.own_infection = None if infection is None else self._rate("infection", infection)
        self.own_removal = None if removal is None else self._rate("removal", removal)
        self.structure = {k: x if isinstance(x, str) else "custom" for k, x in own.items()}
        self.structure |= {"params": dict(params)} if params else {}
        self.labels |= {"x": "susceptibles x", "y": "infectives y", "z": "removed z"}

    def infection(self, x: Array, y: Array, p: Named) -> Array:
        """The paper's f(x, y), which is 0 without susceptibles or without infectives."""
        if self.own_infection is None:
            return x * y * self.pair_rate(x + y, p)
        own = call(self.own_infection, jnp.where(x > 0, x, 1), y, p)
        rate = returned_number(self.own_infection, "the infection rate", own)
        # A rate that is 0 at y = 0 by itself is left alone: r0 needs its slope there.
        return jnp.where((x > 0) & ((y != 0) | (rate == 0)), rate, 0)

    def removal(self, x: Array, y: Array, p: Named) -> Array:
        """The paper's μ(x, y), which is 0 without infectives."""
        if self.own_removal is None:
            return p.mu * y
        own = call(self.own_removal, x, y, p)
        rate = returned_number(self.own_removal, "the removal rate", own)
        return jnp.where((y != 0) | (rate == 0), rate, 0)

    @property
    def is_power_law(self) -> bool:
        """Whether both rates are the paper's own, for which there are shortcuts."""
        return self.own_infection is None and self.own_removal is None

    @staticmethod
    def pair_rate(total: Array, p: Named) -> Array:
        """β / (x + y)^α. The exponent is capped so that a vanishing population gives no inf."""
        return p.beta * exp(jnp.minimum(-p.alpha * log(jnp.where(total > 0, total, 1)), 600))

    def _rate(self, role: str, given: Any) -> Rate:
        if isinstance(given, str):
            formula = Formula(given)
            check_names(formula.names, ["x", "y", *self.parameters], role, self.name)
            return lambda x, y, p: formula({**values_of(p), "x": x, "y": y}, jnp)
        listed = inspect.signature(given).parameters.values() if callable(given) else []
        arguments = [one.name for one in listed if one.default is one.empty]
        if len(arguments) == 2:
            return lambda x, y, p: call(given, x, y, p=p)
        if len(arguments) != 3 or "t" in arguments:
            example = {"infection": "beta * x * y", "removal": "mu * y"}[role]
            raise InputError(
                f'{role} must be a formula, such as "{example}", or a function of (x, y) or '
                f"of (x, y, p), such as lambda x, y, p: p.{example}."
            )
        return given
