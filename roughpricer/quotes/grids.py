"""Grids of vols, with expiries along one side and strikes, moneyness or deltas along the other."""

import re
from dataclasses import dataclass
from itertools import groupby, zip_longest

import numpy as np
import pandas as pd

from roughpricer._checks import InputError, shown
from roughpricer._times import tenor_years
from roughpricer.quotes.deltas import SPREADS, is_at_the_money, labelled_delta, numbered_vols
from roughpricer.quotes.headers import Meaning, meanings_of
from roughpricer.quotes.table import (
    LEFT_OUT,
    TIME_ROLES,
    Table,
    header_candidates,
    is_summary,
    row_text,
    spot_in_titles,
)
from roughpricer.tables.dates import find_date
from roughpricer.tables.numbers import is_missing, is_number, rough_number
from roughpricer.tables.sheets import Cell, Sheet

#: A grid may give these once, in its first row.
_FILLED_DOWN = ("date", "spot", "underlying")


def _is_level(cell: Cell) -> bool:
    """Return whether a cell could be a strike, a moneyness or a delta, all called levels here."""
    return is_number(cell) or is_at_the_money(cell) or labelled_delta(cell) is not None


def _is_time(cell: Cell) -> bool:
    return isinstance(cell, str) and (tenor_years(cell) is not None or find_date(cell) is not None)


@dataclass(frozen=True)
class _Header:
    """A grid's headings, and what each column holds."""

    cells: list[Cell]
    across: list[int]  # the columns of vols
    labels: dict[str, int]  # the column of each role that a row states once
    down: int  # the column that says which expiry, or strike, a row is for
    transposed: bool  # whether strikes run down and expiries across
    rows: int  # 2 if the header gives both strikes and moneyness, and else 1

    @property
    def shape(self) -> object:
        return self.across, self.down, self.transposed


def grid_table(sheet: Sheet, mapping: dict[Meaning, str | int]) -> Table | None:
    """Return the quotes under the first row that heads a grid, if there is one."""
    for start, _ in header_candidates(sheet):
        header = _header(sheet, start, mapping)
        if header and (table := _grid(sheet, start, header, mapping)):
            return table
    return None


def _longest_run(marked: list[bool]) -> list[int]:
    """Return the indexes of the longest unbroken run of true values."""
    runs = [list(run) for flag, run in groupby(range(len(marked)), marked.__getitem__) if flag]
    return max(runs, key=len, default=[])


def _proportional(first: list[Cell], second: list[Cell], across: list[int]) -> bool:
    """Return whether two rows give the same levels, as strikes and as moneyness."""
    if len(second) <= across[-1] or len(across) < 3:
        return False
    with np.errstate(all="ignore"):
        ratios = np.array([rough_number(second[column]) for column in across]) / [
            rough_number(first[column]) for column in across
        ]
    ratios = ratios[np.isfinite(ratios)]
    return len(ratios) > len(across) - 2 and bool(np.ptp(ratios) < 0.004 * abs(ratios[0]))


def _is_moneyness(levels: list[Cell]) -> bool:
    values = np.array([rough_number(level) for level in levels])
    signs = any("%" in str(level) for level in levels)
    return signs or any(np.nanmin(values) <= par <= np.nanmax(values) for par in (1, 100))


def _header(sheet: Sheet, start: int, mapping: dict[Meaning, str | int]) -> _Header | None:
    """Return the row at `start` as a grid's header, or None if it is not one."""
    cells = numbered_vols(sheet.rows[start])
    below = next(iter(sheet.rows[start + 1 : start + 2]), [])
    levels, times = ([test(cell) for cell in cells] for test in (_is_level, _is_time))
    transposed = sum(times) > max(sum(levels), 1)
    across = _longest_run(times if transposed else levels)
    rows = 1
    if sum(bool(SPREADS.match(str(cell))) for cell in cells) > 1:
        raise InputError(
            "the grid holds risk reversals and butterflies; give the vols themselves, under "
            "headings such as 25P, ATM and 25C"
        )
    if len(across) < 2:
        return None
    if (
        not transposed
        and not any(map(_is_time, below[: across[0]]))
        and _proportional(cells, below, across)
    ):
        # Strikes say more than moneyness, whose base is a guess.
        strikes = below if _is_moneyness([cells[column] for column in across]) else cells
        cells = [
            lower if lower != "" else upper
            for upper, lower in zip_longest(cells, below, fillvalue="")
        ]
        cells[across[0] : across[-1] + 1] = strikes[across[0] : across[-1] + 1]
        rows = 2
    elif not transposed:  # levels may be set apart by empty columns
        across = [
            column
            for column in range(across[0] if any(cells[: across[0]]) else 0, len(cells))
            if levels[column]
        ]

    meanings = meanings_of(cells, mapping)
    others = [column for column, cell in enumerate(cells) if column not in across and cell != ""]
    # A row of some other table is like the one below it, and a header is not.
    alike = any(
        cells[column] == below[column]
        or (find_date(str(cells[column])) and find_date(str(below[column])))
        for column in others
        if column < len(below)
    )
    if meanings is None or 2 * len(across) < len(others) or (alike and rows == 1):
        return None
    labels: dict[str, int] = {}
    for column, meaning in sorted(meanings.items(), key=lambda item: item[1].rank):
        if column not in across and not meaning.side:
            is_tenor = meaning.role == "expiry" and any(
                tenor_years(str(c)) for c in below[column : column + 1]
            )
            labels.setdefault("term" if is_tenor else meaning.role, column)
    return _with_axis(cells, across, labels, below, transposed, rows)


