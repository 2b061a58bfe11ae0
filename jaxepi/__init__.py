"""Parameter sweeps for epidemic models: a model × an analysis × a set of points."""

import lazy_loader

from jaxepi.forks import watch_for_forks

__version__ = "0.2.0"

# The names in __init__.pyi load on first use, so that the command line can answer without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
watch_for_forks()
