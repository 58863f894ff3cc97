"""Last checks for signs that a file was misread, whatever its layout, and the likely remedies."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from roughpricer.quotes.options import Account, Drop, Options, Remedy

#: Reasons to drop a quote that say nothing against the reading.
_ROUTINE = (
    Drop.PLACEHOLDER,
    Drop.IN_THE_MONEY,
    Drop.REPEATED,
    Drop.OTHER_UNDERLYING,
    Drop.OTHER_DATE,
    Drop.NOT_AN_OPTION,
)
_MISSING_ROLES = {Drop.NO_STRIKE: "strike", Drop.NO_EXPIRY: "expiry", Drop.NO_TYPE: "type"}
#: A median vol outside this range is more likely a mistake of units than a real market's.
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
    if sum(lost.values()) > len(quotes) and lost.get(Drop.EXPIRED, 0) < sum(lost.values()):
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in list(lost.items())[:3])
        yield (
            f"most quotes are dropped ({reasons}), and {len(quotes):,} kept; check the date, the "
            "spot and the units"
        )
    elif lost.get(Drop.ARBITRAGE, 0) > len(quotes) / 3:
        yield (
            f"{lost[Drop.ARBITRAGE]:,} quotes are dropped as arbitrage, which is many; check the "
            "spot, the type and the units"
        )
    kept = quotes["maturity"].nunique()
    listed = read["maturity"].nunique()
    if 2 * kept < listed:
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
    """Yield a doubt if, near the money, the file's own vols differ from those of its prices."""
    central = quotes["log_strike"].abs() < quotes["vol"] * np.sqrt(quotes["maturity"])
    both = quotes[central & (quotes["own_vol"] > 0)]
    if len(both) < 3:
        return
    ratio = (both["own_vol"] / both["vol"]).median()
    if ratio > 10:  # the file's vols are in percent
        ratio /= 100
    if abs(ratio - 1) > _VOL_GAP:
        yield (
            f"the file's own vols are {ratio:.3g} times those of its prices; check the date, the "
            "forwards and the units, or read its vols with values='vols' (--values)"
        )


def remedy_for_drops(account: Account, options: Options) -> Remedy:
    """Return the option that is likeliest to save the quotes, given why most were dropped."""
    reasons = (reason for reason, _ in account.dropped.most_common() if reason not in _ROUTINE)
    match reason := next(reasons, None):
        case Drop.EXPIRED:
            return Remedy("date", "<the day of the quotes>")
        case Drop.NO_EXPIRY if options.expiry_unit == "years":
            return Remedy("expiry_unit", "'days'")
        case Drop.NO_STRIKE | Drop.NO_EXPIRY | Drop.NO_TYPE:
            return Remedy("columns", f"{{'{_MISSING_ROLES[reason]}': <heading>}}")
        case Drop.ARBITRAGE if options.kind:
            return Remedy("kind", "'put'" if options.kind == "call" else "'call'")
        case Drop.ARBITRAGE if options.vol_unit:
            return Remedy("vol_unit", "'percent'" if options.vol_unit == "decimal" else "'decimal'")
        case Drop.ARBITRAGE:
            return Remedy("values", "'vols', 'prices' or 'coin'", "if the spot is right, ")
    return Remedy("columns", "{'bid': <heading>, 'ask': <heading>}")


def remedy_for_strikes(typical: float, spot: float, options: Options) -> Remedy:
    """Return the option that would bring a typical strike near the spot."""
    if 300 < typical / spot < 3_000:
        return Remedy("strike_unit", "'thousandths'")
    if options.strike_unit not in (None, "absolute"):
        return Remedy("strike_unit", "'absolute'")
    if 0.7 < typical < 1.3 or 70 < typical < 130:
        return Remedy("strike_unit", "'spot'", "if they are moneyness, ")
    return Remedy("spot", "<number>")
