"""The parts of a jump process."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from jax import Array

from jaxepi.axes import is_finite
from jaxepi.errors import InputError, check_names, shown
from jaxepi.models.base import State
from jaxepi.models.definition.summary import text_of
from jaxepi.models.groups.dimensions import Groups
from jaxepi.models.groups.routes import Route, check_keywords
from jaxepi.models.parameters import Named
from jaxepi.models.tracing.gateway import call
from jaxepi.models.tracing.user_code import check_arguments


@dataclass(frozen=True)
class Event:
    """Adds `change` to the counts, at `rate(s, p, t)` per unit time.

    In classes with groups it happens in each, at a rate of its own. With `next_in="age"` its gains
    go to the next group. With `between="town"`, `rate` has a last axis for where they go. If such
    an event names no gain, those whom it takes arrive in the class that they left.
    """

    change: Mapping[str, int]
    rate: Any
    between: str | None = None
    next_in: str | None = None

    def __post_init__(self) -> None:
        steps = list(self.change.values()) if isinstance(self.change, Mapping) else []
        if not all(is_finite(n) and n % 1 == 0 for n in steps) or not any(steps):
            raise InputError(
                f"An event has the change {shown(self.change)}, but needs whole numbers: "
                '{"y": -1}.'
            )
        if not isinstance(self.rate, str):
            if not callable(self.rate):
                raise InputError(
                    f"An event has the rate {self.rate!r}, but needs a function or a formula: "
                    'lambda s, p, t: p.mu * s.y, or "mu * y".'
                )
            check_arguments("The rate of an event", self.rate, ("s", "p", "t"))
        check_keywords(f"The event {dict(self.change)}", self.between, self.next_in)

    def in_model(self, model: Any) -> "Event":
        """With a function in the place of a formula."""
        if not isinstance(self.rate, str):
            return self
        check_names(self.change, model.state, "An event", "The state")
        role, dims = f"The rate of the event {dict(self.change)}", self.route(model.groups).dims
        return replace(self, rate=model.function(role, self.rate, dims, between=bool(self.between)))

    def __str__(self) -> str:
        changes = ", ".join(f"{name} {int(n):+}" for name, n in self.change.items())
        return f"event {changes} at the rate {text_of(self.rate, 'of a function')}"

    @property
    def losses(self) -> dict[str, int]:
        return {name: -int(n) for name, n in self.change.items() if n < 0}

    @property
    def gains(self) -> dict[str, int]:
        named = {name: int(n) for name, n in self.change.items() if n > 0}
        return named or (self.losses if self.between or self.next_in else {})

    def route(self, groups: Groups) -> Route:
        """It happens in the groups of whichever of its classes has the most dimensions."""
        classes = self.losses if self.between else [*self.losses, *self.gains]
        origin = max(map(groups.dims_of, classes), key=len, default=())
        route = Route(groups, origin, self.between, self.next_in)
        route.check(f"The event {dict(self.change)}", *self.change)
        return route

    def at(self, state: State, p: Named, t: Array, route: Route) -> Array:
        """The rate, once it is known to have the shape of the event's `route`."""
        found = call(self.rate, Named(state), p, t, rate=True)
        return route.returned(self.rate, "a rate", found, per_head=False)

    def effects(
        self, numbers: Array, route: Route, gains_only: bool = False
    ) -> list[tuple[str, Array]]:
        """What each class gains, or loses, if the event happens so many times along `route`."""
        losses = {} if gains_only else self.losses
        return [(name, -n * route.taken_from(name, numbers)) for name, n in losses.items()] + [
            (name, n * route.given_to(name, numbers)) for name, n in self.gains.items()
        ]
