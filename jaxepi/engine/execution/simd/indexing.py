"""JAX's operations that move, pick or overwrite the elements of arrays."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxepi.engine.execution.simd.arrays import SMALL, Array, Arrays, Index, Shape, indices, ruled
from jaxepi.engine.execution.simd.code import BOOL, INDEX, Value, constant
from jaxepi.engine.execution.simd.program import Slot

Rule = Callable[..., Array | list[Array]]
"""Takes the code, the first result's slot, the operands, and by keyword JAX's options."""


def view(x: Array, shape: Shape, source: Callable[[Index], Index]) -> Array:
    return ruled(shape, x.dtype, lambda index: x.at(source(index)), x, cheap=True)


def _put(index: Index, axis: int, i: Value) -> Index:
    return [*index[:axis], i, *index[axis + 1 :]]


def _moved(code: Arrays, index: Index, starts: Sequence[Any]) -> Index:
    return [code.offset(i, start) for i, start in zip(index, starts, strict=True)]


def _broadcast(code: Arrays, out: Slot, x: Array, broadcast_dimensions: Shape, **_: Any) -> Array:
    pairs = list(zip(broadcast_dimensions, x.shape, strict=True))
    x = code.reusable(x) if np.prod(out.shape) > x.size else x
    return view(x, out.shape, lambda i: [i[axis] if n > 1 else constant(0) for axis, n in pairs])


def _reshape(code: Arrays, out: Slot, x: Array, **options: Any) -> Array:
    if options.get("new_sizes") is not None and options.get("dimensions"):
        x = _transpose(code, out, x, options["dimensions"])

    def source(index: Index) -> Index:
        if [n for n in x.shape if n != 1] != [n for n in out.shape if n != 1]:
            return code.unflat(code.flat(index, out.shape), x.shape)
        long = (i for i, n in zip(index, out.shape, strict=True) if n != 1)
        return [constant(0) if n == 1 else next(long) for n in x.shape]

    return view(x, out.shape, source)


def _transpose(code: Arrays, out: Slot, x: Array, permutation: Shape, **_: Any) -> Array:
    shape = tuple(x.shape[axis] for axis in permutation)
    return view(x, shape, lambda index: [index[axis] for axis in np.argsort(permutation)])


def _reverse(code: Arrays, out: Slot, x: Array, dimensions: Shape, **_: Any) -> Array:
    def source(index: Index) -> Index:
        return [
            code.binary("sub", constant(x.shape[axis] - 1), i) if axis in dimensions else i
            for axis, i in enumerate(index)
        ]

    return view(x, out.shape, source)


def _slice(
    code: Arrays, out: Slot, x: Array, start_indices: Shape, strides: Any, **_: Any
) -> Array:
    def source(index: Index) -> Index:
        if strides:
            index = [code.binary("mul", i, n) for i, n in zip(index, strides, strict=True)]
        return _moved(code, index, start_indices)

    return view(x, out.shape, source)


def _split(code: Arrays, out: Slot, x: Array, sizes: Shape, axis: int, **_: Any) -> list[Array]:
    def part(start: int, size: int) -> Array:
        shape = (*x.shape[:axis], int(size), *x.shape[axis + 1 :])
        return view(x, shape, lambda i: _put(i, axis, code.offset(i[axis], start)))

    return list(map(part, itertools.accumulate(sizes, initial=0), sizes))


def layer(x: Array, axis: int, at: Value) -> Array:
    shape = (*x.shape[:axis], *x.shape[axis + 1 :])
    return view(x, shape, lambda index: [*index[:axis], at, *index[axis:]])


def _unstack(code: Arrays, out: Slot, x: Array, axis: int, **_: Any) -> list[Array]:
    return [layer(x, axis, constant(i)) for i in range(x.shape[axis])]


def _tile(code: Arrays, out: Slot, x: Array, **_: Any) -> Array:
    x = code.reusable(x)
    return view(x, out.shape, lambda i: [*map(code.binary, itertools.repeat("rem"), i, x.shape)])


def _assembled(code: Arrays, out: Slot, parts: Sequence[tuple[Array, Callable]]) -> Array:
    """An array made of parts, each with the function that says where its elements go."""
    if np.prod(out.shape) <= SMALL:
        values = {
            code.flat(to(index), out.shape).known: part.at(index)
            for part, to in parts
            for index in indices(part.shape)
        }
        return code.of_values(out.shape, out.dtype, [values[i] for i in range(len(values))])
    whole = code.empty(out.shape, out.dtype, any(part.varying for part, _ in parts))
    for part, to in parts:
        code.fill(whole, part, to)
    return whole


def _concatenate(code: Arrays, out: Slot, *parts: Array, dimension: int, **_: Any) -> Array:
    def placed(part: Array, start: int) -> tuple[Array, Callable]:
        return part, lambda i: _put(i, dimension, code.offset(i[dimension], start))

    starts = itertools.accumulate((part.shape[dimension] for part in parts), initial=0)
    return _assembled(code, out, list(map(placed, parts, starts)))


def _stack(code: Arrays, out: Slot, *parts: Array, axis: int, **_: Any) -> Array:
    def placed(part: Array, at: int) -> tuple[Array, Callable]:
        return part, lambda index: [*index[:axis], constant(at), *index[axis:]]

    return _assembled(code, out, list(map(placed, parts, itertools.count())))


def _pad(code: Arrays, out: Slot, x: Array, blank: Array, padding_config: Any, **_: Any) -> Array:
    def at(index: Index) -> Value:
        inside, source = constant(x.size > 0, BOOL), []
        for i, n, (low, _, gap) in zip(index, x.shape, padding_config, strict=True):
            shifted = code.binary("sub", i, low)
            source.append(_clamped(code, code.binary("div", shifted, gap + 1), n - 1))
            exact = code.binary("eq", code.binary("mul", source[-1], gap + 1), shifted)
            inside = code.binary("and", inside, exact)
        return code.select(inside, x.at(source), blank.at([])) if x.size else blank.at([])

    return ruled(out.shape, x.dtype, at, x, blank)


def _iota(code: Arrays, out: Slot, dimension: int, **_: Any) -> Array:
    return ruled(out.shape, out.dtype, lambda i: code.convert(i[dimension], out.dtype), cheap=True)


def _empty(code: Arrays, out: Slot, **_: Any) -> Array:
    return code.empty(out.shape, out.dtype, varying=True)


def _clamped(code: Arrays, i: Value, highest: int) -> Value:
    """An index that cannot leave its array."""
    if highest <= 0:
        return constant(0)
    i = i if i.dtype.itemsize >= 4 else code.convert(i, INDEX)
    return code.convert(code.binary("min", code.binary("max", i, 0), highest), INDEX)


def _corner(code: Arrays, x: Array, window: Shape, starts: Sequence[Array]) -> Index:
    last_starts = np.subtract(x.shape, window, dtype=int)
    return [_clamped(code, start.at([]), n) for start, n in zip(starts, last_starts, strict=True)]


def _dynamic_slice(code: Arrays, out: Slot, x: Array, *starts: Array, **_: Any) -> Array:
    corner = _corner(code, x, out.shape, starts)
    cheap = not any(i.varying for i in corner)
    return ruled(
        out.shape, x.dtype, lambda i: x.at(_moved(code, i, corner)), x, *starts, cheap=cheap
    )


def _dynamic_update(
    code: Arrays, out: Slot, x: Array, new: Array, *starts: Array, **_: Any
) -> Array:
    corner = _corner(code, x, new.shape, starts)
    code.fill(x, new, lambda index: _moved(code, index, corner))
    return x


def _window_index(
    code: Arrays, x: Array, places: Array, index: Index, sizes: Shape, numbers: Sequence[Shape]
) -> tuple[Index, Value]:
    """For a gather or a scatter: where in `x` an index leads, and whether its window fits."""
    window_axes, collapsed, mapped, batching, place_batching = numbers
    batch = [i for axis, i in enumerate(index) if axis not in window_axes]
    offsets, fits = (index[axis] for axis in window_axes), constant(True, BOOL)
    found = [
        constant(0) if a in (*collapsed, *batching) else next(offsets) for a in range(len(sizes))
    ]
    for axis, place_axis in zip(batching, place_batching, strict=True):
        found[axis] = batch[place_axis]
    for number, axis in enumerate(mapped):
        start = places.at([*batch, constant(number)])
        inside = _clamped(code, start, x.shape[axis] - sizes[axis])
        fits = code.binary("and", fits, code.binary("eq", code.convert(inside, start.dtype), start))
        found[axis] = code.binary("add", found[axis], inside)
    return found, fits


def _gather(code: Arrays, out: Slot, x: Array, places: Array, **options: Any) -> Array:
    x, places = code.reusable(x), code.reusable(places)
    sizes, numbers = options["slice_sizes"], options["dimension_numbers"]

    def at(index: Index) -> Value:
        source, fits = _window_index(code, x, places, index, sizes, numbers)
        if options["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(source)
        return code.select(fits, x.at(source), constant(options["fill_value"], x.dtype))

    return ruled(out.shape, x.dtype, at, x, places)


def _scatter(combine: str | None) -> Rule:
    def rule(code: Arrays, out: Slot, x: Array, places: Array, new: Array, **options: Any) -> Array:
        numbers = options["dimension_numbers"]
        lengths = (new.shape[axis] for axis in numbers[0])
        single = (*numbers[1], *numbers[3])
        sizes = tuple(1 if axis in single else next(lengths) for axis in range(len(x.shape)))

        def write(index: Index) -> None:
            target, fits = _window_index(code, x, places, index, sizes, numbers)
            old, value = x.at(target), new.at(index)
            value = code.binary(combine, old, value) if combine else value
            if options["mode"] != lax.GatherScatterMode.CLIP:
                value = code.select(fits, value, old)
            assert x.buffer
            code.store(x.buffer, code.flat(target, x.shape), value)

        code.for_each(new.shape, write, unrolled=new.size <= SMALL)
        return x

    return rule


OVERWRITING: dict[str, Rule] = {
    "dynamic_update_slice": _dynamic_update,
    "scatter": _scatter(None),
    **{f"scatter-{name}": _scatter(name) for name in ("add", "sub", "mul", "min", "max")},
}
"""These write over their first operand, which must be memory that nothing else needs."""
INDEXING: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "tile": _tile,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "iota": _iota,
    "empty": _empty,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
}
