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
    try:
        date = datetime.strptime(day, day_format)
        date = date.replace(month=month) if month else date
    except ValueError:
        return ""
    return f"{date:%Y-%m-%d}{' 08:00+00:00' * coin}"


def parse_symbol(cell: Cell) -> Symbol | None:
    """Read an option's symbol, in any of the vendors' styles."""
    text = str(cell)[:80].upper()
    found = None
    for pattern, style in _STYLES:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            digits = match["strike"].replace("D", ".")
            puts, month = (
                divmod(ord(parts["month"]) - ord("A"), 12) if "month" in parts else (0, -1)
            )
            thousandths = style.thousandths and len(digits) == 8 and digits.isdigit()
            expiry = _expiry(parts["day"], style.day_format, month + 1, style.coin)
            strike = float(digits) / (1000 if thousandths else 1)
            found = Symbol(parts["root"], expiry, parts.get("kind", "CP"[puts]), strike, style.coin)
            if expiry:  # or else a later style may read its date
                break
    return found


def parse_future(cell: Cell) -> Symbol | None:
    """Read a crypto future's symbol. A perpetual has no expiry."""
    if not (match := _FUTURE.fullmatch(str(cell)[:80].upper())):
        return None
    return Symbol(match["root"], _expiry(match["day"] or "", "%d%b%y", 0, True), "", math.nan, True)


def index_and_settlement(root: str) -> tuple[str, str]:
    """Return a root's underlying, and "AM", "PM" or "" where that is not known."""
    return INDEX_ROOTS.get(root, (root, ""))
