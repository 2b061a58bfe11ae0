"""Numbers as people write them: decimal commas, thousands separators and percent signs."""

import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from jaxepi.io.tables.cells import CellError, is_missing, trimmed
from jaxepi.options import option

_OTHER_MARK = {".": ",", ",": "."}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－％", "0123456789.,+-%")


def _number_pattern(mark: str) -> re.Pattern[str]:
    point, group = re.escape(mark), f"[{_OTHER_MARK[mark]} ']"
    # Groups of two are the Indian way: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?<!{point}...)"
    digits = rf"(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:[eE][-+]?\d{{1,4}})? ?%?|(?i:inf|infinity))")


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3} ?%?")
_NOT_PLAIN = re.compile(r"[^0-9eE+\-. \n]")


def parse_plain(cells: NDArray[np.object_]) -> NDArray[np.float64] | None:
    """The fast path: digits, decimal points and the commonest NAs. None for anything else."""
    present = (cells != "") & (cells != "NA")
    if _NOT_PLAIN.search("\n".join(cells[present])):
        return None
    values = np.full(len(cells), np.nan)
    try:
        values[present] = cells[present].astype(np.float64)
    except ValueError:
        return None
    return values


def _normalised(cell: str) -> str:
    if not cell.isascii():
        cell = cell.translate(_FULL_WIDTH)
    # A leading apostrophe is how spreadsheets mark a number that is kept as text.
    return trimmed(cell).replace("−", "-").replace("–", "-").replace("’", "'").removeprefix("'")


def proven_marks(cells: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some cell cannot be read without, and the first such cell."""
    proof: dict[str, str] = {}
    for cell in cells:
        if "." in cell or "," in cell:
            text = _normalised(cell)
            with_point = _NUMBER["."].fullmatch(text) is not None
            if with_point != (_NUMBER[","].fullmatch(text) is not None):
                proof.setdefault("." if with_point else ",", cell)
    return proof


def choose_mark(
    cells: Sequence[str],
    *,
    whole: bool,
    point_is_usual: bool,
    mark_elsewhere: Callable[[], str | None],
) -> str:
    """A column's decimal mark, from its own cells if they show it and else from their setting."""
    proof = proven_marks(cells)
    if len(proof) == 2:
        first, second = proof.values()
        raise CellError(second, f'but the column also has "{first}". Use one decimal mark.')
    if proof:
        return next(iter(proof))
    doubtful = [cell for cell in cells if _EITHER_WAY.fullmatch(_normalised(cell))]
    if not doubtful:
        return "."
    seen = "," if "," in doubtful[0] else "."
    if all(seen in cell for cell in doubtful):
        if elsewhere := mark_elsewhere():
            return elsewhere
        has_bare_integer = any(cell.strip().isdigit() for cell in cells)
        if seen == "." and point_is_usual:
            if not (whole and has_bare_integer):
                return "."
        # A column of nothing but "12,000" and "7,000" may be counts shown to three decimals.
        elif whole and (has_bare_integer or any(f"{seen}000" not in cell for cell in doubtful)):
            return _OTHER_MARK[seen]
    text = _normalised(doubtful[0])
    raise CellError(
        doubtful[0],
        f"which could be {text.replace(seen, '')} or {text.replace(seen, '.')}. "
        + _decimal_advice(),
    )


def parse_written(cells: Sequence[str], mark: str, percent: bool) -> NDArray[np.float64]:
    """Any spelling of numbers with this decimal mark. With `percent`, "%" is understood."""
    to_python = str.maketrans(mark, ".", f"{_OTHER_MARK[mark]} '%")
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        text = _normalised(cell)
        if _NUMBER[mark].fullmatch(text):
            digits = text.translate(to_python)
            # Shifting the point gives exactly 0.441 for 44.1%, which dividing by 100 need not.
            shift = percent or text.endswith("%")
            values[index] = float(Decimal(digits).scaleb(-2) if shift else digits)
        elif _NUMBER[_OTHER_MARK[mark]].fullmatch(text):
            raise CellError(cell, f'but the decimal mark is "{mark}". {_decimal_advice()}')
        elif not is_missing(text):
            raise CellError(
                cell,
                "which is not a number. Correct it, or if it stands for a missing value, add "
                f"{option('missing', text)}.",
            )
    return values


def respelled(cells: Sequence[str], mark: str) -> NDArray[np.object_]:
    """The same digits with a decimal point and no separators. Missing values stay as they are."""
    parse_written(cells, mark, percent=False)
    to_plain = str.maketrans(mark, ".", f"{_OTHER_MARK[mark]} '")
    plain = [cell if is_missing(cell) else _normalised(cell).translate(to_plain) for cell in cells]
    return np.array(plain, dtype=object)


def check_percent_signs(cells: NDArray[np.object_], values: NDArray[np.float64]) -> None:
    """Among percentages, a bare 0.5 could be a half or half a percent."""
    signed = np.array(["%" in cell for cell in cells], dtype=bool)
    bare = ~signed & (np.abs(values) > 0)
    if signed.any() and bare.any():
        raise CellError(
            cells[bare][0],
            f'but the column also has "{cells[signed][0]}". Write % in all its cells or in none.',
        )


def _decimal_advice() -> str:
    return (
        f"Say which is the decimal mark with {option('decimal', 'point')} or "
        f"{option('decimal', 'comma')}."
    )
