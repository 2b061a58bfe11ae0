"""Find where a trace reads a table, and compute whether a read beyond its ends reached the result.

JAX holds an index that is out of range at the nearest entry, and says nothing.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxepi.models.tracing.user_code import JAX_FOLDER, OUR_FOLDER
from jaxepi.numerics.jaxprs import bound

_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)
_LOOKUPS = ("_take", "take_along_axis")
"""JAX's functions that take a user's index. The rest of them keep their own indices in range."""
_REARRANGING = (
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "slice",
    "transpose",
    "concatenate",
    "rev",
)


def inner_traces(equation: JaxprEqn) -> list[ClosedJaxpr]:
    values = (x for v in equation.params.values() for x in (v if isinstance(v, tuple) else [v]))
    traces = [x for x in values if isinstance(x, ClosedJaxpr | Jaxpr)]
    return [x if isinstance(x, ClosedJaxpr) else ClosedJaxpr(x, ()) for x in traces]


def _frames(equation: JaxprEqn) -> list[Any]:
    """The code that led to an equation, innermost first."""
    traceback = equation.source_info.traceback
    return traceback.raw_frames()[0] if traceback else []


def _caller(equation: JaxprEqn) -> Any:
    return next((c for c in _frames(equation) if not c.co_filename.startswith(JAX_FOLDER)), None)


def clips_on_request(equation: JaxprEqn) -> bool:
    """`table.at[t].get(mode="clip")` has the trace of `table[t]`. Only its source differs."""
    if equation.primitive.name != "dynamic_slice":
        return False
    caller, frames = _caller(equation), _frames(equation)
    if caller is None or caller.co_filename.startswith(OUR_FOLDER):
        return False
    return frames[frames.index(caller) - 1].co_name == "get" and "clip" in caller.co_consts


def _holds_last_knot(equation: JaxprEqn) -> bool:
    """Whether it is `jnp.interp`, and ends in where(x > xp[-1], fp[-1], ...)."""
    if equation.params.get("name") != "_interp":
        return False
    *steps, last = inner_traces(equation)[0].eqns
    makers = {id(var): step.primitive.name for step in steps for var in step.outvars}
    return [makers.get(id(var)) for var in last.invars[:2]] == ["gt", "squeeze"]


def _is_read(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "gather":
        mode, fill = equation.params["mode"], equation.params["fill_value"]
        if mode != lax.GatherScatterMode.FILL_OR_DROP:
            return mode != lax.GatherScatterMode.CLIP
        dtype: Any = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
        if fill is None or dtype.kind not in "iu":
            return fill is None or fill is True or bool(np.isnan(fill))
        return fill in (np.iinfo(dtype).min or None, np.iinfo(dtype).max)
    if equation.primitive.name == "dynamic_slice":
        return not clips_on_request(equation)
    return _holds_last_knot(equation)


def _is_users(equation: JaxprEqn) -> bool:
    """Whether the indices within an equation can be a user's."""
    if equation.primitive.name not in ("jit", "pjit") or equation.params["name"] in _LOOKUPS:
        return True
    source = inner_traces(equation)[0].jaxpr.debug_info.func_src_info or ""
    return JAX_FOLDER not in source and OUR_FOLDER not in source


def _has_reads(equation: JaxprEqn) -> bool:
    inner = (e for trace in inner_traces(equation) for e in trace.eqns)
    return _is_read(equation) or (_is_users(equation) and any(map(_has_reads, inner)))


def _is_watched(equation: JaxprEqn) -> bool:
    if not _has_reads(equation):
        return False
    caller = _caller(equation)
    return caller is None or not caller.co_filename.startswith(OUR_FOLDER)


def table_reads(trace: ClosedJaxpr) -> Iterator[str]:
    """The place of each read in a user's code, as 'file.py, line 3'."""
    for equation in filter(_is_watched, trace.eqns):
        frames = getattr(equation.source_info.traceback, "frames", ())
        frame = next((f for f in frames if not f.file_name.startswith(JAX_FOLDER)), None)
        yield f"{frame.file_name}, line {frame.line_num}" if frame else "an unknown line"


class _Value(NamedTuple):
    value: Any
    spoilt: Any = None
    """Which of its elements come from beyond a table's ends. None if none can."""
    stepwise: bool = False
    """It has no slope, so that where it is 0 it switches a product off, derivatives and all."""

    @property
    def flags(self) -> Array:
        spoilt = False if self.spoilt is None else self.spoilt
        return jnp.broadcast_to(spoilt, jnp.shape(self.value))


def overran(trace: ClosedJaxpr) -> Array:
    """Whether any result of a trace without arguments comes from beyond a table's ends."""
    return _any(_run(trace, [], None))


def _any(values: Sequence[_Value]) -> Array:
    flags = [jnp.any(x.spoilt) for x in values if x.spoilt is not None]
    return jnp.stack(flags).any() if flags else jnp.array(False)


