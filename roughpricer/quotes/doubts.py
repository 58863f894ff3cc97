"""A net under all layouts: warnings of the marks that a misreading leaves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from roughpricer.quotes.options import Account

#: Reasons to drop a quote that say nothing against the reading.
_ROUTINE = (
    "placeholder",
    "in the money",
    "repeated",
    "other underlying",
    "other date",
    "not an option",
)
_LOWEST_VOL, _HIGHEST_VOL = 0.03, 3.0
#: Vendors' vols differ from ours by their rates and dividends, but not by this share.
_VOL_GAP = 0.1


def doubts(
    quotes: pd.DataFrame, read: pd.DataFrame, measure: str, account: Account
) -> Iterator[str]:
    """Yield what looks wrong in the quotes kept, against all that were read."""
    lost = {
        reason: count for reason, count in account.dropped.most_common() if reason not in _ROUTINE
    }
    if sum(lost.values()) > len(quotes) and lost.get("expired", 0) < sum(lost.values()):
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in list(lost.items())[:3])
        yield (
            f"most quotes are dropped ({reasons}), and {len(quotes):,} kept; check the date, the "
            "spot and the units"
        )
    elif lost.get("arbitrage", 0) > len(quotes) / 3:
        yield (
            f"{lost['arbitrage']:,} quotes are dropped as arbitrage, which is many; check the "
            "spot, the type and the units"
        )
    if 2 * (kept := quotes["maturity"].nunique()) < (listed := read["maturity"].nunique()):
        yield (
            f"only {kept} of the {listed} expiries have a usable quote; check the date, and "
            "`dropped`"
        )
    if not _LOWEST_VOL < (typical := quotes["vol"].median()) < _HIGHEST_VOL:
        size = "small" if typical < 1 else "large"
        remedy = (
            "check vol_unit (--vol-unit)"
            if measure == "vols"
            else "check the prices' units and the dates"
        )
        yield f"the vols are implausibly {size}, typically {typical:.2%}; {remedy}"
    if measure != "vols":
        yield from _against_own_vols(quotes)


def _against_own_vols(quotes: pd.DataFrame) -> Iterator[str]:
    central = quotes["log_strike"].abs() < quotes["vol"] * np.sqrt(quotes["maturity"])
    both = quotes[central & (quotes["own_vol"] > 0)]
    if len(both) < 3:
        return
    ratio = (both["own_vol"] / both["vol"]).median()
    ratio /= 100 if ratio > 10 else 1
    if abs(ratio - 1) > _VOL_GAP:
        yield (
            f"the file's own vols are {ratio:.3g} times those of its prices; check the date, the "
            "forwards and the units, or read its vols with values='vols' (--values)"
        )
