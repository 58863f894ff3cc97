"""A net under all layouts: the marks that a misreading leaves, and what would mend it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from roughpricer.quotes.options import Account, Options, advice

#: Reasons to drop a quote that say nothing against the reading.
_ROUTINE = (
    "placeholder",
    "in the money",
    "repeated",
    "other underlying",
    "other date",
    "not an option",
)
_LOWEST_VOL = 0.03
_HIGHEST_VOL = 3.0
#: Vendors' vols differ from ours by their rates and dividends, but not by this share.
_VOL_GAP = 0.1


def doubts(
    quotes: pd.DataFrame, read: pd.DataFrame, quoted_as: str, account: Account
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
            if quoted_as == "vols"
            else "check the prices' units and the dates"
        )
        yield f"the vols are implausibly {size}, typically {typical:.2%}; {remedy}"
    if quoted_as != "vols":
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


def remedy_for_drops(account: Account, options: Options) -> str:
    """Name the argument that is likeliest to save the quotes, by why most were dropped."""
    reasons = (reason for reason, _ in account.dropped.most_common() if reason not in _ROUTINE)
    match reason := next(reasons, ""):
        case "expired":
            return advice("date", "<the day of the quotes>")
        case "no expiry" if options.expiry_unit == "years":
            return advice("expiry_unit", "'days'")
        case "no strike" | "no expiry" | "no type":
            return advice("columns", f"{{'{reason.removeprefix('no ')}': <heading>}}")
        case "arbitrage" if options.kind:
            return advice("kind", "'put'" if options.kind == "call" else "'call'")
        case "arbitrage" if options.vol_unit:
            return advice("vol_unit", "'percent'" if options.vol_unit == "decimal" else "'decimal'")
        case "arbitrage":
            return "if the spot is right, " + advice("values", "'vols', 'prices' or 'coin'")
    return advice("columns", "{'bid': <heading>, 'ask': <heading>}")


def remedy_for_strikes(typical: float, spot: float, options: Options) -> str:
    """Name the argument that would bring a typical strike near the spot."""
    if 300 < typical / spot < 3_000:
        return advice("strike_unit", "'thousandths'")
    if options.strike_unit not in (None, "absolute"):
        return advice("strike_unit", "'absolute'")
    if 0.7 < typical < 1.3 or 70 < typical < 130:
        return "if they are moneyness, " + advice("strike_unit", "'spot'")
    return advice("spot", "<number>")
