"""Dropping quotes that cannot be used, each for a counted reason, and finding the rest's vols."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from roughpricer._arrays import Flags, Floats
from roughpricer.model import black
from roughpricer.model.bergomi import MAX_MATURITY
from roughpricer.quotes.options import Account, Drop

#: A lone mid is rounded, so it counts as an arbitrage only beyond this much vol.
_MID_SLACK = 0.0025
#: Bounds far outside any market. A quote beyond them is dropped as an arbitrage.
_LOWEST_VOL, _HIGHEST_VOL = 1e-3, 20.0
_FURTHEST_LOG_STRIKE = 20.0
#: Dropping a quote may uncover another arbitrage, so the search repeats, up to this many times.
_MOST_PASSES = 25
_OPTION = ["maturity", "strike", "kind"]


def _drop(quotes: pd.DataFrame, faulty: Any, reason: Drop, account: Account) -> pd.DataFrame:
    account.count_dropped(reason, count := int(np.count_nonzero(faulty)))
    kept: pd.DataFrame = quotes[~np.asarray(faulty)] if count else quotes
    return kept


def drop_unusable(quotes: pd.DataFrame, quoted_as: str, account: Account) -> pd.DataFrame:
    """Return the quotes without the incomplete, expired, stale, crossed and repeated ones."""
    quotes = quotes.assign(
        paired=quotes.groupby(["maturity", "strike"])["kind"].transform("nunique") > 1
    )
    faults = {
        Drop.NO_STRIKE: ~(quotes["strike"] > 0),
        Drop.NO_EXPIRY: ~(quotes["maturity"] <= MAX_MATURITY),
        Drop.NO_TYPE: (quotes["kind"] == "") & (quoted_as != "vols"),
        Drop.EXPIRED: quotes["maturity"] <= 0,
        Drop.PLACEHOLDER: quotes["placeholder"],
        Drop.ZERO_BID: quotes["two_sided"] & ~(quotes["bid"] > 0),
        Drop.NO_QUOTE: ~(quotes["mid"] > 0) | (quotes["ask"] <= 0),
        Drop.STALE: quotes["stale"].astype(bool),
        Drop.CROSSED: quotes["bid"] > quotes["ask"],
        Drop.SPREADSHEET_ERROR: quotes["broken"],
    }
    for reason, faulty in faults.items():
        if faulty.any():
            quotes = _drop(quotes, faulty[quotes.index], reason, account)
    quotes = _drop(quotes, quotes.duplicated([*_OPTION, "mid"]), Drop.REPEATED, account)
    if clashes := int(quotes.duplicated([*_OPTION, "moment"]).sum()):
        account.assume(
            f"{clashes:,} options are listed twice with different quotes, and the tighter is kept; "
            "if they differ in type, settlement or underlying, name that column (--column)",
            warn=True,
        )
    quotes = quotes.assign(age=-quotes["moment"], width=quotes["ask"] - quotes["bid"])
    quotes = quotes.sort_values([*_OPTION, "age", "width", "mid"])
    return _drop(quotes, quotes.duplicated(_OPTION), Drop.REPEATED, account)


def with_vols(quotes: pd.DataFrame, quoted_as: str, account: Account) -> pd.DataFrame:
    """Keep one quote a strike, out of the money where there is a choice, and add its vols."""
    quotes = quotes.assign(log_strike=np.log(quotes["strike"] / quotes["forward"]))
    otm_kind = np.where(quotes["log_strike"] < 0, "P", "C")
    quotes = quotes.assign(kind=quotes["kind"].where(quotes["kind"] != "", otm_kind))
    is_itm = quotes["kind"] != otm_kind
    # An option in the money is kept only if its wing has fewer than three out of the money, and the
    # file lists no twin of the other type. If its twin has no bid, it is too deep to give a vol.
    covered = (~is_itm).groupby([quotes["maturity"], otm_kind]).transform("sum") >= 3
    quotes = _drop(quotes, is_itm & (quotes["paired"] | covered), Drop.IN_THE_MONEY, account)

    log_strikes = quotes["log_strike"].to_numpy()
    times = quotes["maturity"].to_numpy()
    intrinsic = np.maximum(np.where(quotes["kind"] == "C", -1, 1) * np.expm1(log_strikes), 0)
    unit = (quotes["forward"] * quotes["discount"]).to_numpy() if quoted_as == "prices" else 1.0
    for column, name in (("mid", "vol"), ("bid", "bid_vol"), ("ask", "ask_vol")):
        values = quotes[column].to_numpy()
        if quoted_as != "vols":
            values = black.implied_vols(values / unit - intrinsic, log_strikes, times)
        quotes = quotes.assign(**{name: values})
    sane = quotes["vol"].between(_LOWEST_VOL, _HIGHEST_VOL)
    sane &= np.abs(log_strikes) < _FURTHEST_LOG_STRIKE
    quotes = _drop(quotes, ~sane, Drop.ARBITRAGE, account)

    faulty = np.zeros(len(quotes), dtype=bool)
    names = ["maturity", "log_strike", "vol", "bid_vol", "ask_vol", "two_sided"]
    plain = quotes[names].to_records(index=False)  # pandas is slow on many small parts
    for rows in quotes.groupby("maturity").indices.values():
        faulty[rows] = _arbitrages(plain[rows])
    return _drop(quotes, faulty, Drop.ARBITRAGE, account)


def _arbitrages(expiry: NDArray[Any]) -> Flags:
    """Return which of one expiry's quotes to drop, as they allow an arbitrage across strikes.

    A call spread or a butterfly of neighbouring strikes is an arbitrage if it gains at the bids and
    asks. The leg whose vol is most out of line with its neighbours takes the blame.
    """
    log_strikes = expiry["log_strike"]
    vols = expiry["vol"]
    root_time = expiry["maturity"][0] ** 0.5
    # These stand in for a bid or an ask that has no vol.
    least = vols - _MID_SLACK
    most = vols + _MID_SLACK
    if expiry["two_sided"].all():
        least = 0.0
        most = _HIGHEST_VOL
    low = np.where(np.isnan(expiry["bid_vol"]), least, expiry["bid_vol"])
    high = np.where(np.isnan(expiry["ask_vol"]), most, expiry["ask_vol"])
    bids, asks = (black.black(0.0, log_strikes, side * root_time, 1.0) for side in (low, high))
    alive = np.arange(len(vols))
    for _ in range(_MOST_PASSES):
        strikes = np.exp(log_strikes[alive])
        bid = bids[alive] - 1e-9
        ask = asks[alive]
        gaps = np.diff(strikes)
        spreads = (bid[1:] > ask[:-1]) | (bid[:-1] - ask[1:] > gaps)
        flies = bid[1:-1] * (gaps[1:] + gaps[:-1]) > ask[:-2] * gaps[1:] + ask[2:] * gaps[:-1]
        if not (spreads.any() or flies.any()):
            break
        odd = distance_from_neighbours(log_strikes[alive], vols[alive])
        legs = (
            np.flatnonzero(bad)[:, None] + np.arange(n) for bad, n in ((spreads, 2), (flies, 3))
        )
        blamed = [leg[np.arange(len(leg)), odd[leg].argmax(axis=1)] for leg in legs]
        alive = np.delete(alive, np.concatenate(blamed))
    return ~np.isin(np.arange(len(vols)), alive)


def distance_from_neighbours(strikes: Floats, vols: Floats) -> Floats:
    """Return how far each vol is from the nearest line through two of its neighbours."""
    x, y = (np.pad(values, 3, constant_values=np.nan) for values in (strikes, vols))
    padded = np.arange(len(vols)) + 3
    least = np.full(len(vols), np.inf)
    for a, b in ((-1, 1), (1, 2), (-1, -2), (2, 3), (-2, -3)):
        slope = (y[padded + b] - y[padded + a]) / (x[padded + b] - x[padded + a])
        least = np.fmin(least, np.abs(y[padded + a] + slope * (strikes - x[padded + a]) - vols))
    return least
