"""A sweep packed for other processes, and what a Dask worker does with it."""

import atexit
import functools
import io
import marshal
import os
import pickle
import sys
import sysconfig
import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, ModuleType
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import jaxepi
from jaxepi.analyses.base import Analysis
from jaxepi.chunks import Region
from jaxepi.engine.execution.batches import Computer
from jaxepi.engine.execution.devices import Devices, start_without_reserving
from jaxepi.engine.execution.kernels.arguments import Arrays
from jaxepi.engine.execution.stacks import StackComputer, computer_for
from jaxepi.engine.output.sinks import Report, Task, failures_in
from jaxepi.engine.planning.fingerprint import differences, fingerprint
from jaxepi.engine.planning.stacks import stacks_for
from jaxepi.engine.points.given import Points
from jaxepi.engine.points.scenarios import Scenario
from jaxepi.errors import InputError
from jaxepi.models.base import Model
from jaxepi.options import option

if TYPE_CHECKING:
    from jaxepi.engine.output.store.writer import Writer

_JOBS_KEPT = 4


@dataclass(frozen=True)
class Job:
    """What a worker needs to plan the sweep again, and to check that it planned the same one."""

    model: Model
    analyses: Sequence[Analysis]
    given: Points | Mapping[str, Scenario]
    seed: int
    dtype: np.dtype
    fingerprint: dict[str, str]
    keep: tuple[str, ...] | None = None

    def packed(self) -> bytes:
        """The user's own modules go by value, since workers may not have their files."""
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, item: Any) -> Any:
                """Code keeps its file's name, which tells a user's functions from a library's."""
                if isinstance(item, CodeType):
                    return marshal.loads, (marshal.dumps(item),)
                return super().reducer_override(item)

        packed = io.BytesIO()
        already = cloudpickle.list_registry_pickle_by_value()
        own = [module for module in _users_modules() if module.__name__ not in already]
        try:
            for module in own:
                cloudpickle.register_pickle_by_value(module)
            Pickler(packed).dump(self)
            return packed.getvalue()
        except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
            raise InputError(
                f"The model cannot be sent to workers: {error}. Let its functions use only "
                f"numbers, arrays and other functions, or share it out with {option('part')}."
            ) from error
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


def _users_modules() -> list[ModuleType]:
    installed = (sysconfig.get_path("stdlib") + os.sep, f"{Path(jaxepi.__file__).parent}{os.sep}")
    files = {
        name: (module, str(vars(module).get("__file__")))
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType and module.__name__ == name
    }
    return [
        module
        for module, file in files.values()
        if file.endswith(".py") and not file.startswith(installed) and "-packages" not in file
    ]


def compute_chunk(
    token: str, packed: bytes, writer: "Writer | None", subsweep: int, region: Region
) -> tuple[Report, Arrays | None]:
    """On a worker: the chunk's report, and its arrays unless they went straight to a store."""
    computer = _computers(token, packed)[subsweep]
    arrays = computer.chunk(region)
    if writer:
        writer.write(subsweep, region, arrays)
    report = Report(Task(subsweep, region), failures_in(arrays["status"]), dict(computer.compilers))
    return report, None if writer else arrays


_unpacked: dict[str, list[Computer | StackComputer]] = {}
_unpacking = threading.Lock()


def _computers(token: str, packed: bytes) -> list[Computer | StackComputer]:
    from distributed import get_worker

    with _unpacking:
        if token not in _unpacked:
            start_without_reserving()
            # The user has seen the warnings. In x64, their JAX arrays keep their own precision.
            with warnings.catch_warnings(action="ignore"):
                with jax.enable_x64(True):
                    job: Job = pickle.loads(packed)
                subsweeps = stacks_for(
                    job.model, job.analyses, job.given, job.seed, job.dtype, job.keep
                )
            if changes := differences(job.fingerprint, fingerprint(subsweeps)):
                raise InputError(
                    "\n".join(["A worker would compute a different sweep:", *changes])
                    + "\nGive the workers the same versions of jaxepi and JAX as this process."
                )
            devices = _devices(get_worker().state.nthreads)
            _unpacked[token] = [computer_for(subsweep, devices) for subsweep in subsweeps]
            for old in list(_unpacked)[:-_JOBS_KEPT]:
                del _unpacked[old]
        return _unpacked[token]


@functools.cache
def _devices(threads: int) -> Devices:
    devices = Devices(cores=threads)
    atexit.register(devices.close)
    return devices
