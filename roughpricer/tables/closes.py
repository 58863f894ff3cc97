"""Tables by date: closing prices as finance sites export them, and lists of holidays."""

import datetime
import re
from typing import Any

import pandas as pd

from roughpricer._checks import InputError, shown, warn
from roughpricer.tables.dates import ISO_REMEDY, parse_moment, settle_day_first
from roughpricer.tables.numbers import NumberReader, is_error, is_missing, is_number
from roughpricer.tables.sheets import Sheet
from roughpricer.tables.sources import read_sheets

#: Earlier headings are preferred. A close that is adjusted for dividends is no fixing.
_CLOSES = (
    "close",
    "closelast",
    "closeprice",
    "closingprice",
    "pxlast",
    "last",
    "lastprice",
    "price",
    "spot",
    "fixing",
    "level",
    "value",
    "schluss",
    "schlusskurs",
)
_DATES = ("date", "datetime", "tradedate", "day", "timestamp", "time", "datum", "index", "")


def _bare(cell: object) -> str:
    return re.sub(r"[\W_]", "", str(cell).lower())


def _columns(sheet: Sheet) -> tuple[int, int, int] | None:
    """Return the first row of data, and the columns of the dates and of the closes."""
    for at, row in enumerate(sheet.rows[:50]):
        names = list(map(_bare, row))
        # Yahoo's files start "Price, Close, High", with the dates under "Price".
        close = next((names.index(name) for name in _CLOSES if name in names), None)
        if close is not None:
            return at + 1, next((names.index(name) for name in _DATES if name in names), 0), close
        dated = parse_moment(row[0], False) or parse_moment(row[0], True)
        if dated and len(row) == 2 and is_number(row[1]):
            return at, 0, 1
    return None


def _one_level(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the ticker from headings such as ("Close", "^GSPC"), whichever level holds it."""
    for level in range(frame.columns.nlevels):
        names = frame.columns.get_level_values(level)
        closes = [name for name in names if _bare(name) in _CLOSES]
        if len(closes) > len(set(closes)):
            raise InputError("the history has the closes of several underlyings; keep one")
        if closes:
            return frame.set_axis(names, axis=1)
    return frame


def read_closes(source: Any) -> list[tuple[datetime.date, float]]:
    """Return each date with its close, which is NaN where the cell is empty."""
    if isinstance(source, pd.DataFrame) and source.columns.nlevels > 1:
        source = _one_level(source)
    sheets = read_sheets(source)
    sheet, columns = next(((s, c) for s in sheets if (c := _columns(s))), (None, None))
    if sheet is None or columns is None:
        first = sheets[0].rows[0] if sheets and sheets[0].rows else []
        raise InputError(
            f"the history needs the columns date and close, but starts with {shown(first)}"
        )
    start, date_column, close_column = columns
    rows = [
        (line, row[date_column], row[close_column])
        for line, row in zip(sheet.lines[start:], sheet.rows[start:], strict=True)
        if len(row) > max(date_column, close_column)
    ]
    if broken := [row for row in rows if any(map(is_error, row))]:
        warn(
            f"{len(broken):,} rows of the history hold a spreadsheet's error, and have no close; "
            f"the first is line {broken[0][0]}, with {shown(next(filter(is_error, broken[0])))}"
        )
    day_first = settle_day_first([date for _, date, _ in rows], remedy=ISO_REMEDY)
    dated = [
        (line, moment.date(), close)
        for line, date, close in rows
        if (moment := parse_moment(date, day_first))
    ]
    for line, date, close in rows:
        if (
            is_number(close)
            and re.search(r"\d", str(date))
            and parse_moment(date, day_first) is None
        ):
            raise InputError(
                f"line {line} of the history has {shown(date)} for a date; write it as 2027-01-15"
            )
    if not dated:
        raise InputError("the history has its columns but no dated rows; add a close for each day")
    lines, dates, cells = zip(*dated, strict=True)
    reader = NumberReader(
        [cell for cell in cells if not is_missing(cell)], None, prefers_point=sheet.prefers_point
    )
    return list(zip(dates, reader.read("the close", cells, lines).tolist(), strict=True))


def read_dates(source: Any) -> list[datetime.date]:
    """Return the first date in each row of a table, such as a list of holidays."""
    rows = [row for sheet in read_sheets(source) for row in sheet.rows]
    day_first = settle_day_first([cell for row in rows for cell in row], remedy=ISO_REMEDY)
    found = [next(filter(None, (parse_moment(c, day_first) for c in row)), None) for row in rows]
    undated = [row for row, moment in zip(rows[1:], found[1:], strict=True) if moment is None]
    if undated or not any(found):
        raise InputError(
            "each row of the holidays needs a date, but one is "
            f"{shown((undated or rows or [[]])[0])}"
            f"; {ISO_REMEDY}"
        )
    return [moment.date() for moment in found if moment]
