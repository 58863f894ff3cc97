"""`Table`, the form that every layout is read into: one record for each option.

A record has a `line`, and the raw cell of each role that the table has. A role is what a column
means, such as "strike" or "bid"; `vendors.HEADINGS` lists them.
"""

import re
from dataclasses import dataclass
from itertools import pairwise

import pandas as pd

from roughpricer.quotes.headers import meaning_of
from roughpricer.quotes.vendors import SPOTS_IN_TITLES, SUMMARY_ROWS
from roughpricer.tables.numbers import is_missing, is_number
from roughpricer.tables.sheets import Cell, Sheet

#: A header is sought only in this many rows from the top, and in none with more columns.
_MOST_TITLE_ROWS = 100
_MOST_COLUMNS = 2_000
_SUMMARY = re.compile(f"#|{SUMMARY_ROWS}", re.IGNORECASE)
_NUMBER = r"\d(?:[\d.,']| (?=\d{3}\b))*(?<=\d)(?![\d/-])"
_SPOTS = [re.compile(spot.replace("NUMBER", _NUMBER), re.IGNORECASE) for spot in SPOTS_IN_TITLES]
STRIKE_ROLES = ("strike", "moneyness", "log_strike", "symbol", "delta")
TIME_ROLES = ("expiry", "years", "days", "term")

#: The key in `Table.headings` of a grid's columns of numbers that are not read.
LEFT_OUT = "left out"


@dataclass
class Table:
    """A file's records, with its layout, each role's heading, and the rows above the header."""

    records: pd.DataFrame
    layout: str
    headings: dict[str, str]
    titles: list[str]
    #: The rows under the header that are neither quotes, banners nor the header again.
    text_rows: int = 0
    #: Whether only their position, or custom, says which columns are the calls'.
    sides_guessed: bool = False
    #: A number that stands under a heading such as "Last", among the titles.
    titled_spot: Cell = ""


def row_text(row: list[Cell]) -> str:
    """Return the start of a row as one line of text."""
    return " ".join(
        f"{cell:.12g}" if isinstance(cell, float) else cell for cell in row if cell != ""
    )[:500]


def is_summary(row: list[Cell]) -> bool:
    """Return whether a row is a comment, or sums up the others."""
    first = next(cell for cell in row if cell != "")
    return isinstance(first, str) and bool(_SUMMARY.match(first)) and not is_missing(first)


def spot_in_titles(titles: list[str]) -> str:
    """Return the spot as a title row spells it, or ""."""
    matches = (spot.search(title) for title in titles for spot in _SPOTS)
    return next((match[1] for match in matches if match), "")


def titled_spot(rows: list[list[Cell]]) -> Cell:
    """Return the spot from a small table of the underlying above the header, if there is one."""
    for upper, lower in pairwise(rows):
        for heading, cell in zip(upper, lower, strict=False):
            meaning = meaning_of(heading)
            if (
                meaning
                and meaning.role in ("spot", "last")
                and not meaning.side
                and is_number(cell)
            ):
                return cell
    return ""


def header_candidates(sheet: Sheet) -> list[tuple[int, list[Cell]]]:
    """Return the rows near the top, which may be the header, each after its index."""
    return [
        (index, row)
        for index, row in enumerate(sheet.rows[:_MOST_TITLE_ROWS])
        if len(row) <= _MOST_COLUMNS
    ]
