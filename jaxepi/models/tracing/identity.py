"""What tells one model from another, so that no two share a kernel or a store.

Stores hold these digests. So whatever only some models have, such as a callback, is a separate
part that adds nothing to the digest of the others.
"""

import hashlib
import itertools
import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxepi.errors import InputError, SweepWarning
from jaxepi.models.base import Model
from jaxepi.models.tracing.gateway import CHANCE_ADVICE
from jaxepi.models.tracing.stored_forms import stored_options
from jaxepi.models.tracing.table_reads import clips_on_request, inner_traces
from jaxepi.models.tracing.traces import new_trace, trace
from jaxepi.models.tracing.user_code import (
    JAX_FOLDER,
    OUR_FOLDER,
    as_array,
    contents,
    defined_in,
    generators_of,
    is_ours,
    place_of,
)

_DESCRIPTIVE = {"name", "labels", "structure", "choices", "units", "parameters"}
_SEEN_IN_RESULTS = {"transmission", "pairing", "deterministic", "stochastic", "initial_value"}
_ORDERS_OF_DERIVATIVE, _MOST_REMEMBERED = 2, 4096
_repeatable: set[str] = set()
_serial = itertools.count()


class Identity(NamedTuple):
    digest: str
    """The same in every process, for stores."""
    callbacks: bool
    """Whether it calls back to Python objects, which may change after they have been compiled."""
    observables: str = ""
    """Their digest. It stands apart, because most results do not depend on them."""

    def for_kernels(self, *more: Any) -> str:
        return repr(
            (self.digest, self.observables, *more, next(_serial) if self.callbacks else None)
        )


def signature(model: Model) -> str:
    """A key for what is compiled from the model."""
    return identity_of(model).for_kernels(model.state)


def identity_of(model: Model) -> Identity:
    """What the model computes, whatever its defaults and however it was spelt."""
    extras = model.extras()
    functions = [x for x in extras.values() if callable(x)]
    data = {key: x for key, x in extras.items() if not callable(x)}
    rest = [*(contents(data) if data else ()), *_overrides(model)]

    def identified(main: ClosedJaxpr) -> Identity:
        traces = [main, *(new_trace(model, function) for function in functions)]
        return identify(traces, rest, json.dumps(model.layout(), sort_keys=True))

    found = identified(trace(model))
    check_repeatable(found, lambda: identified(new_trace(model)), f"A function of {model.name}")
    constants = (x for x in _tokens(trace(model)) if isinstance(x, np.ndarray))
    if jnp.result_type(float) == jnp.float64 and any(map(_rounded_to_single, constants)):
        warnings.warn(
            f"{model.name} uses a float32 constant in a float64 step, so 0.1 enters as "
            "0.10000000149. Make constants with NumPy (np.array), not with jax.numpy.",
            SweepWarning,
            stacklevel=2,
        )
    if not model.observables:
        return found
    observed = identify([new_trace(model, model.observe)], model.observables)
    return Identity(found.digest, found.callbacks or observed.callbacks, observed.digest)


def identify(traces: list[ClosedJaxpr], rest: Iterable[Any], heading: str = "") -> Identity:
    """The identity of some traces, with the `rest`: further texts and arrays."""
    digest = hashlib.sha256(heading.encode())
    equations = [equation for one in traces for equation in _equations(one)]
    hidden = (token for at, one in enumerate(equations) for token in _hidden(at, one))
    for token in itertools.chain(_tokens(traces), hidden, rest):
        if isinstance(token, np.ndarray):
            digest.update(f"{token.dtype}{token.shape}".encode() + token.tobytes())
        else:
            digest.update(f"{token};".encode())
    callbacks = any(equation.primitive.name == "pure_callback" for equation in equations)
    return Identity(digest.hexdigest(), callbacks)


def check_repeatable(found: Identity, again: Callable[[], Identity], owner: str) -> None:
    """Refuse code that traces differently each time. Only a new digest is traced `again`."""
    if found.digest in _repeatable:
        return
    if again().digest != found.digest:
        raise InputError(
            f"{owner} gives another formula each time that it is called, as if it drew random "
            f"numbers, read a clock or counted its calls. {CHANCE_ADVICE}"
        )
    if len(_repeatable) > _MOST_REMEMBERED:
        _repeatable.clear()
    _repeatable.add(found.digest)


