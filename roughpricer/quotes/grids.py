"""Grids of vols, with expiries along one side and strikes or moneyness along the other."""

import re
from dataclasses import replace

import pandas as pd

from roughpricer._checks import InputError, shown
from roughpricer._times import tenor_years
from roughpricer.quotes.dates import find_date
from roughpricer.quotes.headers import meaning_of
from roughpricer.quotes.numbers import is_missing, is_number
from roughpricer.quotes.sources import Cell, Sheet
from roughpricer.quotes.table import TIME_ROLES, Table, header_candidates, row_text


def _is_level(cell: Cell) -> bool:
    return is_number(cell) or str(cell).lower() in ("atm", "atmf")


def _is_time(cell: Cell) -> bool:
    return isinstance(cell, str) and (tenor_years(cell) is not None or find_date(cell) is not None)


def _digits(number: str) -> int:
    """Count the digits before the decimal mark."""
    return len(re.split(r"\D", number)[0].lstrip("0"))


def grid_table(sheet: Sheet) -> Table | None:
    """Return the quotes under the first row that heads a grid, if there is one."""
    return next(filter(None, (_grid(sheet, *found) for found in header_candidates(sheet))), None)


def _last_column_first(sheet: Sheet, start: int) -> Sheet:
    header = sheet.rows[start]
    first, last = next(at for at, cell in enumerate(header) if cell != ""), len(header) - 1
    padded = (row + [""] * (len(header) - len(row)) for row in sheet.rows[start:])
    moved = [[row[last], *row[first:last], *row[last + 1 :]] for row in padded]
    return replace(sheet, rows=sheet.rows[:start] + moved)


def _grid(sheet: Sheet, start: int, header: list[Cell]) -> Table | None:
    """Read a grid with expiries down and strikes across, or the other way round."""
    margin = next((at for at, cell in enumerate(header) if cell != ""), 0)
    if len(header) < 3:
        return None
    if _is_level(header[margin]) or _is_time(header[margin]):  # the corner is empty
        margin -= 1
        if (last := meaning_of(header[-1])) and last.role in TIME_ROLES:
            return _grid(
                _last_column_first(sheet, start), start, [header[-1], *header[margin + 1 : -1]]
            )
    if margin < 0:
        return None
    corner = meaning_of(header[margin])
    turned = all(map(_is_time, header[margin + 1 :]))
    if not turned and corner and corner.role == "strike":
        # Numbers on both axes: the strikes are the larger, whichever the corner names.
        first = [
            str(row[margin])
            for row in sheet.rows[start + 1 : start + 2]
            if len(row) > margin and is_number(row[margin])
        ]
        turned = bool(first) and _digits(first[0]) > _digits(str(header[margin + 1]))
    across = [
        at
        for at in range(margin + 1, len(header))
        if _is_level(header[at]) or (turned and _is_time(header[at]))
    ]
    others = {
        at: meaning_of(header[at]) for at in range(margin + 1, len(header)) if at not in across
    }
    if len(across) < max(2, len(others)):
        return None
    side_roles = {
        meaning.role: at for at, meaning in others.items() if meaning and not meaning.side
    }
    down = "strike" if turned else corner.role if corner and corner.role in TIME_ROLES else "term"
    side_roles.setdefault(down, margin)

    records, text_rows = [], 0
    for line, short in zip(sheet.lines[start + 1 :], sheet.rows[start + 1 :], strict=True):
        row = short + [""] * (len(header) - len(short))
        if is_missing(row[margin]) or row == header or not any(is_number(row[at]) for at in across):
            text_rows += 1
            continue
        if len(row) > len(header):
            raise InputError(
                f"line {line} has more cells than the grid's header; give every column a strike"
            )
        fixed = {role: row[at] for role, at in side_roles.items()} | {"line": line}
        records += [
            fixed | {"term" if turned else "strike": header[at], "value": row[at]} for at in across
        ]
    if not records:
        return None
    headings = {role: shown(header[at]) for role, at in side_roles.items()}
    titles = [row_text(row) for row in [*sheet.rows[:start], header[margin : margin + 1]]]
    layout = "grid, strikes down" if turned else "grid, expiries down"
    return Table(pd.DataFrame(records, dtype=object), layout, headings, titles, text_rows)
