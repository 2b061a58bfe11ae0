"""Models and analyses that differ in any part share neither a kernel nor a store."""

import functools
import pickle
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxepi as jx
from jaxepi.analyses import Ensemble, Equilibrium, Trajectory
from jaxepi.analyses.base import Analysis, Plan, Variable
from jaxepi.engine.execution.jobs import Job
from jaxepi.engine.planning.fingerprint import fingerprint
from jaxepi.engine.planning.subsweeps import subsweeps_for
from jaxepi.engine.points.given import Points
from jaxepi.models.parameters import Parameter
from jaxepi.models.sis import POPULATION, SISMap

NO_POINTS = Points({}, {}, {}, {})
PATH, RUNS = Trajectory(times=[2]), Ensemble(times=[2], replicates=2)


def through(function, **options):
    return jx.Map(lambda s, p, t: {"x": function(s.x)}, state={"x": 1.0}, **options)


def calling(function):
    return through(lambda x: jax.pure_callback(function, x, x, vmap_method="sequential"))


def with_slope(k):
    rounded = jax.custom_jvp(jnp.floor)
    rounded.defjvp(lambda x, dx: (rounded(*x), k * dx[0]))
    return through(rounded)


def with_pull_back(k):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, dy: (k * dy,))
    return through(same)


def started(k):
    class Started(jx.Map):
        def start(self, p, size):
            return {"x": jnp.asarray(self.first(), float)}

        def first(self):
            return k

    return Started(lambda s, p, t: {"x": s.x}, state={"x": 0.0})


def patched(k):
    model = through(jnp.sin)
    model.start = lambda p, size: {"x": jnp.asarray(k, float)}
    return model


def sis(k=1, **body):
    body |= {"infection": lambda self, y, p: k * y, "recovery": lambda self, y, p: 0.5}
    return type("Mine", (SISMap,), body)(POPULATION)


def chain(**parts):
    flows = [jx.Flow("x", "y", lambda s, p, t: 0.1)]
    return jx.ChainBinomial(**{"state": {"x": 9, "y": 1}, "flows": flows} | parts)


def thinned(k):
    class Thinned(jx.ChainBinomial):
        def step(self, phase, p, t, draws):
            return super().step(phase, p, t + k, draws)

    return Thinned(state={"x": 9}, flows=[jx.Flow("x", None, lambda s, p, t: 0.1 / (1 + t))])


def process(names="xy", **parts):
    events = [jx.Event({names[0]: -1}, lambda s, p, t: 1.0 * s.x)]
    return jx.JumpProcess(state=dict.fromkeys(names, 5), events=events, **parts)


def infecting(name):
    return jx.Map(
        lambda s, p, t: {"e": s.i, "i": s.e},
        state={"e": 0.1, "i": 0.1},
        infected=["e", "i"],
        new_infections=lambda s, p, t: {name: s.i},
    )


def own(k, part):
    @dataclass(frozen=True)
    class Own(Analysis):
        name = "own"

        def plan(self, model, extent):
            def compute(p, call):
                return {"v": p.x0 * (1 if part == "collect" else k), "status": 0}

            def collect(blocks):
                return {name: k * x for name, x in next(blocks).items()}

            extra = {"host": {"on_host": True, "lanes": 1}, "collect": {"collect": collect}}
            return Plan({"v": Variable("v")}, compute, **extra.get(part, {}))

    return Own()


VARIANTS = {
    "array": lambda k: (through(lambda x: x * np.append(np.ones(5000), k).sum()), PATH),
    "bounds": lambda k: (through(jnp.sin, bounds={"x": (0, k)}), PATH),
    "range": lambda k: (through(jnp.sin, params={"a": Parameter(0, high=1 + k * 1e-9)}), PATH),
    "callback's closure": lambda k: (calling(lambda x: k * x), PATH),
    "callback's partial": lambda k: (calling(functools.partial(np.multiply, k)), PATH),
    "callback's ufunc": lambda k: (calling([np.sin, np.cos][k - 1]), PATH),
    "callback's object": lambda k: (calling(CubicSpline([0, 1, 2], [0, k, 0])), PATH),
    "custom_jvp": lambda k: (with_slope(k), PATH),
    "custom_vjp": lambda k: (with_pull_back(k), PATH),
    "overridden start": lambda k: (started(k), PATH),
    "patched start": lambda k: (patched(k), PATH),
    "SIS formula": lambda k: (sis(k), Equilibrium()),
    "SIS slope": lambda k: (sis(lowest_stable_slope=lambda self, p: -k), Equilibrium()),
    "history": lambda k: (jx.models.DelaySIS(history=[0.1 * k, 0.1]), PATH),
    "SIS flag": lambda k: (sis(concave=k == 1), Equilibrium()),
    "opening": lambda k: (chain(opening=[jx.Flow("x", "y", lambda s, p, t: k / 4)]), PATH),
    "time_step": lambda k: (chain(time_step=k), PATH),
    "observable": lambda k: (chain(observables={"z": lambda s, p, t: k * s.x}), RUNS),
    "overridden step": lambda k: (thinned(k), RUNS),
    "overridden step, in a view": lambda k: (thinned(k), PATH),
    "breaks": lambda k: (process(breaks=[k]), PATH),
    "order of the state": lambda k: (process(["xy", "yx"][k - 1]), PATH),
    "newly infected": lambda k: (infecting("ei"[k - 1]), Equilibrium()),
    "own analysis": lambda k: (through(jnp.sin), own(k, "compute")),
    "own analysis on the host": lambda k: (through(jnp.sin), own(k, "host")),
    "own collect": lambda k: (through(jnp.sin), own(k, "collect")),
}


def planned(model, analysis):
    return subsweeps_for(model, [analysis], NO_POINTS, 0, np.dtype(float))


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_a_difference_is_seen_and_a_copy_is_recognised(variant):
    one, other = planned(*variant(1)), planned(*variant(2))
    assert one[0].identity() != other[0].identity()
    assert fingerprint(one) != fingerprint(other)
    assert fingerprint(one) == fingerprint(planned(*variant(1)))
    if variant is not VARIANTS["custom_vjp"]:  # JAX cannot unpickle one.
        model, analysis = variant(1)
        job = pickle.loads(Job(model, [analysis], NO_POINTS, 0, np.dtype(float), {}).packed())
        assert fingerprint(one) == fingerprint(planned(job.model, *job.analyses))


def test_a_subclass_that_gives_only_its_formulas_is_known_by_them_alone():
    assert fingerprint(planned(sis(), PATH)) == fingerprint(planned(sis(note="edited"), PATH))


def test_a_kernel_never_calls_back_to_another_models_data():
    def scaling(factor):
        return calling(lambda x: factor[0] * x)

    factor = np.array([2.0])
    assert jx.sweep(scaling(factor), PATH)["x"].item() == 4
    factor[0] = 3
    assert jx.sweep(scaling(np.array([2.0])), PATH)["x"].item() == 4
    assert jx.sweep(scaling(factor), PATH)["x"].item() == 9


def test_derivatives_follow_an_edited_rule():
    slopes = Trajectory(times=[2], derivatives="x0")
    assert [jx.sweep(with_slope(k), slopes)["d_x_d_x0"].item() for k in (2, 3)] == [4, 9]
