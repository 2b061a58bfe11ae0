"""What every kind of model has: named state, parameters with ranges, and views of itself."""

import copy
import dataclasses
import inspect
import keyword
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.axes import is_finite
from jaxepi.errors import R0_NAMES, InputError, check_names, listed, shown
from jaxepi.models.definition.implied import Implied
from jaxepi.models.definition.refusals import check_structure
from jaxepi.models.definition.remaking import Remakeable
from jaxepi.models.definition.returned import returned_array
from jaxepi.models.dynamics.base import Dynamics
from jaxepi.models.groups.arrays import array_parameter, element_parameter
from jaxepi.models.groups.dimensions import Dims, Groups
from jaxepi.models.groups.formulas import formula_in
from jaxepi.models.parameters import Constraint, Named, Parameter, in_every_group, values_of
from jaxepi.models.runs.monitors import Monitor
from jaxepi.models.state import State
from jaxepi.models.state import real as real
from jaxepi.models.timing.actions import Actions, At, When
from jaxepi.models.tracing.gateway import call, overruns, through_gateway
from jaxepi.models.tracing.mistakes import blamed_on_user
from jaxepi.models.tracing.user_code import check_arguments, is_ours, place_of
from jaxepi.numerics.formulas import Formula

INITIAL_VALUE = "initial value"
Rule = Callable[[Named, Named, Array], Any]
"""A function of the state, the parameters and the time."""


class Path(NamedTuple):
    """A deterministic path: each variable over time, and what any monitor made of it."""

    states: State
    status: Array
    monitor: Any = None

    @property
    def finished(self) -> Array:
        """Whether it got to its last time, as it may in spite of its status."""
        return jnp.stack([jnp.isfinite(x[-1]).all() for x in self.states.values()]).all()


class Pairing(NamedTuple):
    """A map in proportions has `start` = `formula` where its chain has `initial_count`."""

    start: str
    formula: str
    initial_count: str


