"""Option symbols, which may be the only place that gives expiry, type and strike."""

import math
import re
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from roughpricer.quotes.vendors import COIN_FUTURE, INDEX_ROOTS, SYMBOLS
from roughpricer.tables.sheets import Cell

_STYLES = [(re.compile(style.pattern), style) for style in SYMBOLS.values()]
_FUTURE = re.compile(COIN_FUTURE)


class Symbol(NamedTuple):
    """What a symbol says. `coin` marks a crypto exchange's, which expires at 08:00 UTC."""

    root: str
    expiry: str
    kind: str
    strike: float
    coin: bool


@lru_cache(maxsize=4_096)
def _expiry(day: str, day_format: str, month: int, coin: bool) -> str:
    """Return a symbol's expiry as ISO text, or "". A `month` other than 0 replaces the day's."""
    try:
        date = datetime.strptime(day, day_format)
        date = date.replace(month=month) if month else date
    except ValueError:
        return ""
    return f"{date:%Y-%m-%d} 08:00+00:00" if coin else f"{date:%Y-%m-%d}"


def parse_symbol(cell: Cell) -> Symbol | None:
    """Read an option's symbol, in any of the vendors' styles."""
    text = str(cell)[:80].upper()
    symbol = None
    for pattern, style in _STYLES:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            digits = match["strike"].replace("D", ".")
            if "month" in parts:  # A to L are the calls' months, and M to X the puts'
                letter = ord(parts["month"]) - ord("A")
                kind = "C" if letter < 12 else "P"
                month = letter % 12 + 1
            else:
                kind = parts["kind"]
                month = 0
            thousandths = style.thousandths and len(digits) == 8 and digits.isdigit()
            expiry = _expiry(parts["day"], style.day_format, month, style.coin)
            strike = float(digits) / (1000 if thousandths else 1)
            symbol = Symbol(parts["root"], expiry, kind, strike, style.coin)
            if expiry:  # or else a later style may read its date
                break
    return symbol


def parse_future(cell: Cell) -> Symbol | None:
    """Read a crypto future's symbol. A perpetual has no expiry."""
    if not (match := _FUTURE.fullmatch(str(cell)[:80].upper())):
        return None
    return Symbol(match["root"], _expiry(match["day"] or "", "%d%b%y", 0, True), "", math.nan, True)


def index_and_settlement(root: str) -> tuple[str, str]:
    """Return a root's underlying, and "AM", "PM" or "" where that is not known."""
    return INDEX_ROOTS.get(root, (root, ""))