def _with_axis(
    cells: list[Cell],
    across: list[int],
    labels: dict[str, int],
    below: list[Cell],
    transposed: bool,
    rows: int,
) -> _Header | None:
    """Return the header with the column that names each row, or None if there is none."""
    timed = [column for role, column in labels.items() if role in TIME_ROLES]
    if timed and not transposed:
        labels = {
            role: column
            for role, column in labels.items()
            if role not in ("strike", "delta", "moneyness")
        }
        return _Header(cells, across, labels, min(timed), transposed, rows)
    unnamed = [
        column
        for column in range(across[0])
        if column not in labels.values() and below[column : column + 1] != [""]
    ]
    axes = [labels[role] for role in ("strike", "moneyness", "delta") if role in labels]
    headed = [column for column in unnamed if cells[column] != ""]
    corner = (axes or headed or unnamed[-1:] or [across[0] - 1])[0]
    if corner < 0:
        return None
    if not transposed and labels.get("strike") == corner and len(below) > corner:
        # Numbers on both axes: the strikes are the larger, whichever the corner names.
        magnitude_down = np.log10(rough_number(below[corner])) // 1
        magnitude_across = np.log10(rough_number(cells[across[0]])) // 1
        transposed = magnitude_down > max(magnitude_across, -1)
    labels = {
        role: column
        for role, column in labels.items()
        if column != corner and role not in ("strike", *TIME_ROLES)
    }
    return _Header(
        cells,
        across,
        labels | {"strike" if transposed else "term": corner},
        corner,
        transposed,
        rows,
    )


def _grid(
    sheet: Sheet, start: int, first: _Header, mapping: dict[Meaning, str | int]
) -> Table | None:
    """Read the rows under a header. Another header starts another grid, such as another day's."""
    header = first
    titles = _titles(sheet.rows[: start + first.rows - 1], first)
    context = _block_context(titles)
    index = start + first.rows
    records = []
    notes = list[list[Cell]]()
    text_rows = 0
    contexts = [context]
    carried: dict[str, Cell] = {}
    while index < len(sheet.rows):
        line = sheet.lines[index]
        row = sheet.rows[index] + [""] * (len(header.cells) - len(sheet.rows[index]))
        label = row[header.down]
        filled = any(is_number(row[column]) for column in header.across)
        named = is_number(label) or _is_time(label) or (header.transposed and _is_level(label))
        if (
            not named
            and (new_header := _header(sheet, index, mapping))
            and new_header.shape == header.shape
            and _repeats(new_header, header)
        ):
            header = new_header
            text_rows -= len(notes)  # they were the new grid's titles
            context = (
                _block_context(
                    _titles([*notes, *sheet.rows[index : index + new_header.rows - 1]], new_header)
                )
                or context
            )
            contexts.append(context)
            index += new_header.rows
            notes = []
            continue
        index += 1
        if not filled or is_missing(label) or is_summary(row):
            notes = [*notes[-5:], row]
            text_rows += 1
            continue
        if len(row) > len(header.cells) and row[len(header.cells)] != "" and sheet.delimited:
            raise InputError(
                f"line {line} has more cells than the grid's header; give every column a strike"
            )
        own = {role: row[column] for role, column in header.labels.items()}
        carried |= {role: own[role] for role in _FILLED_DOWN if own.get(role, "") != ""}
        fixed = context | own | carried | {"line": line}
        notes = []
        axis = "term" if header.transposed else "strike"
        records += [
            fixed | {axis: header.cells[column], "value": row[column]} for column in header.across
        ]
    if not records:
        return None
    frame = pd.DataFrame(records, dtype=object)
    if all(other == contexts[0] for other in contexts):  # the titles serve, and say more
        frame = frame.drop(columns=[role for role in contexts[0] if role not in first.labels])
    headings = {role: shown(first.cells[column]) for role, column in first.labels.items()}
    used = {*first.across, *first.labels.values()}
    cells = sheet.rows[start + first.rows]
    is_numbered = numbered_vols(sheet.rows[start]) != sheet.rows[start]
    if unused := [
        h
        for index, h in enumerate(first.cells[: len(cells)])
        if index not in used and (h != "" or not is_numbered) and is_number(cells[index])
    ]:
        headings[LEFT_OUT] = shown(unused)
    layout = "grid, strikes down" if first.transposed else "grid, expiries down"
    return Table(frame.where(frame.notna(), ""), layout, headings, titles, text_rows, is_numbered)


def _repeats(header: _Header, earlier: _Header) -> bool:
    """Return whether a header repeats the earlier one, and is no row with a mistyped label."""
    corner, earlier_corner = (str(h.cells[h.down]).casefold() for h in (header, earlier))
    return corner == earlier_corner and (corner != "" or header.cells == earlier.cells)


def _titles(rows: list[list[Cell]], header: _Header) -> list[str]:
    """Return the rows above a grid as text, and last the headings that stand before its levels."""
    return [*map(row_text, rows), row_text(header.cells[: header.across[0]])]


def _block_context(titles: list[str]) -> dict[str, Cell]:
    """Return the date and the spot in the rows above a grid."""
    dates = (find_date(title) for title in titles if not re.search("expir", title, re.IGNORECASE))
    days = list(filter(None, dates))
    context: dict[str, Cell] = {"date": days[-1] if days else "", "spot": spot_in_titles(titles)}
    return {role: cell for role, cell in context.items() if cell}
