"""What a store says that it holds, and whether a folder is a store at all."""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxepi.engine.output.store.arrays import METADATA, StoredArray
from jaxepi.errors import InputError
from jaxepi.options import option
from jaxepi.results import FORMAT_VERSION

BOOKKEEPING = ("fingerprint", "layout")
"""The attributes that a store has and a result in memory has not."""
INDICES = "sensitivity-indices"
"""The folder in which the store of a sensitivity analysis keeps its indices."""
RECOMPUTE = "Run the command that made it again, to compute only what is lost."
_STAGING = ".partial-"


@dataclass(frozen=True)
class Contents:
    """Each of `subsweeps` lists its variables, with its status last."""

    path: Path
    attrs: dict[str, Any]
    fingerprint: dict[str, str]
    coordinates: list[StoredArray]
    subsweeps: list[list[StoredArray]]

    @classmethod
    def read(cls, path: Path) -> "Contents":
        attrs, file = checked_attributes(path), METADATA

        def array(name: str) -> StoredArray:
            nonlocal file
            file = f"{name}/{METADATA}"
            return StoredArray.read(path, name)

        try:
            layout, fingerprint = json.loads(attrs["layout"]), json.loads(attrs["fingerprint"])
            json.loads(attrs["spec"])
            coordinates = [array(name) for name in layout["coordinates"]]
            subsweeps = [[array(name) for name in names] for names in layout["layers"]]
        except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
            raise damaged(path, f"{file} is missing or cannot be understood") from None
        return cls(path, attrs, fingerprint, coordinates, subsweeps)

    @property
    def arrays(self) -> list[StoredArray]:
        return [*self.coordinates, *(array for subsweep in self.subsweeps for array in subsweep)]

    @property
    def staging(self) -> Path:
        """Where files wait until they are whole, relative to the store.

        Its name is this sweep's own. So a run whose store has been replaced under it finds no
        such folder, and cannot write into the new one.
        """
        chunks = [subsweep[-1].chunk for subsweep in self.subsweeps]
        digest = hashlib.sha256(json.dumps([self.fingerprint, chunks], sort_keys=True).encode())
        return Path("status", _STAGING + digest.hexdigest()[:16])

    def metadata(self) -> dict[str, Any]:
        """The top zarr.json. It repeats the arrays' metadata, which xarray looks for there."""
        listing = {array.name: array.metadata() for array in self.arrays}
        layout = {
            "coordinates": [array.name for array in self.coordinates],
            "layers": [[array.name for array in subsweep] for subsweep in self.subsweeps],
        }
        own = {"fingerprint": json.dumps(self.fingerprint), "layout": json.dumps(layout)}
        if others := [array.name for array in self.coordinates if array.dims != (array.name,)]:
            own["coordinates"] = " ".join(others)
        consolidated = {"kind": "inline", "must_understand": False, "metadata": listing}
        return {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": self.attrs | own,
            "consolidated_metadata": consolidated,
        }


def is_store(path: Path) -> bool:
    """Whether jaxepi made this folder, however damaged it is now."""
    attrs = _attributes(path) or {}
    if "jaxepi" in str(attrs.get("versions")) and attrs.keys() & set(BOOKKEEPING):
        return True
    return path.is_dir() and any(path.glob(f"status/{_STAGING}*"))


def array_names(path: Path) -> set[str]:
    """The arrays that jaxepi put into a store, or none if it is too damaged to say."""
    try:
        layout = json.loads((_attributes(path) or {})["layout"])
        return set(layout["coordinates"]).union(*layout["layers"])
    except (ValueError, LookupError, TypeError):
        return set()


def checked_attributes(path: Path) -> dict[str, Any]:
    """The attributes of a result that this release can read."""
    if not os.path.exists(path):
        raise InputError(f"{path}: there is no such store.")
    attrs = _attributes(path)
    version = (attrs or {}).get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has store format version {version}, which is newer than the version "
            f"{FORMAT_VERSION} that this jaxepi knows. Upgrade jaxepi to use it."
        )
    if attrs and version == FORMAT_VERSION and "spec" in attrs:
        return attrs
    if is_store(path):
        raise damaged(path, f"{METADATA} is missing or cannot be understood")
    if attrs is None and os.path.exists(path / METADATA):
        raise InputError(f"{path} is damaged, or not a jaxepi store: {METADATA} makes no sense.")
    raise InputError(f"{path} is not a jaxepi store.")


def damaged(path: Path, problem: str, advice: str = "") -> InputError:
    advice = advice or (
        f"Restore it from a copy, or run its sweep with {option('overwrite', True)}."
    )
    return InputError(f"{path} is damaged: {problem}. {advice}")


def _attributes(path: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads((path / METADATA).read_bytes()).get("attributes", {}))
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission is denied.") from None
    except (OSError, ValueError, AttributeError, TypeError):
        return None
