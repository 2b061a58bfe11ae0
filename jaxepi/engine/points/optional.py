"""Parameters that a model has only in a sweep that makes use of them."""

import re

import numpy as np

from jaxepi.analyses.base import Analysis
from jaxepi.engine.points.arrays import texts_in
from jaxepi.engine.points.given import Points
from jaxepi.models.base import Model


def with_named_options(model: Model, analysis: Analysis, given: Points) -> tuple[Model, Points]:
    """The model with its `optional` parameters, unless the sweep leaves all at their defaults."""
    if not model.optional:
        return model, given
    texts = [*texts_in(analysis.options()), *(formula.text for formula in given.derived.values())]
    idle = tuple(
        name
        for name, x in model.optional.items()
        if np.array_equal(given.params.get(name, np.nan), x.default)
    )
    named = given.without(idle).names | {
        word for text in texts for word in re.findall(r"\w+", text)
    }
    fuller = model.with_optional(named)
    return fuller, given.without(idle) if fuller is model else given
