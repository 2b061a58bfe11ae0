"""Trace a model once before any work: to catch a user's mistakes, and to tell models apart."""

import contextlib
import hashlib
import inspect
import json
import os
import sysconfig
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxepi.errors import InputError, SweepWarning
from jaxepi.models.base import Model
from jaxepi.models.parameters import Named

_LIBRARY_FOLDERS = tuple(
    folder + os.sep
    for folder in (
        os.path.dirname(os.path.dirname(__file__)),
        os.path.dirname(jax.__file__),
        os.path.dirname(np.__file__),
        os.path.dirname(traceback.__file__),
        sysconfig.get_path("purelib"),
    )
)
_ADVICE: dict[type, str] = {
    jax.errors.TracerBoolConversionError: (
        "Python's if, and, or, min and max cannot see a value that stands for many points at "
        "once. Write jnp.where(condition, a, b), & and |, jnp.minimum or jnp.maximum."
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy cannot take a value that stands for many points at once. Use jax.numpy: "
        "jnp.exp for np.exp, and jnp.asarray(table)[t] to look up a table."
    ),
    jax.errors.TracerIntegerConversionError: (
        "A value that stands for many points at once cannot index a list or size a loop. "
        "Write jnp.asarray(table)[t], or jax.lax.fori_loop."
    ),
    jax.errors.ConcretizationTypeError: (
        "math, float() and int() cannot take a value that stands for many points at once. "
        "Use jax.numpy: jnp.exp for math.exp, jnp.floor for int."
    ),
}
_traces: ContextVar[dict[Any, ClosedJaxpr]] = ContextVar("traces")


@contextlib.contextmanager
def traced_once() -> Iterator[None]:
    """For a stretch in which no user's code runs, and so no model can change."""
    token = _traces.set({})
    try:
        yield
    finally:
        _traces.reset(token)


def trace(model: Model) -> ClosedJaxpr:
    """The model's formulas at one point, in the precision that is in force."""
    known, key = _traces.get({}), (model, jnp.result_type(float))
    if key not in known:
        known[key] = _new_trace(model)
    return known[key]


def _new_trace(model: Model) -> ClosedJaxpr:
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    time = number if model.time_step is None else jax.ShapeDtypeStruct((), jnp.result_type(int))
    state, params = dict.fromkeys(model.state, number), dict.fromkeys(model.parameters, number)
    try:
        # A new function each time: JAX would remember an old one, whose globals may have changed.
        return jax.make_jaxpr(lambda s, p, t: model.formulas(s, Named(p), t))(state, params, time)
    except InputError:
        raise
    except Exception as error:
        raise blamed_on_user(error) from error


def depends_on_time(model: Model) -> bool:
    """Whether any formula reads `t`."""
    jaxpr = trace(model).jaxpr
    read = [*jaxpr.outvars, *(var for equation in jaxpr.eqns for var in equation.invars)]
    return any(var is jaxpr.invars[-1] for var in read)


def operations(model: Model) -> int:
    """Roughly how much arithmetic one evaluation takes. A call, such as to exp, counts as 20."""
    return sum(
        20 if any(isinstance(x, ClosedJaxpr | Jaxpr) for x in equation.params.values()) else 1
        for equation in trace(model).jaxpr.eqns
    )


def signature(model: Model) -> str:
    """A digest of what the model computes, whatever its defaults and however it was spelt."""
    digest = hashlib.sha256(json.dumps(model.layout(), sort_keys=True).encode())
    traced = trace(model)
    single_precision = False
    for token in _tokens(traced):
        if isinstance(token, np.ndarray):
            single_precision |= _rounded_to_single(token)
            digest.update(f"{token.dtype}{token.shape}".encode() + token.tobytes())
        else:
            digest.update(f"{token};".encode())
    if single_precision and jnp.result_type(float) == jnp.float64:
        warnings.warn(
            f"{model.name} uses a float32 constant in a float64 step, so 0.1 enters as "
            "0.10000000149. Make constants with NumPy (np.array), not with jax.numpy.",
            SweepWarning,
            stacklevel=2,
        )
    return digest.hexdigest()


def _rounded_to_single(constant: np.ndarray) -> bool:
    """Whether a constant has lost digits to float32, even if JAX has widened it again since."""
    if constant.dtype not in (np.float32, np.float64):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        single = constant.astype(np.float32)
        # Whole numbers and short binary fractions, such as 0.375, are the same in any precision.
        long = (np.frexp(single)[0] * 2**14 % 1 > 0) & (single % 0.5 > 0)
    return bool(np.all((single == constant) | np.isnan(constant)) and long.any())


def check_arguments(role: str, function: Any, arguments: Sequence[str]) -> None:
    wanted = f"{role} must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{wanted}, not {function!r}.")
    try:
        takes = inspect.signature(function)
    except ValueError:  # A compiled function may not say what it takes.
        return
    try:
        takes.bind(*arguments)
    except TypeError:
        given = ", ".join(takes.parameters)
        raise InputError(f"{place_of(function)}{wanted}, but takes ({given}).") from None


def blamed_on_user(error: BaseException) -> InputError:
    """`error` as a message that points at the last line of the user's that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_FOLDERS)]
    advice = next((text for kind, text in _ADVICE.items() if isinstance(error, kind)), None)
    problem = advice or f"{type(error).__name__}: {error}"
    if not theirs:
        return InputError(problem)
    frame = theirs[-1]
    source = f"\n    {frame.line}" if frame.line else ""
    return InputError(f"{frame.filename}, line {frame.lineno}:{source}\n{problem}")


def place_of(function: Any) -> str:
    """'file.py, line 3: ' for a function written in Python."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""


def _tokens(item: Any) -> Iterator[Any]:
    """The operations, wiring and constants of a trace, without names or addresses."""
    if isinstance(item, ClosedJaxpr):
        yield from (np.asarray(constant) for constant in item.consts)
        item = item.jaxpr
    if isinstance(item, Jaxpr):
        numbers = {var: index for index, var in enumerate([*item.constvars, *item.invars])}

        def wires(variables: Any) -> Iterator[Any]:
            return (np.asarray(v.val) if isinstance(v, Literal) else numbers[v] for v in variables)

        for equation in item.eqns:
            yield equation.primitive.name
            yield from wires(equation.invars)
            for key in sorted(equation.params):
                if key != "name":
                    yield from _tokens(equation.params[key])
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
