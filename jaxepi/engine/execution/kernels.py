"""A plan for one point, compiled for tiles of points."""

import contextlib
import ctypes
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Call, Plan, Results
from jaxepi.engine.execution.rewriting import for_cpu
from jaxepi.engine.execution.simd.kernel import FIXED, LANE, TILE, Kernel, doubles_in_a_register
from jaxepi.engine.execution.simd.program import UnsupportedError, program_of
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.errors import InputError
from jaxepi.models.parameters import Named
from jaxepi.models.tracing.traces import blamed_on_user
from jaxepi.numerics.formulas import Formula
from jaxepi.status import Status

STREAM, POSSIBLE = "_stream", "_possible"
Arrays = dict[str, np.ndarray]

# Our own threads keep each core on a tile that fits its cache. XLA's would split every step.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# This compiles about three times as fast, and runs about five times as slowly.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_MOST_KEPT = 256


class Batch(NamedTuple):
    """A kernel's arguments. With a carried axis, `varying` and `shared` have it as a last axis."""

    varying: dict[str, Any]
    """Shaped (tiles, lanes)."""
    shared: dict[str, Any]
    """One value for each tile."""
    fixed: dict[str, Any]
    tiles: Any
    """How many of the tiles are in use."""
    block: Any


def kernel(subsweep: Subsweep, size: int) -> Callable[..., Results]:
    """Run the whole of `compute` on one tile after another, so that a tile stays in cache.

    The results go over `spent` ones where those are given, which saves clearing new memory.
    """

    @jax.jit
    def tile(batch: Batch, index: Any) -> Results:
        varying, shared = jax.tree.map(lambda x: x[index], (batch.varying, batch.shared))

        def lane(own: dict[str, Array]) -> Results:
            return _lane(subsweep, size, own, shared, batch.fixed, batch.block)

        if _lanes_in(batch) == 1:
            return jax.tree.map(lambda x: x[None], lane({k: x[0] for k, x in varying.items()}))
        return jax.vmap(lane)(varying)

    def run(batch: Batch, spent: Results | None = None) -> Results:
        if spent is None:
            room = next(iter(batch.varying.values())).shape[0]
            shapes = jax.eval_shape(tile, batch, batch.tiles)
            spent = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), shapes)

        def fill(index: Array, results: Results) -> Results:
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0),
                results,
                tile(batch, index),
            )

        return lax.fori_loop(jnp.int32(0), batch.tiles, fill, spent)

    return run


def _lane(
    subsweep: Subsweep, size: int, own: Results, shared: Results, fixed: Results, block: Any
) -> Results:
    at_point = _line if subsweep.plan.carry else _point
    call = Call(size, own.get(STREAM), block)
    return at_point(subsweep.plan, subsweep.space.formulas, own | shared, fixed, call)


def _point(
    plan: Plan, formulas: Mapping[str, Formula], own: Results, fixed: Results, call: Call
) -> Results:
    values = {name: x for name, x in (own | fixed).items() if not name.startswith("_")}
    return jax.tree.map(jnp.asarray, plan.compute(Named(values, formulas), call))


def _line(
    plan: Plan, formulas: Mapping[str, Formula], own: Results, fixed: Results, call: Call
) -> Results:
    """Up the carried axis and down again. After a failure, the next point starts afresh."""
    assert plan.carry is not None
    first = plan.carry.first

    def start(here: Results) -> Any:
        return first(Named(here | fixed, formulas), call)

    def visit(state: tuple[Any, Array], here: Results) -> tuple[tuple[Any, Array], Results]:
        carried = jax.tree.map(lambda a, b: jnp.where(state[1], a, b), state[0], start(here))
        found = _point(plan, formulas, here, fixed, call._replace(carried=carried))
        found["status"] = jnp.where(here[POSSIBLE], found["status"], Status.IMPOSSIBLE_PARAMETERS)
        return (found.pop("carried"), found["status"] == Status.OK), found

    def travel(state: tuple[Any, Array], order: Array) -> tuple[tuple[Any, Array], Results]:
        state, found = lax.scan(visit, state, jax.tree.map(lambda x: x[order], own))
        return state, jax.tree.map(lambda x: x[jnp.argsort(order)], found)

    upward = jnp.argsort(own[plan.carry.axis], stable=True)
    state = start(jax.tree.map(lambda x: x[0], own)), jnp.array(False)
    _, found = lax.scan(travel, state, jnp.stack([upward, upward[::-1]]))
    found = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), found)
    return found | {"status": found["status"].max(axis=1)}


_compiled: OrderedDict[Any, Any] = OrderedDict()
_compiling = threading.Lock()


