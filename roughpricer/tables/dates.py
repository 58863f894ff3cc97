"""Finding and parsing dates as people, vendors and spreadsheets spell them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from dateutil import parser

from roughpricer._checks import InputError, shown
from roughpricer.tables.sheets import Cell

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_YEAR = r"'?(?:\d{4}|\d{2})"
_GAP = r"[-/,. ]"
_DATE = re.compile(
    rf"(?<![\d.])(?:\d{{4}}[-/.](?:\d{{1,2}}|{_MONTH})[-/.]\d{{1,2}}|(?:19|20)\d\d[01]\d[0-3]\d"
    rf"|\d{{1,2}}[-/.]\d{{1,2}}[-/.]{_YEAR}|{_DAY}{_GAP}{{0,2}}{_MONTH}{_GAP}{{0,2}}{_YEAR}"
    rf"|\b{_MONTH}{_GAP}{{0,2}}{_DAY}{_GAP}{{1,3}}{_YEAR})(?!\d)",
    re.IGNORECASE,
)
_TIME = re.compile(
    r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: ?[-+]\d\d:?\d\d)?", re.IGNORECASE
)
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2\d+")
_OPTION_REMEDY = "pass day_first=True or False (--day-first, --month-first)"
ISO_REMEDY = "write the dates as 2027-01-15"
_EXCEL_EPOCH = datetime(1899, 12, 30)


def find_date(text: str) -> str | None:
    """Return the first part of some text that is spelled like a date."""
    match = _DATE.search(text[:500])
    return match[0] if match else None


def settle_day_first(
    cells: Iterable[Cell], day_first: bool | None = None, remedy: str = _OPTION_REMEDY
) -> bool:
    """Return whether a file's dates, such as 01/02/2027, have the day first.

    Unless `day_first` is given, a date such as 25/02/2027 must prove it. Mixed or ambiguous dates
    are an error.
    """
    if day_first is not None:
        return day_first
    proofs = {}
    doubtful = None
    for cell in cells:
        if match := _DAY_AND_MONTH.fullmatch(find_date(str(cell)) or ""):
            first, second = int(match[1]), int(match[3])
            if max(first, second) > 12 or match[2] == ".":  # dots are used with the day first
                proofs[second <= 12] = cell
            elif first != second:
                doubtful = cell
    if len(proofs) == 2:
        raise InputError(
            f"the date {shown(proofs[True])} has the day first, and {shown(proofs[False])} the "
            "month; write all dates one way"
        )
    if not proofs and doubtful is not None:
        raise InputError(
            f"the date {shown(doubtful)} may have the day or the month first; {remedy}"
        )
    return True in proofs


def parse_moment(cell: Cell, day_first: bool) -> datetime | None:
    """Return a cell's date and any time of day, or None. A time with an offset keeps it."""
    with suppress(ValueError):
        return _from_number(float(cell.replace(",", ".") if isinstance(cell, str) else cell))
    text = str(cell)
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    if (day := find_date(text)) is None:
        return None
    if match := _DAY_AND_MONTH.fullmatch(day):
        month = int(match[3] if day_first else match[1])
        if month > 12:  # dateutil would swap day and month without a word
            return None
    clock = _TIME.search(text.replace(day, " ", 1))
    with suppress(ValueError, OverflowError):
        spelled = day.replace("'", "") + " " + (clock[0] if clock else "")
        moment: datetime = parser.parse(spelled, dayfirst=day_first and match is not None)
        return moment
    return None


def parse_either_order(cell: Cell) -> datetime | None:
    """Return a cell's date with the month first, or else the day, before the order is settled."""
    return parse_moment(cell, False) or parse_moment(cell, True)


def _from_number(number: float) -> datetime | None:
    """Return the date that a number stands for: YYYYMMDD, a spreadsheet's day, or Unix time."""
    if 19_700_101 <= number <= 21_991_231 and number.is_integer():
        with suppress(ValueError):
            return datetime.strptime(f"{number:.0f}", "%Y%m%d")
    if 25_569 <= number <= 80_000:  # a spreadsheet's day number, from 1970 on
        return _EXCEL_EPOCH + timedelta(seconds=round(number * 86_400))
    for per_second in (1, 1e3, 1e6, 1e9):  # Unix time, from 1995 on
        if 8e8 <= number / per_second <= 5e9:
            return datetime.fromtimestamp(number / per_second, UTC)
    return None
