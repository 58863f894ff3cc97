"""What a column's heading means."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from roughpricer._checks import InputError, shown
from roughpricer.quotes.sources import Cell

#: Each role's headings, without case, spaces or punctuation. Earlier ones are preferred.
_SYNONYMS = {
    "strike": "strike strikeprice strikes k exerciseprice strikepx strk basispreis",
    "moneyness": "moneyness relativestrike strikepct",
    "log_strike": "logstrike logmoneyness",
    "expiry": "expirydatetime expirationdatetime expirydate expirationdate expiredate expdate "
    "exdate maturitydate expiry expiration expires exp expirationtimestamp expireunix maturity "
    "expiries maturities lasttradedateorcontractmonth verfall",
    "years": "texp years yearfraction yearfrac yearstoexpiry yearstomaturity",
    "days": "dte days daystoexpiry daystoexpiration daystomaturity daystoexp calendardays",
    "term": "timetomaturity timetoexpiry timetoexpiration ttm tte tau t tenor term",
    "date": "quotedatetime quotedate tradedate valuationdate pricingdate datadate asofdate asof "
    "snapshottime date datetime timestamp quotetime quotereadtime quoteunixtime datum",
    "kind": "optiontype opttype cpflag callput putcall callorput putorcall cp pc right iscall "
    "contracttype kind type optionright flag typ",
    "symbol": "contractsymbol optionsymbol instrumentname contractname occsymbol optionticker "
    "optionroot symbol contract instrument option ticker security name description",
    "underlying": "root underlyingsymbol underlyingticker underlyingname underlying asset secid "
    "actsymbol basecurrency",
    "spot": "spot spotprice indexprice underlyinglast underlyingclose stockprice stkpx indexlevel "
    "activeunderlyingprice underlyingspot s s0",
    "underlying_price": "underlyingprice undprice",
    "forward": "forward fwd forwardprice fwdprice impliedforward impfwd futuresprice futureprice "
    "future futures forwards f",
    "discount": "discount discountfactor df",
    "rate": "rate riskfreerate interestrate riskfree r",
    "dividend": "dividendyield divyield dividend q",
    "settlement": "amsettlement settlementtype settlementtime settlement ampm",
    "style": "exercisestyle exercisetype style exercise",
    "bid": "bid bidprice bestbid bestbidprice bidpx pxbid bideod bid1545 closebid geld",
    "ask": "ask askprice offer bestoffer bestask bestaskprice offerprice askpx pxask askeod "
    "ask1545 closeask brief",
    "price": "mid midprice midpoint pxmid mark markprice price optionprice premium marketprice "
    "settle settlementprice settleprice",
    "last": "last lastprice lastsale pxlast ltp close closeprice",
    "bid_vol": "bidvol bidiv ivbid volbid bidimpliedvol bidimpliedvolatility bidvolatility ivb",
    "ask_vol": "askvol askiv ivask volask askimpliedvol askimpliedvolatility askvolatility iva",
    "vol": "impliedvolatility impliedvol implvolatility implvol impvol iv ivol midiv ivmid midvol "
    "markiv ivm marketvol marketiv volatility sigma",
    # Often short for volume, so it counts only where there are no prices.
    "vol_or_volume": "vol",
}
_MEANINGS = {
    word: (role, rank)
    for role, words in _SYNONYMS.items()
    for rank, word in enumerate(words.split())
}
QUOTE_ROLES = ("bid", "ask", "price", "last", "bid_vol", "ask_vol", "vol", "vol_or_volume")
#: The roles that a row with a call and a put has twice.
SIDED_ROLES = (*QUOTE_ROLES, "symbol")
_SIDES = {"c": "C", "call": "C", "calls": "C", "p": "P", "put": "P", "puts": "P"}
_COPY_NUMBER = re.compile(r"(?:[._ ]\d|_[xy])$")


class Meaning(NamedTuple):
    """A column's role; its side, "C", "P" or ""; and its rank among columns with that role."""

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
    if name in _MEANINGS:
        return Meaning(_MEANINGS[name][0], "", _MEANINGS[name][1])
    for word, side in _SIDES.items():
        if name == word and len(word) > 1:  # holds either prices or symbols
            return Meaning("price", side, len(_MEANINGS))
        for rest in (name.removeprefix(word), name.removesuffix(word)):
            role, rank = _MEANINGS.get(rest, ("", 0))
            if role in SIDED_ROLES:
                return Meaning(role, side, rank)
    return None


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
        role = (
            rest
            if sided
            else {"maturity": "expiry", "type": "kind", "mid": "price"}.get(name, name)
        )
        if role not in _SYNONYMS:
            raise InputError(
                f"columns has the unknown role {shown(name)}; use "
                f"{', '.join(list(_SYNONYMS)[:-1])}, or call_bid, put_ask and the like"
            )
        mapping[Meaning(role, _SIDES[word] if sided else "", -1)] = column
    return mapping


def meanings_of(row: list[Cell], mapping: dict[Meaning, str | int]) -> dict[int, Meaning] | None:
    """Return the meaning of each known heading, or None if the row lacks a mapped heading."""
    found = {at: meaning for at, cell in enumerate(row) if (meaning := meaning_of(cell))}
    headings = [str(cell).casefold() for cell in row]
    for meaning, column in mapping.items():
        name = str(column).strip().casefold()
        if name.isdigit() and name not in headings and 1 <= int(name) <= len(row):
            found[int(name) - 1] = meaning
        elif name in headings:
            found |= {at: meaning for at, heading in enumerate(headings) if heading == name}
        else:
            return None
    return found
