"""Rows of cells, which every format is read into, and the limits on their size."""

import numbers
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from roughpricer._checks import InputError

#: A number where the source stores one as such, else trimmed text; "" if it is empty.
Cell = str | float

#: These limits are judgements. They keep a huge or malicious file from exhausting the memory.
MAX_BYTES = 100 * 10**6
MAX_WORKBOOK_BYTES = 300 * 10**6
MAX_ROWS = 1_000_000
MAX_CELLS = 20_000_000
LONGEST_CELL = 4_000
#: Stands for a formula that was saved with no value, in the form of the spreadsheet's own errors.
UNCALCULATED = "#UNCALCULATED!"
#: The byte order mark, the zero-width space and the marks of direction.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, and the line that each came from."""

    name: str
    rows: list[list[Cell]]
    lines: list[int]
    #: Whether 1.234 has a decimal point unless the sheet shows otherwise.
    prefers_point: bool = True
    #: Whether it was split at a delimiter, so that a row with too many cells may be a wrong split.
    delimited: bool = False
    #: Why it has no rows, if it could not be read.
    fault: str = ""
    #: The name of the folder that holds it, if it comes from an archive.
    folder: str = ""


class LimitError(InputError):
    """A file is over a limit on its size."""


def limit(what: str, size: int, most: int) -> None:
    """Refuse a size that is over its limit."""
    if size > most:
        raise LimitError(
            f"the file has {size:,} {what} or more, over the limit of {most:,}; keep only what is "
            "needed, such as one underlying and one date"
        )


@lru_cache(maxsize=4_096)  # so that cells which share a long text go on sharing it
def normalised(text: str) -> str:
    """Return text trimmed, shortened, without invisible marks, and in Unicode's NFKC form."""
    return unicodedata.normalize("NFKC", text[:LONGEST_CELL].translate(_INVISIBLE)).strip()


def _cell(value: Any) -> Cell:
    """Return any value as a `Cell`. A list is joined by semicolons, and a duration is a tenor."""
    if isinstance(value, str):
        text = value if len(value) < 100 and value.isascii() else normalised(value)
        return text[2:-1] if text[:2] == '="' else text.strip()  # Excel's way to keep text as text
    if isinstance(value, float):
        return "" if value != value else float(value)
    if pd.isna(value) is True:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number: Any = value
        return float(number) if abs(number) < 1e300 else ""
    if isinstance(value, list | tuple | np.ndarray | pd.Index) and np.ndim(value[:1]) == 1:
        return normalised(";".join(str(_cell(item)) for item in value[:LONGEST_CELL]))
    if isinstance(value, timedelta):
        return f"{value / timedelta(1):f}".rstrip("0").rstrip(".") + "d"
    return value.isoformat() if isinstance(value, date) else normalised(str(value))


def sheet_of(name: str, rows: Iterable[tuple[int, Iterable[Any]]], **traits: Any) -> Sheet:
    """Return the rows that are not empty, from pairs of a line's number and its values."""
    sheet = Sheet(name, [], [], **traits)
    cells = 0
    for line, values in rows:
        row = [_cell(value) for value in values]
        cells += len(row)
        limit("cells", cells, MAX_CELLS)
        while row and row[-1] == "":
            row.pop()
        if row:
            sheet.rows.append(row)
            sheet.lines.append(line)
    return sheet


def from_frame(frame: pd.DataFrame) -> Sheet:
    """Return a DataFrame's headings and rows."""
    limit("rows", len(frame), MAX_ROWS)
    limit("cells", frame.size, MAX_CELLS)
    # An index of tenors, dates or strikes is data. Row numbers are not.
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    header = [
        " ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns
    ]
    return sheet_of("", enumerate([header, *frame.itertuples(index=False, name=None)], 1))
