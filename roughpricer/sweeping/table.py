"""Reading a sweep's table of parameters into a model for each row. A bad row spoils no other."""

import difflib
import hashlib
import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from roughpricer import _checks as check
from roughpricer._times import tenor_years
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import ForwardVariance, warn_if_days
from roughpricer.model.links import LINK_NAMES, link_from_text, link_text, why_not_saved
from roughpricer.model.parameters import EXTENSIONS, SHAPE
from roughpricer.tables.numbers import NumberReader, is_number
from roughpricer.tables.sheets import Cell, Sheet
from roughpricer.tables.sources import read_sheets

#: The parameters that every table must have, besides the forward variance.
_REQUIRED = tuple(name for name, parameter in SHAPE.items() if parameter.default is None)
#: The optional columns, and the version of the folder that each first came in.
SINCE_VERSION = {"decay": 2, "link": 3} | dict.fromkeys(EXTENSIONS, 5)
_ALIASES = {"h": "hurst", "xi0": "xi"}
#: The header is sought in this many rows, which is a generous allowance for titles above it.
_HEADER_ROWS = 50
#: The rows from which the decimal mark is inferred. The cap only saves time on a long table.
_SAMPLED_ROWS = 500


@dataclass(frozen=True)
class Row:
    """One row of the table: its values by column, and its model or else the `fault` in it."""

    number: int
    values: dict[str, Any]
    model: RoughBergomi | None
    seed: int | None
    fault: str


def _names(cells: list[Cell]) -> list[str]:
    words = ["_".join(str(cell).lower().split()) for cell in cells]
    return [_ALIASES.get(word, word) for word in words]


def _piece_end(name: str) -> float | None:
    """Return the time in a heading such as xi_3m or xi_0.5."""
    prefix, _, end = name.partition("_")
    if prefix != "xi":
        return None
    return float(end) if end.replace(".", "", 1).isdecimal() else tenor_years(end)


def _header(source: Any) -> tuple[Sheet, int]:
    """Return the first sheet that has the required headings, and the index of their row."""
    sheets = read_sheets(source)
    for sheet in sheets:
        for header_row, cells in enumerate(sheet.rows[:_HEADER_ROWS]):
            if set(_REQUIRED) <= set(_names(cells)):
                return sheet, header_row
    first = sheets[0].rows[0] if sheets and sheets[0].rows else []
    raise check.InputError(
        f"the table needs the columns hurst, eta, rho and xi, but starts with {check.shown(first)}"
    )


def _columns(names: list[str], optional: tuple[str, ...]) -> dict[str, int]:
    """Return the index of each column that is used, and warn of those that look like slips."""
    pieces = {name: end for name in names if (end := _piece_end(name))}
    if ("xi" in names) == bool(pieces):
        raise check.InputError(
            "the table needs either a column xi, or one for each piece of the curve, such as "
            f"xi_3m and xi_1y; it has {check.shown(names)}"
        )
    curve = sorted(pieces, key=pieces.__getitem__) or ["xi"]
    used = [*_REQUIRED, *curve, *(name for name in optional if name in names)]
    if repeated := [name for name in used if names.count(name) > 1]:
        raise check.InputError(f"the table has two columns {repeated[0]}; remove one")
    if len(curve) > 1:
        warn_if_days(f"the column {curve[0]}", pieces[curve[0]])
    for name in (name for name in names if name not in used):
        if name in SHAPE:
            check.warn(
                f"this sweep was begun by a release with no {name}, so that column is not used"
            )
        elif re.match(r"xi[\W_\d]", name):
            check.warn(
                f"the column {check.shown(name)} is not used; name each piece of the curve by the "
                "time at which it ends, as in xi_3m or xi_0.25"
            )
        elif near := difflib.get_close_matches(name, optional, 1, 0.75):
            check.warn(
                f"the column {check.shown(name)} is not a parameter; did you mean {near[0]}?"
            )
    return {name: names.index(name) for name in used}


