"""Ctrl-C inside a kernel that would run for hours, the end of the process, and forks."""

import _thread
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxepi as jx
from jaxepi.compiler.xla.stopping import as_argument, new_flag, stoppable
from jaxepi.engine.execution import progress
from jaxepi.engine.execution.kernels import cpu, xla

INTERRUPTED_IN_PYTHON = """
import _thread, signal, threading, jaxepi as jx
from jaxepi.engine.execution.batches import Computer
signal.signal(signal.SIGINT, signal.default_int_handler)
Computer._on_host = lambda *arguments: [_thread.interrupt_main(), threading.Event().wait()]
jx.sweep(jx.models.ReedFrost(), jx.analyses.Distribution(times=[1]))
"""
FORKED = """
import os, signal, sys, warnings, jax
warnings.simplefilter("ignore")
def in_child():
    if not os.fork():
        signal.alarm(100)
        import jaxepi as jx
        try:
            start = jx.sweep(jx.models.Logistic(), jx.analyses.Trajectory([0]), params={"x0": 0.5})
            print(start.x.item())
        except jx.InputError as error:
            print("spawn" if "spawn" in str(error) else error)
        sys.stdout.flush(), os._exit(0)
    os.wait()
in_child()
jax.numpy.ones(2).sum()
in_child()
import jaxepi
in_child()
"""


def logistic(s, p, t):
    return {"x": p.r * s.x * (1 - s.x)}


def sorting(s, p, t):
    """Only XLA can compile this one."""
    return {"x": jnp.linalg.eigvalsh(jnp.eye(2) * logistic(s, p, t)["x"])[0]}


@pytest.mark.parametrize(("step", "kind"), [(logistic, cpu.CpuKernel), (sorting, xla.XlaKernel)])
def test_ctrl_c_ends_the_kernel_and_the_bar_has_moved_meanwhile(step, kind, monkeypatch):
    ended, drawn, call = threading.Event(), [], kind.__call__

    def watched(*arguments):
        try:
            return call(*arguments)
        finally:
            ended.set()

    def draw(bar, *arguments):
        drawn.append(bar._drawn)
        if len(drawn) == 3:
            _thread.interrupt_main()

    monkeypatch.setattr(kind, "__call__", watched)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress.Progress, "_draw", draw)
    model = jx.Map(step, state={"x": 0.1}, params={"r": 3})
    with pytest.raises(KeyboardInterrupt):
        jx.sweep(model, jx.analyses.Trajectory([2e9]), grid={"r": np.linspace(3, 4, 16)})
    assert ended.wait(5)
    assert 0 < drawn[0] < drawn[1] < drawn[2] < 16


@pytest.mark.parametrize(
    "endless",
    [
        lambda x: lax.while_loop(lambda c: c[1] > 0, lambda c: (c[0] + 1, 1 - c[1] / 2), (0, x)),
        lambda x: lax.while_loop(lambda x: x > 0, lambda x: 1 - x / 2, x),
        lambda x: lax.cond(x > 0, jax.jit(for_ever), jnp.sin, x),
    ],
)
def test_even_a_loop_that_xla_compiles_whole_watches_the_flag(endless):
    flag, ended = new_flag(), threading.Event()
    kernel = jax.jit(stoppable(endless)).lower(as_argument(flag), 0.5).compile()

    def run():
        jax.block_until_ready(kernel(as_argument(flag), 0.5))
        ended.set()

    threading.Thread(target=run, daemon=True).start()
    time.sleep(0.1)
    assert not ended.is_set()
    flag.value = True
    assert ended.wait(5)


def for_ever(x):
    def long(_, x):
        return lax.fori_loop(0, 2 * 10**9, lambda _, x: 3.9 * x * (1 - x), x)

    return lax.fori_loop(0, 50, long, x)


def test_a_script_ends_though_its_work_cannot_be_stopped():
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED_IN_PYTHON], capture_output=True, text=True, timeout=120
    )
    assert done.returncode and "KeyboardInterrupt: Interrupted" in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_fork_works_before_jax_has_started_and_is_refused_after():
    said = subprocess.check_output([sys.executable, "-c", FORKED], text=True)
    assert said.split() == ["0.5", "spawn", "spawn"]
