"""Outcomes of one model: which tallies they need, and their values once a run has ended."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.analyses.base import Extent, Variable, status_from
from jaxepi.analyses.outcomes.expressions import Expression
from jaxepi.analyses.outcomes.grammar import Reduction, Sentence
from jaxepi.analyses.outcomes.monitor import Agenda, Track
from jaxepi.analyses.outcomes.names import Names
from jaxepi.analyses.outcomes.tallies import Count, FirstTime, Highest, Tally, Total
from jaxepi.analyses.times import steps_to
from jaxepi.models.base import Model
from jaxepi.models.parameters import Named
from jaxepi.models.state import State, real
from jaxepi.numerics.integration.problems import INSTANT
from jaxepi.status import Status

_KINDS: dict[str, type[Tally]] = {
    "max": Highest, "min": Highest, "time_of_max": Highest,
    "integral": Total, "mean": Total, "duration": Total,
    "first_time": FirstTime, "count": Count,
}  # fmt: skip
_MAXIMA = ("max", "time_of_max")


class Answers(NamedTuple):
    values: dict[str, Array]
    at_end: dict[str, Array]
    """For each outcome with a maximum in it, whether that falls on the last day."""
    undefined: dict[str, Array]
    """Whether it is NaN for any other reason than a time that never came."""
    status: Array


class Questions:
    """`never` is the value of a time that never comes."""

    def __init__(
        self,
        sentences: Mapping[str, Sentence],
        model: Model,
        extent: Extent,
        since: float,
        until: float,
        never: float = jnp.nan,
    ) -> None:
        for key, time in {"since": since, "until": until}.items() if model.time_step else ():
            steps_to(model, (time,), key)
        self.sentences, self._model, self._names = sentences, model, Names(model, extent)
        self._never = never
        self._inner: dict[str, Expression] = {}
        self._outer = {name: self._bound(x) for name, x in sentences.items()}
        reductions = (x for sentence in sentences.values() for x in sentence.having(*_KINDS))
        self._tracked = list(dict.fromkeys(map(_track_of, reductions)))
        tracks = [self._track(*key) for key in self._tracked]
        self.agenda = Agenda(model, tracks, since, until)

    def variable(self, name: str) -> Variable:
        text = self.sentences[name].text
        return Variable(f"{name}: {text}", self._outer[name].dims, attrs={"formula": text})

    def having(self, *reducers: str) -> list[str]:
        """The outcomes in which any of these reducers stands."""
        return [name for name, x in self.sentences.items() if any(x.having(*reducers))]

    @property
    def with_maxima(self) -> list[str]:
        return self.having(*_MAXIMA)

    def answers(self, monitor: Any, last: State, p: Named) -> Answers:
        """From a monitor that has seen a whole run, and the run's last state."""
        tallies = dict(zip(self._tracked, monitor.kept, strict=True))
        values, at_end, undefined = {}, {}, {}
        for name, sentence in self.sentences.items():
            parts = {k: self._reduced(x, tallies, last, p) for k, x in sentence.reductions.items()}
            times = [k for k, x in sentence.reductions.items() if x.reducer == "first_time"]
            broken = functools.reduce(
                jnp.logical_or, (jnp.isnan(x).any() for x in parts.values()), jnp.array(False)
            )
            parts |= {k: jnp.where(parts[k] == jnp.inf, self._never, parts[k]) for k in times}
            outer = self._outer[name]
            value = outer.with_never(self._names.constants(outer.names, p) | parts, times)
            never = jnp.array([jnp.isnan(parts[k]).any() for k in times], bool).any()
            undefined[name] = broken | (~never & ~jnp.isfinite(value).all())
            values[name] = jnp.where(broken | ~jnp.isfinite(value), jnp.nan, value)
            maxima = sentence.having(*_MAXIMA)
            if ended := [self._at_end(x, tallies, last, p) for x in maxima]:
                flags = (x if x.shape == value.shape else x.any() for x in ended)
                at_end[name] = functools.reduce(jnp.logical_or, flags) & ~jnp.isnan(values[name])
        status = status_from(
            (monitor.lost, Status.NOT_CONVERGED),
            (jnp.stack([*undefined.values()]).any(), Status.NOT_FINITE),
        )
        return Answers(values, at_end, undefined, status)

    def _reduced(self, reduction: Reduction, tallies: Any, last: State, p: Named) -> Array:
        if reduction.reducer == "final":
            return self._at_last(reduction, last, p)
        tally = tallies[_track_of(reduction)]
        match reduction.reducer:
            case "min":
                return 0 - tally.value
            case "mean":
                return tally.value / (self.agenda.until - self.agenda.since)
            case "time_of_max":
                time = jnp.where(tally.time < self.agenda.since, self.agenda.since, tally.time)
                return jnp.where(jnp.isnan(tally.value), jnp.nan, time)
        return tally.value

    def _at_last(self, reduction: Reduction, last: State, p: Named) -> Array:
        until = self.agenda.until
        t = jnp.asarray(round(until)) if self._model.time_step == 1 else real(until)
        formula = self._inner[reduction.formula]
        return formula(self._names.values(formula.names, last, p, t), jnp)

    def _at_end(self, reduction: Reduction, tallies: Any, last: State, p: Named) -> Array:
        top = tallies[_track_of(reduction)]
        if self._model.time_step is None and not self.agenda.noise:
            # No event comes at the very end, so it is the last count that may be the highest.
            return (self._at_last(reduction, last, p) >= top.value) & (top.time > self.agenda.since)
        return top.time >= self.agenda.until * (1 - INSTANT)

    def _track(self, kind: type[Tally], text: str, sign: int) -> Track:
        formula = self._inner[text]
        values = functools.partial(self._names.values, formula.names)

        def whole(state: State, p: Named, t: Any) -> Array:
            return sign * real(formula(values(state, p, t), jnp))

        def entry(state: State, p: Named, t: Any, number: Any) -> Array:
            return sign * real(formula.element(values(state, p, t), number))

        return Track(kind, whole, entry, formula.shape, formula.equates)

    def _bound(self, sentence: Sentence) -> Expression:
        groups = self._names.groups
        for mention in sentence.mentions:
            self._names.check(sentence, mention)
        for reduction in sentence.reductions.values():
            self._inner[reduction.formula] = Expression(reduction.formula, groups)
        dims = {k: self._inner[x.formula].dims for k, x in sentence.reductions.items()}
        return Expression(sentence.outer, groups.with_dims(dims))


def _track_of(reduction: Reduction) -> tuple[type[Tally], str, int]:
    """A minimum is the maximum of the negative."""
    return _KINDS[reduction.reducer], reduction.formula, -1 if reduction.reducer == "min" else 1
