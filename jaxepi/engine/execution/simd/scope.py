"""The live arrays of one pass through a program, and which of them it may write over."""

from collections import Counter
from collections.abc import Sequence

from jaxepi.engine.execution.simd.arrays import Array, Arrays
from jaxepi.engine.execution.simd.program import Program, Slot


class Scope:
    """A pass owns the memory that it fills, and that of the arrays in `owned`."""

    def __init__(
        self, code: Arrays, program: Program, given: Sequence[Array], owned: Sequence[Array]
    ) -> None:
        self.code = code
        self._uses: Counter[Slot] = Counter(program.outputs)
        self._uses.update(slot for operation in program.operations for slot in operation.inputs)
        self._arrays = {s: x for s, x in zip(program.inputs, given, strict=True) if self._uses[s]}
        for x in owned:
            self._take(x)

    def read(self, slot: Slot) -> Array:
        """The array in a slot, which is forgotten at its last use."""
        if slot.known is not None:
            return self.code.of_constant(slot.known)
        self._uses[slot] -= 1
        return self._arrays[slot] if self._uses[slot] else self._arrays.pop(slot)

    def keep(self, slot: Slot, x: Array) -> None:
        """An array that is costly to compute, and is read more than once, goes into memory."""
        uses = self._uses[slot]
        if not uses:
            return
        x = x if x.buffer else self.code.settled(x)
        if uses > 1 and not x.cheap:
            x = self.code.copied(x)
        self._arrays[slot] = self._take(x) if x.buffer and x.buffer.owner is None else x

    def writable(self, x: Array, varying: bool, others: Sequence[Array]) -> Array:
        """`x` itself, if it is memory that nothing else will read, and otherwise a copy."""
        ours = x.buffer and x.buffer.owner is self._uses and x.varying == varying
        if ours and not any(x.buffer in y.reads for y in (*others, *self._arrays.values())):
            return x
        return self._take(self.code.copied(x, varying))

    def _take(self, x: Array) -> Array:
        if x.buffer:
            x.buffer.owner = self._uses
        return x
