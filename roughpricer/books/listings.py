"""The marked implied vol and the quoted bid and ask of a book's listed options, for its report."""

import math

import numpy as np

from roughpricer.contracts.base import sign_of
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.terminal import European, QuotedAmerican
from roughpricer.model import black
from roughpricer.valuation.results import Price
from roughpricer.valuation.valuer import Valuer


def listing_of(valuer: Valuer, live: Priceable | None, price: Price | None) -> dict[str, float]:
    """Return a marked call's or put's implied vol, and its bid and ask if it was quoted.

    A quote counts only if its maturity and log-strike match, so only in the market of the quotes.
    Its vols serve a call and a put alike, by put-call parity.
    """
    marks = valuer.marks
    market = valuer.market
    if marks is None:
        return {}
    listing = dict.fromkeys(("implied_vol", "bid", "ask"), math.nan)
    if not (isinstance(live, European | QuotedAmerican) and live.maturity and price):
        return listing
    maturity = live.maturity
    forward = float(market.forward(live.maturity))
    quotes = marks.quotes
    log_strike = math.log(live.strike / forward)
    listing["implied_vol"] = float(marks.read(maturity, np.array([log_strike])).vols[0])
    same = np.abs(quotes["maturity"] - maturity) + np.abs(quotes["log_strike"] - log_strike) < 1e-9
    for quote in quotes[same]:
        for side in ("bid", "ask"):
            total_vol = quote[f"{side}_vol"] * math.sqrt(maturity)
            value = black.black(0.0, log_strike, total_vol, sign_of(live.kind))
            listing[side] = float(value * forward * quote["discount"])
            listing[side] += price.details.get("exercise_premium", 0.0)
    return listing
