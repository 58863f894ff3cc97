"""What every layout unfolds into: one record an option.

A record has a `line`, and the raw cell of each role that the table has.
"""

from dataclasses import dataclass

import pandas as pd

from roughpricer.quotes.sources import Cell, Sheet

_MOST_TITLE_ROWS, _MOST_COLUMNS = 100, 2_000
STRIKE_ROLES = ("strike", "moneyness", "log_strike", "symbol")
TIME_ROLES = ("expiry", "years", "days", "term")


@dataclass
class Table:
    """Records, with what stood around them."""

    records: pd.DataFrame
    layout: str
    headings: dict[str, str]
    titles: list[str]
    text_rows: int = 0
    #: Whether only their position says which columns are the calls'.
    sides_guessed: bool = False


def row_text(row: list[Cell]) -> str:
    """Return the start of a row as one line of text."""
    return " ".join(
        f"{cell:.12g}" if isinstance(cell, float) else cell for cell in row if cell != ""
    )[:500]


def header_candidates(sheet: Sheet) -> list[tuple[int, list[Cell]]]:
    """Return the rows near the top, with their positions."""
    return [
        (at, row)
        for at, row in enumerate(sheet.rows[:_MOST_TITLE_ROWS])
        if len(row) <= _MOST_COLUMNS
    ]
