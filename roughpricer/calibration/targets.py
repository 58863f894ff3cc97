"""The quotes that a fit aims at, their weights, and the few strikes that stand for each expiry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._times import DAYS_PER_YEAR, Time, as_date, in_years
from roughpricer.calibration.mark_targets import sound_maturities
from roughpricer.model import black
from roughpricer.quotes.result import Quotes
from roughpricer.smiles.pricing import MAX_MATURITIES


@dataclass(frozen=True, eq=False)
class Target:
    """One expiry's quotes, in order of strike."""

    maturity: float
    log_strikes: Floats
    vols: Floats

    def nodes(self, count: int, reach: float = np.inf) -> Floats:
        """Return at most `count` log-strikes, even in Black's d1 and within `reach` of 0 in it."""
        scores = np.maximum.accumulate(-black.upper_d(self.log_strikes, self.vols, self.maturity))
        near = np.abs(scores) <= max(reach, np.abs(scores).min())
        scores = scores[near]
        strikes = self.log_strikes[near]
        if len(strikes) <= count:
            return strikes
        return np.unique(np.interp(np.linspace(scores[0], scores[-1], count), scores, strikes))

    def interpolate(self, nodes: Floats, vols: Floats) -> Floats:
        """Return vols at the quotes from those at the nodes, by a cubic spline with straight wings.

        The result is linear in `vols`, which may have several columns.
        """
        if len(nodes) == 1:
            return np.repeat(vols, len(self.log_strikes), axis=0)
        inside = np.clip(self.log_strikes, nodes[0], nodes[-1])
        # A wing goes on straight for a while only, or one stray quote would have great leverage.
        reach = (nodes[-1] - nodes[0]) / 4
        beyond = np.clip(self.log_strikes - inside, -reach, reach).reshape(
            -1, *[1] * (vols.ndim - 1)
        )
        left_slope = (vols[1] - vols[0]) / (nodes[1] - nodes[0])
        right_slope = (vols[-1] - vols[-2]) / (nodes[-1] - nodes[-2])
        wings = beyond * np.where(beyond < 0, left_slope, right_slope)
        return np.asarray(_spline(nodes, vols, inside) + wings)


def _spline(nodes: Floats, values: Floats, points: Floats) -> Floats:
    """Return the not-a-knot cubic spline at the points. SciPy's is slower at this size."""
    count = len(nodes)
    x = (np.concatenate([nodes, points]) - nodes[count // 2]) / (nodes[-1] - nodes[0])
    kinks = np.maximum(x - x[:count][2:-2, None], 0)
    basis = np.array([x * 0 + 1, x, x * x, x * x * x, *(kinks * kinks * kinks)][:count]).T
    return np.asarray(basis[count:] @ np.linalg.solve(basis[:count], values))


def select(
    quotes: Quotes, min_maturity: Time, max_maturity: Time | None, min_delta: float, weights: Any
) -> pd.DataFrame:
    """Return the quotes that pass the filters, with weights whose mean square is 1."""
    low = check.real("min_maturity", in_years("min_maturity", min_maturity, quotes.date), 0)
    high = np.inf
    if max_maturity is not None:
        high = check.positive("max_maturity", in_years("max_maturity", max_maturity, quotes.date))
        # A date takes in that whole day, as expiries may have a time of day.
        high += 0.9 / DAYS_PER_YEAR if as_date(max_maturity) else 0
    min_delta = check.real("min_delta", min_delta, 0, 0.5, high_open=True)
    frame = quotes.to_frame()
    options = [frame[name].to_numpy() for name in ("log_strike", "vol", "maturity")]
    frame["weight"] = _weights(weights, frame, black.vegas(*options))
    # Seven days on a 365.25-day clock, or to a morning's settlement, still count as seven days.
    timely = frame["maturity"].between(low - min(0.3 / 365, 0.05 * low), high + 1e-9)
    frame = frame[
        timely & (ndtr(-np.abs(black.upper_d(*options))) >= min_delta) & (frame["weight"] > 0)
    ]
    if frame.empty:
        raise check.InputError(
            f"none of the {len(quotes):,} quotes passes min_maturity = {low:.4g}, max_maturity = "
            f"{high:.4g} and min_delta = {min_delta:g}; loosen them"
        )
    if (count := frame["maturity"].nunique()) > MAX_MATURITIES:
        raise check.InputError(
            f"a fit takes at most {MAX_MATURITIES} expiries, got {count}; set max_maturity"
        )
    return _rescaled(frame.rename(columns={"vol": "market_vol"}))


def _rescaled(frame: pd.DataFrame) -> pd.DataFrame:
    """Return some quotes numbered afresh, with weights whose mean square is 1."""
    weights = frame["weight"] / np.sqrt((frame["weight"] ** 2).mean())
    return pd.DataFrame(frame.assign(weight=weights).reset_index(drop=True))


def without_stale_expiries(frame: pd.DataFrame, quotes: Quotes) -> tuple[pd.DataFrame, list[str]]:
    """Leave out the expiries that are wholly in calendar arbitrage, with a message that names them.

    To follow such an expiry the curve would need a negative forward variance.
    """
    is_sound = frame["maturity"].isin(sound_maturities(quotes._rows))
    if is_sound.all() or not is_sound.any():
        return frame, []
    stale = frame[~is_sound].drop_duplicates("maturity")
    names = (row.expiry or f"{row.maturity:.4g} years" for row in stale.itertuples())
    message = (
        "these expiries hold a calendar arbitrage with others, and are left out of the fit as "
        f"stale: {', '.join(map(str, names))}; check their quotes"
    )
    return _rescaled(frame[is_sound]), [message]


def _weights(weights: Any, frame: pd.DataFrame, vegas: Floats) -> Floats:
    """Return what multiplies each quote's miss, from the user's `weights`."""
    if not isinstance(weights, str):
        values = check.reals("weights", weights, 0)
        check.same_length("weights", values, "quotes", vegas)
        return values
    if check.one_of("weights", weights, ("equal", "spread", "vega")) != "spread":
        return vegas if weights == "vega" else np.ones(len(frame))
    spreads = frame["ask_vol"] - frame["bid_vol"]
    if not (spreads > 0).any():
        raise check.InputError(
            "weights = 'spread' needs bids and asks, and these are mids; use 'equal' or 'vega'"
        )
    # The floor keeps a locked market from taking over the fit.
    return np.asarray(
        1 / spreads.fillna(spreads.max()).clip(lower=float(spreads[spreads > 0].quantile(0.1)))
    )


def by_expiry(frame: pd.DataFrame) -> list[Target]:
    """Split the selected quotes, which are in order of maturity."""
    maturities = frame["maturity"].to_numpy()
    ends = np.flatnonzero(np.diff(maturities)) + 1
    columns = (np.split(frame[name].to_numpy(), ends) for name in ("log_strike", "market_vol"))
    return list(map(Target, np.unique(maturities).tolist(), *columns))
