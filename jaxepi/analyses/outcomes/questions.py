"""Outcomes of one model: which tallies they need, and their values once a run has ended."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.analyses.base import Extent, Variable, status_from
from jaxepi.analyses.outcomes.expressions import Expression
from jaxepi.analyses.outcomes.grammar import Mention, Reduction, Sentence
from jaxepi.analyses.outcomes.monitor import Agenda, Track
from jaxepi.analyses.outcomes.tallies import FirstTime, Highest, Tally, Total
from jaxepi.analyses.times import steps_to
from jaxepi.errors import listed, suggestion
from jaxepi.models.base import Model
from jaxepi.models.groups.dimensions import Groups
from jaxepi.models.parameters import Named, values_of
from jaxepi.models.state import State, real
from jaxepi.numerics.integration.problems import INSTANT
from jaxepi.status import Status

_KINDS: dict[str, type[Tally]] = {
    "max": Highest, "min": Highest, "time_of_max": Highest,
    "integral": Total, "mean": Total, "duration": Total,
    "first_time": FirstTime,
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
    def __init__(
        self,
        sentences: Mapping[str, Sentence],
        model: Model,
        extent: Extent,
        since: float,
        until: float,
    ) -> None:
        for key, time in {"since": since, "until": until}.items() if model.time_step else ():
            steps_to(model, (time,), key)
        self.sentences, self._model = sentences, model
        self._changing = [*model.state, *model.observables, "t"]
        self._fixed = [x for x in dict.fromkeys([*extent.names, *model.aliases]) if "[" not in x]
        dims = {name: model.dims_of(name) for name in (*model.state, *model.observables)}
        dims |= {alias: model.dims_of(name) for alias, name in model.aliases.items()}
        groups = extent.groups.with_dims(dims)
        self._inner: dict[str, Expression] = {}
        self._outer = {name: self._bound(x, groups) for name, x in sentences.items()}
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
            parts |= {k: jnp.where(parts[k] == jnp.inf, jnp.nan, parts[k]) for k in times}
            value = self._outer[name].with_never(self._parameters(p) | parts, times)
            never = jnp.array([jnp.isnan(parts[k]).any() for k in times], bool).any()
            undefined[name] = broken | (~never & ~jnp.isfinite(value).all())
            values[name] = jnp.where(broken | ~jnp.isfinite(value), jnp.nan, value)
            maxima = sentence.having(*_MAXIMA)
            if ended := [self._at_end(x, tallies, last, p) for x in maxima]:
                flags = (x if x.shape == value.shape else x.any() for x in ended)
                at_end[name] = jnp.broadcast_to(
                    functools.reduce(jnp.logical_or, flags), value.shape
                )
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
        return formula(self._values(formula, last, p, t), jnp)

    def _at_end(self, reduction: Reduction, tallies: Any, last: State, p: Named) -> Array:
        top = tallies[_track_of(reduction)]
        if self._model.time_step is None and not self.agenda.noise:
            # No event comes at the very end, so it is the last count that may be the highest.
            return (self._at_last(reduction, last, p) >= top.value) & (top.time > self.agenda.since)
        return top.time >= self.agenda.until * (1 - INSTANT)

    def _parameters(self, p: Named) -> dict[str, Any]:
        return {alias: p[name] for alias, name in self._model.aliases.items()} | {**values_of(p)}

    def _values(self, formula: Expression, state: State, p: Named, t: Any) -> dict[str, Any]:
        model = self._model
        observed = model.observe(state, p, t) if formula.names & model.observables.keys() else {}
        return self._parameters(p) | {k: state[k] for k in model.state} | observed | {"t": real(t)}

    def _track(self, kind: type[Tally], text: str, sign: int) -> Track:
        formula = self._inner[text]

        def whole(state: State, p: Named, t: Any) -> Array:
            return sign * real(formula(self._values(formula, state, p, t), jnp))

        def entry(state: State, p: Named, t: Any, number: Any) -> Array:
            return sign * real(formula.element(self._values(formula, state, p, t), number))

        return Track(kind, whole, entry, formula.shape, formula.equates)

    def _bound(self, sentence: Sentence, groups: Groups) -> Expression:
        for mention in sentence.mentions:
            self._check(sentence, mention, groups)
        for reduction in sentence.reductions.values():
            self._inner[reduction.formula] = Expression(reduction.formula, groups)
        dims = {k: self._inner[x.formula].dims for k, x in sentence.reductions.items()}
        return Expression(sentence.outer, groups.with_dims(dims))

    def _check(self, sentence: Sentence, mention: Mention, groups: Groups) -> None:
        node, model = mention.node, self._model
        name = node.id.partition("[")[0]
        if name not in (*self._changing, *self._fixed):
            observables = f"the observables {listed(model.observables)}, " * bool(model.observables)
            sentence.refuse(
                node,
                f'there is no "{name}". {model.name} has the state {listed(model.state)}, '
                f"{observables}the parameters {listed(self._fixed)}, and the time t."
                + suggestion(name, [*self._changing, *self._fixed]),
            )
        if name in self._changing and name in self._fixed and mention.inside:
            sentence.refuse(node, f"{name} is a parameter, and also changes with time. Rename one.")
        if name not in self._fixed and not mention.inside:
            sentence.refuse(
                node, f"{name} changes with time. Put it in a reducer: final({name}), max({name})."
            )
        sentence.check_element(node, groups)


def _track_of(reduction: Reduction) -> tuple[type[Tally], str, int]:
    """A minimum is the maximum of the negative."""
    return _KINDS[reduction.reducer], reduction.formula, -1 if reduction.reducer == "min" else 1
