"""`jaxepi run`: a spec in; a store, a picture and a summary out."""

import argparse
import importlib
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxepi.cli.commands.plot import draw, picture_beside
from jaxepi.errors import InputError, SweepWarning

_OTHER_FORMATS = (".csv", ".xlsx", ".nc", ".json", ".png", ".pdf", ".svg")
_ADVICE = "Move it, give another -o, or add --no-plot."


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        help="run a sweep, and store and draw its result",
        description="Run a sweep into a Zarr store, with a PNG beside it. "
        "The same command again computes only what is missing.",
    )
    add = parser.add_argument
    add("spec", metavar="SPEC", help="a TOML file, or the bare name of a bundled spec")
    add("-o", "--out", metavar="OUT.zarr", help="the store (default: results/SPEC.zarr)")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a parameter (g=0.5), or anything by its path (grid.g.num=100); repeatable",
    )
    add("--no-plot", action="store_true", help="draw no picture")
    add_store_flags(parser)
    add("--ptx", metavar="DIR", help="compute nothing, and write the kernels that a GPU would run")
    parser.set_defaults(handler=run)


def add_store_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--overwrite", action="store_true", help="replace a jaxepi store, and start afresh")
    add("--workers", type=int, metavar="N", help="compute on a local Dask cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="compute on an existing Dask cluster")
    add("--part", metavar="I/N", help="compute share I of N, counting from 1, as in a job array")


def run(arguments: argparse.Namespace) -> None:
    from jaxepi.cli.settings import with_settings
    from jaxepi.io.spec import read_spec

    started = time.perf_counter()
    spec = with_settings(read_spec(arguments.spec), arguments.set)
    if arguments.ptx is not None:
        _write_kernels(spec, Path(arguments.ptx))
        return
    into_store(arguments, Path(spec.source).stem, spec.run, started)


def into_store(
    arguments: argparse.Namespace, stem: str, compute: Callable[..., Any], started: float
) -> None:
    """Compute a sweep as the flags say, and summarise and draw it."""
    from jaxepi.io.own_files import check_replaceable

    store = f"results/{stem}.zarr" if arguments.out is None else arguments.out
    if Path(store).suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f'-o is {store}, but names the store, a folder such as "{Path(store).stem}.zarr". '
            'From a store, "jaxepi plot" makes a picture and "jaxepi export" a table.'
        )
    picture = None if arguments.no_plot else picture_beside(store)
    if picture:
        check_replaceable(picture, _ADVICE)
        _import_matplotlib_meanwhile()
    keys = ("overwrite", "workers", "scheduler", "part")
    options = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    ds = compute(out=store, **options)

    from jaxepi.cli.summary import Summary

    summary = Summary(ds)
    print(*summary.brief(), sep="\n")
    written = store
    if picture and not summary.pending:
        try:
            check_replaceable(picture, _ADVICE)
            draw(ds, picture)
            written += f" and {picture}"
        except InputError as error:  # The sweep itself has succeeded.
            warnings.warn(f"No picture was drawn. {error}", SweepWarning, stacklevel=1)
    print(f"Wrote {written} in {time.perf_counter() - started:.1f} s.")


def _write_kernels(spec: Any, folder: Path) -> None:
    from jaxepi.engine.inspection import kernels_of
    from jaxepi.io.own_files import PTX_MARK, check_replaceable

    if folder.exists() and not folder.is_dir():
        raise InputError(f"--ptx is {folder}, which is a file, but must name a folder.")
    for name, kernel in kernels_of(spec.run):
        if isinstance(kernel, str):
            print(f"{name} has no kernel of ours: {kernel}.")
            continue
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{Path(spec.source).stem}_{name}.ptx"
        check_replaceable(path, "Move it, or give another folder.")
        path.write_bytes(PTX_MARK + kernel)
        print(f"Wrote {path}.")


def _import_matplotlib_meanwhile() -> None:
    """Compiling releases the interpreter's lock, which leaves it free for this import."""
    # What both threads need comes first: two threads in one circular import can break it.
    for module in ("jaxepi.engine.sweep", "jaxepi.engine.output.store"):
        importlib.import_module(module)
    threading.Thread(target=importlib.import_module, args=["matplotlib.figure"]).start()