def compiled(subsweep: Subsweep, identity: Any, size: int, batch: Batch, device: Any) -> "Compiled":
    """The kernel for batches like this one. Equal models share it, whichever object they are."""
    leaves, structure = jax.tree.flatten(batch)
    key = identity, size, device, structure, tuple(np.shape(leaf) for leaf in leaves)
    found = _compiled.get(key)
    if found is None:
        with _compiling:
            found = _compiled.get(key) or _compile(subsweep, size, batch, device)
            _compiled[key] = found
            if len(_compiled) > _MOST_KEPT:
                _compiled.popitem(last=False)
    return found


def _compile(subsweep: Subsweep, size: int, batch: Batch, device: Any) -> "Compiled":
    try:
        if device.platform == "cpu" and not subsweep.plan.vectorised:
            with contextlib.suppress(UnsupportedError):
                return InRegisters(subsweep, size, batch)
        return ByXla(subsweep, size, batch, device)
    except jax.errors.JAXTypeError as error:
        raise blamed_on_user(error) from error
    except NotImplementedError as error:
        raise InputError(f"JAX cannot take this model through this analysis: {error}") from error


class InRegisters:
    """Our own machine code, for a plan whose operations `simd` knows."""

    def __init__(self, subsweep: Subsweep, size: int, batch: Batch) -> None:
        def one(x: np.ndarray, axes: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(np.shape(x)[axes:], x.dtype)

        given = batch.varying, batch.shared, batch.fixed, batch.block
        shapes = [
            jax.tree.map(lambda x, n=n: one(x, n), part)
            for part, n in zip(given, (2, 1, 0, 0), strict=True)
        ]
        traced, found = jax.make_jaxpr(functools.partial(_lane, subsweep, size), return_shape=True)(
            *shapes
        )
        program, self._names = program_of(traced), sorted(found)
        kinds = (
            [LANE] * len(batch.varying)
            + [TILE] * len(batch.shared)
            + [FIXED] * (len(batch.fixed) + 1)
        )
        lanes = min(_lanes_in(batch), _width(program.length, subsweep.optimised))
        self._kernel = Kernel(program, kinds, lanes, subsweep.optimised)

    def __call__(self, batch: Batch, into: Arrays, stop: ctypes.c_bool) -> Arrays:
        lanes, parts = _lanes_in(batch), _lanes_in(batch) // self._kernel.lanes
        shared = {name: x.repeat(parts, 0) for name, x in batch.shared.items()}
        given = jax.tree.leaves((batch.varying, shared, batch.fixed, batch.block))
        found = {}
        for name, slot in zip(self._names, self._kernel.outputs, strict=True):
            shape, place = (int(batch.tiles) * lanes, *slot.shape), into.get(name)
            fits = place is not None and (place.shape, place.dtype) == (shape, slot.dtype)
            found[name] = (
                into[name]
                if fits and into[name].flags.c_contiguous
                else np.empty(shape, slot.dtype)
            )
        self._kernel(
            [*map(np.ascontiguousarray, given), *found.values()], int(batch.tiles) * parts, stop
        )
        if stop.value:
            raise CancelledError
        return found


def _lanes_in(batch: Batch) -> int:
    return next(iter(batch.varying.values())).shape[1]


def _width(operations: int, optimised: bool) -> int:
    """Several registers of points hide each other's waiting, but take longer to compile."""
    if not optimised:
        return doubles_in_a_register()
    return doubles_in_a_register() * (8 if operations < 600 else 4 if operations < 1500 else 2)


class ByXla:
    def __init__(self, subsweep: Subsweep, size: int, batch: Batch, device: Any) -> None:
        # The name of this kind of sharding differs between releases of JAX.
        sharding = jax.device_put(False, device).sharding
        run, on_cpu = kernel(subsweep, size), device.platform == "cpu"
        spent = jax.eval_shape(run, batch)
        jitted = jax.jit(for_cpu(run) if on_cpu else run, in_shardings=sharding, donate_argnums=1)
        options = _CPU_OPTIONS | ({} if subsweep.optimised else _UNOPTIMISED)
        self._kernel = _with_options(jitted.lower(batch, spent), options if on_cpu else {})

    def __call__(self, batch: Batch, into: Arrays, stop: ctypes.c_bool) -> Arrays:
        """Hand the kernel this thread's last results. JAX spares any that NumPy still views."""
        maker, spent = vars(_last).pop("call", (None, None))
        if maker is not self:
            spent = {name: np.zeros(x.shape, x.dtype) for name, x in self._kernel.out_info.items()}
        found = jax.block_until_ready(self._kernel(batch, spent))
        _last.call = self, found
        return {
            name: np.asarray(x).reshape(x.shape[0] * x.shape[1], *x.shape[2:])
            for name, x in found.items()
        }


Compiled = InRegisters | ByXla
"""Called with a batch, it gives a row for each point. It may write them `into` arrays that fit."""
_last = threading.local()


def _with_options(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # A later XLA may drop an option. That costs speed only.
        known = {key: value for key, value in options.items() if key not in str(error)}
        if known == options:
            raise
        return _with_options(lowered, known)
