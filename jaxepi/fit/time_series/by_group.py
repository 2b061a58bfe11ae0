"""The fits of one model to each group of a table's rows."""

import contextvars
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.errors import InputError, listed
from jaxepi.fit.data import warn
from jaxepi.fit.result import Fit
from jaxepi.machine import usable_cores

_MOST_PANELS = 24


@dataclass(frozen=True, eq=False, repr=False)
class GroupFits(Mapping[Any, Fit]):
    """Each group's `Fit`, under its label, or a tuple of labels if there are several columns `by`.

    `failures` has the reason for each group that could not be fitted.
    """

    by: tuple[str, ...]
    groups: tuple[Any, ...]
    fits: Mapping[Any, Fit]
    failures: Mapping[Any, str]

    def __getitem__(self, group: Any) -> Fit:
        return self.fits[tuple(map(str, group)) if isinstance(group, tuple) else str(group)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each group: each estimate with its `_low` and `_high`, and any notes."""
        rows = []
        for group in self.groups:
            row: dict[str, Any] = {"converged": False, "note": self.failures.get(group)}
            if found := self.fits.get(group):
                row = {
                    name + end: x
                    for name, estimate in found.estimates.items()
                    for end, x in zip(("", "_low", "_high"), estimate, strict=True)
                }
                row |= {"log_likelihood": found.log_likelihood, "aic": found.aic}
                row |= {} if found.posterior is None else {"log_evidence": found.log_evidence}
                row |= {"converged": found.converged, "note": " ".join(found.notes)}
            rows.append(self._labels(group, row) | row)
        fullest = max(rows, key=len)
        return pd.DataFrame(rows, columns=list(fullest))

    @property
    def table(self) -> pd.DataFrame:
        """Every group's observed beside its expected."""
        return self._stacked({group: found.table for group, found in self.items()})

    def draws(self, count: int, seed: int = 0) -> pd.DataFrame:
        """`count` draws for each group, which are independent of the other groups'."""
        numbered = enumerate(self.items())
        return self._stacked({g: f.draws(count, seed * len(self) + i) for i, (g, f) in numbered})

    def to_dict(self) -> dict[str, Any]:
        def entry(group: Any) -> dict[str, Any]:
            if group in self.fits:
                return self.fits[group].to_dict()
            return {"estimates": {}, "converged": False, "notes": [self.failures[group]]}

        return {"by": list(self.by), "groups": {group_name(g): entry(g) for g in self.groups}}

    def to_dataset(self) -> xr.Dataset:
        """What `jx.plot` draws: a panel for each of the first groups and each of their series."""
        first = next(iter(self.values()))._picture
        shown = list(self)[: max(_MOST_PANELS // first.sizes["series"], 1)]
        panels = []
        for group in shown:
            picture = self.fits[group]._picture.reset_coords("forecast")
            panels.append(_by_position(picture).assign(values=picture.attrs["values"]))
        joined = xr.concat(panels, "group", join="outer", data_vars="all", combine_attrs="override")
        title = f"{first.attrs['model']}, by {', '.join(self.by)}"
        names = [group_name(group) for group in shown]
        return joined.assign_coords(group=names).assign_attrs(title=title, groups=len(self.groups))

    def __repr__(self) -> str:
        first = next(iter(self.values()))
        table = self.estimates.drop(columns=["aic", "note"])
        heading = first._picture.attrs["heading"]
        return f"{heading}\n{table.to_string(index=False, float_format='{:.6g}'.format)}"

    def _labels(self, group: Any, taken: Any) -> dict[str, str]:
        labels = zip(self.by, group if isinstance(group, tuple) else [group], strict=True)
        return {name + "_input" * (name in taken): label for name, label in labels}

    def _stacked(self, frames: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
        labelled = [pd.DataFrame(self._labels(g, x) | dict(x.items())) for g, x in frames.items()]
        return pd.concat(labelled, ignore_index=True)


def collected(
    by: Sequence[str],
    members: Mapping[Any, np.ndarray],
    read: Callable[[np.ndarray], Any],
    fitter: Callable[[list[Any]], Callable[[Any], Fit]],
) -> GroupFits:
    """Read every group's rows, and then fit them. A group that fails does not stop the others."""
    failures: dict[Any, str] = {}

    def attempt(work: Callable[[Any], Any], group: Any, given: Any) -> Any:
        try:
            return work(given)
        except InputError as error:
            failures[group] = str(error)

    def each(work: Callable[[Any], Any], inputs: Mapping[Any, Any], threads: int) -> dict[Any, Any]:
        """The first goes alone, as it compiles what the others use."""
        first, *others = inputs
        results = [attempt(work, first, inputs[first])]
        with ThreadPoolExecutor(threads) as pool:
            # A thread's messages spell options as the caller's do.
            context = contextvars.copy_context()
            results += pool.map(lambda x: context.copy().run(attempt, work, x, inputs[x]), others)
        if all(group in failures for group in inputs):
            raise InputError(failures[first])
        return {group: x for group, x in zip(inputs, results, strict=True) if group not in failures}

    courses = each(read, members, 1)
    fits = each(fitter(list(courses.values())), courses, usable_cores())
    failures = {group: failures[group] for group in members if group in failures}
    notes = {group: found.notes for group, found in fits.items()}
    _warn_once({group: (f"Not fitted. {why}",) for group, why in failures.items()} | notes)
    return GroupFits(tuple(by), tuple(members), fits, failures)


def _warn_once(notes: Mapping[Any, Sequence[str]]) -> None:
    """Notes that differ only in their numbers are one warning, which names their groups."""
    kinds: dict[str, dict[str, str]] = {}
    for group, texts in notes.items():
        for text in texts:
            kinds.setdefault(re.sub(r"[-\d.,+e]*\d", "", text), {})[group_name(group)] = text
    for kind in kinds.values():
        (first, text), *others = kind.items()
        if len(kind) == len(notes) and len(set(kind.values())) == 1:
            warn(text)
            continue
        names = [name for name, _ in others[:4]] + [f"{len(others) - 4} more"] * (len(others) > 4)
        warn(f"{first}: {text}" + f" Likewise for {listed(names)}." * bool(others))


def group_name(group: Any) -> str:
    return ", ".join(group) if isinstance(group, tuple) else group


def _by_position(picture: xr.Dataset) -> xr.Dataset:
    """Groups differ in their times, so those become variables over the rows' numbers."""
    plain = picture.drop_indexes(["time", "curve_time"]).rename_dims(time="row", curve_time="step")
    positions = {dim: np.arange(plain.sizes[dim]) for dim in ("row", "step")}
    return plain.reset_coords(["time", "curve_time"]).assign_coords(positions)
