"""The live arrays of one pass through a program, and which of them it may write over."""

from collections import Counter
from collections.abc import Sequence

from jaxepi.compiler.program import Program, Slot
from jaxepi.compiler.translation.arrays import Array, Arrays

_LONGEST_CHAIN = 24
"""Of rules that call one another for an element. Python's stack would not hold hundreds."""


class Scope:
    """A pass owns the memory that is made after it starts, and that of the arrays in `owned`."""

    def __init__(
        self, code: Arrays, program: Program, given: Sequence[Array], owned: Sequence[Array]
    ) -> None:
        self.code = code
        self._uses: Counter[Slot] = Counter(program.outputs)
        self._uses.update(slot for operation in program.operations for slot in operation.inputs)
        self._arrays = {s: x for s, x in zip(program.inputs, given, strict=True) if self._uses[s]}
        self._older = code.buffers_made
        self._lent = {x.buffer.number for x in owned if x.buffer}

    def read(self, slot: Slot) -> Array:
        """The array in a slot, which is forgotten at its last use."""
        if slot.known is not None:
            return self.code.of_constant(slot.known)
        self._uses[slot] -= 1
        return self._arrays[slot] if self._uses[slot] else self._arrays.pop(slot)

    def keep(self, slot: Slot, x: Array) -> None:
        """An array that is costly to compute, and is read more than once, goes into memory."""
        if uses := self._uses[slot]:
            x = x if x.buffer else self.code.settled(x)
            worth_storing = (uses > 1 and not x.cheap) or x.chain > _LONGEST_CHAIN
            self._arrays[slot] = self.code.copied(x) if worth_storing else x

    def writable(self, x: Array, varying: bool, others: Sequence[Array]) -> Array:
        """`x` itself, if it is memory that nothing else will read, and otherwise a copy."""
        if x.buffer and x.varying == varying:
            ours = x.buffer.number > self._older or x.buffer.number in self._lent
            if ours and not any(x.buffer in y.reads for y in (*others, *self._arrays.values())):
                return x
        return self.code.copied(x, varying)
