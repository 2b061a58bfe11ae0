"""Which results of a sensitivity analysis to draw, and how."""

from collections.abc import Callable
from functools import partial

from jaxepi.plots.pictures import indices
from jaxepi.plots.result import COURSES, FEW, Result

_SPREADS = ("_var", "_se", "_quantile")


def shown_indices(result: Result, variable: str | None) -> list[str]:
    """The indices to draw, or none if the result or the `variable` is of another kind."""
    outputs = indices.outputs_of(result)
    if variable is not None:
        output, _, kind = variable.rpartition("_")
        return [variable] if output in outputs and kind in indices.KINDS else []
    names = [name for name in outputs if not name.endswith(_SPREADS)] or list(outputs)
    ill = next(iter(result.infected[::-1]), "")
    leading = [stem + end for stem in ("prevalence", ill) for end in ("", "_star", "_mean")]
    usual = [*leading, "r0", "peak_height", "peak_height_mean", "extinct", "final_size_mean"]
    if result.analysis != "outcomes" and len(names) > 2:
        names = [name for name in usual if name in names] or names
    return [outputs[name] for name in names[:FEW]]


def drawing_of(result: Result, name: str) -> tuple[Callable[..., None], str | None]:
    """How to draw an index, and the dimension that its curves run along, if it has one."""
    long = [dim for dim in result.swept if not result.is_short(dim)]
    x = next((dim for dim in (*COURSES, *long) if dim in result.dims(name)), None)
    if x is None:
        return partial(indices.draw_bars, name=name), None
    return partial(indices.draw_along, name=name, x=x), x
