"""The names that a formula about a model may use, and their values."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp

from jaxepi.analyses.base import Extent
from jaxepi.analyses.outcomes.grammar import Mention, Sentence
from jaxepi.errors import R0_NAMES, listed, suggestion
from jaxepi.models.base import Model
from jaxepi.models.definition.declaration import INITIAL_VALUE, start_names
from jaxepi.models.parameters import Named, values_of
from jaxepi.models.state import State, real


class Names:
    """The state, the observables and `t` change with time. Parameters and initial values do not."""

    def __init__(self, model: Model, extent: Extent) -> None:
        self._model = model
        self._changing = [*model.state, *model.observables, "t"]
        parameters = [name for name in extent.names if "[" not in name]
        starts = _starts_of(model)
        self._starts = {k: x for k, x in starts.items() if k not in (*parameters, *self._changing)}
        self._fixed = [*parameters, *self._starts]
        self._listed = [name for name in parameters if not self._is_start(name)]
        dims = {name: model.dims_of(name) for name in (*model.state, *model.observables)}
        dims |= {start: model.dims_of(name) for start, name in self._starts.items()}
        self.groups = extent.groups.with_dims(dims)

    def constants(self, wanted: set[str], p: Named) -> dict[str, Any]:
        """The parameters, and the initial values that are `wanted`."""
        used = {name.partition("[")[0] for name in wanted} & self._starts.keys()
        first, shape = self._model.initial_state(p) if used else {}, self.groups.shape
        starts = {name: jnp.broadcast_to(first[self._starts[name]], shape(name)) for name in used}
        return starts | {**values_of(p)}

    def values(self, wanted: set[str], state: State, p: Named, t: Any) -> dict[str, Any]:
        model = self._model
        observes = {name.partition("[")[0] for name in wanted} & model.observables.keys()
        observed = model.observe(state, p, t) if observes else {}
        variables = {name: state[name] for name in model.state}
        return self.constants(wanted, p) | variables | observed | {"t": real(t)}

    def check(self, sentence: Sentence, mention: Mention) -> None:
        node = mention.node
        name = node.id.partition("[")[0]
        if name not in (*self._changing, *self._fixed):
            sentence.refuse(node, f'there is no "{name}". {self._inventory()}{self._advice(name)}')
        if name in self._changing and name in self._fixed and mention.inside:
            sentence.refuse(node, f"{name} is a parameter, and also changes with time. Rename one.")
        if name not in self._fixed and not mention.inside:
            sentence.refuse(
                node, f"{name} changes with time. Put it in a reducer: final({name}), max({name})."
            )
        sentence.check_element(node, self.groups)

    def _is_start(self, name: str) -> bool:
        parameter = self._model.nameable.get(name)
        return name in self._starts or bool(parameter and parameter.meaning == INITIAL_VALUE)

    def _inventory(self) -> str:
        model, first = self._model, next(iter(self._model.state))
        kinds = {"state": model.state, "observables": model.observables, "parameters": self._listed}
        parts = "".join(f"the {kind} {listed(x)}, " for kind, x in kinds.items() if x)
        return f"{model.name} has {parts}initial values such as {first}_initial, and the time t."

    def _advice(self, name: str) -> str:
        if name in R0_NAMES:
            start = f" The class {name[0]} starts at {name[0]}_initial."
            start *= name[0] in self._model.state
            return f"{start} The reproduction number is a result of equilibrium."
        similar = suggestion(name, [*self._changing, *self._fixed])
        return similar or " If it is a number of your own, give it in params or as an axis."


def free_names(sentences: Iterable[Sentence], model: Model) -> set[str]:
    """The names in them that only a parameter can give a value to."""
    names = {x.node.id.partition("[")[0] for sentence in sentences for x in sentence.mentions}
    return names - {*model.state, *model.observables, *_starts_of(model), "t"}


def _starts_of(model: Model) -> dict[str, str]:
    return {start: name for name in model.state for start in start_names(name)}
