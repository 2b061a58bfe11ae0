"""CSV files that are whole or absent, and safe to open in a spreadsheet."""

import io
import os
import sys
import uuid
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from jaxepi.errors import InputError
from jaxepi.io.tables.csv_text import csv_text


def check_output_path(
    path: str | os.PathLike[str], *, inputs: Iterable[str | os.PathLike[str]] = ()
) -> Path:
    """Refuse a path that cannot be written, or that is one of `inputs`. Nothing is created.

    Returns the path with its links resolved. Folders that do not exist yet are allowed.
    """
    target = Path(os.path.realpath(path))
    if os.path.isdir(target) or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if os.path.exists(target):
        for source in inputs:
            if os.path.exists(source) and target.samefile(source):
                raise InputError(
                    f"Writing {path} would overwrite the input {source}. Choose another name."
                )
        if not target.is_file() or not os.access(target, os.W_OK):
            raise InputError(f"{path} is not a file that can be overwritten.")
    folder = next(parent for parent in target.parents if os.path.exists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written: {folder} is not a writable folder.")
    return target


def write_csv(
    frames: pd.DataFrame | Iterable[pd.DataFrame],
    path: str | os.PathLike[str],
    *,
    inputs: Iterable[str | os.PathLike[str]] = (),
) -> None:
    """Write a DataFrame, or several with the same columns one at a time, without the index.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    target = check_output_path(path, inputs=inputs)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("x", encoding="utf-8", newline="") as file:
                file.writelines(csv_text([frames] if isinstance(frames, pd.DataFrame) else frames))
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} could not be written: {error}") from error


def print_csv(frame: pd.DataFrame) -> None:
    """The same text as `write_csv`, on standard output."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.writelines(csv_text([frame]))
