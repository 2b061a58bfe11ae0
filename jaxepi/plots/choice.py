"""Which picture suits a result. Nothing is drawn here, and hardly anything is read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from jaxepi.plots import outbreaks, quantities
from jaxepi.plots.index_choice import drawing_of, shown_indices
from jaxepi.plots.panel import Panel
from jaxepi.plots.pictures import basins, branches, groups, maps, orbits, uncertainty
from jaxepi.plots.pictures import lines as curves
from jaxepi.plots.pictures.outcomes import shown_outcomes, with_errors
from jaxepi.plots.quantities import Measure, has_kinds, measure_of
from jaxepi.plots.result import BUNDLES, COURSES, LAWS, Result
from jaxepi.results import DIRECTION, PARAMETER, POINT, SCENARIO

Draw = Callable[[Panel, Result], None]


@dataclass(frozen=True)
class Chart:
    """A way to fill one panel. It is repeated over the dimensions in `rest`."""

    draw: Draw
    result: Result
    variable: str | None = None
    rest: tuple[str, ...] = ()
    below: bool = False
    """It goes under the chart before it, whose x axis it shares."""
    essential: bool = False
    """It is drawn even if it, or the first chart, needs several panels."""


def charts_for(result: Result, variables: Sequence[str], with_boundary: bool) -> list[Chart]:
    """The main chart, and then any that go beside it. Without `variables`, the usual ones."""
    if not variables:
        return _charts_of(result, None, with_boundary)
    chosen = (groups.chosen_variable(result, variable) for variable in variables)
    return _essential([x for part in chosen for x in _charts_of(*part, with_boundary)])


def _essential(charts: list[Chart]) -> list[Chart]:
    return [replace(chart, essential=True) for chart in charts]


def _charts_of(result: Result, variable: str | None, with_boundary: bool) -> list[Chart]:
    choice = _Choice(result, with_boundary)
    if indices := shown_indices(result, variable):
        return [chart for name in indices for chart in choice.index(name)]
    if charts := choice.banded_course() if variable is None else choice.banded(variable):
        return charts
    choice = _Choice(result.along_its_column(), with_boundary)
    if variable is not None:
        return choice.of(variable)
    usual = getattr(choice, result.analysis, None) if result.analysis in _ANALYSES else None
    # A result that has been cut down may lack what its usual picture needs.
    return (usual and usual()) or choice.of(result.names[0])


_ANALYSES = (
    *("equilibrium", "endemic_bounds", "boundary", "trajectory", "attractor", "fixed_points"),
    *("ensemble", "distribution", "quasi_stationary", "final_size", "extinction_bounds"),
    "outcomes",
)


class _Choice:
    """A method for each analysis, built from a few that suit any variable."""

    def __init__(self, result: Result, with_boundary: bool) -> None:
        self.result, self.with_boundary = result, with_boundary
        # Axes with many values are drawn along; those with few become curves or panels.
        self.swept = tuple(sorted(result.swept, key=result.is_short))
        self.long = tuple(dim for dim in self.swept if not result.is_short(dim))
        self.scattered = POINT in self.swept and len(result.columns) > 1

    def has(self, *names: str | None) -> bool:
        return all(name in self.result for name in names)

    def chart(self, draw: Draw, name: str, *used: str | None, below: bool = False) -> list[Chart]:
        rest = tuple(dim for dim in self.result.dims(name) if dim not in used)
        return [Chart(draw, self.result, name, rest, below)]

    def table(self, *names: str) -> list[Chart]:
        names = names or tuple(self.result.names)
        return [Chart(partial(curves.draw_values, names=names), self.result)]

    def bars(self, name: str) -> list[Chart]:
        dims = self.result.groups_of(name) if name in self.result else []
        return (
            self.chart(partial(groups.draw_bars, x=dims[0], name=name), name, dims[0])
            if dims
            else []
        )

    def in_total(self, *names: str) -> "_Choice":
        return _Choice(groups.totals(self.result, *names), self.with_boundary)

    def at_end(self) -> "_Choice":
        return _Choice(self.result.at(time=-1), self.with_boundary)

    def index(self, name: str) -> list[Chart]:
        draw, x = drawing_of(self.result, name)
        return self.chart(draw, name, PARAMETER, x)

    def banded_course(self) -> list[Chart]:
        """The time course that matters most, if the points are a sample."""
        result = self.result
        mean = f"{result.leading('_mean')}_mean"
        name = str(result.leading()) if result.analysis == "trajectory" else mean
        return self.banded(name) if name in result and "time" in result.dims(name) else []

    def banded(self, name: str) -> list[Chart]:
        """A variable summarised over a sample of points, or nothing if that does not suit."""
        dims = self.result.dims(name)
        if self.long not in ((), (POINT,)) or set(dims) & {*LAWS, *BUNDLES, "sample"}:
            return []
        if has_kinds(self.result, name) or (POINT in dims and not self.result.is_sample):
            return []
        if "time" in dims and POINT in dims:
            family = next((dim for dim in self.swept[::-1] if dim != POINT), None)
            median = partial(uncertainty.draw_median, name=name, family=family)
            return self.chart(median, name, "time", POINT, family)
        if "time" not in dims and SCENARIO in dims and set(self.swept) <= {SCENARIO, POINT}:
            return self.chart(partial(uncertainty.draw_scenarios, name=name), name, SCENARIO, POINT)
        return []

    def of(self, name: str, *others: str) -> list[Chart]:
        """The chart for one variable. The `others` join it if it is made of curves."""
        if charts := self.banded(name):
            return charts
        result, dims = self.result, self.result.dims(name)
        courses = [dim for dim in COURSES if dim in dims]
        if "time" in courses and len(self.long) + len(courses) > 2 - self.scattered:
            return self.at_end().of(name, *others)
        if "sample" in courses and self.swept and not self.scattered:
            x = self.swept[0]
            draw = partial(orbits.draw_orbits, x=x, name=name)
            return self.chart(draw, name, x, "sample", DIRECTION)
        swept = [dim for dim in self.swept if dim in dims]
        if not courses and not swept:
            return self.bars(name) or self.table(name, *others)
        if not courses and (self.scattered or has_kinds(result, name)):
            return self.coloured(name, measure_of(name))
        axes = [*courses, *swept]
        x = axes[0]
        if len(axes) > 1 and self._suits_map(x, axes[1]):
            if len(courses) == 2:
                axes[:2] = axes[1::-1]
            return self.coloured(name, measure_of(name), axes[:2])
        bundles = [dim for dim in BUNDLES if dim in dims] + result.groups_of(name)
        if name == branches.solved_for(result):
            family = next(iter(axes[1:]), None)
            curve = partial(branches.draw_boundary, x=x, name=name, family=family)
            return self.chart(curve, name, x, family, "root")
        if self.has("stable") and name in result.states():
            return self.chart(partial(branches.draw_branches, x=x, name=name), name, x, "root")
        family = next(iter([*bundles, *sorted(axes[1:], key=SCENARIO.__ne__)]), None)
        if family is None and x in LAWS:
            return self.chart(partial(curves.draw_law, x=x, name=name), name, x)
        lines = partial(curves.draw_curves, x=x, names=(name, *others), family=family)
        return self.chart(lines, name, x, family)

    def _suits_map(self, x: str, y: str) -> bool:
        if y == POINT:
            return False
        if x in COURSES:
            return self.result.ds.sizes[y] > curves.MOST_NAMED
        return not self.result.is_short(y) or (self.with_boundary and y != SCENARIO)

    def coloured(
        self, name: str, measure: Measure, axes: Sequence[str] = (), reduced: Sequence[str] = ()
    ) -> list[Chart]:
        """Colour over the first two axes, or as many as there are. `reduced` are used up."""
        axes = axes or [dim for dim in self.result.swept if dim in self.swept[:2]]
        count = math.prod(self.result.ds.sizes[dim] for dim in self.result.groups_of(name))
        if count > curves.MOST_NAMED and groups.adds_up(name):
            return self.in_total(name).coloured(name, measure, axes, reduced)
        if self.scattered and set(axes) <= set(self.swept):
            return self._scatters(name, measure, reduced)
        if len(axes) == 1:
            strip = partial(maps.draw_strip, x=axes[0], measure=measure)
            return self.chart(strip, name, *axes, *reduced)
        draw = partial(maps.draw_map, x=axes[0], y=axes[1], measure=measure)
        return self.chart(draw, name, *axes, *reduced)

    def _scatters(self, name: str, measure: Measure, reduced: Sequence[str]) -> list[Chart]:
        """A design in many parameters shows the variable against each of them."""
        columns = self.result.columns
        pairs: list[tuple[str, str | None]] = [(columns[0], columns[1])]
        if len(columns) > 2 and self.result.dims(name) == (POINT,):
            pairs = pairs if has_kinds(self.result, name) else [(x, None) for x in columns[:12]]
        draws = [partial(maps.draw_scatter, x=x, y=y, measure=measure) for x, y in pairs]
        return [self.chart(draw, name, POINT, *reduced)[0] for draw in draws]

    def each(self, *names: str) -> list[Chart]:
        """A chart for each of these variables that the result has."""
        charts = [self.of(name) for name in names if self.has(name)]
        if charts and len(charts[0]) > 1:
            return charts[0]
        return [chart for group in charts for chart in group]

    def every(self, *names: str) -> list[Chart]:
        """The same, and none gives way to the others."""
        return _essential([chart for name in names if self.has(name) for chart in self.of(name)])

    def aftermath(self, suffix: str = "") -> list[Chart]:
        """For an outbreak that is over: its peak, and how many it left in the removed class."""
        result = self.result
        if self.has("peak_height" + suffix):
            return self.every("peak_height" + suffix, "peak_time" + suffix)
        if not outbreaks.is_over(result, suffix):
            return []
        ill, removed = f"{result.leading(suffix)}{suffix}", outbreaks.removed(result, suffix)
        if not outbreaks.has_course(result):
            end = self.at_end() if "time" in result.ds.dims else self
            lingering = "extinct" if self.has("extinct") else ill
            shown = outbreaks.lingers(end.result, ill, removed)
            return end.every(removed) + end.each(*[lingering] * shown)
        summary = outbreaks.summary(result, ill, removed)
        return _Choice(summary, self.with_boundary).every("peak_height", "peak_time", removed)

    def equilibrium(self) -> list[Chart]:
        level = f"{self.result.leading('_star')}_star"
        if not self.swept:
            return self.bars(level) or self.table()
        if outbreaks.always_burns_out(self.result):
            return [replace(x, draw=partial(_draw_r0, draw=x.draw)) for x in self.each("r0")]
        if SCENARIO in self.swept and set(self.swept) <= {SCENARIO, POINT}:
            return self.each(level, "r0")
        if not self.has(level, "case") or (self.scattered and len(self.result.columns) > 2):
            return self.each(level)
        if len(self.swept) == 2 and len(self.long) == 1 and not self.scattered:
            return self.each("case", level)
        if len(self.swept) > 1 or self.scattered:
            return self.of("case")
        (x,), family = self.swept, next(iter(self.result.groups_of(level)), None)

        def draw(panel: Panel, result: Result) -> None:
            curves.draw_curves(panel, result, x, [level], family)
            maps.draw_bands(panel, result, x, measure_of("case"), alpha=0.45)

        return self.chart(draw, level, x, family)

    def endemic_bounds(self) -> list[Chart]:
        names = ("y_star", "y_l", "y_bl", "y_bu", "y_u")
        if not self.has(*names):
            return []
        if len(self.long) > 1 or self.scattered:
            return self.coloured("y_bu", quantities.bounds_gap)
        if not self.swept:
            return self.table()
        x = self.swept[0]
        return self.chart(partial(curves.draw_curves, x=x, names=names), "y_star", x)

    def boundary(self) -> list[Chart]:
        return self.each(str(branches.solved_for(self.result))) if self.swept else self.table()

    def trajectory(self) -> list[Chart]:
        states, leading = self.result.states(), str(self.result.leading())
        courses = "time" in self.result.ds.dims and not self.long
        # Over one long axis, a heat map shows the whole course.
        has_room = "time" in self.result.ds.dims and len(self.long) == 1 and not self.scattered
        summarised = self.swept and not courses and (not has_room or self.has("peak_height"))
        if charts := self.aftermath() if summarised else []:
            return charts
        if not states or self.swept:
            return self.each(leading)
        if "time" not in self.result.ds.dims:
            return self.bars(leading) or self.table()
        if not self.result.groups:
            ill = [name for name in states if name in self.result.infected]
            hidden = leading in ill and outbreaks.is_dwarfed(self.result, leading, states)
            return self.of(*states) + (self.of(*ill) if hidden else [])
        return self.each(leading, *[name for name in states if name != leading][:5])

    def outcomes(self) -> list[Chart]:
        names = shown_outcomes(self.result)
        if names and not any(map(self.result.dims, names)):
            return self.table(*with_errors(self.result, names))
        return self.every(*names)

    def attractor(self) -> list[Chart]:
        result, leading = self.result, self.result.leading()
        starts = [
            dim
            for dim in result.swept
            if dim in {v + end for v in result.states() for end in ("0", "_initial")}
        ]
        if leading is None or self.scattered:
            return self.regimes("lyapunov")
        if not self.swept:
            if "sample" not in result.ds.dims:
                return self.table()
            return self.chart(orbits.draw_portrait, leading, "sample")
        if len(starts) > 1 and self.has("period"):
            return self.chart(partial(_draw_basins, axes=starts[:2]), "period", *starts[:2])
        if len(self.long) > 1 or (len(self.swept) > 1 and not self.long):
            if starts and "sample" in result.ds.dims:
                return self.regimes() + _Choice(result.at(sample=-1), True).of(leading)
            return _Choice(result, True).regimes(*["lyapunov"] * (not self.with_boundary))
        x = self.swept[0]
        draw = partial(orbits.draw_orbits, x=x, name=leading)
        charts = self.chart(draw, leading, x, "sample", DIRECTION)
        if self.has("lyapunov") and DIRECTION not in result.ds.dims:
            exponent = partial(curves.draw_curves, x=x, names=["lyapunov"])
            charts += self.chart(exponent, "lyapunov", x, below=True)
        return charts

    def regimes(self, *others: str) -> list[Chart]:
        """A result without `regime` shows its periods."""
        if not (self.swept and self.has("regime", "period")):
            return self.each("period", *others)
        charts = self.coloured("regime", quantities.regimes_and_periods)
        return charts + (self.each(*others) if len(charts) == 1 else [])

    def fixed_points(self) -> list[Chart]:
        leading = self.result.leading()
        if leading is None or not self.has("stable", "spectral_radius"):
            return []
        if self.swept in ((), (SCENARIO,)):
            return self.chart(branches.draw_fixed_points, leading, "root")
        if len(self.long) > 1 or self.scattered:
            return self.coloured("stable", quantities.stable_count, reduced=["root"])
        x = self.swept[0]
        return self.chart(partial(branches.draw_branches, x=x, name=leading), leading, x, "root")

    def ensemble(self) -> list[Chart]:
        state = self.result.leading("_mean")
        mean = f"{state}_mean"
        if state is None or "time" not in self.result.ds.dims:
            if self.swept and (charts := self.aftermath("_mean")):
                return charts
            if not self.swept:
                return self.table(*(n for n in self.result.names if self.result[n].ndim == 0))
            if len(self.swept if self.with_boundary else self.long) > 1 or self.scattered:
                return self.each("extinct") or self.each(mean)
            return self.each("extinct", mean)
        if self.long or (self.with_boundary and self.swept):
            return self.at_end().ensemble()
        fan = self.chart(partial(curves.draw_fan, state=state), mean, "time")
        if self.swept or not self.has("extinct") or not (self.result["extinct"] > 0).any():
            return fan
        return fan + self.of("extinct")

    def distribution(self) -> list[Chart]:
        state = self.result.leading("_mean")
        if "time" not in self.result.ds.dims and not self.long:
            return self.each(f"{self.result.leading('_pmf')}_pmf") or self.ensemble()
        means = f"{state}_mean", f"{state}_mean_surviving"
        if len(self.swept) == 1 and not self.long and self.has(*means):
            return self.of(*means) + self.each("extinct")
        return self.ensemble()

    def quasi_stationary(self) -> list[Chart]:
        state = self.result.leading("_mean")
        if not self.long:
            return self.each(f"{state}_pmf", *["log10_extinction_time"] * bool(self.swept))
        return self.each("log10_extinction_time", f"{state}_mean")

    def final_size(self) -> list[Chart]:
        if len(self.long) > 1 or (self.long and self.scattered):
            return self.each("modes", "final_size_mean")
        if self.long and len(self.swept) > 1:
            return self.each("final_size_mean")
        return self.each("pmf")

    def extinction_bounds(self) -> list[Chart]:
        if not self.swept and "time" not in self.result.ds.dims:
            return self.table()
        return self.each("extinct_lower", "log10_extinct_lower")


def _draw_r0(panel: Panel, result: Result, draw: Draw) -> None:
    draw(panel, result)
    panel.key.line("no endemic equilibrium: every outbreak dies out", linestyle="none")


def _draw_basins(panel: Panel, result: Result, axes: Sequence[str]) -> None:
    measure = partial(basins.attractors, with_levels=panel.key.panels == 1)
    maps.draw_map(panel, result, axes[0], axes[1], measure, basins.MOST_STARTS)
