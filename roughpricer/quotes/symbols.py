"""Option symbols, which may be the only place that gives expiry, type and strike."""

import re
from typing import NamedTuple

from roughpricer.quotes.sources import Cell

_ROOT = r"(?:O:)?[.^$/-]?(?P<root>[A-Z][A-Z0-9]{0,5}?)"
_LISTED = re.compile(rf"{_ROOT}[ _]*(?P<day>\d{{6}})(?P<kind>[CP])(?P<strike>\d+(?:\.\d+)?)")
_COIN = re.compile(
    r"(?P<root>[A-Z]+)(?:[_-]USD[CT]?)?-(?P<day>\d{1,2}[A-Z]{3}\d\d|\d{6})"
    r"-(?P<strike>\d+(?:[.D]\d+)?)-(?P<kind>[CP])"
)
_TERMINAL = re.compile(
    rf"{_ROOT} (?:[A-Z]{{2}} )?(?P<day>\d\d?/\d\d?/\d\d) "
    r"(?P<kind>[CP])(?P<strike>\d+(?:\.\d+)?)(?: [A-Z]+)?"
)
#: Cboe's cash-settled indices: each root's index, and when in the day it settles.
_INDEX_ROOTS = {
    **{root: (root, "AM") for root in ("SPX", "NDX", "RUT", "DJX", "VIX")},
    **{
        root: (root[:3], "PM")
        for root in ("SPXW", "SPXQ", "SPXPM", "NDXP", "RUTW", "XSP", "XND", "XEO")
    },
    "VIXW": ("VIX", "AM"),
}


class Symbol(NamedTuple):
    """What a symbol says. `coin` marks a crypto exchange's, which expires at 08:00 UTC."""

    root: str
    expiry: str
    kind: str
    strike: float
    coin: bool


def parse_symbol(cell: Cell) -> Symbol | None:
    """Read an OCC symbol (SPX270115C05000000), Deribit's, or Bloomberg's."""
    text = str(cell)[:60].upper()
    if not (match := _LISTED.fullmatch(text) or _COIN.fullmatch(text) or _TERMINAL.fullmatch(text)):
        return None
    day, digits, coin = match["day"], match["strike"].replace("D", "."), match.re is _COIN
    if day.isdigit():
        day = f"20{day[:2]}-{day[2:4]}-{day[4:]}"
    elif "/" in day:
        month, number, year = map(int, day.split("/"))
        day = f"{2000 + year}-{month:02}-{number:02}"
    thousandths = match.re is _LISTED and len(digits) == 8 and digits.isdigit()
    strike = float(digits) / (1000 if thousandths else 1)
    return Symbol(match["root"], f"{day} 08:00+00:00" if coin else day, match["kind"], strike, coin)


def index_and_settlement(root: str) -> tuple[str, str]:
    """Return a root's underlying, and "AM", "PM" or "" where that is not known."""
    return _INDEX_ROOTS.get(root, (root, ""))
