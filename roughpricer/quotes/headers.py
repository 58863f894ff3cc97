"""From a column's heading to its role, such as "strike" or "bid", and its side, call or put."""

import re
from collections.abc import Mapping
from itertools import zip_longest
from typing import NamedTuple

from roughpricer._checks import InputError, shown
from roughpricer.quotes.vendors import HEADING_PARTS, HEADINGS, IDLE_WORDS
from roughpricer.tables.sheets import Cell

_MEANINGS = {
    word: (role, rank)
    for role, words in HEADINGS.items()
    for rank, word in enumerate(words.split())
}
QUOTE_ROLES = ("bid", "ask", "price", "last", "bid_vol", "ask_vol", "vol", "vol_or_volume")
#: The roles that a row with a call and a put has twice.
SIDED_ROLES = (*QUOTE_ROLES, "symbol", "kind", "traded")
_ROLE_ALIASES = {"maturity": "expiry", "type": "kind", "mid": "price"}
_SIDES = {"c": "C", "call": "C", "calls": "C", "p": "P", "put": "P", "puts": "P"}
#: Added to the rank of a heading that is nested in JSON, or that is known only by its words, so
#: that a plain, listed heading wins.
_NESTED_RANK = 100
_PARTS_RANK = 1_000
#: The ending that tells a repeated heading apart, as in "Bid.1" or "bid_x".
_COPY_NUMBER = re.compile(r"(?:[._ ]\d|_[xy])$")


class Meaning(NamedTuple):
    """A column's role; its side, "C", "P" or ""; and its rank among columns with that role.

    The lowest rank wins. A column that the user named has the rank -1.
    """

    role: str
    side: str = ""
    rank: int = 0


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def meaning_of(heading: Cell) -> Meaning | None:
    """Read a heading such as "[C_BID]", "Put IV (%)" or "Expiry (days)"."""
    text = _COPY_NUMBER.sub("", str(heading)[:100].lower())
    name = _letters(re.sub(r"(?<=.)[(\[].*?[)\]]", "", text))
    if unit := re.fullmatch(
        r"(?:exp|mat|t|time|term|tenor)[a-z]*?(?:in)?(days|years|yrs)", _letters(text)
    ):
        return Meaning("days" if unit[1] == "days" else "years")
    for word in (_letters(text), name):
        if word in _MEANINGS:
            role, rank = _MEANINGS[word]
            if text.startswith("/"):  # a value that a row of JSON inherits
                rank += _NESTED_RANK
            return Meaning(role, "", rank)
    for word, side in _SIDES.items():
        if name == word and len(word) > 1:  # holds either prices or symbols
            return Meaning("price", side, len(_MEANINGS))
        for rest in (name.removeprefix(word), name.removesuffix(word)):
            role, rank = _MEANINGS.get(rest, ("", 0))
            if role in SIDED_ROLES:
                return Meaning(role, side, rank)
    return _in_nested(str(heading)[:100]) or _by_parts(str(heading)[:100])


def _by_parts(heading: str) -> Meaning | None:
    """Read a heading such as "m_strike", "expirDate" or "stock_price_close" by its words."""
    if not re.fullmatch(r"[\w \-]+", heading):
        return None
    parts = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", heading)
    words = [word for word in map(str.lower, parts) if word not in IDLE_WORDS.split()]
    sides = {_SIDES[word] for word in words if word in _SIDES}
    if (known := _MEANINGS.get("".join(words))) and len(words) < len(parts):
        return Meaning(known[0], "", _PARTS_RANK + known[1])
    words = [word for word in words if word not in _SIDES]
    for role, (main, others) in HEADING_PARTS.items():
        fits = all(re.fullmatch(f"{main}|{others}", word) for word in words)
        most_sides = 1 if role in SIDED_ROLES else 0
        if fits and any(re.fullmatch(main, word) for word in words) and len(sides) <= most_sides:
            return Meaning(role, "".join(sides), 2 * _PARTS_RANK + len(words))
    return None


def _in_nested(heading: str) -> Meaning | None:
    """Read a heading from JSON: the row's own "greeks.iv", or an inherited "quote/price"."""
    match = re.fullmatch(r"(\w*)([./])(\w+)", heading)
    if not match or (meaning := meaning_of(match[3])) is None:
        return None
    role = meaning.role
    rank = meaning.rank + _NESTED_RANK
    if match[2] == "." and "underlying" not in match[1].lower():
        return Meaning(role, meaning.side, rank)
    if role in ("price", "last"):
        return Meaning("spot", "", 2 * rank)
    if role in QUOTE_ROLES or (role == "kind" and match[3].lower() == "type"):
        return None
    return Meaning("underlying" if role == "symbol" else role, "", rank)


def checked_mapping(columns: object) -> dict[Meaning, str | int]:
    """Return a user's mapping from roles to headings or column numbers."""
    if not isinstance(columns, Mapping):
        raise InputError(
            f"columns must map roles to headings, as in {{'strike': 'K'}}, got {shown(columns)}"
        )
    mapping = {}
    for name, column in columns.items():
        word, _, rest = str(name).partition("_")
        sided = word in ("call", "put") and rest in SIDED_ROLES
        role = rest if sided else _ROLE_ALIASES.get(name, name)
        if role not in HEADINGS:
            raise InputError(
                f"columns has the unknown role {shown(name)}; use "
                f"{', '.join(list(HEADINGS)[:-1])}, or call_bid, put_ask and the like"
            )
        mapping[Meaning(role, _SIDES[word] if sided else "", -1)] = column
    return mapping


def meanings_of(row: list[Cell], mapping: dict[Meaning, str | int]) -> dict[int, Meaning] | None:
    """Return the meaning of each known heading, or None if the row lacks a mapped heading."""
    meanings = {index: known for index, known in enumerate(map(meaning_of, row)) if known}
    headings = [str(cell).casefold() for cell in row]
    for meaning, column in mapping.items():
        name = str(column).strip().casefold()
        if name.isdigit() and name not in headings and 1 <= int(name) <= len(row):
            meanings[int(name) - 1] = meaning
        elif name in headings:
            meanings |= {
                index: meaning for index, heading in enumerate(headings) if heading == name
            }
        else:
            return None
    return meanings


def meanings_with_row_above(above: list[Cell], row: list[Cell]) -> dict[int, Meaning]:
    """Read a header of two rows: "Calls" over a block, "Implied" over "Vol", or a merged cell."""
    meanings = {}
    side = ""
    for column, (upper, lower) in enumerate(zip_longest(above, row, fillvalue="")):
        if upper != "":
            side = (
                _SIDES.get(_letters(str(upper)).removesuffix("options"), "")
                if len(str(upper)) > 1
                else ""
            )
        own = meaning_of(lower) if lower != "" else None
        if lower == "":
            meaning = None if side else meaning_of(upper)
        elif own and own.role in QUOTE_ROLES and side:
            meaning = own._replace(side=own.side or side)
        else:
            meaning = (meaning_of(f"{upper} {lower}") if upper != "" and not side else None) or own
        if meaning:
            meanings[column] = meaning
    # A lone "Calls" is a banner, and one that stands over the middle of a block misses its start.
    blocks = [{m.role for m in meanings.values() if m.side == side} for side in "CP"]
    if not (blocks[0] and blocks[0] == blocks[1]):
        for column, cell in enumerate(row):
            if column in meanings and meanings[column].side and (own := meaning_of(cell)):
                meanings[column] = own
    return meanings
