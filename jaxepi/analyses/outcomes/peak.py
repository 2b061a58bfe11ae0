"""The option `peak`: the maximum of the total of the infected classes, and its time."""

from typing import Any

from jax import Array

from jaxepi.analyses.base import Variable
from jaxepi.analyses.outcomes.monitor import Agenda, Track
from jaxepi.analyses.outcomes.tallies import Highest
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.models.runs.monitors import Monitor
from jaxepi.models.state import State


def peak_variables(model: Model) -> dict[str, Variable]:
    """The greatest total of the infected classes up to the last time, and when it first came."""
    if not model.infected:
        raise InputError(f'peak needs to know who is ill: give {model.name} infected="y", say.')
    ill = " + ".join(model.labels[name] for name in model.infected)
    ill += " in all groups" * any(map(model.dims_of, model.infected))
    return {
        "peak_height": Variable(f"peak of {ill}", attrs={"units": model.units}),
        "peak_time": Variable(f"time of the peak of {ill}"),
    }


def peak_monitor(model: Model, until: float) -> Monitor:
    def ill(state: State, *_: Any) -> Array:
        return model.total(state, model.infected)

    return Agenda(model, [Track(Highest, ill, ill)], 0, until).monitor()


def peak_results(monitor: Any) -> dict[str, Array]:
    (top,) = monitor.kept
    return {"peak_height": top.value, "peak_time": top.time}
