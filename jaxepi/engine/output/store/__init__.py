"""Results kept on disk, as plain Zarr. Reading one needs no JAX."""

from jaxepi.engine.output.store.reading import open

__all__ = ["open"]
