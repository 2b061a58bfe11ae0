"""Text files as editors and spreadsheets save them."""

import codecs
import os
import re
import warnings
from pathlib import Path

from jaxepi.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE_SIZE = 65536


class EncodingGuessWarning(UserWarning):
    """The file does not say which code page it is in, so its accented letters may be wrong."""


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The file's contents, or an InputError that names the path."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, not a file.")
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
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    declared = marked or encoding or _unmarked_wide_encoding(data)
    guessed = False
    try:
        text = data.decode(declared or "utf-8")
    except LookupError:
        raise InputError(
            f'{source}: "{encoding}" is not an encoding. Examples are utf-8, cp1252 and cp1251.'
        ) from None
    except UnicodeError as error:
        if declared:
            raise InputError(
                f"{source} is not {declared} text ({error}). Save it as UTF-8 text."
            ) from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    if "\0" in text or _CONTROL_CHARACTER.search(text, 0, _SAMPLE_SIZE):
        raise InputError(f"{source} is a binary file, not text.")
    # Old DOS programs end a file with Ctrl-Z; a second conversion on Windows doubles the return.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if guessed:
        _warn_of_guess(text, source)
    return text


def _unmarked_wide_encoding(data: bytes) -> str | None:
    """Digits, separators and line ends leave zero bytes at fixed places in UTF-16 and UTF-32."""
    sample = data[:_SAMPLE_SIZE]
    if b"\0" not in sample:
        return None
    zeros = [sample[place::4].count(0) / max(len(sample[place::4]), 1) for place in range(4)]
    if min(zeros[2:]) > 0.9 and zeros[0] < 0.1:
        return "utf-32-le"
    if min(zeros[:2]) > 0.9 and zeros[3] < 0.1:
        return "utf-32-be"
    even, odd = (zeros[0] + zeros[2]) / 2, (zeros[1] + zeros[3]) / 2
    if max(even, odd) > 0.2 and min(even, odd) < 0.05:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _warn_of_guess(text: str, source: str) -> None:
    number, line = next(
        (number, line) for number, line in enumerate(text.split("\n"), 1) if not line.isascii()
    )
    word = next(word for word in re.split(r'[ \t,;"]', line) if not word.isascii())
    warnings.warn(
        f'{source} is not UTF-8, so it was read as Windows-1252: line {number} has "{word}". '
        "If that looks wrong, save the file as UTF-8 or, for a table, name its code page "
        "(such as --encoding cp1250).",
        EncodingGuessWarning,
        stacklevel=4,
    )
