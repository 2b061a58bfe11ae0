"""Weeks, months and quarters: their spellings, and the calendars that number weeks."""

import re
from collections.abc import Collection, Sequence
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from typing import NamedTuple

from epiweeks import Year

from jaxepi.io.tables.cells import trimmed

WEEK_CALENDARS = ("iso", "mmwr", "listed")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_YEAR, _NUMBER, _GAP = r"(?P<year>(?:1[6-9]|20)\d\d)", r"(?P<number>\d\d?)", r"[-_/., ]*"
_WEEK_WORDS = "week|woche|semaine|semana|settimana|vecka|uke|uge|wk|w|ew|kw|cw|se|s"
_WEEK = rf"(?:(?:epi|iso|mmwr|cdc){_GAP})?(?:{_WEEK_WORDS}){_GAP}"
_SPELLINGS = [
    (unit, re.compile(pattern))
    for unit, pattern in (
        ("week", rf"{_YEAR}{_GAP}{_WEEK}{_NUMBER}"),
        ("week", rf"{_WEEK}{_NUMBER}(?:[-_/., ]+(?:of )?{_YEAR})?"),
        ("week", rf"{_WEEK}(?P<number>\d\d){_YEAR}"),
        ("week", rf"(?P<short>\d\d)-?w{_NUMBER}"),
        ("week", rf"{_YEAR}[-年]第?{_NUMBER}[w周週]"),
        ("month", rf"{_YEAR}{_GAP}m{_NUMBER}"),
        ("month", rf"{_YEAR}年{_NUMBER}月"),
        ("month", rf"(?P<name>[a-z]{{3,9}}){_GAP}{_YEAR}?"),
        ("month", r"(?P<name>[a-z]{3,9})[-' ]?(?P<short>\d\d)"),
        ("month", rf"{_YEAR}{_GAP}(?P<name>[a-z]{{3,9}})"),
        ("quarter", rf"{_YEAR}{_GAP}q(?P<number>[1-4])"),
        ("quarter", rf"q(?P<number>[1-4]){_GAP}{_YEAR}?"),
        (None, rf"{_YEAR}[-_/. ]{_NUMBER}"),
        (None, rf"{_YEAR}{_NUMBER}(?:\.0)?"),
        (None, rf"{_NUMBER}[-_/. ]{_YEAR}"),
    )
]
_WORDS = {
    "week": r"week|wk|woche|semaine|semana|settimana|vecka|\b(kw|cw|ew|se|yw|uke|uge|w)\b",
    "month": r"month|monat|maand|\b(mon|mo|mois|mes|mês|mese|ym|mm|yyyymm|yearmon)\b",
    "day": r"day|\b(doy|dd|tag|jour|dia|día)\b",
    "year": r"year|season|jahr|\b(yr|yyyy|année|annee|año|ano|anno|jaar)\b",
}


class Period(NamedTuple):
    """`unit` is None where the spelling could be a week or a month. `year` is 0 if it has none."""

    unit: str | None
    year: int
    number: int


def parse_period(cell: str) -> Period | None:
    text = trimmed(re.sub(r"[()]", " ", cell)).lower()
    for unit, pattern in _SPELLINGS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            number = month_number(parts["name"]) if "name" in parts else int(parts["number"])
            if number is None:
                continue
            if "short" in parts:
                return Period(unit, full_year(parts["short"]), number)
            return Period(unit, int(parts["year"] or 0), number)
    return None


def full_year(digits: str) -> int:
    """Data lie in the past, so two digits name the latest year that is at most a decade ahead."""
    latest = date.today().year + 10
    return int(digits) if len(digits) == 4 else latest - (latest - int(digits)) % 100


def in_one_run(years: Sequence[int], cells: Sequence[str]) -> list[int]:
    """Years that the `cells` spell in two digits get the centuries that bring them closest."""
    distinct = sorted(set(years))
    widest, before = max(((b - a, a) for a, b in pairwise(distinct)), default=(0, 0))
    spelt_out = any(str(year) in cell for year, cell in zip(years, cells, strict=True))
    if spelt_out or widest <= distinct[0] + 100 - distinct[-1]:
        return list(years)
    return [year - 100 * (year > before) for year in years]


def month_number(word: str) -> int | None:
    numbered = enumerate(_MONTHS, 1)
    return next((n for n, name in numbered if len(word) >= 3 and name.startswith(word)), None)


def unit_in_header(header: str) -> str | None:
    """The unit that a column's name speaks of. That of "year_week" is the week."""
    words = re.sub(r"[\W_]+", " ", header.lower())
    return next((unit for unit, pattern in _WORDS.items() if re.search(pattern, words)), None)


def calendar_in_header(header: str) -> str | None:
    if re.search("mmwr|(?<![a-z])cdc", header, re.I):
        return "mmwr"
    return "iso" if re.search("(?<![a-z])iso", header, re.I) else None


def week_starts(weeks: Collection[tuple[int, int]], calendar: str) -> list[datetime | None]:
    """The first day of each (year, week), or None if the calendar has no such week.

    In the calendar "listed", a year has a week 53, or a week 0, only if it is among `weeks`.
    """
    years = range(min(weeks)[0], max(weeks)[0] + 2)
    system = "cdc" if calendar == "mmwr" else "iso"
    firsts = {year: datetime.combine(Year(year, system).startdate(), time()) for year in years}
    if calendar == "listed":
        listed = set(weeks)
        for year in years[1:]:
            length = 52 + ((year - 1, 53) in listed) + ((year, 0) in listed)
            firsts[year] = firsts[year - 1] + timedelta(weeks=length)
    starts = [firsts[year] + timedelta(weeks=week - 1) for year, week in weeks]
    return [
        start if start < firsts[year + 1] and (week > 0 or calendar == "listed") else None
        for start, (year, week) in zip(starts, weeks, strict=True)
    ]
