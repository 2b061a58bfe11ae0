"""A plan for one point, compiled for tiles of points."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analyses.base import Call, Plan, Results
from jaxepi.engine.layers import Layer
from jaxepi.errors import InputError
from jaxepi.models.parameters import Named
from jaxepi.models.tracing import blamed_on_user
from jaxepi.numerics.formulas import Formula
from jaxepi.status import Status

STREAM, POSSIBLE = "_stream", "_possible"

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


def kernel(layer: Layer, size: int) -> Callable[..., Results]:
    """Run the whole of `compute` on one tile after another, so that a tile stays in cache.

    The results go over `spent` ones where those are given, which saves clearing new memory.
    """
    at_point = _line if layer.plan.carry else _point

    @jax.jit
    def tile(batch: Batch, index: Any) -> Results:
        varying, shared = jax.tree.map(lambda x: x[index], (batch.varying, batch.shared))

        def lane(own: dict[str, Array]) -> Results:
            call = Call(size, own.get(STREAM), batch.block)
            return at_point(layer.plan, layer.space.formulas, own | shared, batch.fixed, call)

        lanes = next(iter(varying.values())).shape[0]
        if lanes == 1:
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


def compiled(layer: Layer, identity: Any, size: int, batch: Batch, device: Any) -> Any:
    """The kernel for batches like this one. Equal models share it, whichever object they are."""
    leaves, structure = jax.tree.flatten(batch)
    key = identity, size, device, structure, tuple(np.shape(leaf) for leaf in leaves)
    found = _compiled.get(key)
    if found is None:
        with _compiling:
            found = _compiled.get(key) or _compile(layer, size, batch, device)
            _compiled[key] = found
            if len(_compiled) > _MOST_KEPT:
                _compiled.popitem(last=False)
    return found


def _compile(layer: Layer, size: int, batch: Batch, device: Any) -> Any:
    # The name of this kind of sharding differs between releases of JAX.
    sharding = jax.device_put(False, device).sharding
    run = kernel(layer, size)
    try:
        spent = jax.eval_shape(run, batch)
        lowered = jax.jit(run, in_shardings=sharding, donate_argnums=1).lower(batch, spent)
    except jax.errors.JAXTypeError as error:
        raise blamed_on_user(error) from error
    except NotImplementedError as error:
        raise InputError(f"JAX cannot take this model through this analysis: {error}") from error
    options = _CPU_OPTIONS | ({} if layer.optimised else _UNOPTIMISED)
    return _with_options(lowered, options if device.platform == "cpu" else {})


def _with_options(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # A later XLA may drop an option. That costs speed only.
        known = {key: value for key, value in options.items() if key not in str(error)}
        if known == options:
            raise
        return _with_options(lowered, known)
