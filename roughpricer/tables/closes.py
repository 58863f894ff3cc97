"""Tables by date: closing prices as finance sites export them, and lists of holidays."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from roughpricer._checks import InputError, shown, warn
from roughpricer.tables.dates import ISO_REMEDY, parse_moment, settle_day_first
from roughpricer.tables.numbers import NumberReader, is_error, is_missing, is_number, rough_number
from roughpricer.tables.sheets import Cell, Sheet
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
    return re.sub(r"^\d+\. |[\W_]", "", str(cell).lower())  # as in "4. close"


def _columns(sheet: Sheet, date: str | None, close: str | None) -> tuple[int, int, int] | None:
    """Return the first row of data, and the columns of the dates and of the closes."""
    for at, row in enumerate(sheet.rows[:50]):
        names = list(map(_bare, row))
        dates, closes = (
            [
                names.index(name)
                for name in (known if given is None else [_bare(given)])
                if name in names
            ]
            for given, known in ((date, _DATES), (close, _CLOSES))
        )
        # Yahoo's files start "Price, Close, High", with the dates under "Price".
        if closes and (dates or date is None):
            below = next(iter(sheet.rows[at + 1 : at + 2]), [])
            return at + 1, next(iter(dates or _dated(below)), 0), closes[0]
        if date is close is None and len(dated := _dated(row)) == 1:
            found = _close_by_content(sheet.rows[at : at + 200], dated[0])
            if found is not None or sum(map(is_number, row)) > 1:
                return None if found is None else (at, dated[0], found)
    return None


def _dated(row: list[Cell]) -> list[int]:
    places = [at for at, cell in enumerate(row) if not (at and is_number(cell))]
    return [at for at in places if parse_moment(row[at], False) or parse_moment(row[at], True)]


def _close_by_content(rows: list[list[Cell]], date: int) -> int | None:
    """Return the only column of numbers, or the last of an open, a high, a low and a close."""
    numeric = [
        at
        for at in range(len(rows[0]))
        if at != date and 2 * sum(is_number(row[at]) for row in rows if row[at:]) > len(rows)
    ]
    if len(numeric) < 4:
        return numeric[0] if len(numeric) == 1 else None
    bars = np.array(
        [[rough_number(row[at]) for at in numeric[:4]] for row in rows if len(row) > numeric[3]]
    )
    bars = bars[np.isfinite(bars).all(axis=1)]
    in_order = (bars[:, 1] == bars.max(axis=1)).all() and (bars[:, 2] == bars.min(axis=1)).all()
    return numeric[3] if len(bars) > 2 and in_order else None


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


def read_closes(
    source: Any, *, date: str | None = None, close: str | None = None
) -> "pd.Series[float]":
    """Read past closes, as `history` does, from a table whose columns may be named.

    Parameters
    ----------
    source : path, open file or DataFrame
    date, close : str, optional
        The headings of those columns. By default they are found by name, or else by content.

    Returns
    -------
    Series
        The closes by date. One whose cell is empty is NaN.
    """
    if isinstance(source, pd.DataFrame) and source.columns.nlevels > 1:
        source = _one_level(source)
    sheets = read_sheets(source)
    sheet, columns = next(((s, c) for s in sheets if (c := _columns(s, date, close))), (None, None))
    if sheet is None or columns is None:
        first = sheets[0].rows[0] if sheets and sheets[0].rows else []
        raise InputError(
            f"the history needs the columns {date or 'date'} and {close or 'close'}, but starts "
            f"with {shown(first)}; name them with read_closes (--history-columns DATE,CLOSE)"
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
    day_first = settle_day_first([day for _, day, _ in rows], remedy=ISO_REMEDY)
    dated = [
        (line, moment.date(), cell)
        for line, day, cell in rows
        if (moment := parse_moment(day, day_first))
    ]
    for line, day, cell in rows:
        if is_number(cell) and re.search(r"\d", str(day)) and parse_moment(day, day_first) is None:
            raise InputError(
                f"line {line} of the history has {shown(day)} for a date; write it as 2027-01-15"
            )
    if not dated:
        raise InputError("the history has its columns but no dated rows; add a close for each day")
    lines, dates, cells = zip(*dated, strict=True)
    reader = NumberReader(
        [cell for cell in cells if not is_missing(cell)], None, prefers_point=sheet.prefers_point
    )
    return pd.Series(
        reader.read("the close", cells, lines), pd.Index(dates, dtype=object), name="close"
    )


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
