"""Reading the cells of one trade. A cell that cannot be read spoils only its own row."""

import datetime
import math
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

from roughpricer._checks import InputError, shown, whole
from roughpricer._times import as_moment, evenly_spaced, tenor_years
from roughpricer.books.terms import CONTRACTS
from roughpricer.books.vocabulary import FREQUENCIES, TRUTHS, WORDS
from roughpricer.contracts.base import MAX_FIXINGS
from roughpricer.quotes.symbols import Symbol, parse_symbol
from roughpricer.tables.dates import find_date, parse_moment, settle_day_first
from roughpricer.tables.numbers import NumberReader, is_number
from roughpricer.tables.sheets import LONGEST_CELL, Cell

#: How a list of levels spells one that is never reached.
_NEVER_REACHED = ("inf", "none", "-")
_TYPES = ", ".join(CONTRACTS)


def text_of(cell: Cell) -> str:
    """Return a cell as it was typed: a spreadsheet keeps the id 1001 as 1001.0."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def bare(cell: Cell) -> str:
    """Return a cell in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", text_of(cell).lower())


def symbols_in(cells: Iterable[Cell]) -> list[Symbol]:
    """Return the options that some cells name, by a symbol or a description."""
    symbols = (parse_symbol(cell) for cell in cells if isinstance(cell, str))
    return [symbol for symbol in symbols if symbol and symbol.expiry]


def read_words(cells: Iterable[Cell], ignored_types: Collection[str] = ()) -> dict[str, str]:
    """Return the terms that words such as "short", "Var Swap" or "down-and-out put" set.

    A word that names one of the `ignored_types` is skipped. An unknown word is an error.
    """
    terms: dict[str, str] = {}
    for cell in cells:
        words = re.findall(r"[^\W_]+", text_of(cell).lower())
        while words:
            length = 2 if "".join(words[:2]) in WORDS else 1
            word = "".join(words[:length])
            words = words[length:]
            if word not in WORDS:
                raise InputError(
                    f"{shown(cell)} is not understood; the types are {_TYPES}; if its column is "
                    "only a name, say so with columns (--column label=HEADING)"
                )
            term, value = WORDS[word]
            if term == "filler" or value in ignored_types:
                continue
            if term == "option":
                terms[term] = max(value, terms.get(term, ""))  # "vanilla" overrides "any"
            elif terms.setdefault(term, value) != value:
                raise InputError(f"the row says both {terms[term]} and {value}; keep one")
    return terms


def terms_in(cell: Cell) -> dict[str, str] | None:
    """Return the terms that one cell sets, or None if it has a word that is not known."""
    with suppress(InputError):
        return read_words([cell]) if re.search(r"\w", text_of(cell)) else None
    return None


def items_of(cell: Cell) -> list[Cell]:
    """Split a cell that holds a list: at ; or | if it has one, else at spaces, else at commas.

    A single date, tenor or number stays whole, though it may hold spaces or commas.
    """
    if not isinstance(cell, str):
        return [cell]
    if len(cell) >= LONGEST_CELL:
        raise InputError(
            f"a list has {LONGEST_CELL:,} characters or more, which is the limit; give a frequency"
        )
    text = cell.strip("[]() ").replace("'", "")
    if not re.search("[;|]", text) and (find_date(text) == text or tenor_years(text)):
        return list(text.split()) if re.fullmatch(r"(?:\d+[dwmy] +)+\d+[dwmy]", text) else [text]
    if re.search("[;|]", text):
        parts = re.split("[;|]", text)
    elif " " in text and not text.endswith(" %"):
        parts = re.split(r",? +", text)
    else:
        parts = [text] if is_number(text) else text.split(",")
    return [part.strip() for part in parts if part.strip()]


class CellReader:
    """Reads numbers and times, with the decimal mark and the order of dates of a whole table."""

    def __init__(
        self, numbers: NumberReader, times: Sequence[Cell], day_first: bool | None
    ) -> None:
        self._numbers = numbers
        self._day_first = day_first
        with suppress(InputError):  # with no order for the table, each date is judged alone
            self._day_first = settle_day_first(times, day_first)

    def number(self, name: str, cell: Cell, line: int) -> float:
        """Read a number. One with a percent sign is divided by 100."""
        value = float(self._numbers.read(name, [cell], [line])[0])
        return value / 100 if "%" in text_of(cell) else value

    def levels(self, name: str, cell: Cell, line: int) -> list[float]:
        """Read one level or a list of them, in which a dash is a level that is never reached."""
        return [
            math.inf if text_of(item).lower() in _NEVER_REACHED else self.number(name, item, line)
            for item in items_of(cell)
        ]

    def truth(self, name: str, cell: Cell) -> bool:
        """Read yes or no."""
        if bare(cell) not in TRUTHS:
            raise InputError(f"{name} must be yes or no, got {shown(cell)}")
        return TRUTHS[bare(cell)] == "yes"

    def time(self, name: str, cell: Cell, line: int) -> float | datetime.date:
        """Read a date, a tenor or years."""
        if (years := tenor_years(text_of(cell))) is not None:
            return years
        if moment := parse_moment(cell, settle_day_first([cell], self._day_first)):
            return as_moment(moment) or moment
        if not is_number(cell):
            raise InputError(
                f"{name} must be a date such as 2027-06-18, a tenor such as 3m or years, got "
                f"{shown(cell)}"
            )
        return self.number(name, cell, line)

    def schedule(self, name: str, cell: Cell, line: int) -> Any:
        """Read a frequency, first:last:count, or a list of times."""
        if bare(cell) in FREQUENCIES:
            return FREQUENCIES[bare(cell)]
        if spaced := re.fullmatch(r"([^:\sT]+):([^:\s]+):(\d{1,6})", text_of(cell)):
            count = whole(f"the count in {name}", int(spaced[3]), 1, MAX_FIXINGS)
            return evenly_spaced(
                name, self.time(name, spaced[1], line), self.time(name, spaced[2], line), count
            )
        if not (times := [self.time(name, item, line) for item in items_of(cell)]):
            raise InputError(f"{name} holds no time, got {shown(cell)}; give some, or clear it")
        return times
