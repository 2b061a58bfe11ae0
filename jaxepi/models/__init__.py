"""The built-in models. A spec names one in snake case: `delay_sis` is `DelaySIS`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
