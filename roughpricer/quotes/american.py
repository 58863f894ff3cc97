"""De-Americanisation: taking the premium for early exercise out of American options' prices.

The model prices Europeans, and put-call parity holds only for them.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from roughpricer._times import DAYS_PER_YEAR
from roughpricer.model import black
from roughpricer.model.dividends import Dividends
from roughpricer.model.early_exercise import AmericanTerms, exercise_premiums
from roughpricer.quotes.forwards import Curves
from roughpricer.quotes.options import Account

#: The passes of the iteration that update the curves, and the last ones, which hold them fixed.
#: Both counts are judgements. An expiry that has settled is skipped, so spare passes cost little.
_CURVE_PASSES = 10
_LAST_PASSES = 3
#: Further in the money than this many total vols, a price says too little of its vol.
_DEEPEST = 0.75
#: An expiry is settled once a pass moves none of its premiums by more than this share of strike.
_SETTLED = 3e-6
#: A fall of the discounted forward by this share, beyond the usual yield, is a cash dividend...
_LEAST_DIVIDEND = 0.001
#: ...if it lies between expiries that are less than this many years apart...
_LONGEST_SPAN = 0.3
#: ...and the later one is less than this many years away.
_LATEST = 1.0


def as_european(
    quotes: pd.DataFrame, find_curves: Callable[[pd.DataFrame], Curves], dividends: Dividends
) -> pd.DataFrame:
    """Return the quotes less their premiums. Those deep in the money are left out.

    A premium needs the vol, the forward and the rate, and those need the premiums. So this is a
    fixed-point iteration: first on the options near the money, which give the curve, then on all.
    """
    premiums = np.zeros(len(quotes))
    curves = find_curves(quotes)
    curve = curves.table
    is_moving = np.ones(len(quotes), bool)
    times, strikes, mids = (quotes[name].to_numpy() for name in ("maturity", "strike", "mid"))
    signs = np.where(quotes["kind"] == "C", 1.0, -1.0)
    for iteration in range(_CURVE_PASSES + _LAST_PASSES):
        forwards, discounts = (curve[name][times].to_numpy() for name in ("forward", "discount"))
        log_strikes = np.log(strikes / forwards)
        intrinsic = np.maximum(-signs * np.expm1(log_strikes), 0)
        time_values = (mids - premiums) / (forwards * discounts) - intrinsic
        vols = black.implied_vols(time_values, log_strikes, times)
        otm_vols = pd.Series(np.where(signs * log_strikes > 0, vols, np.nan), times)
        typical_vols = (
            otm_vols.groupby(level=0)
            .transform("median")
            .fillna(pd.Series(vols).median())
            .to_numpy()
        )
        depths = -signs * log_strikes / (typical_vols * np.sqrt(times))
        kept = ~(depths > _DEEPEST)
        if iteration == _CURVE_PASSES:
            is_moving[:] = True
        is_wanted = (depths > -_DEEPEST) | (iteration >= _CURVE_PASSES)
        chosen = kept & np.isfinite(vols) & is_wanted & np.isin(times, times[is_moving])
        spots = np.full(len(times), curves.start)
        options = times, strikes, signs, forwards, discounts, vols, spots
        latest = exercise_premiums(AmericanTerms(*np.array(options)[:, chosen]), dividends)
        is_moving = chosen.copy()
        is_moving[chosen] = np.abs(latest - premiums[chosen]) > _SETTLED * strikes[chosen]
        premiums[chosen] = latest
        prices = {name: quotes[name] - premiums for name in ("bid", "ask", "mid")}
        european = quotes.assign(**prices)[kept]
        if iteration < _CURVE_PASSES and chosen.any():
            curves = find_curves(european)
            curve = curves.table.reindex(curve.index).fillna(curve)
    return pd.DataFrame(european)


def warn_of_dividend(curves: Curves, account: Account) -> None:
    """Warn if the forwards fall in a step, as a continuous yield then misses calls' exercise."""
    table = curves.table
    times = np.append(0.0, table.index)
    levels = np.append(curves.start, table["forward"] * table["discount"])
    spans = np.diff(times)
    falls = -np.diff(np.log(levels))
    usual_yield = max(np.median(falls / spans), 0)
    excess_falls = falls - usual_yield * spans
    is_dividend = (excess_falls > _LEAST_DIVIDEND) & (spans < _LONGEST_SPAN) & (times[1:] < _LATEST)
    if is_dividend.any():
        index = np.argmax(is_dividend)
        first, last = times[index : index + 2] * DAYS_PER_YEAR
        account.assume(
            f"the forwards show a dividend that is {first:.0f} to {last:.0f} days away, and calls "
            "may be exercised before it, which a continuous yield misses; pass cash_dividends "
            "(--cash-dividends)",
            warn=True,
        )
