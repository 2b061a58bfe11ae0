"""`jaxepi plot`, and the saving of pictures that `run` shares."""

import argparse
import os
import re
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxepi as jx
from jaxepi.errors import InputError, listed
from jaxepi.plot_options import PLOT_KEYS, SCALES

if TYPE_CHECKING:
    import xarray as xr

_FORMATS = (".png", ".pdf", ".svg")


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "plot", help="draw a store", description="Draw a store, whether finished or not."
    )
    add = parser.add_argument
    add("store", metavar="STORE")
    add("overlays", metavar="OVERLAY", nargs="*", default=[], help="more stores, to draw on top")
    add("-o", "--out", metavar="FILE", help="a PNG, PDF or SVG (default: a PNG beside the store)")
    add(
        "--var",
        action="append",
        dest="variable",
        metavar="NAME",
        help="draw this variable in place of the usual ones; repeatable",
    )
    add("--x", metavar="NAME", help="with --y, a phase plane, or the two parameters of a map")
    add("--y", metavar="NAME", help="what goes on the vertical axis")
    add(
        "--label",
        action="append",
        dest="labels",
        metavar="NAME=WORDS",
        help="words for an axis or a variable, as in time='time (days)'; repeatable",
    )
    add("--title", metavar="TEXT", help="the title, in place of the usual one")
    add("--cmap", metavar="NAME", help="a Matplotlib colour map, such as magma")
    add("--levels", metavar="N|A,B,...", help="a number of colours, or the values between them")
    add("--vmin", type=float, metavar="X", help="the lower end of the scale of values")
    add("--vmax", type=float, metavar="X", help="the upper end of the scale of values")
    add("--log", action=argparse.BooleanOptionalAction, help="put values on a logarithmic scale")
    add("--xscale", choices=SCALES, help="the scale of the horizontal axis")
    add("--yscale", choices=SCALES, help="the scale of the vertical axis")
    parser.set_defaults(handler=plot)


def plot(arguments: argparse.Namespace) -> None:
    from jaxepi.io.own_files import check_replaceable
    from jaxepi.io.tables import check_output_path

    ds, *overlays = (jx.open(path) for path in (arguments.store, *arguments.overlays))
    if arguments.out:
        picture = Path(arguments.out)
        check_output_path(arguments.out)
        if picture.suffix.lower() not in _FORMATS:
            raise InputError(f"-o is {picture}, but must end in {listed(_FORMATS, 'or')}.")
    else:
        picture = picture_beside(arguments.store)
        check_replaceable(picture, "Move it, or name the picture with -o.")
    options = {key: getattr(arguments, key) for key in (*PLOT_KEYS, "title")}
    if arguments.labels:
        options["labels"] = dict(map(_label, arguments.labels))
    draw(ds, picture, *overlays, **options | {"levels": _levels(arguments.levels)})
    print(f"Wrote {picture}.")


def _label(text: str) -> tuple[str, str]:
    name, sign, words = text.partition("=")
    if not sign:
        raise InputError(f'--label is "{text}", but must be like time="time (days)".')
    return name.strip(), words.strip()


def _levels(text: str | None) -> int | list[float] | None:
    if text is None or re.fullmatch(r"\d{1,9}", text):
        return text if text is None else int(text)
    try:
        return [float(part) for part in text.strip("[],").split(",")]
    except ValueError:
        raise InputError(
            f'--levels is "{text}", but must be like 8, or like 0,0.1,0.5,1.'
        ) from None


def picture_beside(name: str) -> Path:
    store = Path(os.path.expanduser(name))
    if store.name in ("", ".."):
        store = store.resolve()
    return store.parent / f"{store.name.removesuffix('.zarr')}.png"


def draw(ds: "xr.Dataset", picture: Path, *overlays: "xr.Dataset", **options: Any) -> None:
    """Save the result's picture, whole or not at all: several parts may finish together."""
    figure = jx.plot(ds, *overlays, **options)
    kind = picture.suffix[1:].lower()
    target = Path(os.path.realpath(picture))
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        mark = {"Software" if kind == "png" else "Creator": f"jaxepi {jx.__version__}"}
        figure.savefig(partial, format=kind, metadata=mark)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
