"""The likelihood of data under a model, with its gradient, for many parameter sets at once."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analyses.base import Analysis, Call, Extent, Plan, Results, Variable, history_size
from jaxepi.engine.planning.subsweeps import Subsweep
from jaxepi.engine.points.given import Points
from jaxepi.errors import InputError, check_names, listed
from jaxepi.fit.optimiser.evaluation import (
    LANES,
    Prediction,
    Program,
    differentiated,
    predicted,
    valued,
)
from jaxepi.fit.optimiser.transforms import Scale
from jaxepi.fit.progress import FitProgress
from jaxepi.models.base import Model
from jaxepi.models.groups.formulas import formula_in
from jaxepi.models.parameters import Named, Parameter, replaced, values_of
from jaxepi.numerics.formulas import downstream
from jaxepi.options import option, without_spec_tables


@dataclass(frozen=True)
class Likelihood(Analysis):
    """log L at one point, as an analysis, so that its surface is a sweep.

    `predict(p, size, data)` may depend on nothing but the model and `design`: fits that agree in
    those share their compiled code. `extra` has the parameters of the observation itself.
    """

    name = "log_likelihood"
    random: ClassVar[bool] = False
    subject: Any = None
    predict: Any = None
    design: Any = None
    data: Any = None
    extra: Any = None

    def __post_init__(self) -> None:
        self._keep(parameters=self.extra or {})

    def view(self, model: Model) -> Model:
        return self.subject

    def options(self) -> dict[str, Any]:
        return {"name": self.name, "data": self.digest}

    @property
    def digest(self) -> str:
        """Of the data and how they are observed, so that a store is not resumed with others."""
        digest = hashlib.sha256(repr(self.design).encode())
        for array in jax.tree.leaves(self.data):
            digest.update(np.asarray(array).tobytes())
        return digest.hexdigest()[:32]

    def plan(self, model: Model, extent: Extent) -> Plan:
        def compute(p: Named, call: Call) -> Results:
            prediction = self.predict(p, call.size, self.data)
            return {self.name: prediction.log_likelihood, "status": jnp.int8(prediction.status)}

        return Plan(
            {self.name: Variable("log-likelihood")},
            compute,
            cost=1e5,
            working_set=512,
            shared=model.delays,
            size=history_size(model),
            key=self.digest,
            needs_float64=True,
        )


class Evaluation(NamedTuple):
    """For each parameter set: log L (−inf if impossible), its gradient, Fisher's information."""

    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


