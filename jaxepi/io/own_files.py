"""A file that jaxepi names by itself replaces only one that jaxepi made.

A picture or a page carries our mark. A table has no room for one, and a user's own may have the
same header, so its checksum is noted in a hidden file beside it.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from jaxepi.errors import InputError
from jaxepi.io.tables import check_output_path, write_csv

GENERATOR = '<meta name="generator" content="jaxepi">'
PTX_MARK = b"// A kernel of jaxepi\n"
_MARKS = {".png": b"tEXtSoftware\0jaxepi", ".html": GENERATOR.encode(), ".ptx": PTX_MARK}
_CHECKSUMS = ".jaxepi-tables"


def check_replaceable(path: Path, advice: str, inputs: Iterable[str] = ()) -> None:
    """Call it before the work, to refuse at once, and again before writing, as time has passed."""
    check_output_path(path, inputs=inputs)
    if path.exists() and not _is_ours(path):
        raise InputError(f"{path} exists, and is not a file as jaxepi left it. {advice}")


def write_own_csv(frames: pd.DataFrame | Iterable[pd.DataFrame], path: Path, advice: str) -> None:
    check_replaceable(path, advice)
    write_csv(frames, path)
    # Without its line the table counts as the user's, which is safe.
    with contextlib.suppress(OSError), path.with_name(_CHECKSUMS).open("ab") as checksums:
        checksums.write(_checksum_line(path))


def _is_ours(path: Path) -> bool:
    if path.suffix in _MARKS:
        with path.open("rb") as file:
            return _MARKS[path.suffix] in file.read(256)
    checksums = path.with_name(_CHECKSUMS)
    return checksums.is_file() and _checksum_line(path) in checksums.read_bytes()


def _checksum_line(path: Path) -> bytes:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return os.fsencode(f"{digest}  {path.name}\n")
