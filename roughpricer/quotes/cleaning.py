"""Dropping quotes that cannot be used, each for a counted reason, and finding the rest's vols."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from roughpricer._arrays import Flags, Floats
from roughpricer.model import black
from roughpricer.model.bergomi import MAX_MATURITY
from roughpricer.quotes.options import Account

#: A lone mid is rounded, so it counts as an arbitrage only beyond this much vol.
_MID_SLACK = 0.0025
_HIGHEST_VOL = 20.0
_FURTHEST_LOG_STRIKE = 20.0
_MOST_PASSES = 25
_OPTION = ["maturity", "strike", "kind"]


def _drop(quotes: pd.DataFrame, faulty: Any, reason: str, account: Account) -> pd.DataFrame:
    account.count_dropped(reason, count := int(np.count_nonzero(faulty)))
    kept: pd.DataFrame = quotes[~np.asarray(faulty)] if count else quotes
    return kept


def drop_unusable(quotes: pd.DataFrame, quoted_as: str, account: Account) -> pd.DataFrame:
    """Drop what is wrong on its face."""
    quotes = quotes.assign(
        paired=quotes.groupby(["maturity", "strike"])["kind"].transform("nunique") > 1
    )
    faults = {
        "no strike": ~(quotes["strike"] > 0),
        "no expiry": ~(quotes["maturity"] <= MAX_MATURITY),
        "no type": (quotes["kind"] == "") & (quoted_as != "vols"),
        "expired": quotes["maturity"] <= 0,
        "placeholder": quotes["placeholder"],
        "zero bid": quotes["two_sided"] & ~(quotes["bid"] > 0),
        "no quote": ~(quotes["mid"] > 0) | (quotes["ask"] <= 0),
        "stale": quotes["stale"].astype(bool),
        "crossed": quotes["bid"] > quotes["ask"],
        "a spreadsheet's error": quotes["broken"],
    }
    for reason, faulty in faults.items():
        if faulty.any():
            quotes = _drop(quotes, faulty[quotes.index], reason, account)
    quotes = _drop(quotes, quotes.duplicated([*_OPTION, "mid"]), "repeated", account)
    if clashes := int(quotes.duplicated([*_OPTION, "moment"]).sum()):
        account.assume(
            f"{clashes:,} options are listed twice with different quotes, and the tighter is kept; "
            "if they differ in type, settlement or underlying, name that column (--column)",
            warn=True,
        )
    quotes = quotes.assign(age=-quotes["moment"], width=quotes["ask"] - quotes["bid"])
    quotes = quotes.sort_values([*_OPTION, "age", "width", "mid"])
    return _drop(quotes, quotes.duplicated(_OPTION), "repeated", account)


def with_vols(quotes: pd.DataFrame, quoted_as: str, account: Account) -> pd.DataFrame:
    """Keep one quote a strike, out of the money where there is a choice, and add its vols."""
    quotes = quotes.assign(log_strike=np.log(quotes["strike"] / quotes["forward"]))
    outside = np.where(quotes["log_strike"] < 0, "P", "C")
    quotes = quotes.assign(kind=quotes["kind"].where(quotes["kind"] != "", outside))
    inside = quotes["kind"] != outside
    # An option whose twin has no bid is too deep in the money to say anything of its vol.
    covered = (~inside).groupby([quotes["maturity"], outside]).transform("sum") >= 3
    quotes = _drop(quotes, inside & (quotes["paired"] | covered), "in the money", account)

    strikes = quotes["log_strike"].to_numpy()
    times = quotes["maturity"].to_numpy()
    intrinsic = np.maximum(np.where(quotes["kind"] == "C", -1, 1) * np.expm1(strikes), 0)
    unit = (quotes["forward"] * quotes["discount"]).to_numpy() if quoted_as == "prices" else 1.0
    for column, name in (("mid", "vol"), ("bid", "bid_vol"), ("ask", "ask_vol")):
        values = quotes[column].to_numpy()
        if quoted_as != "vols":
            values = black.implied_vols(values / unit - intrinsic, strikes, times)
        quotes = quotes.assign(**{name: values})
    sane = quotes["vol"].between(1e-3, _HIGHEST_VOL) & (np.abs(strikes) < _FURTHEST_LOG_STRIKE)
    quotes = _drop(quotes, ~sane, "arbitrage", account)

    faulty = np.zeros(len(quotes), dtype=bool)
    names = ["maturity", "log_strike", "vol", "bid_vol", "ask_vol", "two_sided"]
    plain = quotes[names].to_records(index=False)  # pandas is slow on many small parts
    for rows in quotes.groupby("maturity").indices.values():
        faulty[rows] = _arbitrages(plain[rows])
    return _drop(quotes, faulty, "arbitrage", account)


def _arbitrages(expiry: NDArray[Any]) -> Flags:
    """Mark the quotes to blame for call spreads and butterflies that could be traded at a gain."""
    strikes = expiry["log_strike"]
    vols = expiry["vol"]
    root_time = expiry["maturity"][0] ** 0.5
    least = vols - _MID_SLACK
    most = vols + _MID_SLACK
    if expiry["two_sided"].all():
        least = 0.0
        most = _HIGHEST_VOL
    low = np.where(np.isnan(expiry["bid_vol"]), least, expiry["bid_vol"])
    high = np.where(np.isnan(expiry["ask_vol"]), most, expiry["ask_vol"])
    bids, asks = (black.black(0.0, strikes, side * root_time, 1.0) for side in (low, high))
    alive = np.arange(len(vols))
    for _ in range(_MOST_PASSES):
        levels = np.exp(strikes[alive])
        bid = bids[alive] - 1e-9
        ask = asks[alive]
        gaps = np.diff(levels)
        spreads = (bid[1:] > ask[:-1]) | (bid[:-1] - ask[1:] > gaps)
        flies = bid[1:-1] * (gaps[1:] + gaps[:-1]) > ask[:-2] * gaps[1:] + ask[2:] * gaps[:-1]
        if not (spreads.any() or flies.any()):
            break
        odd = oddness(strikes[alive], vols[alive])
        legs = (
            np.flatnonzero(bad)[:, None] + np.arange(n) for bad, n in ((spreads, 2), (flies, 3))
        )
        blamed = [leg[np.arange(len(leg)), odd[leg].argmax(axis=1)] for leg in legs]
        alive = np.delete(alive, np.concatenate(blamed))
    return ~np.isin(np.arange(len(vols)), alive)


def oddness(strikes: Floats, vols: Floats) -> Floats:
    """Return how far each vol is from the nearest line through two of its neighbours."""
    x, y = (np.pad(values, 3, constant_values=np.nan) for values in (strikes, vols))
    at = np.arange(len(vols)) + 3
    least = np.full(len(vols), np.inf)
    for a, b in ((-1, 1), (1, 2), (-1, -2), (2, 3), (-2, -3)):
        slope = (y[at + b] - y[at + a]) / (x[at + b] - x[at + a])
        least = np.fmin(least, np.abs(y[at + a] + slope * (strikes - x[at + a]) - vols))
    return least
