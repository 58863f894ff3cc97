"""A saved market's *particulars*, and a chain's listings, which files hold from version 6.

The particulars are all that a market has besides its spot and curves: the close, the gap between
the spot and the forwards, the time of day and the cash dividends.
"""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._times import as_moment
from roughpricer.model.listings import SETTLEMENT_TIMES, Listing, Listings
from roughpricer.model.market import Market, with_curves
from roughpricer.quotes.spots import spot_gap


def _text(time: Any) -> Any:
    return time.isoformat() if hasattr(time, "isoformat") else time


def particulars(market: Market) -> dict[str, Any]:
    """Return a market's particulars as plain values, for JSON."""
    return {
        "close": market.close,
        "gap": market._gap,
        "time_of_day": _text(market.time_of_day),
        "cash_dividends": [[_text(time), amount] for time, amount in market.cash_dividends],
    }


def presumed(market: Market, underlying: str) -> dict[str, Any]:
    """Return the particulars that are presumed for a market from a file before version 6."""
    times = np.array(market.maturities)
    forwards = np.array(market.forwards)
    gap = 0.0
    if len(times) and underlying != "VIX":  # whose forwards have no carry
        gap = spot_gap(times, forwards, market.spot, -np.log(market.discounts[0]) / times[0])
    return {"close": market.spot, "gap": gap, "time_of_day": None, "cash_dividends": []}


def is_plain(market: Market, listings: Listings, of_quotes: Listings, underlying: str) -> bool:
    """Return whether the particulars and listings are just those presumed before version 6."""
    return listings == of_quotes and particulars(market) == presumed(market, underlying)


def with_particulars(plain: Market, saved: dict[str, Any]) -> Market:
    """Return a market with the spot and curves of `plain`, and these saved particulars."""
    flat = Market(
        plain.spot,
        date=plain.date,
        cash_dividends=check.instance("cash_dividends", saved["cash_dividends"], list),
        time_of_day=saved["time_of_day"],
    )
    close = check.real("close", saved["close"], plain.spot / 1e3, plain.spot * 1e3)
    gap = check.real("gap", saved["gap"], -100, 100)
    return with_curves(
        flat, plain.maturities, plain.forwards, plain.discounts, close=close, gap=gap
    )


def listings_fields(listings: Listings) -> dict[str, Any]:
    """Return a chain's listings as plain values, with a list for each field of an expiry."""
    return {
        "quoted_at": _text(listings.quoted_at),
        "exercise": "american" if listings.is_american else "european",
        **{
            name: [_text(getattr(listing, name)) for listing in listings.expiries]
            for name in Listing._fields
        },
    }


def _moment(name: str, text: Any) -> datetime.date:
    if (moment := as_moment(check.instance(name, text, str))) is None:
        raise check.InputError(f"{name} must be a date, got {check.shown(text)}")
    # Midnight is a time of day here, if it is written out.
    return datetime.datetime.fromisoformat(text) if "T" in text else moment


def read_listings(saved: Any, quoted_maturities: Sequence[float]) -> Listings:
    """Return what `listings_fields` wrote, if it fits the chain's quotes."""
    check.instance("listings", saved, dict)
    columns = [check.instance(name, saved[name], list) for name in Listing._fields]
    if len(set(map(len, columns))) > 1:
        raise check.InputError("the lists of its listings differ in length")
    expiries = tuple(
        Listing(
            _moment("a listing's expiry", expiry),
            check.positive("a listing's maturity", maturity),
            check.one_of("a listing's settlement", settlement, ("", *SETTLEMENT_TIMES)),
            check.instance("a listing's root", root, str),
            None if symbol_date is None else _moment("a listing's symbol_date", symbol_date),
        )
        for expiry, maturity, settlement, root, symbol_date in zip(*columns, strict=True)
    )
    maturities = [listing.maturity for listing in expiries]
    if maturities != sorted(set(maturities) & set(quoted_maturities)):
        raise check.InputError("its listings do not have the maturities of its quotes")
    style = check.one_of("exercise", saved["exercise"], ("european", "american"))
    quoted_at = None if saved["quoted_at"] is None else _moment("quoted_at", saved["quoted_at"])
    return Listings(quoted_at, expiries, style == "american")
