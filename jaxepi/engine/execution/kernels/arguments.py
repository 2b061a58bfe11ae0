"""What a kernel is called with."""

from typing import Any, NamedTuple

import numpy as np

STREAM, POSSIBLE = "_stream", "_possible"
Arrays = dict[str, np.ndarray]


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
    """Its number, or on a GPU the numbers of several that run side by side."""

    @property
    def lanes(self) -> int:
        return next(iter(self.varying.values())).shape[1]
