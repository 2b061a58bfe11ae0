"""The check that every model in the gallery of textbook equilibria must pass.

A model is written once, as formulas in proportions and days. jaxepi gets it in counts and in years
too, and NumPy evaluates the same formulas for the eigenvalues that decide the expected `case`.
"""

import re
import zlib
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import odeint

import jaxepi as jx

SETS = 24
LARGE = 16
"""With more classes than this, the sets take the units in turn, and eight have their threshold
sought. Each such search takes about a hundred values of r0."""
FUNCTIONS = ("exp", "expm1", "cos", "pi")


class Formula:
    """Text in the classes, the parameters and `t`. `I_lag` is the class I, `tau` steps ago."""

    def __init__(self, text, let):
        text = re.sub(r"\w+", lambda m: f"({let[m[0]]})" if m[0] in let else m[0], text)
        self.code = compile(text, text, "eval")
        self.names = [name for name in self.code.co_names if name not in FUNCTIONS]
        self.functions = {xp: {name: getattr(xp, name) for name in FUNCTIONS} for xp in (np, jnp)}

    def __call__(self, values, xp=np):
        return eval(self.code, self.functions[xp], values)


class Model:
    """The `rules` of a "process" are events with rates, those of a "chain" are flows with
    probabilities, and those of a "map" are next values. `new` is a map's new infections."""

    def __init__(self, kind, rules, infected="", deaths=None, new=None, cycle=None, **let):
        self.kind, self.infected, self.cycle = kind, infected.split(), cycle
        self.classes = list(dict.fromkeys(re.findall(r"\w+", " ".join(rules))))
        dying = [(f"{x} ->", f"({deaths}) * {x}") for x in self.classes if deaths]
        self.rules = [(key, Formula(text, let)) for key, text in [*rules.items(), *dying]]
        self.new = new and Formula(new, let)
        names = {name for _, rule in self.rules for name in rule.names}
        self.lagged = {f"{x}_lag": x for x in self.classes if f"{x}_lag" in names}
        self.params = sorted(names - {*self.classes, *self.lagged, "t"}) + ["tau"] * any(
            self.lagged
        )
        self.changes = np.array([self._change(key) for key, _ in self.rules])

    def _change(self, key):
        lose, _, gain = (re.findall(r"\w+", side) for side in key.partition("->"))
        return [gain.count(x) - lose.count(x) for x in self.classes]

    def _read(self, rule, s, p, t, lagged=None):
        def value(name):
            if name in self.lagged:
                return lagged[self.lagged[name]] / p.N
            return s[name] / p.N if name in self.classes else t if name == "t" else p[name]

        return rule({name: value(name) for name in rule.names}, jnp)

    def for_jaxepi(self):
        """The model for a population of `N`, with `unit` days as its unit of time."""
        starts = {x: f"{x}_start" for x in self.classes}
        names = [*self.params, *starts.values(), "N", *["unit"] * (self.kind == "process")]
        common = {"state": starts, "params": dict.fromkeys(names, 1)}
        return getattr(self, f"_{self.kind}")(**common, infected=self.infected or None)

    def _process(self, **common):
        def event(change, rule):
            change = {x: int(n) for x, n in zip(self.classes, change, strict=True) if n}
            return jx.Event(change, lambda s, p, t: p.N * p.unit * self._read(rule, s, p, t))

        events = [event(row, rule) for row, (_, rule) in zip(self.changes, self.rules, strict=True)]
        return jx.JumpProcess(events=events, **common)

    def _chain(self, **common):
        def part(key, rule):
            source, target = (side.strip() or None for side in key.split("->"))
            if source:
                return jx.Flow(source, target, lambda s, p, t: self._read(rule, s, p, t))
            return jx.Birth(None, target, lambda s, p, t: p.N * self._read(rule, s, p, t))

        parts = [part(key, rule) for key, rule in self.rules]
        flows, births = ([x for x in parts if isinstance(x, kind)] for kind in (jx.Flow, jx.Birth))
        return jx.ChainBinomial(flows=flows, births=births, **common)

    def _map(self, **common):
        def in_counts(rules):
            def delayed(s, lagged, p, t):
                return {x: p.N * self._read(rule, s, p, t, lagged) for x, rule in rules}

            return delayed if self.lagged else lambda s, p, t: delayed(s, None, p, t)

        if self.new:
            common["new_infections"] = in_counts([(self.infected[0], self.new)])
        if self.lagged:
            return jx.DelayMap(in_counts(self.rules), delay="tau", **common)
        return jx.Map(in_counts(self.rules), cycle=self.cycle, **common)

    def motion(self, x, p, t=0, lagged=None):
        """By NumPy alone: the slope of a process, or else the next state. A column is a set."""
        now = dict(zip(self.classes, x, strict=True))
        past = dict(zip(self.classes, x if lagged is None else lagged, strict=True))
        values = vars(p) | now | {name: past[k] for name, k in self.lagged.items()} | {"t": t}
        amounts = np.array([rule(values) + 0 * x[0] for _, rule in self.rules])
        if self.kind == "chain":
            sources = [x[row.argmin()] if row.min() < 0 else 1 + 0 * x[0] for row in self.changes]
            return x + self.changes.T @ (amounts * sources)
        return amounts if self.kind == "map" else self.changes.T @ amounts

    def stacked(self, state):
        return np.array([np.zeros(SETS) + state.get(x, 0) for x in self.classes])

    def run(self, p, start, until):
        """The state after a long time, by SciPy or by plain iteration."""
        x, n = self.stacked(start), len(self.classes)
        if self.kind == "process":

            def slope(flat, t):
                return self.motion(flat.reshape(SETS, n).T, p).T.ravel()

            options = {"ml": n - 1, "mu": n - 1, "rtol": 1e-11, "atol": 1e-20, "mxstep": 10**5}
            x = odeint(slope, x.T.ravel(), [0, until], **options)[-1].reshape(SETS, n).T
        else:
            for t in range(until):
                x = self.motion(x, p, t)
        return dict(zip(self.classes, x, strict=True))

    def cases(self, x, p, live):
        """For each set, the cases that the eigenvalues at `x` allow, among the `live` classes."""
        nudges = [x + 1e-30j * row[:, None] for row in np.eye(len(x))[live]]
        now = np.array([self.motion(z, p, 0, x)[live].imag for z in nudges]).T * 1e30
        past = np.array([self.motion(x + 0j, p, 0, z)[live].imag for z in nudges]).T * 1e30
        ill = np.isin(self.classes, self.infected or self.classes)[live]
        for k, matrix in enumerate(np.nan_to_num(now)):
            if self.lagged:
                matrix = np.eye(len(ill) * (p.tau[k] + 1), k=-len(ill))
                matrix[: len(ill), : len(ill)] = now[k]
                matrix[: len(ill), -len(ill) :] += past[k]
            yield allowed_cases(matrix, np.flatnonzero(ill), self.kind == "process")