def _row(number: int, cells: dict[str, Cell], line: int, reader: NumberReader) -> Row:
    values: dict[str, Any] = dict.fromkeys(cells, np.nan)
    link: Any = cells.pop("link", None)
    try:
        if link is not None:
            values["link"] = ""
            if str(link).strip().lower() not in ("", "none"):
                values["link"] = link_text(link_from_text(link))
        link = link_from_text(values["link"]) if values.get("link") else None
        # Numbers come first, so that a row with a bad cell still shows its other values.
        for name, cell in sorted(cells.items(), key=lambda item: not is_number(item[1])):
            values[name] = float(reader.read(name, [cell], [line])[0])
        ends = {name: end for name in values if (end := _piece_end(name))}
        pieces = [check.positive(name, values[name]) for name in ends]
        xi = ForwardVariance.piecewise(list(ends.values()), pieces) if ends else values["xi"]
        model = RoughBergomi(
            xi=xi, link=link, **{name: values[name] for name in SHAPE if name in values}
        )
        # A larger seed would not survive a spreadsheet's numbers.
        seed = check.whole("seed", values["seed"], 0, 10**15) if "seed" in values else None
    except check.InputError as error:
        return Row(number, values, None, None, str(error))
    return Row(number, values, model, seed, "")


def _with_links_as_text(source: Any) -> Any:
    """Return a DataFrame with its link objects as text, as in a file; any other source as it is."""
    if not (isinstance(source, pd.DataFrame) and "link" in source.columns):
        return source
    for link in filter(callable, source["link"]):
        if reason := why_not_saved(link):
            raise check.InputError(reason)
    return source.assign(
        link=[link_text(link) if callable(link) else link for link in source["link"]]
    )


def read_rows(source: Any, *, version: int) -> tuple[list[Row], pd.DataFrame]:
    """Read a file or a DataFrame, and return its rows and its columns that are not parameters.

    A bad row keeps its place, with its fault.
    """
    source = _with_links_as_text(source)
    sheet, header_row = _header(source)
    optional = (*(name for name, since in SINCE_VERSION.items() if since <= version), "seed")
    body = sheet.rows[header_row + 1 :]
    # A column "link" may be a mere label, such as a web address, unless some cell names a link.
    if not any(str(cell).lower().startswith(LINK_NAMES) for row in body for cell in row):
        optional = tuple(name for name in optional if name != "link")
    elif "link" not in optional and "link" in _names(sheet.rows[header_row]):
        check.warn("this sweep was begun with no links, so that column is not used")
    columns = _columns(_names(sheet.rows[header_row]), optional)
    if not body:
        raise check.InputError("the table has its columns but no rows; add one for each model")
    width = len(sheet.rows[header_row])
    table = [{n: row[c] if c < len(row) else "" for n, c in columns.items()} for row in body]
    sample = [cell for cells in table[:_SAMPLED_ROWS] for cell in cells.values()]
    reader = NumberReader(sample, None, prefers_point=sheet.prefers_point)
    rows = []
    warned = list[str]()
    for number, (cells, line) in enumerate(zip(table, sheet.lines[header_row + 1 :], strict=True)):
        notes: list[str] = []
        with check.collecting(notes):
            rows.append(_row(number, cells, line, reader))
        warned += (f"line {line} of the table: {note}" for note in notes)
        if any(map(is_number, body[number][width:])):
            fault = f"line {line} has more numbers than there are columns; check its separators"
            rows[-1] = Row(number, rows[-1].values, None, None, fault)
    if warned:
        others = f" (the first of {len(warned):,} warnings)" if len(warned) > 1 else ""
        check.warn(warned[0] + others)
    return rows, _labels(source, sheet, header_row, set(columns))


def _labels(source: Any, sheet: Sheet, header_row: int, parameters: set[str]) -> pd.DataFrame:
    """Return the columns that are not parameters. A DataFrame's keep their types and its index."""
    if isinstance(source, pd.DataFrame):
        numbered = source.index.equals(pd.RangeIndex(len(source))) and not source.index.name
        frame = source.reset_index(drop=numbered, allow_duplicates=True)
        # Lines count from 1, and the header is the first, so the frame's row 0 is line 2.
        frame = frame.iloc[np.array(sheet.lines[header_row + 1 :]) - 2].reset_index(drop=True)
    else:
        header = sheet.rows[header_row]
        padded = [
            [*row, *[None] * len(header)][: len(header)] for row in sheet.rows[header_row + 1 :]
        ]
        frame = pd.DataFrame(padded, columns=header)
    others = [bool(name) and name not in parameters for name in _names(list(frame.columns))]
    return pd.DataFrame(frame.loc[:, np.array(others) & ~frame.columns.duplicated()])


def digest(rows: list[Row]) -> str:
    """Fingerprint the table's numbers, however the file spelled them."""
    return hashlib.sha256(json.dumps([row.values for row in rows]).encode()).hexdigest()
