"""The built-in models. A spec names one in snake case: `delay_sis` is `DelaySIS`."""

from jaxepi.models.contact import ContactSIS, PairwiseSIS
from jaxepi.models.delay_sis import DelaySIS
from jaxepi.models.reed_frost import ReedFrost
from jaxepi.models.vertical import VerticalSIS

__all__ = [
    "ContactSIS",
    "DelaySIS",
    "PairwiseSIS",
    "ReedFrost",
    "VerticalSIS",
]
