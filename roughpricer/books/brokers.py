"""What a broker's export leaves to symbols, actions and custom."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

from roughpricer._checks import InputError, shown, warn
from roughpricer.books.cells import read_words, text_of
from roughpricer.books.vocabulary import WORDS
from roughpricer.quotes.symbols import Symbol, parse_symbol
from roughpricer.tables.sheets import Cell

_USUAL_MULTIPLIER = 100.0


def listed_symbol(cells: Iterable[Cell]) -> Symbol | None:
    """Return the option that a row's symbol or description names."""
    return next(
        (s for cell in cells if isinstance(cell, str) and (s := parse_symbol(cell)) and s.expiry),
        None,
    )


def side_of(action: Cell) -> str | None:
    """Return "long" or "short" for an action such as "Sell to Open"."""
    words = (
        WORDS.get(word, ("", ""))
        for word in re.findall(r"[a-z]{3,}|^[bs]$", text_of(action).lower())[:2]
    )
    return next((value for term, value in words if term == "side"), None)


def holds_actions(cells: Sequence[Cell]) -> bool:
    """Say whether a column with an unknown heading says who bought and who sold."""
    actions = [cell for cell in cells if len(text_of(cell)) < 16 and side_of(cell)]
    return 2 * len(actions) > len(cells)


def listed_words(cells: Iterable[Cell], symbol: Symbol) -> dict[str, str]:
    """Read a listed option's words. Those such as "Trade" or "Equity Option" add nothing."""
    understood = []
    for cell in cells:
        with suppress(InputError):
            understood += [cell] * (read_words([cell]).get("type") not in ("stock", "cash"))
    return read_words([*understood, symbol.kind])


def require_agreement(name: str, stated: object, by_symbol: object) -> None:
    """Refuse a row whose symbol and column differ."""
    if stated != by_symbol:
        raise InputError(
            f"the {name} is {shown(stated)}, but its symbol says {shown(by_symbol)}; mend one"
        )


def listed_multiplier(cells: Iterable[Cell]) -> float:
    """Return the size of a listed contract whose row has no column for it."""
    if stated := re.search(r"\((\d+) SHS\)", " ".join(map(text_of, cells)).upper()):
        return float(stated[1])
    warn(
        f"it is listed, so its multiplier is assumed to be {_USUAL_MULTIPLIER:g}; if not, add "
        "a column multiplier"
    )
    return _USUAL_MULTIPLIER
