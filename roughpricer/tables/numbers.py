"""Numbers as people write them: decimal commas, thousands separators, signs and units."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from roughpricer._arrays import Floats
from roughpricer._checks import InputError, shown
from roughpricer.tables.sheets import Cell

_MISSING = re.compile(
    r"|[-\u2010-\u2015\u2212.?]+|#?n[./]?a\.?(?: .*)?|nan|nat|null|none|nil|<na>|<empty>|unch|\\n|"
    r"#[a-z/0_]+[!?]|#getting_data",
    re.IGNORECASE,
)
_DECORATION = re.compile(
    # Barchart puts an s after a settlement price.
    r"[\s'\u2019$\u20ac\u00a3\u00a5\u20b9%]|\b(?:usd|eur|gbp|chf|jpy)\b|(?<=\d)s$",
    re.IGNORECASE,
)
_ACCOUNTANTS_MINUS = re.compile(r"\((.+)\)|(.+)-")
#: The common case, which cannot be a number with a thousands point.
_PLAIN = re.compile(r"-?\d{1,15}(?:\.(?:\d{1,2}|\d{4,20}))?")
#: The pattern of a number under each decimal mark. The other mark then groups the thousands.
_FORMS = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})(?:[{point}]\d*)?"
        rf"|[{point}]\d+)(?:[eE][-+]?\d{{1,3}})?"
    )
    for point, group in (".,", ",.")
}


def is_missing(cell: Cell) -> bool:
    """Return whether a cell is empty, or one of the usual marks for that."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_error(cell: object) -> bool:
    """Return whether a cell is a spreadsheet's error, such as #REF!."""
    return isinstance(cell, str) and cell.startswith("#") and is_missing(cell)


def _readings(cell: Cell) -> dict[str, float]:
    """Return the cell's value under each decimal mark that makes it a number."""
    if not isinstance(cell, str):
        return dict.fromkeys(_FORMS, cell) if math.isfinite(cell) else {}
    if _PLAIN.fullmatch(cell):
        return {".": float(cell)} if "." in cell else dict.fromkeys(_FORMS, float(cell))
    text = _DECORATION.sub("", cell[:80]).replace("\u2212", "-")
    if negative := _ACCOUNTANTS_MINUS.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    return {
        point: float(text.replace("," if point == "." else ".", "").replace(",", "."))
        for point, form in _FORMS.items()
        if len(cell) <= 80 and form.fullmatch(text)
    }


def is_number(cell: Cell) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return bool(_readings(cell))


def rough_number(cell: Cell) -> float:
    """Return a cell's value before its table's decimal mark is known; NaN if it has none."""
    return next(iter(_readings(cell).values()), math.nan)


def has_percent_signs(cells: Iterable[Cell]) -> bool:
    """Return whether any cell has a percent sign."""
    return any(isinstance(cell, str) and "%" in cell for cell in cells)


def _proven_marks(readings: Iterable[dict[str, float]]) -> set[str]:
    """Return the decimal marks that some cell needs, as it is a number under no other."""
    return {next(iter(reading)) for reading in readings if len(reading) == 1}


class NumberReader:
    """A reader of one table's columns of numbers.

    An ambiguous cell, such as 1,234, takes the decimal mark that its column proves, or failing that
    the one that a sample of the whole table does.
    """

    def __init__(self, sample: Iterable[Cell], decimal: str | None, *, prefers_point: bool) -> None:
        self._forced = decimal
        marks = _proven_marks(map(_readings, set(sample)))
        default = "." if prefers_point else ""
        #: The table's decimal mark, or "" if it is unknown.
        self.decimal = decimal or (marks.pop() if len(marks) == 1 else default)

    def read(self, name: str, cells: Sequence[Cell], lines: Sequence[int]) -> Floats:
        """Return a column's values, with NaN where one is missing."""
        readings = {cell: _readings(cell) for cell in dict.fromkeys(cells) if not is_missing(cell)}
        marks = _proven_marks(readings.values())
        mark = self._forced or (marks.pop() if len(marks) == 1 else self.decimal)
        values = {}
        for cell, reading in readings.items():
            is_same_either_way = len(reading) == 2 and reading["."] == reading[","]
            if mark in reading or (not mark and is_same_either_way):
                values[cell] = reading[mark or "."]
                continue
            fault = f"line {lines[list(cells).index(cell)]}: {name} is {shown(cell)}, which"
            if not reading:
                raise InputError(f"{fault} is not a number; correct or clear the cell")
            raise InputError(
                f"{fault} leaves the decimal mark in doubt; write all numbers one way, "
                "and pass decimal='.' or ',' (--decimal)"
            )
        return np.array([values.get(cell, np.nan) for cell in cells], dtype=np.float64)
