"""A program on a card: its arrays go there and back, and its threads run in slices."""

import ctypes
import itertools
import time
from collections.abc import Sequence

import numpy as np

from jaxepi.compiler.cuda.cards import Card
from jaxepi.compiler.cuda.slices import MOST_FUEL, WARP
from jaxepi.compiler.cuda.threads import source_of
from jaxepi.compiler.program import Program
from jaxepi.compiler.translation.arguments import Kind

_ALIGNMENT = 256
_SLICE_SECONDS = 0.1
# A first slice that even a card with slow doubles ends within about a second.
_FIRST_FUEL_IN_ALL, _FIRST_FUEL = 5 * 10**10, 10**6


class Kernel:
    """A `translatable` program, with a thread for each point. It takes at most `room` bytes."""

    def __init__(self, program: Program, kinds: Sequence[Kind], card: Card, room: int) -> None:
        self._source, self._card, self._room = source_of(program, kinds), card, room
        self._kernel = card.loaded(self._source.text)
        self._own = [kind is Kind.LANE for kind in kinds] + [True] * len(program.outputs)
        self._inputs = len(kinds)
        self._fuel: dict[int, int] = {}
        """For each number of threads, what has filled a slice."""

    def __call__(self, arrays: Sequence[np.ndarray], points: int, stop: ctypes.c_bool) -> None:
        """`arrays` are the inputs and then the outputs. Setting `stop` ends it after a slice."""
        pairs, start = list(zip(arrays, self._own, strict=True)), 0
        each = self._source.scratch_bytes // WARP + sum(x[:1].nbytes for x, own in pairs if own)
        while start < points and not stop.value:
            count = min(max(self._room // max(each, 1), 1), points - start)
            try:
                self._run([x[start : start + count] if own else x for x, own in pairs], count, stop)
                start += count
            except MemoryError:
                if count == 1:
                    raise
                self._room = count // 2 * each

    def _run(self, arrays: list[np.ndarray], count: int, stop: ctypes.c_bool) -> None:
        card, tables, paused = self._card, self._source.tables, np.zeros(1, np.int32)
        scratch = self._source.scratch_bytes * -(-count // WARP)
        sizes = [paused.nbytes, scratch, *(x.nbytes for x in (*arrays, *tables))]
        *offsets, size = itertools.accumulate((n + -n % _ALIGNMENT for n in sizes), initial=0)
        with card.memory(size) as base:
            flag, memory, *places = (base + offset for offset in offsets)
            placed = list(zip(places, (*arrays, *tables), strict=True))
            for place, array in placed[: self._inputs] + placed[len(arrays) :]:
                card.upload(place, array)
            for fresh in itertools.chain([1], itertools.repeat(0)):
                fuel = self._fuel.get(count, min(_FIRST_FUEL_IN_ALL // count, _FIRST_FUEL))
                card.upload(flag, np.zeros_like(paused))
                began = time.monotonic()
                card.launch(self._kernel, count, count, fuel, fresh, flag, memory, *places)
                card.download(flag, paused)
                if stop.value:
                    return
                if not paused[0]:
                    break
                self._fuel[count] = _refilled(fuel, time.monotonic() - began)
            for place, array in placed[self._inputs : len(arrays)]:
                card.download(place, array)


def _refilled(fuel: int, seconds: float) -> int:
    """It grows cautiously, since a slice is also short when few threads are left."""
    return min(int(fuel * min(_SLICE_SECONDS / max(seconds, 1e-9), 4)) + 1, MOST_FUEL)