class Model(Remakeable):
    """The base of all kinds. An analysis asks for the view that it needs, or is told why not.

    `state` gives each variable's initial value: a number, which becomes the default of a
    parameter (`x0` or `x_initial` for `x`, but only `R_initial` for `R`), or a formula in the
    parameters. `coords` gives the labels of each dimension, such as age, and `dims` the dimensions
    of each name that is an array.
    """

    name = "model"
    transmission: str | None = None
    """The parameter that an observed level is solved for, unless the user names another."""
    initial_value = Parameter(0.0)
    time_step: float | None = 1
    """The length of a step, or None in continuous time."""
    delays: tuple[str, ...] = ()
    """Whole-number parameters that say how much history there is."""
    lags: tuple[Formula, ...] = ()
    """How long ago each state is that a user's function reads as `lagged`."""
    has_history = False
    units = "1"
    """What the state is measured in: "proportion", "individuals", or "1" if unknown."""
    bounds: Mapping[str, tuple[float, float]] = {}
    pairing: Pairing | None = None
    choices: Mapping[str, Sequence[str]] = {}
    """The named values of each structural option, for `jaxepi list`."""
    formula_methods: tuple[str, ...] = ()
    """Methods in which a subclass gives its formulas, and which `formulas` shows in full."""
    optional: Mapping[str, Parameter] = {}
    """Parameters whose defaults change nothing. Formulas look for them with `"name" in p`.

    They join `parameters` only in a sweep that names them. Any other sweep keeps the shorter
    formulas, and with them its speed, its random numbers and its store.
    """

    def __new__(cls, *args: Any, **options: Any) -> Self:
        check_structure(cls, args, options)
        return super().__new__(cls, *args, **options)

    def __init__(
        self,
        *,
        state: Mapping[str, Any],
        params: Mapping[str, Any] | None = None,
        infected: str | Sequence[str] | None = None,
        constraints: Sequence[str] = (),
        name: str | None = None,
        observables: Mapping[str, Rule] | None = None,
        actions: Sequence[At | When] = (),
        cycle: float | str | None = None,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, str | Sequence[str]] | None = None,
    ) -> None:
        if not isinstance(state, Mapping) or not state:
            raise InputError('state must give each variable its initial value: {"x": 0.1}.')
        if not isinstance(params, Mapping | None):
            raise InputError('params must give each parameter its default: {"r": 3.5}.')
        self.name = name or self.name
        self.structure: dict[str, Any] = {}
        self.infected = (infected,) if isinstance(infected, str) else tuple(infected or ())
        given = {**(params or {}), **state}
        values = {k: x.default if isinstance(x, Parameter) else x for k, x in given.items()}
        self.groups = Groups.declared(coords, dims, values)
        self.parameters = {
            _checked_name(key): self._parameter(key, value, Parameter(0.0))
            for key, value in (params or {}).items()
        }
        starts = {
            variable: value if isinstance(value, str) else self._add_start(variable, value)
            for variable, value in state.items()
        }
        self.initial = {variable: Formula(text) for variable, text in starts.items()}
        self.initial = {k: self._start(k, text) for k, text in starts.items()}
        self.groups = self.groups.with_dims({k: start.dims for k, start in self.initial.items()})
        for formula in self.initial.values():
            check_names(formula.names, self.parameters, "state", self.name)
        self.state = tuple(state)
        check_names(self.infected, self.state, "infected", "The state")
        self.constraints = tuple(Constraint(self.spelt_out(x), self.groups) for x in constraints)
        for constraint in self.constraints:
            check_names(sorted(constraint.names), self.parameters, "constraints", self.name)
        self.labels = {variable: variable for variable in self.state}
        """What plots call each state variable and observable."""
        self.observables = _checked_observables(observables, self.state)
        """Functions of (s, p, t) that results report like state variables."""
        self.labels |= {name: name for name in self.observables}
        self._check_dims()
        self.actions = Actions(actions, self)
        self.cycle = self._checked_cycle(cycle)
        """The time after which a forced model repeats: a number, or a parameter's name."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in () if is_ours(cls) else cls.formula_methods:
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, through_gateway(method))

    def _add_start(self, variable: str, value: object) -> str:
        """Add the parameter that holds a variable's initial value, and give its name."""
        names = start_names(_checked_name(variable))
        start = next((name for name in names if name not in self.parameters), None)
        if start is None:
            raise InputError(
                f"params has {listed(names)}, which leaves no name for the initial value of "
                f'{variable}. Choose another name, or write state={{"{variable}": "{names[-1]}"}}.'
            )
        template = dataclasses.replace(self.initial_value, meaning=INITIAL_VALUE)
        self.groups = self.groups.with_dims({start: self.groups.dims_of(variable)})
        self.parameters[start] = self._parameter(start, value, template)
        return start

    def _checked_cycle(self, cycle: object) -> float | str | None:
        if isinstance(cycle, str):
            check_names(
                [cycle],
                (k for k in self.parameters if k not in self.groups.dims),
                "cycle",
                self.name,
            )
        if isinstance(cycle, str | None):
            return cycle
        if isinstance(cycle, bool) or not (
            isinstance(cycle, numbers.Real) and 0 < cycle < math.inf  # type: ignore[operator]
        ):
            raise InputError(
                f"cycle is {cycle!r}, but must be a number above 0 or the name of a parameter: "
                'cycle=365, or cycle="year".'
            )
        return float(cycle)

    def _parameter(self, name: str, value: object, template: Parameter) -> Parameter:
        if name not in self.groups.dims:
            return _as_parameter(name, value, template)
        epidemic = bool(self.infected) or self.units != "1"
        return array_parameter(name, value, template, self.groups, epidemic)

    def _start(self, variable: str, text: str) -> Formula:
        """A variable that `dims` leaves out has the dimensions of its formula."""
        dims = self.groups.dims.get(variable)
        return formula_in(self.groups, self.spelt_out(text), dims, owner=variable)

    def _check_dims(self) -> None:
        reported = (*self.state, *self.observables)
        check_names(self.groups.dims, {**self.labels, **self.parameters}, "dims", self.name)
        for name in self.groups.dims.keys() & self.parameters.keys() & set(reported):
            raise InputError(f"{name} is both an array and another part of the model. Rename one.")
        for name in reported:
            dims = self.groups.dims_of(name)
            if len(set(dims)) < len(dims):
                raise InputError(
                    f"{name} has the same dimension twice, which only a parameter may. Give the "
                    "second another name in coords, with the same labels."
                )

    def formula(self, text: str, owner: str = "it") -> Formula:
        """A formula in the parameters, for a single number."""
        return formula_in(self.groups, self.spelt_out(text), owner=owner)

    def dims_of(self, name: str) -> Dims:
        """The dimensions of a variable, a parameter or an observable."""
        if name in self.groups.dims or name not in self.observables or not self.groups:
            return self.groups.dims_of(name)
        rule = self.observables[name]
        try:
            shape = jax.eval_shape(
                lambda s, p, t: jnp.asarray(rule(Named(s), Named(p), t)), *self.arguments()
            ).shape
        except InputError:
            raise
        except Exception as error:
            raise blamed_on_user(error) from error
        known = {(), *map(self.groups.dims_of, self.state), *((x,) for x in self.groups.coords)}
        fitting = [dims for dims in known if self.groups.lengths(dims) == shape]
        if len(fitting) != 1:
            raise InputError(
                f"{place_of(rule)}the observable {name} has shape {shape}. Say along which "
                f'dimensions it lies: dims={{"{name}": "{next(iter(self.groups.coords))}"}}.'
            )
        return fitting[0]

    def shape_of(self, name: str) -> tuple[int, ...]:
        return self.groups.lengths(self.dims_of(name))

    @property
    def nonnegative(self) -> tuple[str, ...]:
        """The variables that a run must keep at 0 or above, though no `bounds` say so."""
        counts = bool(self.infected) or self.units == "individuals"
        return tuple(name for name in self.state if counts and name not in self.bounds)

    @property
    def with_cohorts(self) -> tuple[str, ...]:
        """The variables that are sums over cohorts."""
        return ()

    @property
    def entries(self) -> int:
        """How many numbers the state has, without any history."""
        return sum(map(self.groups.size, self.state))

    def arguments(self) -> tuple[dict[str, Any], dict[str, Any], Any]:
        """The shapes and types of the state, the parameters and the time, for tracing."""

        def like(name: str) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(self.groups.shape(name), jnp.result_type(float))

        time = jax.ShapeDtypeStruct((), jnp.result_type(float if self.time_step is None else int))
        return {k: like(k) for k in self.state}, {k: like(k) for k in self.parameters}, time

    def returned(self, function: Any, name: str, value: Any) -> Array:
        """What a user's `function` gave for a variable or an observable, if it has its shape."""
        return returned_array(function, name, value, self.groups, self.dims_of(name))

    def total(self, state: State, names: Iterable[str], first: bool = False) -> Any:
        """The sum of some variables over all groups, whose axes come last, or else `first`."""

        def summed(name: str) -> Any:
            count = len(self.dims_of(name))
            axes = tuple(range(count) if first else range(-count, 0))
            return state[name].sum(axes) if axes else state[name]

        return sum(map(summed, names))

    @property
    def aliases(self) -> dict[str, str]:
        """The other names of initial values: {"x_initial": "x0"}."""
        return {
            f"{variable}_initial": start.text
            for variable, start in self.initial.items()
            if start.text == f"{variable}0" and f"{variable}_initial" not in self.parameters
        }

    @property
    def nameable(self) -> dict[str, Parameter]:
        """The parameters, under every name that a user may give them."""
        aliased = {k: self.parameters[name] for k, name in self.aliases.items()}
        return {**self.parameters, **self.optional, **aliased}

    def with_optional(self, names: Iterable[str]) -> Self:
        """The model with all its `optional` parameters, if any of them is among `names`."""
        if self.optional.keys().isdisjoint(names):
            return self
        fuller = copy.copy(self)
        fuller.parameters, fuller.optional = {**self.optional, **self.parameters}, {}
        return fuller

    def nameable_with(self, names: Iterable[str]) -> dict[str, Parameter]:
        """`nameable`, and those of `names` that are elements of its arrays: "cover[old]"."""
        found = self.nameable
        groups = self.groups.with_dims({k: self.dims_of(x) for k, x in self.aliases.items()})
        for name in names:
            if (element := groups.element(name)) and element.array in found:
                found[name] = element_parameter(found[element.array], element, name)
        return found

    def spelt_out(self, text: str) -> str:
        """A formula with each alias replaced by its parameter's name."""
        if not isinstance(text, str) or "_initial" not in text:
            return text
        return re.sub(r"\w+", lambda word: self.aliases.get(word[0], word[0]), text)

    def deterministic(self) -> "Model":
        """The map or differential equation."""
        return self

    def stochastic(self) -> "Model":
        """The process in whole individuals."""
        raise InputError(
            f"{self.name} is deterministic. For chance, write a ChainBinomial or a JumpProcess."
        )

    def path(self, p: Named, size: int, times: Any, monitor: Monitor | None = None) -> Path:
        """The deterministic view at `times`, which count steps in discrete time.

        `monitor` is shown all of the path up to the last time, saved or not.
        """
        raise NotImplementedError

    def dynamics(self, p: Named, size: int, period: int = 1) -> Dynamics:
        """The deterministic view as equations for the states that return after `period` laps."""
        raise NotImplementedError

    def check_repeats(self, purpose: str) -> None:
        """Refuse a model that changes with time in a way that leaves it no steady state."""
        raise NotImplementedError

    def check_stops_changing(self, points: Sequence[Mapping[str, Any]]) -> None:
        """Refuse formulas that, at these points, have no `cycle` and yet do not stop changing."""

    def repeats_from(self, p: Named) -> Array:
        """The start of the first cycle after all that happens only once. A map counts steps."""
        raise NotImplementedError

    def change(self, state: State, lagged: Sequence[State], p: Named, t: Array) -> State:
        """Of each variable, in a step or per unit of time, given the state at each of `lags`."""
        raise NotImplementedError

    @property
    def step_counts(self) -> tuple[str, ...]:
        """The parameters that count whole steps."""
        return self.delays

    def dimension(self, delays: Mapping[str, Any]) -> Any:
        """How many numbers the state has, with the history that these delays need."""
        return self.entries

    def evaluations_in_lap(self, step_counts: Mapping[str, float]) -> float:
        return 1

    def initial_state(self, p: Named) -> State:
        return {name: real(start(values_of(p), jnp)) for name, start in self.initial.items()}

    def observe(self, state: State, p: Named, t: Array) -> State:
        return self.observe_by(self.observables, state, p, t)

    def observe_by(self, rules: Mapping[str, Rule], state: State, p: Named, t: Array) -> State:
        variables = Named({name: state[name] for name in self.state})
        return {k: self.returned(f, k, call(f, variables, p, t)) for k, f in rules.items()}

    @property
    def own_observables(self) -> dict[str, Rule]:
        """Those that tell this model from another: all that are not `Implied`."""
        return {k: rule for k, rule in self.observables.items() if not isinstance(rule, Implied)}

    def observes_past_table(self, state: State, p: Named, t: Array) -> Array:
        """Whether an observable is NaN because its table has ended, and not as 0/0 is."""
        variables = Named({name: state[name] for name in self.state})
        flags = [overruns(rule, variables, p, t) for rule in self.observables.values()]
        return jnp.array([flag for flag in flags if flag is not None], bool).any()

    def allows(self, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
        """Whether every parameter is in range and every constraint holds."""
        allowed = xp.asarray(True)
        for name, parameter in self.parameters.items():
            inside = parameter.allows(values[name], xp)
            allowed = allowed & in_every_group(inside, len(self.groups.dims_of(name)))
        for constraint in self.constraints:
            allowed = allowed & constraint.holds(values, xp)
        return allowed

    def formulas(self, s: State, p: Named, t: Array) -> Any:
        """Every function that defines the model, evaluated once. Its trace identifies the model."""
        raise NotImplementedError

    def layout(self) -> dict[str, Any]:
        """Whatever else decides the numbers, as plain data. Defaults are not part of it."""
        return {
            "kind": type(self).__name__,
            "initial": {name: formula.text for name, formula in self.initial.items()},
            "infected": self.infected,
            "delays": self.delays,
            "time_step": self.time_step,
            "ranges": {
                name: (value.interval, value.whole) for name, value in self.parameters.items()
            },
            "constraints": [constraint.text for constraint in self.constraints],
        }

    def extras(self) -> dict[str, Any]:
        """What decides the numbers of only some models: data, or functions like `formulas`."""
        ends = {name: (x.low, x.high) for name, x in sorted(self.parameters.items())}
        long = {k: pair for k, pair in ends.items() if any(float(f"{x:g}") != x for x in pair)}
        extras: dict[str, Any] = {"ranges in full": long} if long else {}
        if self.groups:
            extras["groups"] = [sorted(part.items()) for part in self.groups.keywords().values()]
        if self.actions:
            extras |= {"actions": self.actions.layout(), "action formulas": self.actions.formulas}
        return extras

    def sources(self) -> list["Model"]:
        """The models that this one is a view of."""
        return [value for value in vars(self).values() if isinstance(value, Model)]

    def require(self, name: str, role: str, parameter: Parameter) -> None:
        """Give a user's parameter the range that its `role` in the model needs."""
        check_names([name], self.parameters, role, self.name)
        if name in self.groups.dims:
            raise InputError(f"{role} names the array {name}, but needs one number for all groups.")
        given = self.parameters[name]
        if given.low < parameter.low or (parameter.whole and not given.whole):
            self.parameters[name] = dataclasses.replace(parameter, default=given.default)

    def __repr__(self) -> str:
        choices = ", ".join(f"{key}={value!r}" for key, value in self.structure.items())
        return f"{type(self).__name__}({choices})"


def start_names(variable: str) -> list[str]:
    """What a variable's initial value may be called."""
    return [name for name in (f"{variable}0", f"{variable}_initial") if name not in R0_NAMES]


def _checked_observables(given: Mapping[str, Rule] | None, state: Sequence[str]) -> dict[str, Rule]:
    if not isinstance(given, Mapping | None):
        raise InputError('observables must name functions: {"ill": lambda s, p, t: s.E + s.I}.')
    for name, rule in (given or {}).items():
        if name in state or not callable(rule):
            raise InputError(f"The observable {name} needs a new name and a function (s, p, t).")
        check_arguments(f"The observable {name}", rule, ("s", "p", "t"))
    return dict(given or {})


def _checked_name(name: object) -> str:
    if not (isinstance(name, str) and name.isidentifier()) or name[0] == "_" or name == "pi":
        raise InputError(f"{name!r} cannot be a name: use letters, digits and inner underscores.")
    if keyword.iskeyword(name):
        raise InputError(f'"{name}" is a word of Python\'s own. Call it "{name}_", say.')
    return name


def _as_parameter(name: str, value: object, template: Parameter) -> Parameter:
    if isinstance(value, Parameter):
        return value
    if getattr(value, "shape", None) == () and not np.ma.is_masked(value):
        value = np.asarray(value).item()
    if not isinstance(value, numbers.Real) or not is_finite(value):
        raise InputError(f"{name} is {shown(value)}, but must be a single finite number.")
    return dataclasses.replace(template, default=float(value))
