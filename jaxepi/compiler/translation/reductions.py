"""Operations that combine many elements: sums, products of matrices and extremes."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxepi.compiler.program import Slot
from jaxepi.compiler.translation.arrays import SMALL, Array, Arrays, Index, Shape, ruled
from jaxepi.compiler.translation.code import BOOL, Value, Values, constant
from jaxepi.compiler.translation.indexing import Rule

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


def _varies(x: Array, at: Index) -> bool:
    """An array that all points share still varies, if each reads it at its own index."""
    return x.varying or any(i.varying for i in at)


def _total(code: Arrays, combine: str, terms: Array, at: Index) -> Value:
    def step(index: Index, so_far: Values) -> Values:
        term = terms.at(index)
        return [term if so_far[0] is first else code.binary(combine, so_far[0], term)]

    first = code.spread(_neutral(combine, terms.dtype), _varies(terms, at))
    return code.fold(terms.shape, step, [first])[0]


def _reduce(combine: str) -> Rule:
    def rule(code: Arrays, out: Slot, x: Array, axes: Shape) -> Array:
        shape = tuple(x.shape[axis] for axis in axes)

        def at(kept: Index) -> Value:
            terms = ruled(shape, x.dtype, lambda index: x.at(_merged(kept, axes, index)), x)
            return _total(code, combine, terms, kept)

        return ruled(out.shape, out.dtype, at, x)

    return rule


def _dot(code: Arrays, out: Slot, a: Array, b: Array, **axes: tuple[Shape, Shape]) -> Array:
    (summed_a, summed_b), (batch_a, batch_b) = axes["summed"], axes["batch"]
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
        return ruled(out.shape, out.dtype, lambda i: _total(code, combine, terms(i), i), a, b)
    # Along the free axes of an operand that is the same for all points, as that loads fastest.
    long = [axis for axis, n in enumerate(out.shape) if n >= _SUMS_AT_ONCE]
    axis = max(long, key=lambda axis: (not (a if axis < second else b).varying, axis))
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
            code.put(totals, place, x)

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

    def rule(code: Arrays, out: Slot, x: Array, axes: Shape) -> Array:
        def at(kept: Index) -> Value:
            def step(index: Index, best: Values) -> Values:
                value = x.at(_merged(kept, axes, index))
                worse = code.binary("le" if extreme == "max" else "ge", value, best[1])
                stays = code.binary("or", worse, code.binary("ne", best[1], best[1]))
                return [
                    code.select(stays, *pair) for pair in zip(best, [*index, value], strict=True)
                ]

            first = [constant(0), _neutral(extreme, x.dtype)]
            first = [code.spread(value, _varies(x, kept)) for value in first]
            return code.convert(code.fold((x.shape[axes[0]],), step, first)[0], out.dtype)

        return ruled(out.shape, out.dtype, at, x)

    return rule


def _cumulative(combine: str) -> Rule:
    def rule(code: Arrays, out: Slot, x: Array, axis: int, reverse: bool) -> Array:
        totals, length = code.empty(x.shape, x.dtype, x.varying), x.shape[axis]

        def line(kept: Index) -> None:
            def step(index: Index, so_far: Values) -> Values:
                i = code.binary("sub", constant(length - 1), index[0]) if reverse else index[0]
                place = _merged(kept, [axis], [i])
                total = code.binary(combine, so_far[0], x.at(place))
                code.put(totals, place, total)
                return [total]

            code.fold((length,), step, [code.spread(_neutral(combine, x.dtype), x.varying)])

        code.for_each(x.shape[:axis] + x.shape[axis + 1 :], line)
        return totals

    return rule


REDUCTIONS: dict[str, Rule] = {
    **{f"reduce_{x}": _reduce(x) for x in ("add", "mul", "max", "min", "and", "or", "xor")},
    **{f"running_{x}": _cumulative(x) for x in ("add", "mul", "max", "min")},
    "argmax": _place_of("max"),
    "argmin": _place_of("min"),
    "dot": _dot,
}
