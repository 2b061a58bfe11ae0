"""The field of one step with its modes held, and the first moment in it at which one changes.

Where the field on both sides of a threshold points at it, the orbit slides along the threshold
with the mixture of the two that stays there: Filippov, "Differential equations with
discontinuous righthand sides". A lockdown that holds cases at its trigger does that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compiler.lanes import only_if
from jaxepi.numerics.integration.switches import Reading, Switches
from jaxepi.numerics.linear.matrices import row_of

_SHARES = np.linspace(0, 1, 5)


class Crossing(NamedTuple):
    found: Array
    t: Array
    """Just after the change, with the derivatives of its moment."""
    by_the_clock: Array
    """The moment does not depend on the state."""


class Held:
    """A field with `modes` fixed. The comparisons in `sliding` are at their threshold."""

    def __init__(
        self, switches: Switches, lagged: Callable[[Array], Any], modes: Array, sliding: Array
    ) -> None:
        self.switches, self.lagged, self.modes, self.sliding = switches, lagged, modes, sliding
        self.may_slide = bool(np.any(switches.of_state & switches.compares))

    def read(self, modes: Array | None, t: Array, y: Array) -> Reading:
        return self.switches.read(modes, t, y, self.lagged(t))

    def slope(self, t: Array, y: Array) -> Array:
        slope = self.read(self.modes, t, y).results[0]
        if not self.may_slide:
            return slope

        def mixed() -> Array:
            slopes, inward = self._both_sides(t, y)
            return (inward[1] * slopes[0] + inward[0] * slopes[1]) / inward.sum()

        return only_if(self.sliding.any(), mixed, slope)

    def _both_sides(self, t: Array, y: Array) -> tuple[Array, Array]:
        """The slope on each side of the threshold, and how fast each approaches it."""
        first = jnp.argmax(self.sliding)

        def side(modes: Array) -> tuple[Array, Array]:
            slope = self.read(modes, t, y).results[0]
            rise = jax.jvp(
                lambda t, y: self.read(modes, t, y).guards, (t, y), (jnp.ones(()), slope)
            )[1]
            return slope, row_of(rise * (1 - 2 * modes), first)

        return lax.map(
            side, jnp.stack([self.modes, jnp.where(self.sliding, 1 - self.modes, self.modes)])
        )

    def slides(self, t: Array, y: Array) -> Array:
        no = jnp.array(False)
        if not self.may_slide:
            return no
        return only_if(self.sliding.any(), lambda: self._both_sides(t, y)[1].min() > 0, no)

    def _changes(self, t: Array, y: Array) -> tuple[Array, Array]:
        """Whether any mode has changed, and the guards."""
        reading = self.read(self.modes, t, y)
        changed = jnp.any((reading.modes != self.modes) & ~self.sliding)
        return changed | (self.sliding.any() & ~self.slides(t, y)), reading.guards

    def first_crossing(
        self, path: Callable[[Array], Array], start: Array, end: Array, wanted: Array
    ) -> tuple[Crossing, Array]:
        """Also the factor on this step's length that would still follow the guards' bends."""
        times = lax.stop_gradient(jnp.append(start + (end - start) * _SHARES[:-1], end))

        def look(t: Array) -> tuple[Array, Array]:
            return lax.stop_gradient(self._changes(t, path(t)))

        changed, guards = lax.map(look, times)
        nearest = times[0] + (times[-1] - times[0]) * self._nearest_miss(guards)
        times, changed = jnp.append(times, nearest), jnp.append(changed, look(nearest)[0])
        late = jnp.where(changed & (times > times[0]), times, jnp.inf).min()
        early, found = jnp.where(times < late, times, times[0]).max(), wanted & (late < jnp.inf)

        def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            early, late, count = state
            middle = (early + late) / 2
            passed = look(middle)[0]
            return jnp.where(passed, early, middle), jnp.where(passed, middle, late), count + 1

        def located() -> Crossing:
            def apart(state: tuple[Array, Array, Array]) -> Array:
                return found & (state[1] - state[0] > 4e-16 * jnp.abs(state[1])) & (state[2] < 60)

            moment = lax.while_loop(apart, halve, (early, late, jnp.zeros(())))[1]
            # A little later still, so that t > a and t >= a change together.
            return self._timed(path, jnp.minimum(moment + 5e-16 * jnp.abs(moment), times[-2]))

        return only_if(found, located, Crossing(found, end, found)), self._stretch(guards)

    def _timed(self, path: Callable[[Array], Array], t: Array) -> Crossing:
        """The guard stays at its level as the parameters move, which gives the moment's slopes."""

        def guards(t: Array) -> tuple[Array, Array]:
            reading = self.read(self.modes, t, path(t))
            return reading.guards, (reading.modes != self.modes) & ~self.sliding

        level, rise, changed = jax.jvp(guards, (t,), (jnp.ones(()),), has_aux=True)
        first = jnp.argmax(changed)
        level, rise = row_of(level, first), lax.stop_gradient(row_of(rise, first))
        regular = changed.any() & (jnp.abs(rise) > 0) & jnp.isfinite(level)
        shift = jnp.where(
            regular, (level - lax.stop_gradient(level)) / jnp.where(regular, rise, 1), 0
        )
        return Crossing(
            jnp.array(True), t - shift, changed.any() & ~jnp.any(changed & self.switches.of_state)
        )

    def _nearest_miss(self, guards: Array) -> Array:
        """The share of the step at which a guard may cross and come back between two looks."""
        margins = jnp.where(
            self.switches.compares & ~self.sliding, guards * (2 * self.modes - 1), 0
        )
        before, middle, after = margins[:-2], margins[1:-1], margins[2:]
        bend = before - 2 * middle + after
        offset = (before - after) / (2 * bend)
        lowest = (middle - bend * offset**2 / 2) / bend
        lowest = jnp.where((bend > 0) & (jnp.abs(offset) < 1), lowest, jnp.inf)
        shares = jnp.where(lowest < jnp.inf, _SHARES[1:-1, None] + offset / 4, 1)
        return row_of(shares.ravel(), jnp.argmin(lowest.ravel()))

    def _stretch(self, guards: Array) -> Array:
        """A threshold on a seasonal wave must not slip through steps that span whole seasons."""
        wiggle = jnp.abs((np.array([1.0, -4, 6, -4, 1])[:, None] * guards).sum(0))
        reach = guards.max(0) - guards.min(0) + 1e-3 * jnp.abs(guards).max(0)
        roughness = jnp.where(
            self.switches.compares & ~self.sliding & (reach > 0), wiggle / reach, 0
        ).max()
        return jnp.maximum(lax.rsqrt(jnp.sqrt(100 * roughness)), 0.7)
