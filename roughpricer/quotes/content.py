"""Telling a column's role from its cells, where its heading is unknown or ambiguous."""

import re
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np

from roughpricer._times import tenor_years
from roughpricer.quotes.headers import Meaning
from roughpricer.quotes.symbols import parse_future, parse_symbol
from roughpricer.quotes.table import STRIKE_ROLES, TIME_ROLES
from roughpricer.quotes.vendors import (
    CALL_WORDS,
    CODE_PAGES,
    FOREIGN_CALLS,
    FOREIGN_PUTS,
    PUT_WORDS,
)
from roughpricer.tables.dates import find_date, parse_either_order
from roughpricer.tables.numbers import is_missing, is_number, rough_number
from roughpricer.tables.sheets import Cell, normalised


def _as_decoded(word: str) -> set[str]:
    """Return a word, and each way that it is garbled when a code page is decoded as cp1252."""
    encoded = (word.encode(page, "replace") for page in CODE_PAGES)
    spellings = (text.decode("cp1252", "replace") for text in encoded if b"?" not in text)
    return {normalised(spelling).upper() for spelling in (word, *spellings)}


_WORDS = {"C": (*CALL_WORDS, *FOREIGN_CALLS.split()), "P": (*PUT_WORDS, *FOREIGN_PUTS.split())}
_KINDS = {text: kind for kind in _WORDS for word in _WORDS[kind] for text in _as_decoded(word)}
#: Roles are guessed from this many rows, so that a long file costs no more than a short one.
_SAMPLE_ROWS = 400
#: The rank of a role that is guessed from cells, which loses to that of any heading.
_GUESSED_RANK = 10_000


def kind_of(cell: Cell) -> str:
    """Return "C", "P", or "" for a cell that says neither."""
    return _KINDS.get(str(cell).upper().removesuffix(".0").rstrip("."), "")


def _is_ladder(cells: list[Cell]) -> bool:
    """Return whether numbers are round, and mostly climb or fall by one step, as strikes do."""
    values = np.array([rough_number(cell) for cell in cells])
    if not (np.isfinite(values).all() and values.min() > 0 and not (values * 4 % 1).any()):
        return False
    steps = np.diff(values)[np.diff(values) != 0]
    is_count = len(steps) == len(values) - 1 and (steps == 1).all()
    return (
        len(set(values)) > 3
        and not is_count
        and 2 * np.unique(steps, return_counts=True)[1].max() > len(steps)
    )


def _days(cells: list[Cell]) -> list[Any]:
    """Return the days in a column of dates that are written out; else none."""
    moments = [isinstance(c, str) and find_date(c) and parse_either_order(c) for c in set(cells)]
    return [moment.date() for moment in moments if moment] if all(moments) else []


def roles_by_content(rows: list[list[Cell]], meanings: dict[int, Meaning]) -> dict[int, Meaning]:
    """Return the roles that no heading gives, and that just one unexplained column can fill."""
    width = max(map(len, rows[:_SAMPLE_ROWS]), default=0)
    body = [row for row in rows[:_SAMPLE_ROWS] if 2 * (len(row) - row.count("")) > min(width, 8)]
    columns = {}
    for column in range(width):
        if cells := [
            row[column] for row in body if column < len(row) and not is_missing(row[column])
        ]:
            columns[column] = cells
    roles = {
        m.role
        for column, m in meanings.items()
        if column in columns and checked_role(m, columns[column]) == m
    }
    unexplained = {
        column: cells
        for column, cells in columns.items()
        if column not in meanings and 2 * len(cells) > len(body)
    }
    date_columns = [columns.get(column, []) for column, m in meanings.items() if m.role == "date"]
    today = max((day for cells in date_columns for day in _days(cells)), default=None)

    def lies_ahead(cells: list[Cell]) -> bool:
        days = _days(cells)
        return bool(days) and today is not None and min(days) >= today and max(days) > today

    def holds_symbols(cells: list[Cell]) -> bool:
        return 2 * sum(bool(parse_symbol(cell)) for cell in cells[:40]) > len(cells[:40])

    def holds_kinds(cells: list[Cell]) -> bool:
        words = set(cells)
        return set(map(kind_of, words)) == {"C", "P"} and not any(
            is_number(w) or str(w).lower() == "true" for w in words
        )

    # For each role: the roles that make a guess needless, and the test of a column's cells.
    tests: dict[str, tuple[tuple[str, ...], Callable[[list[Cell]], bool]]] = {
        "symbol": (("symbol",), holds_symbols),
        "kind": (("kind", "symbol"), holds_kinds),
        "expiry": ((*TIME_ROLES, "symbol"), lies_ahead),
        "strike": (tuple(role for role in STRIKE_ROLES if role != "delta"), _is_ladder),
    }
    guessed = {}
    # A last day of trading that lies ahead is the expiry, if no other column has its date.
    expiry_columns = {
        column: columns[column]
        for column, m in meanings.items()
        if m.role == "expiry" and column in columns
    }
    for column in (
        column for column, m in meanings.items() if m.role == "traded" and column in columns
    ):
        is_dated = any(
            _days(cells) or rough_number(cells[0]) > 1e4 for cells in expiry_columns.values()
        )
        if lies_ahead(columns[column]) and not is_dated and "symbol" not in roles:
            guessed = dict.fromkeys(expiry_columns, Meaning("term"))
            guessed[column] = Meaning("expiry", "", _GUESSED_RANK)
            roles.add("expiry")
    for role, (rivals, test) in tests.items():
        fitting = (
            [column for column, cells in unexplained.items() if test(cells)]
            if roles.isdisjoint(rivals)
            else []
        )
        alike = len({str(unexplained[column]) for column in fitting}) == 1
        is_sided = role in ("symbol", "kind") and any(m.side for m in meanings.values())
        if alike and not is_sided:
            guessed[fitting[0]] = Meaning(role, "", _GUESSED_RANK)
            roles.add(role)
    return guessed


def checked_role(meaning: Meaning, cells: Any) -> Meaning | None:
    """Return a heading's meaning as its column's cells correct it; None if they rule it out."""
    known = [cell for cell in cells[:: len(cells) // 2_000 + 1] if not is_missing(cell)]
    filled = known[:: len(known) // 50 + 1] or list(
        islice((c for c in cells if not is_missing(c)), 50)
    )
    if not filled:
        return None

    def mostly(test: Callable[[Cell], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in filled) > len(filled)

    if meaning.role in ("price", "symbol", "underlying") and mostly(
        lambda c: parse_symbol(c) or parse_future(c)
    ):
        return meaning._replace(role="symbol")
    if meaning.rank < 0:  # the user named this column
        return meaning
    if meaning.role == "symbol":
        few = len(set(known)) <= max(len(known) // 4, 1)
        return Meaning("underlying", "", 100 + meaning.rank) if few else None
    # Six digits are an OptionMetrics security number.
    if (
        meaning.role == "underlying"
        and mostly(is_number)
        and not re.fullmatch(r"\d{6}(\.0)?", str(filled[0]))
    ):
        return Meaning("underlying_price", "", 100)
    if meaning.role in ("price", "moneyness", "spot", "forward", "rate", "dividend"):
        return meaning if mostly(is_number) else None
    if meaning.role == "date":
        return meaning if mostly(parse_either_order) else None
    if meaning.role == "settlement" and meaning.rank and mostly(is_number):  # a price, or a flag
        return None
    if meaning.role == "kind":
        return meaning if mostly(kind_of) else None
    if meaning.role == "expiry" and mostly(lambda cell: tenor_years(str(cell))):
        return Meaning("term", "", meaning.rank)
    return meaning
