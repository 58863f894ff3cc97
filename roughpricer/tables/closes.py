"""Tables by date: closing prices as finance sites export them, and lists of holidays."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from roughpricer._checks import InputError, shown, warn
from roughpricer.tables.dates import ISO_REMEDY, parse_either_order, parse_moment, settle_day_first
from roughpricer.tables.numbers import NumberReader, is_error, is_missing, is_number, rough_number
from roughpricer.tables.sheets import Cell, Sheet
from roughpricer.tables.sources import read_sheets

#: The headings of closes, best first. A close that is adjusted for dividends is no fixing.
_CLOSE_HEADINGS = (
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
_DATE_HEADINGS = ("date", "datetime", "tradedate", "day", "timestamp", "time", "datum", "index", "")


def _bare_heading(cell: object) -> str:
    """Return a heading in lower case, with no punctuation, spaces or leading number."""
    return re.sub(r"^\d+\. |[\W_]", "", str(cell).lower())  # as in "4. close"


def _columns(sheet: Sheet, date: str | None, close: str | None) -> tuple[int, int, int] | None:
    """Return the first row of data, and the columns of the dates and of the closes."""
    date_headings = _DATE_HEADINGS if date is None else (_bare_heading(date),)
    close_headings = _CLOSE_HEADINGS if close is None else (_bare_heading(close),)
    for index, row in enumerate(sheet.rows[:50]):
        names = list(map(_bare_heading, row))
        dates = [names.index(name) for name in date_headings if name in names]
        closes = [names.index(name) for name in close_headings if name in names]
        # Yahoo's files start "Price, Close, High", with the dates under "Price".
        if closes and (dates or date is None):
            below = next(iter(sheet.rows[index + 1 : index + 2]), [])
            return index + 1, next(iter(dates or _date_columns(below)), 0), closes[0]
        if date is close is None and len(dated := _date_columns(row)) == 1:
            found = _close_by_content(sheet.rows[index : index + 200], dated[0])
            if found is not None:
                return index, dated[0], found
            if sum(map(is_number, row)) > 1:  # the data has begun, so no header follows
                return None
    return None


def _date_columns(row: list[Cell]) -> list[int]:
    """Return the columns in which a row has a date. Only in the first may it be a bare number."""
    places = [column for column, cell in enumerate(row) if not (column and is_number(cell))]
    return [column for column in places if parse_either_order(row[column])]


def _close_by_content(rows: list[list[Cell]], date: int) -> int | None:
    """Return the closes' column: the only numeric one, or the last of open, high, low, close."""
    numeric = [
        column
        for column in range(len(rows[0]))
        if column != date
        and 2 * sum(is_number(row[column]) for row in rows if row[column:]) > len(rows)
    ]
    if len(numeric) < 4:
        return numeric[0] if len(numeric) == 1 else None
    bars = np.array(
        [
            [rough_number(row[column]) for column in numeric[:4]]
            for row in rows
            if len(row) > numeric[3]
        ]
    )
    bars = bars[np.isfinite(bars).all(axis=1)]
    in_order = (bars[:, 1] == bars.max(axis=1)).all() and (bars[:, 2] == bars.min(axis=1)).all()
    return numeric[3] if len(bars) > 2 and in_order else None


def _one_level(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the ticker from headings such as ("Close", "^GSPC"), whichever level holds it."""
    for level in range(frame.columns.nlevels):
        names = frame.columns.get_level_values(level)
        closes = [name for name in names if _bare_heading(name) in _CLOSE_HEADINGS]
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
    moments = [next(filter(None, (parse_moment(c, day_first) for c in row)), None) for row in rows]
    undated = [row for row, moment in zip(rows[1:], moments[1:], strict=True) if moment is None]
    if undated or not any(moments):
        raise InputError(
            "each row of the holidays needs a date, but one is "
            f"{shown((undated or rows or [[]])[0])}"
            f"; {ISO_REMEDY}"
        )
    return [moment.date() for moment in moments if moment]
