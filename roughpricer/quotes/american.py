"""Taking the premium for early exercise out of American options' prices."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import binom

from roughpricer._arrays import Floats
from roughpricer.model import black
from roughpricer.model.dividends import Dividends

_STEPS, _CHUNK = 64, 512
_CURVE_PASSES, _LAST_PASSES = 10, 3
#: Further in the money than this many deviations, a price says too little of its vol.
_DEEPEST = 0.75
#: Returns each maturity's forward and discount, and the spot, given European prices.
CurveFinder = Callable[[pd.DataFrame], tuple[pd.DataFrame, float]]


def _premiums(options: Floats, spot: float, dividends: Dividends) -> Floats:
    """Return a tree's American prices less its European ones, which cancels most of its error.

    As for contracts, the cash dividends up to each expiry are held in escrow.
    """
    times, strikes, signs, forwards, discounts, vols = options
    rates, moves, ups = (
        -np.log(discounts) / times,
        vols * np.sqrt(times / _STEPS),
        np.arange(_STEPS + 1),
    )

    def escrows(share: float) -> Floats:
        waits = dividends.times[:, None] - share * times
        owed = (waits > 0) & (dividends.times[:, None] <= times)
        return np.asarray(dividends.amounts @ (owed * np.exp(-rates * waits)))

    growths = np.log(forwards / np.maximum(spot - escrows(0), 1e-9 * spot)) / _STEPS
    nodes = (
        signs * forwards * np.exp(moves * (2 * ups[:, None] - _STEPS)) / np.cosh(moves) ** _STEPS
    )
    values = np.maximum(nodes - signs * strikes, 0)
    europeans = discounts * (binom(_STEPS, ups) / 2.0**_STEPS @ values)
    back, halved = np.cosh(moves) * np.exp(moves - growths), discounts ** (1 / _STEPS) / 2
    for step in reversed(range(_STEPS)):
        nodes = nodes[:-1] * back
        values = np.maximum(
            (values[1:] + values[:-1]) * halved, nodes + signs * (escrows(step / _STEPS) - strikes)
        )
    return np.maximum(values[0] - europeans, 0)  # type: ignore[no-any-return]


def as_european(
    quotes: pd.DataFrame, find_curve: CurveFinder, dividends: Dividends
) -> pd.DataFrame:
    """Return the quotes less their premiums. Those deep in the money are left out.

    A premium needs the vol, the forward and the rate, and those need the premiums. So they are
    found in turn: first on the options near the money, which give the curve, and then on all.
    """
    premiums, (curve, spot) = np.zeros(len(quotes)), find_curve(quotes)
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
        chosen = np.flatnonzero(
            kept & np.isfinite(vols) & ((depths > -_DEEPEST) | (turn >= _CURVE_PASSES))
        )
        options = np.array([times, strikes, signs, forwards, discounts, vols])
        for part in np.array_split(chosen, len(chosen) // _CHUNK + 1):
            premiums[part] = _premiums(options[:, part], spot, dividends)
        found = quotes.assign(**{name: quotes[name] - premiums for name in ("bid", "ask", "mid")})[
            kept
        ]
        if turn < _CURVE_PASSES:
            curve = find_curve(found)[0].reindex(curve.index).fillna(curve)
    return pd.DataFrame(found)
