"""What to show of an outbreak that is over by the last time, when hardly anyone is still ill."""

import numpy as np
import xarray as xr

from jaxepi.plots.result import FEW, Result, number

_SAMPLED, _MOST_EACH_WAY, _VALUES_AT_ONCE = 12, 512, 2**22
_FEWEST_TIMES = 8
"""With fewer, the greatest value at the saved times says little about the peak."""
_OF_THE_PEAK, _OF_THE_REST, _NEGLIGIBLE = 0.01, 1e-3, 1e-6


def total(result: Result, name: str) -> np.ndarray:
    """A variable over all groups, with a row for each point and a column for each time."""
    data, groups = result[name].variable, result.groups_of(name)
    ends = [dim for dim in ("time", *groups) if dim in data.dims]
    values = data.load().transpose(..., *ends).values
    values = values.sum(tuple(range(-len(groups), 0)))
    return values.reshape(-1, data.sizes.get("time", 1))


def _uninfected(result: Result, suffix: str) -> list[str]:
    return [x + suffix for x in result.states(suffix) if x not in {*result.infected, "prevalence"}]


def removed(result: Result, suffix: str = "") -> str:
    """The class that best records an outbreak's size: R, or else the last that is not infected."""
    others = _uninfected(result, suffix)
    return next((name for name in others if name.lower() == f"r{suffix}"), others[-1])


def _sampled(result: Result) -> Result:
    return result.thinned(_SAMPLED, *result.swept[:2]).thinned(2, *result.swept[2:])


def is_over(result: Result, suffix: str = "") -> bool:
    """Whether the infected have all but gone at most points, and another class records them."""
    others, leading = _uninfected(result, suffix), result.leading(suffix)
    if not others or leading not in result.infected:
        return False
    some = _sampled(result)
    end = some.at(time=-1) if "time" in some.ds.dims else some
    if has_course(result):
        limit = _OF_THE_PEAK * total(some.thinned(1000, "time"), f"{leading}{suffix}").max(axis=1)
    else:
        limit = _OF_THE_REST * np.max([total(end, name)[:, 0] for name in others], axis=0)
    last, known = total(end, f"{leading}{suffix}")[:, 0], np.isfinite(limit)
    return bool(known.any() and np.mean(last[known] <= limit[known]) > 0.5)


def lingers(result: Result, ill: str, removed: str) -> bool:
    """Whether some points still have enough infected to show, as at a low endemic level."""
    most_ill, most_removed = (
        np.nan_to_num(total(_sampled(result), x)).max() for x in (ill, removed)
    )
    return bool(most_ill > _NEGLIGIBLE * most_removed)


def always_burns_out(result: Result) -> bool:
    """Whether no equilibrium is endemic though R₀ exceeds 1, as in a closed population."""
    if "case" not in result or "r0" not in result:
        return False
    some = result.thinned(256, *result.swept[:2]).thinned(FEW, *result.swept[2:])
    return bool((some["case"].values == 1).all() and (some["r0"].values > 1).any())


def has_course(result: Result) -> bool:
    return result.ds.sizes.get("time", 0) >= _FEWEST_TIMES


def is_dwarfed(result: Result, name: str, others: list[str]) -> bool:
    """Whether a curve would lie flat on the axis beside these others."""
    some = result.thinned(2000, "time")
    heights = [np.nan_to_num(total(some, each)).max() for each in (name, *others)]
    return bool(0 < heights[0] < max(heights) / 25)


def summary(result: Result, ill: str, removed: str) -> Result:
    """Only the peak of `ill` at the saved times, and `removed` at the last, over all groups."""
    if len(result.swept) > 1:
        result = result.thinned(_MOST_EACH_WAY, *result.swept)
    data, first, times = result[ill], result.swept[0], result["time"].values
    dims = [dim for dim in result.dims(ill) if dim in result.swept]
    rows, parts = max(_VALUES_AT_ONCE * data.sizes[first] // data.size, 1), []
    for start in range(0, data.sizes[first], rows):
        part = result.at(**{first: slice(start, start + rows)})
        values = total(part, ill)
        top = values.max(axis=1)
        when = np.where(np.isnan(top), np.nan, times[values.argmax(axis=1)])
        found = top, when, total(part.at(time=-1), removed)[:, 0]
        parts.append(np.reshape(found, [3, *(part.ds.sizes[dim] for dim in dims)]))
    of_ill, of_removed = (
        result[name].attrs.get("long_name", name) + " in all groups" * bool(result.groups_of(name))
        for name in (ill, removed)
    )
    labels = {
        "peak_height": f"peak of {of_ill} at the saved times",
        "peak_time": f"time of the peak of {of_ill}",
        removed: f"{of_removed} at time {number(times[-1])}",
    }
    arrays = np.concatenate(parts, 1 + dims.index(first))
    variables = {
        name: xr.Variable(dims, array, {"long_name": label, "units": "1"})
        for (name, label), array in zip(labels.items(), arrays, strict=True)
    }
    # Pictures mark the points whose maximum may be still to come.
    at_end = xr.Variable(dims, arrays[1] == times[-1])
    variables |= {"peak_height_at_end": at_end, "peak_time_at_end": at_end}
    return Result(result.ds.drop_dims(["time", *result.groups]).assign(variables))