def allowed_cases(jacobian, ill, continuous):
    """{5} unless it attracts. Then {2} or {3} if the slowest modes that the infected feel are
    clearly of one kind, whether or not those that they feel only faintly are counted."""
    values, modes = np.linalg.eig(jacobian)
    rates = values + 0j if continuous else np.log(values + 1e-100 + 0j)
    moving = abs(rates) > 1e-12 * abs(jacobian).max()  # the others are conserved totals
    if (rates.real > -1e-9 * abs(rates))[moving].any():
        return {5}
    participation = abs(modes * np.linalg.pinv(modes).T)[ill].sum(0)
    allowed = set()
    for felt in (abs(modes[ill]).max(0) > 1e-13, participation > 0.05):
        decay = np.where(felt & moving, -rates.real, np.inf)
        for rate in rates[moving & (decay <= 1.3 * decay.min())]:
            allowed |= (
                {2} if rate.imag == 0 else {3} if abs(rate.imag / rate.real) > 0.5 else {2, 3}
            )
    return allowed


class Gallery:
    model = Model

    def __init__(self, name):
        self.name, self.rng = name, np.random.default_rng(zlib.crc32(name.encode()))

    def between(self, low, high):
        return np.exp(self.rng.uniform(np.log(low), np.log(high), SETS))

    def draw(self, below=(0.2, 0.97), above=(1.03, 15), **ranges):
        """Log-uniform sets, with a reproduction number `r` that is below 1 in every third, and
        the shares `seed` and `immune` that start infected and in R."""
        ranges = {"seed": (1e-8, 1e-2), "immune": (1e-3, 0.3)} | ranges
        r = np.where(np.arange(SETS) % 3, self.between(*above), self.between(*below))
        return SimpleNamespace(r=r, **{name: self.between(*ends) for name, ends in ranges.items()})

    @staticmethod
    def root(falling, low=1e-30, high=1.0):
        """Where a function turns from positive to negative, by bisection on a log scale."""
        for _ in range(70):
            middle = np.sqrt(low * high)
            beyond = falling(middle) > 0
            low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
        return middle

    def check(self, model, p, *, start=None, r0=None, threshold=None, status=0, atol=0, **states):
        """Compare `r0`, the `threshold` value of beta, and what `expected` makes of `states`.

        A result that is None is not checked. `atol` is a share of the population.
        """
        if start is None:
            immune = p.immune * ("R" in model.classes)
            start = {"S": 1 - p.seed - immune, model.infected[0]: p.seed, "R": immune}
        x, known, cases = self.expected(model, p, r0, **states) if states else (None, None, None)
        start = model.stacked(start)
        faults = self.faults(model, p, start, r0, threshold, status, atol, x, known, cases)
        if faults:
            pytest.fail("\n".join([f"{self.name}: {len(faults)} faults", *faults[:12]]), False)

    def expected(
        self, model, p, r0, free=None, endemic=None, exists=None, case=None, covers=(), cycles=()
    ):
        """The state, where it is known, and the allowed cases.

        The `endemic` state `exists` where r0 > 1 unless told, and elsewhere the state is `free`.
        A class that a state omits is 0, and one that is None there is not checked. `case` replaces
        the verdict of the eigenvalues, and the sets must show each case that `covers` lists. In
        the sets `cycles`, a cycle attracts too.
        """
        if exists is None:
            exists = endemic is not None and (free is None or r0 > 1)
        both = [free or {}, endemic or {}]
        x = [model.stacked({k: np.nan if v is None else v for k, v in s.items()}) for s in both]
        known = [np.array([[s.get(k, 0) is not None] for k in model.classes]) for s in both]
        exists = exists & np.ones(SETS, bool)
        cases = list(case) if isinstance(case, list) else [case] * SETS
        if case is None and exists.any():
            live = ~np.isnan(x[1][:, exists]).any(1)
            cases = list(model.cases(np.nan_to_num(x[1]), p, live))
        for k in range(SETS):
            if exists[k] and r0 is not None and r0[k] < 1:  # the disease-free state attracts too
                exists[k], cases[k] = cases[k] != {5}, {4}
            cases[k] = {4} if k in cycles else cases[k] if exists[k] else {1}
        assert all({n} in cases for n in covers), f"The sets show only the cases {cases}."
        return np.where(exists, x[1], x[0]), np.where(exists, known[1], known[0]), cases

    def faults(self, model, p, start, r0, threshold, status, atol, x, known, cases):
        """Sweep each set in proportions and in counts, in days and in years."""
        counts = np.where(np.arange(SETS) % 2, 1e9, self.between(1e2, 1e9).round())
        units = [1.0, 365.0] if model.kind == "process" else [1.0]
        size = np.tile(np.concatenate([np.ones(SETS), counts]), len(units))
        sets = np.arange(size.size) % SETS
        points = {"N": size} | ({"unit": np.repeat(units, 2 * SETS)} if units[1:] else {})
        points |= {name: (np.zeros(SETS) + getattr(p, name))[sets] for name in model.params}
        points |= {f"{k}_start": v[sets] * size for k, v in zip(model.classes, start, strict=True)}
        if len(model.classes) > LARGE:
            in_turn = np.arange(SETS) + SETS * (np.arange(SETS) // 2 % (size.size // SETS))
            points = {name: column[in_turn] for name, column in points.items()}
            size, sets = size[in_turn], sets[in_turn]
        built, faults = model.for_jaxepi(), {}

        def note(name, got, want, right):
            for k in np.flatnonzero(~np.asarray(right)):
                faults.setdefault(k, []).append(f"{name} is {got[k]}, not {want[k]}")

        def compare(name, got, want, slack=0, checked=True):
            close = np.isclose(got, want, rtol=1e-6, atol=slack, equal_nan=True)
            note(name, got.values, want, close | ~np.asarray(checked))

        ds = jx.sweep(built, jx.analyses.Equilibrium(), points=points, progress=False)
        assert ("r0" in ds) == bool(model.infected)
        if r0 is not None:
            compare("r0", ds["r0"], r0[sets], 1e-9)
        compare("status", ds["status"], 0 * sets + status)
        if status:
            compare("case", ds["case"], 0 * sets - 1)
            for name in model.classes:
                compare(f"{name}_star", ds[f"{name}_star"], np.nan * sets)
        if x is not None:
            got, want = ds["case"].values, [cases[k] for k in sets]
            note("case", got, want, [a in b for a, b in zip(got, want, strict=True)])
            for name, level, checked in zip(model.classes, x[:, sets], known[:, sets], strict=True):
                slack = size * (atol + 1e-12 * (abs(level) < 1e-18))
                compare(f"{name}_star", ds[f"{name}_star"], size * level, slack, checked)
        if threshold is not None:
            bracket = [np.nanmin(threshold) / 10, np.nanmax(threshold) * 10]
            edge = jx.analyses.Boundary("threshold", solve_for="beta", bracket=bracket)
            sets = sets[:8] if len(model.classes) > LARGE else sets
            others = {name: x[: sets.size] for name, x in points.items() if name != "beta"}
            ds = jx.sweep(built, edge, points=others, progress=False)
            compare("the threshold", ds["beta"], threshold[sets])
            compare("the threshold's status", ds["status"], 0 * sets)
        at = {k: {name: float(column[k]) for name, column in points.items()} for k in faults}
        return [f"point {k}: {'; '.join(faults[k])}\n    at {at[k]}" for k in sorted(faults)]


@pytest.fixture
def gallery(request, unoptimised):
    # A closed form is also evaluated in the sets where its state does not exist.
    with np.errstate(all="ignore"):
        yield Gallery(request.node.name)
