"""Drive the chunks of a sweep through a Dask cluster."""

import contextlib
import importlib.machinery
import itertools
import logging
import os
import sys
import tempfile
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import psutil

from jaxepi.chunks import region_size
from jaxepi.engine.execution.devices import environment_for, share_of
from jaxepi.engine.execution.jobs import Job, compute_chunk
from jaxepi.engine.execution.progress import Progress
from jaxepi.engine.execution.runner import Runner
from jaxepi.engine.execution.sharing import Sharing
from jaxepi.engine.output.sinks import Sink, Task
from jaxepi.errors import InputError, SweepWarning, import_extra
from jaxepi.machine import usable_cores
from jaxepi.options import option

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_FEWEST_TASKS_QUEUED = 256
_LOCAL_SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.allowed-failures": 10,
    "distributed.worker.profile.enabled": False,
}


@contextlib.contextmanager
def on_cluster(sharing: Sharing, job: Job) -> Iterator[Runner]:
    """A runner on the cluster that `sharing` names. A Client of the user's is left open."""
    distributed = import_extra("distributed", "cluster", "A Dask cluster")
    packed = job.packed()
    with contextlib.ExitStack() as stack:
        client = None if sharing.workers else _connected(distributed, sharing.scheduler, stack)

        def run(sink: Sink, progress: Progress) -> None:
            if sink.done < sink.points:
                used = client or _started(distributed, sharing, stack)
                _run(distributed, used, packed, sink, progress)

        yield run


def _run(distributed: Any, client: Any, packed: bytes, sink: Sink, progress: Progress) -> None:
    threads = sum(client.nthreads().values())
    if not threads:
        warnings.warn("The cluster has no workers yet. Waiting.", SweepWarning, stacklevel=1)
    token, tasks = uuid.uuid4().hex, sink.missing()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # As a task and not as scattered data, so that it outlives any worker.
        job = client.submit(bytes, packed, key=f"jaxepi-job-{token}")
    running: dict[Any, Task] = {}
    finished, numbers = distributed.as_completed(loop=client.loop), itertools.count()

    def submit(count: int) -> None:
        for task in itertools.islice(tasks, count):
            key = (f"jaxepi-chunk-{token}", next(numbers))
            future = client.submit(compute_chunk, token, job, sink.writer, *task, key=key)
            running[future] = task
            finished.add(future)

    def awaited() -> Iterator[Any]:
        """Workers report whole chunks. Until the first, only the bar's clock moves."""
        with progress.running(0, 0):
            yield from finished

    try:
        submit(max(4 * threads, _FEWEST_TASKS_QUEUED))
        for future in awaited():
            report, arrays = future.result()
            task = running.pop(future)
            if arrays is not None:
                sink.write(task, arrays)
            sink.count(report)
            progress.add(region_size(task.region))
            future.release()
            submit(1)
    except distributed.KilledWorker as error:
        raise OSError(
            "One chunk was on several workers as they died, perhaps for lack of memory"
        ) from error
    except CancelledError as error:
        raise OSError("The cluster was lost, or its work was cancelled") from error
    finally:
        for future in (*running, job):
            future.release()


def _connected(distributed: Any, scheduler: Any, stack: contextlib.ExitStack) -> Any:
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("The Dask Client must be open, and not asynchronous.")
        return scheduler
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str) or not address.strip():
        raise InputError(
            f'scheduler is {scheduler!r}, but must be an address such as "tcp://HOST:8786", or a '
            "Dask Client."
        )
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with "
            f'"dask scheduler", or use {option("workers", 4)} for a cluster on this machine.'
        ) from None
    stack.callback(client.close)
    return client


def _started(distributed: Any, sharing: Sharing, stack: contextlib.ExitStack) -> Any:
    import dask

    workers, gpus = sharing.workers or 1, sharing.gpus()

    class Cluster(distributed.LocalCluster):
        def new_worker_spec(self) -> dict[int, Any]:
            """Each worker sees only its own GPUs."""
            ((number, spec),) = super().new_worker_spec().items()
            environment = environment_for(gpus and share_of(gpus, number, workers))
            return {number: spec | {"options": spec["options"] | {"env": environment}}}

    stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
    stack.enter_context(_main_not_rerun())
    _start_quiet_tracker()
    scratch = tempfile.TemporaryDirectory(prefix="jaxepi-", ignore_cleanup_errors=True)
    cluster = Cluster(
        n_workers=workers,
        # One more than its share of the GPUs or cores, to compute while another writes.
        threads_per_worker=max((len(gpus) or usable_cores()) // workers, 1) + 1,
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
        local_directory=stack.enter_context(scratch),
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    stack.callback(_shut_down, cluster)
    client = distributed.Client(cluster, set_as_default=False)
    stack.callback(client.close)
    return client


def _shut_down(cluster: Any) -> None:
    """A worker asked to close would first finish its chunk. Killing one loses nothing."""
    from distributed.core import Status

    for nanny in cluster.workers.values():
        nanny.status = Status.closing_gracefully  # Or it would start another.
        if nanny.pid:
            with contextlib.suppress(psutil.NoSuchProcess):
                psutil.Process(nanny.pid).kill()
    cluster.close()


def _start_quiet_tracker() -> None:
    """Python's tracker frees the locks of killed workers, and need not warn that it did."""
    if os.name == "posix":
        from multiprocessing import resource_tracker

        sys.warnoptions.append("ignore:resource_tracker")
        try:
            resource_tracker.ensure_running()
        finally:
            sys.warnoptions.pop()


@contextlib.contextmanager
def _main_not_rerun() -> Iterator[None]:
    """A new process runs its parent's script again, unless that claims to be a `__main__.py`.

    Our workers need nothing from it, so a user's script needs no `if __name__ == ...`.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = (
        getattr(main, "__spec__", None),
        importlib.machinery.ModuleSpec("__main__", None),
    )
    try:
        yield
    finally:
        main.__spec__ = spec
