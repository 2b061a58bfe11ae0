"""The states of a chain binomial without births, and the law of one step from each."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxepi.analyses.markov.states import Point, PointFailed, Rules
from jaxepi.models.chains import ChainBinomial
from jaxepi.models.flows import Flow
from jaxepi.numerics.absorbing import Network
from jaxepi.numerics.log_laws import UNDERFLOW, LogLaw, added, scattered
from jaxepi.status import Status

Slot = tuple[str | None, int]
"""A class and the steps spent in it, which only a fixed stay counts. None holds those who left."""


def flow_rules(chain: ChainBinomial, flows: Sequence[Flow]) -> Rules:
    by_chance = [flow for flow in flows if not flow.after]
    return Rules(chain, lambda s, p, t: [chain.chance(f.probability, s, p, t) for f in by_chance])


def destinations(chain: ChainBinomial) -> dict[str, set[str | None]]:
    """Where a member of each class may ever be."""
    reach: dict[str, set[str | None]] = {name: {name} for name in chain.state}
    for _ in chain.state:
        for flow in (*chain.flows, *chain.opening):
            reach[flow.source] |= reach[flow.target] if flow.target else {None}
    return reach


def groups(chain: ChainBinomial) -> list[list[str]]:
    """The classes, in groups between which nobody moves."""
    found: list[set[str | None]] = []
    for reach in destinations(chain).values():
        joined = [group for group in found if group & reach - {None}]
        found = [group for group in found if group not in joined] + [reach.union(*joined)]
    return [[name for name in chain.state if name in group] for group in found]


def count_states(chain: ChainBinomial, largest: Callable[[Sequence[str]], float]) -> int:
    """A bound on the number of states, given the `largest` sum of some formulas."""
    reach = destinations(chain)
    ages = {name: int(largest([str(stay.after)])) for name, stay in chain.stays.items()}

    def ways(names: Sequence[str]) -> int:
        people = round(largest([chain.initial[name].text for name in names]))
        slots = sum(ages.get(str(to), 1) for to in set().union(*(reach[name] for name in names)))
        return math.comb(people + slots - 1, min(people, slots - 1, 200))

    movers = [[name for name in group if len(reach[name]) > 1] for group in groups(chain)]
    return math.prod(
        min(ways(names), math.prod(ways([name]) for name in names)) for names in movers if names
    )


class ChainStates:
    """Each state is one whole number, with a digit for the count in each slot.

    Everyone adds the place value of the slot that they move to, so the next state is a sum of
    independent draws. One slot of each group has no digit, since the group's total implies it.
    """

    def __init__(self, chain: ChainBinomial, point: Point, initial: np.ndarray) -> None:
        self.chain, self.point, self._initial = chain, point, initial
        self._ages = {name: int(point[str(stay.after)]) for name, stay in chain.stays.items()}
        self._slots: list[Slot] = []
        self._places: dict[str, dict[Slot, int]] = {}
        self._groups: list[tuple[int, list[int]]] = []
        place, reach = 1, destinations(chain)
        for group in groups(chain):
            slots: list[Slot] = [(None, 0)] * any(None in reach[name] for name in group)
            slots += [(name, age) for name in group for age in range(self._ages.get(name, 1))]
            total = sum(int(initial[chain.state.index(name)]) for name in group)
            places = [place * (total + 1) ** digit for digit in range(len(slots))]
            place = places.pop()
            self._slots += slots
            self._places |= dict.fromkeys(group, dict(zip(slots, [0, *places], strict=True)))
            self._groups.append((total, places))
        self.dtype = np.dtype(np.int64 if place < 2**62 else object)
        self._classes = np.array([[name == of for of in chain.state] for name, _ in self._slots])
        self._step_routes = self._routes(chain.flows, ageing=True)

    def start(self, opening: Rules) -> LogLaw:
        counts = dict(zip(self.chain.state, self._initial.tolist(), strict=True))
        members = [counts[name] if name and not age else 0 for name, age in self._slots]
        chances = opening(self._initial[None], self.point, 0)[0] if self.chain.opening else []
        return self._next(members, chances, self._routes(self.chain.opening, ageing=False), False)

    def counts(self, codes: np.ndarray) -> np.ndarray:
        """The number in each class."""
        return self._members(codes) @ self._classes

    def steps(self, codes: np.ndarray, chances: np.ndarray, deep: bool) -> list[LogLaw | None]:
        """The law of the next state from each, or None where its `chances` are not valid."""
        laws: list[LogLaw | None] = []
        for members, own in zip(self._members(codes).tolist(), chances.tolist(), strict=True):
            try:
                laws.append(self._next(members, own, self._step_routes, deep))
            except PointFailed:
                laws.append(None)
        return laws

    def _members(self, codes: np.ndarray) -> np.ndarray:
        columns = []
        for total, places in self._groups:
            digits = [codes // place % (total + 1) for place in places]
            columns += [total - sum(digits, np.zeros_like(codes)), *digits]
        return np.column_stack(columns).astype(np.int64)

    def _routes(self, flows: Sequence[Flow], ageing: bool) -> list[tuple[list[int], np.ndarray]]:
        """For each slot: which chances apply, and the places that they and then none lead to."""
        by_chance, routes = [flow for flow in flows if not flow.after], []
        for name, age in self._slots:
            own = [k for k, flow in enumerate(by_chance) if flow.source == name]
            rest: Slot = (name, age)
            if ageing and name in self._ages:
                due = age + 1 == self._ages[name]
                rest = (self.chain.stays[name].target, 0) if due else (name, age + 1)
            places: Mapping[Slot, int] = self._places[name] if name else {rest: 0}
            targets = [*((by_chance[k].target, 0) for k in own), rest]
            routes.append((own, np.array([places[slot] for slot in targets], self.dtype)))
        return routes

    def _next(
        self,
        members: Sequence[int],
        chances: Sequence[float],
        routes: Sequence[tuple[list[int], np.ndarray]],
        deep: bool,
    ) -> LogLaw:
        certain, parts = 0, []
        for count, (own, places) in zip(members, routes, strict=True):
            if count and own:
                taken = [chances[k] for k in own]
                if not (min(taken) >= 0 and sum(taken) <= 1 + 4 * math.ulp(1.0)):
                    raise PointFailed(Status.INVALID_PROBABILITY)
                parts.append(scattered(count, places, [*taken, 1 - sum(taken)]))
            else:
                certain += count * places[-1]
        parts.append(LogLaw(np.array([certain], self.dtype), np.zeros(1)))
        values, logs = functools.reduce(lambda a, b: added(a, b, deep), parts)
        if not deep and logs.min() < UNDERFLOW:
            values, logs = values[logs >= UNDERFLOW], logs[logs >= UNDERFLOW]
        return LogLaw(values, logs)


def explored(
    states: ChainStates,
    first: np.ndarray,
    chances: Callable[[np.ndarray], np.ndarray],
    onward: Callable[[np.ndarray], np.ndarray],
    deep: bool = False,
) -> tuple[np.ndarray, Network, np.ndarray]:
    """The states that follow the `first`, ascending, their moves, and which have invalid chances.

    `chances` and `onward` take rows of counts. Only the states that `onward` marks are left.
    """
    known, fresh = first, first
    laws: dict[int, LogLaw | None] = {}
    while fresh.size:
        fresh = fresh[onward(states.counts(fresh))]
        if not fresh.size:
            break
        found = states.steps(fresh, chances(states.counts(fresh)), deep)
        laws |= zip(fresh.tolist(), found, strict=True)
        targets = _distinct([known, *(law.values for law in found if law)])
        known, fresh = targets, np.delete(targets, np.searchsorted(targets, known))
    nowhere = LogLaw(first[:0], np.zeros(0))
    rows = [laws.get(code, nowhere) for code in known.tolist()]
    invalid = np.array([row is None for row in rows])
    valid = [row or nowhere for row in rows]
    network = Network(
        np.repeat(np.arange(known.size, dtype=np.int32), [row.values.size for row in valid]),
        np.concatenate([known.searchsorted(row.values).astype(np.int32) for row in valid]),
        np.concatenate([row.logs for row in valid]),
        np.full(known.size, -np.inf),
    )
    return known, network, invalid


def _distinct(parts: Sequence[np.ndarray]) -> np.ndarray:
    codes = np.concatenate(parts)
    if codes.dtype != object and codes.max() < 8 * codes.size:
        return np.flatnonzero(np.bincount(codes))
    return np.unique(codes)
