"""What a kernel is called with."""

import ctypes
from typing import Any, NamedTuple, Protocol

import numpy as np

STREAM, POSSIBLE = "_stream", "_possible"
NUMBERS = "_numbers"
"""Those of the formulas. As an argument, they do not make a kernel of their own."""
Arrays = dict[str, np.ndarray]


class Compiler(NamedTuple):
    """What computes a plan: "cpu", "cuda", "xla" or "host"."""

    name: str
    why: str = ""
    """If it is XLA in place of our own compiler, the reason."""
    fault: bool = False
    """The reason lies with the machine, and not with the model."""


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
    """What `compute` gets as such. Its axes are those of a GPU's blocks, and of a plan's runs."""

    @property
    def lanes(self) -> int:
        return next(iter(self.varying.values())).shape[1]


class Compiled(Protocol):
    """Called with a batch, it gives a row for each point. It may write them `into` arrays that fit.

    Only the first `rows` are needed.
    """

    @property
    def compiler(self) -> Compiler: ...

    @property
    def bytes_needed(self) -> int: ...

    def __call__(self, batch: Batch, rows: int, into: Arrays, stop: ctypes.c_bool) -> Arrays: ...
