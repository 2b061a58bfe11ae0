"""Sorting by Batcher's merge exchange, a network in which no lane branches.

It takes about n log₂²(n)/4 comparisons. See Knuth, The Art of Computer Programming, 5.2.2.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jaxepi.compiler.program import Slot
from jaxepi.compiler.translation.arrays import SMALL, Array, Arrays, Index, indices, ruled
from jaxepi.compiler.translation.code import INDEX, Value, Values, constant
from jaxepi.compiler.translation.elementwise import in_total_order


def _rounds(length: int) -> Iterator[tuple[int, int, int]]:
    """In each, i is compared with i + gap wherever i & bit is `state`."""
    top = bit = 1 << (length - 1).bit_length() >> 1
    while bit:
        merged, state, gap = top, 0, bit
        while gap:
            yield bit, state, gap
            merged, state, gap = merged // 2, bit, merged - bit
        bit //= 2


def _lower_places(length: int, bit: int, state: int, gap: int) -> np.ndarray:
    return np.flatnonzero(np.arange(max(length - gap, 0)) & bit == state)


def sort(code: Arrays, out: Slot, *arrays: Array, axis: int, keys: int) -> list[Array]:
    """Each element's first place goes with it, so that equals keep their order."""
    length, shape, varying = out.shape[axis], out.shape, any(x.varying for x in arrays)
    columns = [*arrays, ruled(shape, INDEX, lambda index: index[axis], cheap=True)]

    def in_order(low: Values, high: Values) -> tuple[Values, Values]:
        swap = code.binary("lt", high[-1], low[-1])
        for a, b in zip(low[keys - 1 :: -1], high[keys - 1 :: -1], strict=True):
            kept = code.binary("xor", in_total_order(code, a, b), True)
            swap = code.binary("or", in_total_order(code, b, a), code.binary("and", kept, swap))
        pairs = list(zip(low, high, strict=True))
        return [code.select(swap, b, a) for a, b in pairs], [code.select(swap, *x) for x in pairs]

    if out.size <= SMALL:
        rows = [[x.at(index) for x in columns] for index in indices(shape)]
        places = np.moveaxis(np.arange(out.size).reshape(shape), axis, -1)
        for line in places.reshape(-1, length) if out.size else ():
            for bit, state, gap in _rounds(length):
                for i in _lower_places(length, bit, state, gap):
                    rows[line[i]], rows[line[i + gap]] = in_order(
                        *(rows[k] for k in line[[i, i + gap]])
                    )
        return [
            code.of_values(shape, x.dtype, [row[k] for row in rows]) for k, x in enumerate(arrays)
        ]

    stored = [code.copied(x, varying) for x in columns]

    def line_at(kept: Index) -> None:
        def exchange(*pair: Value) -> None:
            ends = [[*kept[:axis], i, *kept[axis:]] for i in pair]
            rows = in_order(*([x.at(end) for x in stored] for end in ends))
            for end, row in zip(ends, rows, strict=True):
                for x, value in zip(stored, row, strict=True):
                    code.put(x, end, value)

        _for_each_pair(code, length, exchange)

    code.for_each(shape[:axis] + shape[axis + 1 :], line_at)
    return stored[:-1]


def _for_each_pair(code: Arrays, length: int, exchange: Callable[[Value, Value], None]) -> None:
    rounds = [(*x, _lower_places(length, *x).size) for x in _rounds(length)]
    table = code.of_constant(np.array(rounds, INDEX).reshape(-1, 4))

    def one_round(index: Index) -> None:
        bit, state, gap, count = (table.at([*index, constant(k)]) for k in range(4))

        def one_pair(k: Value, nothing: Values) -> Values:
            # The k-th place is k with `state` put in at `bit`.
            above = code.binary("and", k, code.negative(bit))
            i = code.offset(code.offset(k, above), state)
            exchange(i, code.offset(i, gap))
            return nothing

        code.repeat(count, one_pair, [])

    code.for_each((len(rounds),), one_round)
