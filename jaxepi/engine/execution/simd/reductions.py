"""JAX's operations that combine many elements: sums, products of matrices, extremes and sorting."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxepi.engine.execution.simd.arrays import SMALL, Array, Arrays, Index, Shape, ruled
from jaxepi.engine.execution.simd.code import BOOL, INDEX, Value, Values, constant
from jaxepi.engine.execution.simd.elementwise import in_total_order
from jaxepi.engine.execution.simd.indexing import Rule
from jaxepi.engine.execution.simd.program import Slot

_COMBINED_BY = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_SUMS_AT_ONCE = 4


def _neutral(combine: str, dtype: np.dtype) -> Value:
    if combine not in ("max", "min"):
        return constant({"mul": 1, "and": -1}.get(combine, 0), dtype)
    if dtype.kind in "iu":
        return constant(np.iinfo(dtype).min if combine == "max" else np.iinfo(dtype).max, dtype)
    ends = (False, True) if dtype == BOOL else (-np.inf, np.inf)
    return constant(ends[combine == "min"], dtype)


def _merged(kept: Index, axes: Sequence[int], given: Index) -> Index:
    """The index that has `given` on `axes`, and `kept` on the others."""
    placed, rest = dict(zip(axes, given, strict=True)), iter(kept)
    return [placed[a] if a in placed else next(rest) for a in range(len(kept) + len(axes))]


def _total(code: Arrays, combine: str, terms: Array) -> Value:
    def step(index: Index, so_far: Values) -> Values:
        term = terms.at(index)
        return [term if so_far[0] is first else code.binary(combine, so_far[0], term)]

    first = code.spread(_neutral(combine, terms.dtype), terms.varying)
    return code.fold(terms.shape, step, [first])[0]


def _reduce(combine: str) -> Rule:
    def rule(code: Arrays, out: Slot, x: Array, axes: Shape, **_: Any) -> Array:
        shape = tuple(x.shape[axis] for axis in axes)

        def at(kept: Index) -> Value:
            terms = ruled(shape, x.dtype, lambda index: x.at(_merged(kept, axes, index)), x)
            return _total(code, combine, terms)

        return ruled(out.shape, out.dtype, at, x)

    return rule


def _dot(code: Arrays, out: Slot, a: Array, b: Array, dimension_numbers: Any, **_: Any) -> Array:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    a, b = code.reusable(a), code.reusable(b)
    first, second = len(batch_a), len(a.shape) - len(summed_a)
    shape, combine = tuple(a.shape[i] for i in summed_a), "or" if out.dtype == BOOL else "add"

    def terms(index: Index) -> Array:
        def term(summed: Index) -> Value:
            both = [*index[:first], *summed]
            x = a.at(_merged(index[first:second], [*batch_a, *summed_a], both))
            y = b.at(_merged(index[second:], [*batch_b, *summed_b], both))
            return code.binary("mul", code.convert(x, out.dtype), code.convert(y, out.dtype))

        return ruled(shape, out.dtype, term, a, b)

    if math.prod(shape) <= SMALL or max(out.shape, default=0) < _SUMS_AT_ONCE:
        return ruled(out.shape, out.dtype, lambda i: _total(code, combine, terms(i)), a, b)
    # Along the free axes of an operand that is the same for all points, as that loads fastest.
    axes = [axis for axis, n in enumerate(out.shape) if n >= _SUMS_AT_ONCE]
    axis = max(axes, key=lambda axis: (not (a if axis < second else b).varying, axis))
    totals = code.empty(out.shape, out.dtype, a.varying or b.varying)
    _fill_with_totals(code, totals, axis, combine, terms)
    return totals


def _fill_with_totals(
    code: Arrays, totals: Array, axis: int, combine: str, terms: Callable[[Index], Array]
) -> None:
    """Several sums go on side by side, so that none waits for its own last addition."""
    length = totals.shape[axis]

    def block(kept: Index, start: Value, count: int) -> None:
        places = [_merged(kept, [axis], [code.offset(start, k)]) for k in range(count)]
        rows = [terms(place) for place in places]

        def step(index: Index, so_far: Values) -> Values:
            return [code.binary(combine, x, y.at(index)) for x, y in zip(so_far, rows, strict=True)]

        nothing = code.spread(_neutral(combine, totals.dtype), totals.varying)
        for place, x in zip(places, code.fold(rows[0].shape, step, [nothing] * count), strict=True):
            assert totals.buffer
            code.store(totals.buffer, code.flat(place, totals.shape), x)

    def line(kept: Index) -> None:
        blocks, rest = divmod(length, _SUMS_AT_ONCE)
        code.for_each(
            (blocks,), lambda i: block(kept, code.scaled(i[0], _SUMS_AT_ONCE), _SUMS_AT_ONCE)
        )
        if rest:
            block(kept, constant(length - rest), rest)

    code.for_each(totals.shape[:axis] + totals.shape[axis + 1 :], line)


def _place_of(extreme: str) -> Rule:
    """The first of equals, and the first NaN before all."""

    def rule(code: Arrays, out: Slot, x: Array, axes: Shape, **_: Any) -> Array:
        def at(kept: Index) -> Value:
            def step(index: Index, best: Values) -> Values:
                value = x.at(_merged(kept, axes, index))
                worse = code.binary("le" if extreme == "max" else "ge", value, best[1])
                stays = code.binary("or", worse, code.binary("ne", best[1], best[1]))
                return [
                    code.select(stays, *pair) for pair in zip(best, [*index, value], strict=True)
                ]

            first = [code.spread(v, x.varying) for v in (constant(0), _neutral(extreme, x.dtype))]
            return code.convert(code.fold((x.shape[axes[0]],), step, first)[0], out.dtype)

        return ruled(out.shape, out.dtype, at, x)

    return rule


def _cumulative(combine: str) -> Rule:
    def rule(code: Arrays, out: Slot, x: Array, axis: int, reverse: bool, **_: Any) -> Array:
        totals, length = code.empty(x.shape, x.dtype, x.varying), x.shape[axis]

        def line(kept: Index) -> None:
            def step(index: Index, so_far: Values) -> Values:
                i = code.binary("sub", constant(length - 1), index[0]) if reverse else index[0]
                place = _merged(kept, [axis], [i])
                total = code.binary(combine, so_far[0], x.at(place))
                assert totals.buffer
                code.store(totals.buffer, code.flat(place, x.shape), total)
                return [total]

            code.fold((length,), step, [code.spread(_neutral(combine, x.dtype), x.varying)])

        code.for_each(x.shape[:axis] + x.shape[axis + 1 :], line)
        return totals

    return rule


def _sort(
    code: Arrays, out: Slot, *arrays: Array, dimension: int, num_keys: int, **_: Any
) -> list[Array]:
    """Each element goes to the place that counts those before it, so no lane branches."""
    keys = [code.reusable(x) for x in arrays[:num_keys]]
    varying = any(x.varying for x in arrays)
    results = [code.empty(x.shape, x.dtype, varying) for x in arrays]

    def place(index: Index) -> None:
        kept = [*index[:dimension], *index[dimension + 1 :]]

        def precedes(other: Index) -> Value:
            before = code.binary("lt", other[0], index[dimension])
            for key in reversed(keys):
                a, b = key.at(_merged(kept, [dimension], other)), key.at(index)
                before = code.select(in_total_order(code, b, a), constant(False, BOOL), before)
                before = code.binary("or", in_total_order(code, a, b), before)
            return code.convert(before, INDEX)

        rank = _total(code, "add", ruled((out.shape[dimension],), INDEX, precedes, *keys))
        for result, x in zip(results, arrays, strict=True):
            assert result.buffer
            code.store(
                result.buffer, code.flat(_merged(kept, [dimension], [rank]), x.shape), x.at(index)
            )

    code.for_each(out.shape, place)
    return results


REDUCTIONS: dict[str, Rule] = {
    **{f"reduce_{name}": _reduce(combine) for name, combine in _COMBINED_BY.items()},
    **{f"cum{name}": _cumulative(_COMBINED_BY[name]) for name in ("sum", "prod", "max", "min")},
    "argmax": _place_of("max"),
    "argmin": _place_of("min"),
    "dot_general": _dot,
    "sort": _sort,
}
