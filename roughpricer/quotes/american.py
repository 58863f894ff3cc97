"""Taking the premium for early exercise out of American options' prices."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from roughpricer._times import DAYS_PER_YEAR
from roughpricer.model import black
from roughpricer.model.dividends import Dividends
from roughpricer.model.early_exercise import AmericanTerms, exercise_premiums
from roughpricer.quotes.forwards import Curves
from roughpricer.quotes.options import Account

_CURVE_PASSES = 10
_LAST_PASSES = 3
#: Further in the money than this many deviations, a price says too little of its vol.
_DEEPEST = 0.75
#: Of the strike. An expiry is settled once a pass moves none of its premiums by more.
_SETTLED = 3e-6
#: A fall of the forward by this share is a cash dividend's, if it is this quick and this soon.
_LEAST_DIVIDEND, _LONGEST_SPAN, _LATEST = 0.001, 0.3, 1.0


def as_european(
    quotes: pd.DataFrame, find_curves: Callable[[pd.DataFrame], Curves], dividends: Dividends
) -> pd.DataFrame:
    """Return the quotes less their premiums. Those deep in the money are left out.

    A premium needs the vol, the forward and the rate, and those need the premiums. So they are
    found in turn: first on the options near the money, which give the curve, and then on all.
    """
    premiums = np.zeros(len(quotes))
    curves = find_curves(quotes)
    curve = curves.table
    is_moving = np.ones(len(quotes), bool)
    times, strikes, mids = (quotes[name].to_numpy() for name in ("maturity", "strike", "mid"))
    signs = np.where(quotes["kind"] == "C", 1.0, -1.0)
    for turn in range(_CURVE_PASSES + _LAST_PASSES):
        forwards, discounts = (curve[name][times].to_numpy() for name in ("forward", "discount"))
        logs = np.log(strikes / forwards)
        time_values = (mids - premiums) / (forwards * discounts) - np.maximum(
            -signs * np.expm1(logs), 0
        )
        vols = black.implied_vols(time_values, logs, times)
        outside = pd.Series(np.where(signs * logs > 0, vols, np.nan), times)
        typical = (
            outside.groupby(level=0).transform("median").fillna(pd.Series(vols).median()).to_numpy()
        )
        depths = -signs * logs / (typical * np.sqrt(times))
        kept = ~(depths > _DEEPEST)
        if turn == _CURVE_PASSES:
            is_moving[:] = True
        is_wanted = (depths > -_DEEPEST) | (turn >= _CURVE_PASSES)
        chosen = kept & np.isfinite(vols) & is_wanted & np.isin(times, times[is_moving])
        options = times, strikes, signs, forwards, discounts, vols, 0 * times + curves.start
        latest = exercise_premiums(AmericanTerms(*np.array(options)[:, chosen]), dividends)
        is_moving = chosen.copy()
        is_moving[chosen] = np.abs(latest - premiums[chosen]) > _SETTLED * strikes[chosen]
        premiums[chosen] = latest
        found = quotes.assign(**{name: quotes[name] - premiums for name in ("bid", "ask", "mid")})[
            kept
        ]
        if turn < _CURVE_PASSES and chosen.any():
            curves = find_curves(found)
            curve = curves.table.reindex(curve.index).fillna(curve)
    return pd.DataFrame(found)


def warn_of_dividend(curves: Curves, account: Account) -> None:
    """Warn if the forwards fall in a step, as a continuous yield then misses calls' exercise."""
    table = curves.table
    times = np.append(0.0, table.index)
    levels = np.append(curves.start, table["forward"] * table["discount"])
    spans = np.diff(times)
    falls = -np.diff(np.log(levels))
    usual_yield = max(np.median(falls / spans), 0)
    steps = (falls - usual_yield * spans) * (spans < _LONGEST_SPAN) * (times[1:] < _LATEST)
    if (steps > _LEAST_DIVIDEND).any():
        at = np.argmax(steps > _LEAST_DIVIDEND)
        first, last = times[at : at + 2] * DAYS_PER_YEAR
        account.assume(
            f"the forwards show a dividend that is {first:.0f} to {last:.0f} days away, and calls "
            "may be exercised before it, which a continuous yield misses; pass cash_dividends "
            "(--cash-dividends)",
            warn=True,
        )