def _run(trace: ClosedJaxpr, given: Sequence[_Value], watch: bool | None) -> list[_Value]:
    """Evaluate a trace. `watch` is None at the top, where each equation's source decides it."""
    constants = [
        _Value(lax.stop_gradient(x)) if isinstance(x, jax.core.Tracer) else _Value(x, None, True)
        for x in trace.consts
    ]
    known = dict(
        zip([*trace.jaxpr.constvars, *trace.jaxpr.invars], [*constants, *given], strict=True)
    )

    def read(var: Any) -> _Value:
        return _Value(var.val, None, True) if isinstance(var, Literal) else known[var]

    for equation in trace.eqns:
        if equation.outvars:
            watched = _is_watched(equation) if watch is None else watch and _has_reads(equation)
            results = _step(equation, [read(var) for var in equation.invars], watched)
            known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in trace.jaxpr.outvars]


def _step(equation: JaxprEqn, given: list[_Value], watched: bool) -> list[_Value]:
    name, clean = equation.primitive.name, all(x.spoilt is None for x in given)
    if watched and _holds_last_knot(equation):
        (read,) = _step(equation, given, False)
        x, knots = given[0].value, jnp.asarray(given[1].value, float)
        slack = 16 * jnp.finfo(knots.dtype).eps * jnp.abs(knots).max()
        return [_Value(read.value, read.flags | (jnp.asarray(x, float) > knots[-1] + slack))]
    if name in _CALLS:
        return _run(inner_traces(equation)[0], given, watched)
    if name in _CONTROL and (watched or not clean):
        return [_Value(*pair) for pair in _CONTROL[name](equation, given, watched)]
    results = bound(equation, [x.value for x in given])
    sloped = given[1:] if name == "select_n" else given
    stepwise = all(
        x.stepwise or not jnp.issubdtype(jnp.result_type(x.value), jnp.inexact) for x in sloped
    )
    if clean and not watched:
        return [_Value(x, None, stepwise) for x in results]
    spoilt: Any = _spread(equation, given)
    if watched and _is_read(equation):
        spoilt |= _out_of_range(equation, [x.value for x in given])
    return [_Value(x, jnp.broadcast_to(spoilt, x.shape), stepwise) for x in results]


def _out_of_range(equation: JaxprEqn, values: Sequence[Any]) -> Array:
    table, *starts = values
    if equation.primitive.name == "gather":
        filled = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        blank = jnp.zeros(jnp.shape(table), bool)
        return equation.primitive.bind(blank, *starts, **(equation.params | filled))
    outside, sizes = jnp.array(False), equation.params["slice_sizes"]
    for start, size, length in zip(starts, sizes, jnp.shape(table), strict=True):
        outside |= (start < 0) | (start > length - size)
    return outside


def _spread(equation: JaxprEqn, given: list[_Value]) -> Array:
    """Which elements of an equation's result depend on spoilt ones."""
    name, flags = equation.primitive.name, [x.flags for x in given]
    if name == "select_n":
        return lax.select_n(given[0].value, *flags[1:]) | flags[0]
    if name in _REARRANGING:
        return bound(equation, flags)[0]
    if name == "dynamic_slice":
        return bound(equation, [flags[0], *(x.value for x in given[1:])])[0] | _any(given[1:])
    shapes = {flag.shape for flag in flags} - {()}
    across = {"axis", "axes", "dimension", "dimension_numbers"} & equation.params.keys()
    outputs = {getattr(var.aval, "shape", None) for var in equation.outvars}
    if across or inner_traces(equation) or len(shapes | outputs) > 1:
        return _any(given)
    spoilt = jnp.stack(jnp.broadcast_arrays(*flags)).any(axis=0)
    for x in given:
        boolean = jnp.result_type(x.value) == jnp.bool_
        if (name == "mul" and x.stepwise) or (name in ("and", "or") and boolean):
            spoilt &= x.flags | (jnp.asarray(x.value, bool) != (name == "or"))
    return spoilt


_Pairs = list[tuple[Any, Array]]


def _pairs(values: Sequence[_Value], by: Any = False) -> _Pairs:
    return [(x.value, x.flags | by) for x in values]


def _values(pairs: _Pairs) -> list[_Value]:
    return [_Value(*pair) for pair in pairs]


def _cond(equation: JaxprEqn, given: list[_Value], watched: bool) -> _Pairs:
    branches = [
        lambda branch=branch: _pairs(_run(branch, given[1:], watched), given[0].flags)
        for branch in equation.params["branches"]
    ]
    return lax.switch(given[0].value, branches)


def _scan(equation: JaxprEqn, given: list[_Value], watched: bool) -> _Pairs:
    options = equation.params
    fixed, carried = options["num_consts"], options["num_carry"]

    def body(state: _Pairs, row: _Pairs) -> tuple[_Pairs, _Pairs]:
        results = _pairs(_run(options["jaxpr"], given[:fixed] + _values(state + row), watched))
        return results[:carried], results[carried:]

    rest = _pairs(given[fixed:])
    last, rows = lax.scan(
        body, rest[:carried], rest[carried:], options["length"], options["reverse"]
    )
    return last + rows


def _while(equation: JaxprEqn, given: list[_Value], watched: bool) -> _Pairs:
    options = equation.params
    split, fixed = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def test(state: _Pairs) -> _Value:
        return _run(options["cond_jaxpr"], given[:split] + _values(state), watched)[0]

    def body(state: _Pairs) -> _Pairs:
        results = _run(options["body_jaxpr"], given[split:fixed] + _values(state), watched)
        return _pairs(results, test(state).flags)

    last = lax.while_loop(lambda state: test(state).value, body, _pairs(given[fixed:]))
    return _pairs(_values(last), test(last).flags)


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}