class Objective:
    """A likelihood as a function of the coordinates of the parameters `names`.

    `params` holds the others, and says where the search for each of `names` is centred. `spreads`
    says of each fitted parameter of the scatter which observations it governs. `in_data` are those
    that the data give values to. One that only makes predictions compiles sooner if it is not
    `differentiable`.
    """

    progress = FitProgress()

    def __init__(
        self,
        model: Model,
        likelihood: Likelihood,
        names: Sequence[str],
        params: Mapping[str, Any],
        spreads: Mapping[str, np.ndarray] | None = None,
        in_data: Sequence[str] = (),
        differentiable: bool = True,
    ) -> None:
        view = likelihood.subject
        of_model = [name for name in names if name not in likelihood.parameters]
        self.parameters: dict[str, Parameter] = view.nameable_with(of_model) | likelihood.parameters
        _check_fitted(view, names, self.parameters)
        relaxed = {name: dataclasses.replace(self.parameters[name], whole=False) for name in names}
        self.likelihood = dataclasses.replace(
            likelihood, extra={**likelihood.parameters, **relaxed}
        )
        self.model, self.names, self.spreads = model, tuple(names), dict(spreads or {})
        self.is_spread = np.array([name in self.spreads for name in names])
        self.differentiable, self.own = differentiable, set(likelihood.parameters)

        elements = [name for name in of_model if "[" in name and name not in params]
        defaults = {name: self.parameters[name].default for name in names if name not in elements}
        self.given = {k: v for k, v in defaults.items() if not isinstance(v, str)} | dict(params)
        if elements:
            arrays = self._subsweep(likelihood).space.constants()
            for name in elements:
                entry = formula_in(view.groups, view.spelt_out(name))
                self.given[name] = float(entry(arrays))
        subsweep = self._subsweep(self.likelihood)
        self.held = subsweep.space.constants()
        starts = {name: float(np.mean(self.held[name])) for name in names}
        self.scales = tuple(Scale.of(self.parameters[name], starts[name]) for name in names)
        self.centre = np.array(
            [scale.start(starts[name]) for name, scale in zip(names, self.scales, strict=True)]
        )
        formulas = subsweep.space.formulas
        self.varying = downstream({*names, *in_data}, formulas)
        self._program = Program(
            (
                subsweep.signature,
                likelihood.design,
                tuple((k, f.text) for k, f in formulas.items()),
            ),
            self.names,
            self.scales,
            tuple(self.spreads),
            int(subsweep.plan.size({k: np.asarray(x) for k, x in self.held.items()}))
            if subsweep.plan.size
            else 0,
            likelihood.random,
            view,
            likelihood.predict,
            formulas,
        )

    def _subsweep(self, likelihood: Likelihood) -> Subsweep:
        with without_spec_tables():
            points = Points.checked(self.given, None, None, None)
            return Subsweep(self.model, likelihood, points, 0, np.dtype(float))

    def __call__(self, points: np.ndarray) -> Evaluation:
        batches = list(self._batches(differentiated, points))
        value, gradient, information = (
            np.concatenate(parts)
            for parts in zip(*((b[0].log_likelihood, *b[1:]) for b in batches), strict=True)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            usable = np.isfinite(value + gradient.sum(1) + information.sum((1, 2)))
        gradient[~usable], information[~usable] = 0, 0
        return Evaluation(np.where(usable, value, -np.inf), gradient, information)

    def estimated(self, points: np.ndarray, rng: np.random.Generator | None = None) -> Prediction:
        """log L at many points, with no derivatives. It is −inf where it is impossible."""
        count, usable = len(points), np.isfinite(points).all(axis=1)
        streams = (rng or np.random.default_rng(0)).integers(
            2**64, size=count or 1, dtype=np.uint64
        )
        rows = np.where(usable[:, None], points, self.centre) if count else self.centre[None]
        found = valued(self._program, rows, streams, self._fixed(), self.progress.add)
        found = jax.tree.map(lambda x: x[:count], found)
        usable &= np.isfinite(found.log_likelihood)
        return found._replace(log_likelihood=np.where(usable, found.log_likelihood, -np.inf))

    def noisy(self, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A filter's estimates of log L, and their variances."""
        found = self.estimated(points, rng)
        return found.log_likelihood, found.extras.variance

    def predicted(self, points: np.ndarray) -> Prediction:
        return Prediction(*self.predictions(points, *Prediction._fields))

    def prediction(self, point: np.ndarray) -> Prediction:
        return jax.tree.map(lambda x: x[0], self.predicted(point[None]))

    def predictions(self, points: np.ndarray, *fields: str) -> Any:
        """These fields of the `Prediction` at each point."""
        if self.differentiable:
            batches = (batch[0] for batch in self._batches(differentiated, points))
        else:
            batches = (batch for batch in self._batches(predicted, points))
        chosen = [[getattr(batch, name) for name in fields] for batch in batches]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *chosen)

    def columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        free = zip(self.names, self.scales, points.T, strict=True)
        with np.errstate(over="ignore"):
            return {name: scale.value(u) for name, scale, u in free}

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Whether each point keeps every range and constraint of the model."""
        view, formulas = self._program.view, self._program.formulas

        def allowed(free: Mapping[str, Any]) -> Array:
            return view.allows(values_of(replaced(Named(self.held, formulas), free)), jnp)

        with jax.enable_x64(True):
            return np.isfinite(points).all(axis=1) & np.asarray(
                jax.vmap(allowed)(self.columns(points))
            )

    def values(self, point: np.ndarray) -> dict[str, float]:
        free = zip(self.names, self.scales, point, strict=True)
        return {name: float(scale.value(u)) for name, scale, u in free}

    def reach(self, distance: float) -> np.ndarray:
        """The lowest and the highest coordinates that are within `distance` of the ordinary."""
        pairs = zip(self.scales, self.centre, strict=True)
        return np.array([scale.reach(centre, distance) for scale, centre in pairs]).T

    def _batches(self, evaluate: Callable[..., Any], points: np.ndarray) -> Iterator[Any]:
        fixed = self._fixed()
        for at in range(0, len(points), LANES):
            yield evaluate(self._program, points[at : at + LANES], fixed)

    def _fixed(self) -> tuple[dict[str, np.ndarray], Any]:
        return {k: np.asarray(x, float) for k, x in self.held.items()}, self.likelihood.data


def _check_fitted(view: Model, names: Sequence[str], parameters: Mapping[str, Parameter]) -> None:
    if not names:
        raise InputError(
            f"Say what to estimate, with {option('fit', ...)}: any of {listed(parameters)}."
        )
    check_names(names, parameters, option("fit"), view.name)
    cycle = getattr(view, "cycle", None) if view.time_step is not None else None
    for name in set(names) & {*view.delays, cycle}:
        raise InputError(
            f"{name} is a whole number of steps, so it cannot be fitted by gradients. Fit with "
            f"{option('params', {name: ...})} at several values, and compare the log-likelihoods."
        )
