"""Reading tables that list an option, or a call and a put, in each row. `grids` reads the rest."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from roughpricer._checks import InputError, shown
from roughpricer.quotes.content import checked_role, roles_by_content
from roughpricer.quotes.headers import (
    QUOTE_ROLES,
    SIDED_ROLES,
    Meaning,
    meaning_of,
    meanings_of,
    meanings_with_row_above,
)
from roughpricer.quotes.symbols import parse_future, parse_symbol
from roughpricer.quotes.table import (
    STRIKE_ROLES,
    Table,
    header_candidates,
    is_summary,
    row_text,
    titled_spot,
)
from roughpricer.tables.dates import find_date
from roughpricer.tables.numbers import is_number
from roughpricer.tables.sheets import Cell, Sheet


def listed_table(sheet: Sheet, mapping: dict[Meaning, str | int]) -> Table | None:
    """Return the quotes under the first row that names a strike and a quote, if there is one."""
    for start, row in header_candidates(sheet):
        meanings = meanings_of(row, mapping) or {}
        if start and meanings:
            mapped = {column: meaning for column, meaning in meanings.items() if meaning.rank < 0}
            meanings = meanings_with_row_above(sheet.rows[start - 1], row) | mapped
        if len(meanings) > 1 and any(meaning.role in QUOTE_ROLES for meaning in meanings.values()):
            sheet = _realigned(sheet, start)
            meanings |= roles_by_content(sheet.rows[start + 1 :], meanings)
        roles = {meaning.role for meaning in meanings.values()}
        next_row = sheet.rows[start + 1 : start + 2]
        # "Calls" and "Puts" may head the symbols, which then give the strikes.
        if any(
            parse_symbol(cell)
            for lower in next_row
            for c, cell in enumerate(lower)
            if c in meanings
        ):
            roles.add("symbol")
        # In a header of two rows, the upper may say just "Calls, Strike, Puts".
        below = sum(meaning_of(cell) is not None for lower in next_row for cell in lower)
        if (
            roles & {*STRIKE_ROLES}
            and roles & {*QUOTE_ROLES}
            and (below <= len(meanings) or _has_numbers(next_row))
        ):
            return _listed(sheet, start, meanings)
    return None


def _realigned(sheet: Sheet, start: int) -> Sheet:
    """Drop an empty cell that leads every row but the header, and pushes each past its end."""

    def width(row: list[Cell]) -> int:
        return max((column + 1 for column, cell in enumerate(row) if cell != ""), default=0)

    header = sheet.rows[start]
    body = sheet.rows[start + 1 :]
    sample = [row for row in body[:50] if len(row) - row.count("") > 3]
    pushed = sum(row[0] == "" and width(row) == width(header) + 1 for row in sample)
    if header[0] == "" or 2 * pushed <= len(sample) or any(row[0] != "" for row in sample):
        return sheet
    shifted = [row[1:] if row[:1] == [""] else row for row in body]
    return replace(sheet, rows=[*sheet.rows[: start + 1], *shifted])


def _has_numbers(rows: list[list[Cell]]) -> bool:
    return any(is_number(cell) for row in rows for cell in row)


def _columns_by_side(
    meanings: dict[int, Meaning], above: str
) -> tuple[dict[str, dict[str, int]], bool]:
    """Return the column of each role by side, and whether the order of the sides is a guess.

    The sides are "C" and "P", or just "" if a row holds one option. `above` is the text of the row
    over the header, which may say which side comes first.
    """
    best: dict[tuple[str, str], list[int]] = {}
    for column, meaning in sorted(meanings.items(), key=lambda item: item[1].rank):
        group = best.setdefault((meaning.role, meaning.side), [])
        if not group or meanings[group[0]].rank == meaning.rank:
            group.append(column)
    twice = {
        role: columns
        for (role, side), columns in best.items()
        if not side and role in SIDED_ROLES and len(columns) == 2
    }
    shared = {role: columns[0] for (role, side), columns in best.items() if not side}
    if "kind" in twice and len(twice) > 1:  # each block says which type it holds
        return {
            side: shared | {role: columns[block] for role, columns in twice.items()}
            for block, side in enumerate("CP")
        }, False
    if "kind" in shared and twice.keys().isdisjoint(QUOTE_ROLES):
        return {"": shared}, False
    shared.pop("kind", None)
    labelled = {
        side: {role: columns[0] for (role, own), columns in best.items() if own == side}
        for side in "CP"
    }
    if twice:
        places = [min(labelled[side].values(), default=-1) for side in "CP"]
        if min(places) < 0:
            places = [above.lower().find(word) for word in ("call", "put")]
        order = "PC" if places[0] > places[1] >= 0 else "CP"
        sides = {
            side: shared
            | labelled[side]
            | {role: columns[block] for role, columns in twice.items()}
            for block, side in enumerate(order)
        }
        return sides, min(places) < 0
    sides = {side: shared | own for side, own in labelled.items() if own}
    # A lone "CallMid" beside Bid and Ask does not make the table one of calls.
    if len(sides) == 2 or (sides and not shared.keys() & {"bid", "price", "vol", "bid_vol"}):
        return sides, False
    return {"": shared}, False


def _banner(text: str) -> dict[str, Cell]:
    """Read a row that says which expiry, or which type, the rows below it have."""
    stated: dict[str, Cell] = {}
    kinds = {word[0].upper() for word in re.findall(r"\b(call|put)s?\b", text.lower())}
    if len(kinds) == 1:
        stated["banner_kind"] = kinds.pop()
    if day := find_date(text):
        settles = re.search(r"(?<!\d )\b[AP]M\b|(?<=\d{4} )[AP]M\b", text.upper())
        stated |= {"banner_expiry": day, "banner_settlement": settles[0] if settles else ""}
        count = re.search(r"\((\d{1,4})\s*(?:d(?:ays?|te)?)?\)", text, re.IGNORECASE)
        stated["banner_days"] = count[1] if count else ""
    return stated


def _is_quote(row: list[Cell], keys: list[int], width: int) -> bool:
    """Return whether a row is a quote, and not a banner, a comment or a footer.

    `keys` are the columns that may hold a strike or a symbol.
    """
    if is_summary(row):
        return False
    filled = len(row) - row.count("")
    if any(
        is_number(row[column]) or parse_symbol(row[column]) or parse_future(row[column])
        for column in keys
        if column < len(row)
    ):
        return filled > 2 or not find_date(row_text(row)) or parse_symbol(row[0]) is not None
    # A quote whose strike is mistyped must raise its error, and not pass for text.
    return filled > 3 and sum(map(is_number, row)) >= (2 if filled == width else filled / 2)


def _without_notes(sheet: Sheet, start: int, meanings: dict[int, Meaning]) -> dict[int, Meaning]:
    """Return the meanings without those of notes: sparse columns past a blank heading."""
    header = sheet.rows[start]
    body = sheet.rows[start + 1 : start + 500]
    gaps = [
        column
        for column in range(min(meanings), len(header))
        if header[column] == "" and column not in meanings
    ]
    return {
        column: meaning
        for column, meaning in meanings.items()
        if not gaps
        or column < gaps[0]
        or 3 * sum(row[column : column + 1] not in ([], [""]) for row in body) > len(body)
    }


def _listed(sheet: Sheet, start: int, meanings: dict[int, Meaning]) -> Table:
    """Return the table under the header at row `start`, with one record for each option."""
    header = sheet.rows[start]
    titles = [row_text(row) for row in sheet.rows[:start]]
    meanings = _without_notes(sheet, start, meanings)
    headers = sheet.rows[max(start - 1, 0) : start + 1]
    width = max(len(header), max(meanings) + 1)
    rows = []
    lines = []
    banners = []
    text_rows = 0
    # The first block's banner stands above the header, among the titles.
    banner: dict[str, Cell] = {}
    for title in titles[-2:]:
        banner |= _banner(title)
    keys = [
        column
        for column, meaning in meanings.items()
        if meaning.role in STRIKE_ROLES or (meaning.side and meaning.role == "price")
    ]
    for line, row in zip(sheet.lines[start + 1 :], sheet.rows[start + 1 :], strict=True):
        if len(row) > width and (row[width] == "" or not sheet.delimited):
            row = row[:width]  # notes beside the table
        if row.count("") == len(row) or not _is_quote(row, keys, width):
            stated = _banner(row_text(row)) if row not in headers else {}
            banner = banner | stated
            if not stated and row not in headers:
                text_rows += 1
            continue
        if len(row) > width:
            raise InputError(
                f"line {line} has {len(row)} cells but the header has {width}, so its columns "
                "cannot be matched; quote any cell that holds the delimiter, and name every column"
            )
        rows.append(row + [""] * (width - len(row)))
        lines.append(line)
        banners.append(banner)

    cells = np.array(rows, dtype=object).reshape(len(rows), width)
    checked = {
        column: checked_role(meaning, cells[:, column]) for column, meaning in meanings.items()
    }
    sides, guessed = _columns_by_side(
        {column: meaning for column, meaning in checked.items() if meaning},
        titles[-1] if titles else "",
    )
    around = pd.DataFrame(banners, dtype=object).assign(line=lines)
    parts = []
    for side, columns in sides.items():
        by_role = {
            role: pd.Series(cells[:, column], dtype=object) for role, column in columns.items()
        }
        part = around.assign(**by_role)
        parts.append(part.assign(kind=side) if side and "kind" not in columns else part)
    names = [*header, *[""] * width]
    headings = {
        role: " and ".join(
            dict.fromkeys(shown(names[c[role]]) for c in sides.values() if role in c)
        )
        for columns in sides.values()
        for role in columns
    }
    layout = "calls and puts side by side" if len(sides) == 2 else "one option a row"
    records = pd.concat(parts, ignore_index=True).astype(object)
    spot = titled_spot(sheet.rows[:start])
    return Table(
        records.where(records.notna(), ""), layout, headings, titles, text_rows, guessed, spot
    )
