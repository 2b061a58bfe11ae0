"""Text files as editors and spreadsheets save them."""

import math
import os
import re
import warnings
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from jaxepi.errors import InputError
from jaxepi.machine import free_memory
from jaxepi.options import option

_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_CODE_PAGES = ["cp1252", "latin_1"]
"""Latin-1 takes the five bytes that Windows-1252 leaves undefined."""
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_BETWEEN_WORDS = re.compile(r'[ \t\r\n,;"]')
_SAMPLE_SIZE = 65536
_MEMORY_PER_BYTE = 4


class EncodingGuessWarning(UserWarning):
    """The file does not say which code page it is in, so its accented letters may be wrong."""


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The file's contents, or an InputError that names the path."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, not a file.")
    if Path(path).is_char_device():
        raise InputError(f"{path} is a device, not a file.")
    limit = free_memory() / _MEMORY_PER_BYTE
    if os.path.isfile(path) and (size := os.path.getsize(path)) > limit:
        raise InputError(
            f"{path} has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB, a quarter "
            "of the memory that is free. Split the file, or keep only the columns that are needed."
        )
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The file's text, with no byte-order mark and with every line ending as a line feed.

    UTF-8, UTF-16 and UTF-32 are recognised with or without a mark. Anything else is read as
    Windows-1252, with an `EncodingGuessWarning`, unless `encoding` names its code page.
    """
    return decode(read_bytes(path), str(path), encoding)


def decode(data: bytes, source: str, encoding: str | None = None) -> str:
    """`read_text` for bytes already read. `source` names them in messages."""
    readings = from_bytes(
        data, cp_isolation=_UNICODE + _CODE_PAGES, threshold=math.inf, preemptive_behaviour=False
    )
    best = min((x for match in readings for x in (match, *match.submatch)), key=_unlikeliness)
    try:
        text = data.decode(encoding) if encoding and not best.bom else str(best)
    except LookupError:
        raise InputError(
            f'{source}: "{encoding}" is not an encoding. Examples are utf-8, cp1252 and cp1251.'
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"{source} is not {encoding} text ({error}). Save it as UTF-8 text."
        ) from None
    if "\0" in text or _CONTROL_CHARACTER.search(text, 0, _SAMPLE_SIZE):
        raise InputError(f"{source} is a binary file, not text.")
    if text.startswith("ï»¿"):
        raise InputError(f"{source} is marked as UTF-8, but is not. Save it as UTF-8 text.")
    # Old DOS programs end a file with Ctrl-Z; a second conversion on Windows doubles the return.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not encoding and best.encoding in _CODE_PAGES:
        _warn_of_guess(text, source)
    return text


def _unlikeliness(reading: CharsetMatch) -> tuple[bool, ...]:
    """The library ranks by likeness to prose, and so takes a short table with a € for Chinese."""
    start = reading.raw[:_SAMPLE_SIZE].decode(reading.encoding, "ignore")
    is_text = not _CONTROL_CHARACTER.search(start) and _BETWEEN_WORDS.search(start)
    name = reading.encoding
    return not reading.bom, not is_text, name != "utf_8", name not in _CODE_PAGES, name == "latin_1"


def _warn_of_guess(text: str, source: str) -> None:
    first = next(re.finditer(r"[^\0-\x7f]", text)).start()
    number = text.count("\n", 0, first) + 1
    before, after = text[max(first - 80, 0) : first], text[first : first + 80]
    word = _BETWEEN_WORDS.split(before)[-1] + _BETWEEN_WORDS.split(after)[0]
    warnings.warn(
        f'{source} is not UTF-8, so it was read as Windows-1252: line {number} has "{word}". If '
        "that looks wrong, save the file as UTF-8 or, for a table, name its code page (such as "
        f"{option('encoding', 'cp1250')}).",
        EncodingGuessWarning,
        stacklevel=4,
    )
