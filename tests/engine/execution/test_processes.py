"""A random sweep of a user's model has the same bits however it is cut up, killed or shared."""

import importlib
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest
import xarray as xr

import jaxepi as jx
from jaxepi.engine.execution import cluster
from jaxepi.engine.execution.progress import Progress

pytestmark = pytest.mark.skipif(os.name != "posix", reason="These tests send POSIX signals.")

MODEL = """
import jaxepi as jx
model = jx.JumpProcess(
    state={"y": 20}, params={"mu": 1.0}, events=[jx.Event({"y": -1}, lambda s, p, t: p.mu * s.y)]
)
"""
SPEC = """
model.name = "deaths.py:model"
grid.mu = { start = 0.5, stop = 2, num = 24 }
analysis = { name = "ensemble", replicates = 8, times = [1] }
run = { seed = 3, chunk_size = 2 }
"""
COMMAND = "import sys; from jaxepi.cli.main import main; sys.exit(main())"
KILLED_IN_THE_THIRD_CHUNK = """
import itertools, os, signal
statuses, replace = itertools.count(1), os.replace
def dying(source, target):
    if "/status/c/" in str(target) and next(statuses) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)
os.replace = dying
"""
INTERRUPTED_IN_AN_ENDLESS_KERNEL = """
import os, signal, threading
from jaxepi.engine.execution.batches import Computer
signal.signal(signal.SIGINT, signal.default_int_handler)
once = threading.Semaphore()
def endless(*arguments):
    if once.acquire(blocking=False):
        os.kill(os.getpid(), signal.SIGINT)
    threading.Event().wait()
Computer._on_device = endless
"""
ON_TWO_DEVICES = """
import atexit, jax, threading
jax.config.update("jax_num_cpu_devices", 2)
from jaxepi.engine.execution.batches import Computer
used, both, on_device = set(), threading.Event(), Computer._on_device
def noted(self, device, *others):
    used.add(device.id)
    both.set() if len(used) == 2 else both.wait(60)
    return on_device(self, device, *others)
Computer._on_device = noted
atexit.register(lambda: print("devices", sorted(used)))
"""


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deaths")
    (folder / "deaths.py").write_text(MODEL)
    (folder / "deaths.toml").write_text(SPEC)
    return folder / "deaths.toml"


@pytest.fixture(scope="module")
def whole(spec):
    return jx.run(spec, chunk_size=None)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "deaths.zarr"


@pytest.fixture
def distributed():
    return pytest.importorskip("distributed")


@pytest.fixture
def start(spec, out):
    """Start `jaxepi run` after some lines of Python. The processes share their kernels."""
    started = []

    def process(first, *options):
        words = ["-c", first + COMMAND, "run", spec, "-o", out, "--no-plot", *options]
        started.append(
            subprocess.Popen(
                [sys.executable, *words],
                env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(spec.parent / "kernels")},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
        )
        return started[-1]

    yield process
    for each in started:
        each.kill()


def test_killed_then_interrupted_then_resumed(spec, out, start, whole):
    assert start(KILLED_IN_THE_THIRD_CHUNK).wait(240) == -signal.SIGKILL
    ds = jx.open(out).load()
    done = ds.status == 0
    assert 0 < done.sum() < 24 and (ds.status[~done] == jx.Status.PENDING).all()
    xr.testing.assert_equal(ds.y_mean, whole.y_mean.where(done))

    interrupted = start(INTERRUPTED_IN_AN_ENDLESS_KERNEL)
    said = interrupted.communicate(timeout=240)[0]
    assert interrupted.returncode and "same command again" in said and "Traceback" not in said
    xr.testing.assert_identical(jx.open(out), ds)

    xr.testing.assert_identical(jx.run(spec, out=out), whole)
    assert not list(out.glob("status/.partial-*/*"))


def test_parts_start_together_and_one_has_two_devices(out, start, whole):
    parts = [start("", "--part", "1/2"), start(ON_TWO_DEVICES, "--part", "2/2")]
    said = [part.communicate(timeout=240)[0] for part in parts]
    assert [part.returncode for part in parts] == [0, 0], said
    assert "devices [0, 1]" in said[1] and any("Complete" in text for text in said)
    xr.testing.assert_identical(jx.open(out), whole)


def test_killing_a_worker_loses_nothing(spec, out, whole, distributed, monkeypatch):
    clients, listening, started = [], [], cluster._started
    monkeypatch.setattr(cluster, "_started", lambda *a: clients.append(started(*a)) or clients[0])

    def kill_once(self, points):
        if not listening:
            [worker] = [psutil.Process(nanny.pid) for nanny in clients[0].cluster.workers.values()]
            sockets = [*worker.net_connections(), *psutil.Process().net_connections()]
            listening.extend(each.laddr.ip for each in sockets if each.status == "LISTEN")
            assert (jx.open(out).status == jx.Status.PENDING).any()
            worker.kill()

    monkeypatch.setattr(Progress, "add", kill_once)
    monkeypatch.setattr(cluster, "_FEWEST_TASKS_QUEUED", 1)
    monkeypatch.setattr(cluster, "usable_cores", lambda: 1)
    monkeypatch.setattr("jaxepi.engine.output.store.sink.StoreSink.write", None)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(spec.parent / "kernels"))
    xr.testing.assert_identical(jx.run(spec, out=out, workers=1), whole)
    assert set(listening) == {"127.0.0.1"}
    assert not any(nanny.is_alive() for nanny in clients[0].cluster.workers.values())


def test_an_existing_cluster_by_client_or_address(spec, out, whole, distributed, monkeypatch):
    with (
        distributed.LocalCluster(
            n_workers=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as existing,
        distributed.Client(existing, set_as_default=False) as client,
    ):
        xr.testing.assert_identical(jx.run(spec, client=client), whole)
        jx.run(spec, out=out, part="1/2", scheduler=existing.scheduler_address)
        xr.testing.assert_identical(jx.run(spec, out=out, scheduler=client), whole)

        # A module that the workers cannot import goes to them by value.
        (out.parent / "rates.py").write_text("def step(s, p, t):\n    return {'x': 2 * s.x}\n")
        with monkeypatch.context() as patch:
            patch.syspath_prepend(out.parent)
            model = jx.Map(importlib.import_module("rates").step, state={"x": 1})
        run = cluster._run
        monkeypatch.setattr(cluster, "_run", lambda *a: [sys.modules.pop("rates"), run(*a)])
        assert jx.sweep(model, jx.analyses.Trajectory([3]), client=client).x == 8


def test_a_scheduler_that_does_not_answer_is_bad_input(spec, out, distributed, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(jx.InputError, match="No Dask scheduler answers"):
            jx.run(spec, out=out, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert not os.listdir(out.parent)


def test_workers_need_the_extra(spec, out, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(jx.InputError, match='extra "cluster"'):
        jx.run(spec, out=out, workers=2)
    assert not os.listdir(out.parent)
