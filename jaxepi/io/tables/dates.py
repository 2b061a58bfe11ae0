"""Dates, with one order of day, month and year for a whole column."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from jaxepi.errors import listed
from jaxepi.io.tables.cells import CellError, trimmed

DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_COMPACT = re.compile(r"(18|19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_ISO = re.compile(r"\d{4}-(\d\d-\d\d|W\d\d)")
_CLOCK = re.compile(r",?[ t](\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
_FIELDS = re.compile(r"(\w+)[-/., ]+(\w+)[-/., ]+(\w+)")


def looks_like_date(cell: str) -> bool:
    """True for 20240131 too: read as a number, it would be 70 days before 20240201."""
    return any(_parse(cell, order) for order in DATE_ORDERS)


def parse_dates(cells: Sequence[str], order: str | None) -> list[datetime]:
    """The dates, in the one order that fits every cell."""
    readings: dict[str, list[datetime]] = {name: [] for name in ([order] if order else DATE_ORDERS)}
    for cell in cells:
        fitting = {name: date for name in readings if (date := _parse(cell, name))}
        if not fitting:
            if looks_like_date(cell):
                problem = f"which is no date in the order {listed(readings, 'or')} (--date-order)."
            else:
                problem = "which is not a date. Write dates as 2024-01-31."
            raise CellError(cell, problem)
        readings = {name: readings[name] for name in fitting}
        for name, date in fitting.items():
            readings[name].append(date)
    for cell, *dates in zip(cells, *readings.values(), strict=True):
        if len(set(dates)) > 1:
            meanings = listed((f"{date:%d %B %Y}" for date in dict.fromkeys(dates)), "or")
            flags = listed((f"--date-order {name}" for name in readings), "or")
            raise CellError(cell, f"which could be {meanings}. Say which with {flags}.")
    return next(iter(readings.values()))


def _parse(cell: str, order: str) -> datetime | None:
    text = trimmed(cell)
    try:
        if _ISO.match(text) or _COMPACT.fullmatch(text):
            date = datetime.fromisoformat(text)
            return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date
    except ValueError:
        pass
    try:
        text, time_of_day = _split_clock(_WEEKDAY.sub("", text.lower()))
        return _calendar_day(text, order) + time_of_day
    except (ValueError, OverflowError):
        return None


def _split_clock(text: str) -> tuple[str, timedelta]:
    clock = _CLOCK.search(text)
    if clock is None:
        return text, timedelta()
    hours, minutes, seconds = int(clock[1]), int(clock[2]), float(clock[3] or 0)
    if hours > 24 or minutes > 59:
        raise ValueError(text)
    if clock[4]:
        hours = hours % 12 + (12 if clock[4] == "pm" else 0)
    return text[: clock.start()], timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _calendar_day(text: str, order: str) -> datetime:
    """`order` is used only where a month's name or a full year does not show it."""
    if re.fullmatch(r"\d{4}-\d\d", text):
        text += "-01"
    match = _FIELDS.fullmatch(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if match is None:
        raise ValueError(text)
    first, second, _ = fields = match.groups()
    if first.isalpha():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif second.isalpha() and (order == "mdy" or len(fields[2]) == 4 or int(first) <= 31):
        order = "dmy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4):
        raise ValueError(text)
    full_year = int(year) if len(year) == 4 else datetime.strptime(year, "%y").year
    return datetime(full_year, _month_number(month), int(day))


def _month_number(month: str) -> int:
    for number, name in enumerate(_MONTHS, 1):
        if len(month) >= 3 and name.startswith(month):
            return number
    return int(month)
