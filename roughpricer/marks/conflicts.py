"""Finding quotes that hold an arbitrage among themselves, so that no surface can reach them all."""

from collections.abc import Sequence
from itertools import combinations, pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from roughpricer._arrays import Flags, Floats
from roughpricer.model import black

#: Two expiries conflict if over this share of the earlier one's quotes are in a calendar arbitrage.
#: Fewer are a matter of one wing, where the surface can pass between them.
_CONFLICTING_SHARE = 0.05
#: An expiry with over this share of its quotes in conflict is stale as a whole.
_STALE_SHARE = 0.25
#: Expiries whose log maturities are closer than this count as this far apart, so that no pair
#: swamps the roughness of a term structure.
_LEAST_APART = 0.02


class QuotedSmile(NamedTuple):
    """One expiry's bids and asks in vol, in order of the strikes."""

    maturity: float
    log_strikes: Floats
    bids: Floats
    asks: Floats

    def puts(self, vols: Floats) -> Floats:
        """Return the prices of puts on a forward of 1."""
        return black.black(0.0, self.log_strikes, vols * self.maturity**0.5, -1)


def in_butterfly(smile: QuotedSmile) -> Flags:
    """Return which quotes are legs of a butterfly or a vertical spread that costs less than 0.

    Put prices must be convex in the strike. The highest convex curve under the asks is the best
    that can be done for the bids. A bid above it is one leg, and the asks that hold the curve down
    on each side are the others.
    """
    strikes = np.append(0.0, np.exp(smile.log_strikes))
    asks = np.append(0.0, smile.puts(smile.asks))
    widths = np.maximum(np.diff(strikes), 1e-12)
    # That curve's slopes are the isotonic regression of the asks' slopes.
    hull = isotonic_regression(np.diff(asks) / widths, weights=widths)
    ceiling = np.cumsum(np.minimum(hull.x, 1) * widths)
    legs = smile.puts(smile.bids) > ceiling + 1e-12
    pieces = np.searchsorted(hull.blocks, np.flatnonzero(legs), side="right")
    legs[np.maximum(hull.blocks[np.append(pieces - 1, pieces)] - 1, 0)] = True
    return np.asarray(legs)


def _in_calendar_spread(smile: QuotedSmile, other: QuotedSmile) -> Flags:
    """Return which quotes of one expiry have a total variance on the wrong side of another's."""
    bids, asks = (
        np.interp(smile.log_strikes, other.log_strikes, side, np.nan, np.nan)
        * (other.maturity / smile.maturity) ** 0.5
        for side in (other.bids, other.asks)
    )
    return np.asarray(smile.bids > asks if smile.maturity < other.maturity else smile.asks < bids)


def _conflict(earlier: QuotedSmile, later: QuotedSmile) -> bool:
    crossed = _in_calendar_spread(earlier, later)
    return bool(crossed.sum() > max(_CONFLICTING_SHARE * len(crossed), 1))


def stale_quotes(smiles: Sequence[QuotedSmile]) -> Flags:
    """Return which quotes must be left out for the rest to be nearly free of calendar arbitrage.

    The expiry with the most conflicts goes first. In a tie, it is the one whose removal leaves the
    smoothest term structure at the money. It loses its conflicting quotes, or all if they are many.
    """
    stale = [np.zeros(len(smile.bids), bool) for smile in smiles]
    if not any(starmap(_conflict, pairwise(smiles))):  # as is usual, and quick to see
        return np.concatenate(stale)
    conflicts = np.zeros((len(smiles), len(smiles)), bool)
    for first, second in combinations(range(len(smiles)), 2):
        conflicts[first, second] = _conflict(smiles[first], smiles[second])
    conflicts |= conflicts.T
    log_times = np.log([smile.maturity for smile in smiles])
    vols = np.array([np.interp(0, s.log_strikes, (s.bids + s.asks) / 2) for s in smiles])
    kept = np.ones(len(smiles), bool)

    def roughness_without(expiry: int) -> float:
        rest = kept & (np.arange(len(smiles)) != expiry)
        gaps = np.maximum(np.diff(log_times[rest]), _LEAST_APART)
        return float((np.diff(vols[rest]) ** 2 / gaps).sum())

    while (counts := kept * conflicts[:, kept].sum(axis=1)).any():
        worst = min(np.flatnonzero(counts == counts.max()).tolist(), key=roughness_without)
        kept[worst] = False
        for other in np.flatnonzero(conflicts[worst] & kept).tolist():
            stale[worst] |= _in_calendar_spread(smiles[worst], smiles[other])
        stale[worst] |= stale[worst].mean() > _STALE_SHARE
    return np.concatenate(stale)