def _overrides(model: Model) -> Iterator[Any]:
    """All of a user's subclass, if it replaces something that the model's trace does not show."""
    kinds = type(model).__mro__[:-1]
    ours: Any = next(filter(is_ours, kinds))
    theirs = [defined_in(kind) for kind in kinds if not is_ours(kind)]
    replaced = {name for body in theirs for name in body if hasattr(ours, name)}
    # A built-in model sets its own flags from its structure, which the trace shows.
    set_by_us = ours.__init__.__code__.co_names
    replaced |= {
        name
        for name in vars(model)
        if callable(usual := getattr(ours, name, None))
        or (isinstance(usual, bool) and name not in set_by_us)
    }
    if replaced - _DESCRIPTIVE - _SEEN_IN_RESULTS - set(ours.formula_methods):
        bodies = [*theirs, vars(model)]
        parts = [
            sorted((k, x) for k, x in body.items() if k not in _DESCRIPTIVE) for body in bodies
        ]
        yield from contents(parts, {id(model): (0, model)})
    for source in model.sources():
        yield from _overrides(source)


def _equations(traced: ClosedJaxpr) -> Iterator[JaxprEqn]:
    for equation in traced.eqns:
        yield equation
        for inner in inner_traces(equation):
            yield from _equations(inner)


def _hidden(place: int, equation: JaxprEqn, orders: int = _ORDERS_OF_DERIVATIVE) -> Iterator[Any]:
    """What an equation does that its operation and constants do not show."""
    name, options = equation.primitive.name, equation.params
    if name in ("pure_callback", "io_callback"):
        function = getattr(options["callback"], "callback_func", options["callback"])
        if name == "io_callback" or generators_of(function):
            raise InputError(
                f"{place_of(function)}this callback may give another answer each time, but is "
                "called any number of times and in any order. Use jax.pure_callback, and no "
                "random numbers."
            )
        yield from (f"callback at {place}", *contents(function))
    elif clips_on_request(equation):
        yield f"clips at {place}"
    elif name in ("custom_jvp_call", "custom_vjp_call") and orders and _has_users_rule(equation):
        derivative = _derivative(equation)
        yield from (f"rule at {place}", *_tokens(derivative))
        for at, inner in enumerate(_equations(derivative)):
            yield from _hidden(at, inner, orders - 1)


def _has_users_rule(equation: JaxprEqn) -> bool:
    rule = equation.params.get("jvp_jaxpr_fun") or equation.params.get("bwd")
    source = getattr(getattr(rule, "debug_info", None), "func_src_info", None) or ""
    return JAX_FOLDER not in source and OUR_FOLDER not in source


def _derivative(equation: JaxprEqn) -> ClosedJaxpr:
    """The trace of a custom rule. The values that the function closes over have no derivative."""
    primitive, fixed = equation.primitive, equation.params["num_consts"]

    def derivative(*given: Any) -> Any:
        def function(varied: dict[int, Any]) -> list[Any]:
            values = [varied.get(at, x) for at, x in enumerate(given)]
            found = primitive.bind(*values, **primitive.get_bind_params(equation.params))
            return [x for x in found if x.dtype.kind == "f"]

        varied = {at: x for at, x in enumerate(given) if at >= fixed and x.dtype.kind == "f"}
        if primitive.name == "custom_jvp_call":
            return jax.jvp(function, (varied,), (varied,))
        found, pull_back = jax.vjp(function, varied)
        return pull_back(found)

    try:
        return jax.make_jaxpr(derivative)(*(var.aval for var in equation.invars))
    except Exception:  # A rule that cannot be traced has no part in any result.
        return jax.make_jaxpr(lambda: ())()


def _rounded_to_single(constant: np.ndarray) -> bool:
    """Whether a constant has lost digits to float32, even if JAX has widened it again since."""
    if constant.dtype not in (np.float32, np.float64):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        single = constant.astype(np.float32)
        # Whole numbers and short binary fractions, such as 0.375, are the same in any precision.
        long = (np.frexp(single)[0] * 2**14 % 1 > 0) & (single % 0.5 > 0)
    return bool(np.all((single == constant) | np.isnan(constant)) and long.any())


def _tokens(item: Any) -> Iterator[Any]:
    """The operations, wiring and constants of a trace, without names or addresses."""
    if isinstance(item, ClosedJaxpr):
        yield from (as_array(constant) for constant in item.consts)
        item = item.jaxpr
    if isinstance(item, Jaxpr):
        numbers = {var: index for index, var in enumerate([*item.constvars, *item.invars])}

        def wires(variables: Any) -> Iterator[Any]:
            return (np.asarray(v.val) if isinstance(v, Literal) else numbers[v] for v in variables)

        for equation in item.eqns:
            yield equation.primitive.name
            yield from wires(equation.invars)
            for key, option in sorted(stored_options(equation).items()):
                if key != "name":
                    yield from _tokens(option)
            for var in equation.outvars:
                numbers[var] = len(numbers)
        yield from wires(item.outvars)
    elif isinstance(item, tuple | list):
        for element in item:
            yield from _tokens(element)
    elif isinstance(item, np.ndarray):
        yield item
    elif " at 0x" not in (text := repr(item)):
        yield text
