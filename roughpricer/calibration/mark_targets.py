"""What the marks aim at: each quote's bid and ask, its weight, and if it can be reached."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from roughpricer._arrays import Flags, Floats
from roughpricer.marks.conflicts import QuotedSmile, in_butterfly, stale_quotes
from roughpricer.marks.fitting import LEAST_PRICE, Targets
from roughpricer.marks.surface import has_spread
from roughpricer.model import black
from roughpricer.quotes.cleaning import distance_from_neighbours

#: In vol: what stands for half a spread where there is none, and the least that one counts as.
_NO_SPREAD, _LEAST_SPREAD = 4e-4, 0.5e-4
#: A quote with no spread is reached within half of its last digit, if that is one of these.
_LAST_DIGITS = (1e-3, 1e-4)
#: A missed quote's excess counts from this share of the way from its mid to its bid or ask.
_AIM = 0.85
#: A quote is out of line if it misses by this many half-spreads.
_ODD = 3.0
#: If this share of an expiry's quotes are legs of butterflies, besides one bad quote's three, their
#: misses are noise, which a finer fit would only follow.
_NOISY = 0.2


def _bids_and_asks(quotes: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return each quote's bid and ask, in vol.

    A missing side mirrors the other, and a quote with only a mid gets a narrow spread.
    """
    mids = quotes["vol"]
    below = mids - quotes["bid_vol"]
    above = quotes["ask_vol"] - mids
    sides = (
        np.nan_to_num(np.where(np.isnan(a), b, a), nan=_NO_SPREAD)
        for a, b in ((below, above), (above, below))
    )
    below, above = (np.maximum(side, _LEAST_SPREAD) for side in sides)
    return np.maximum(mids - below, mids / 4), mids + above


def _rounding(vols: Floats) -> float:
    """Return how far rounding may have moved these vols."""
    digits = (d for d in _LAST_DIGITS if np.allclose(vols / d, np.round(vols / d), 0, 1e-6))
    return max(next(digits, 0.0) / 2, _LEAST_SPREAD)


def _smiles(quotes: NDArray[Any], bids: Floats, asks: Floats) -> list[QuotedSmile]:
    maturities, starts = np.unique(quotes["maturity"], return_index=True)
    columns = (np.split(column, starts[1:]) for column in (quotes["log_strike"], bids, asks))
    return list(map(QuotedSmile, maturities, *columns))


def sound_maturities(quotes: NDArray[Any]) -> Floats:
    """Return the maturities of the expiries that are not stale as a whole."""
    is_stale = stale_quotes(_smiles(quotes, *_bids_and_asks(quotes)))
    return np.unique(quotes["maturity"][~is_stale])


def _has_usual_neighbours(is_odd: Flags) -> Flags:
    padded = np.pad(is_odd, 1, constant_values=True)
    return np.asarray(~(padded[:-2] | padded[2:]))


class MarkTargets:
    """Weighs the quotes for the marked surface, and tells how far a trial surface is from them.

    It takes the quotes, sorted by maturity and strike, and the bare model's vols at them.
    """

    def __init__(self, quotes: NDArray[Any], model_vols: Floats) -> None:
        self._quotes = quotes
        _, self.rows = np.unique(quotes["maturity"], return_inverse=True)
        self._bids, self._asks = bids, asks = _bids_and_asks(quotes)
        self._mids = (bids + asks) / 2
        self._half_spreads = (asks - bids) / 2
        with_spread = has_spread(quotes)
        rounding = _rounding(quotes["vol"][~with_spread])
        self._slack = np.where(with_spread, self._half_spreads, rounding)

        def in_butterflies(halves: Floats | float) -> Flags:
            smiles = _smiles(quotes, self._mids - halves, self._mids + halves)
            return np.concatenate(list(map(in_butterfly, smiles)))

        is_stale = stale_quotes(_smiles(quotes, bids, asks))
        is_crossed = in_butterflies(self._slack)
        is_noise = np.bincount(self.rows, is_crossed) > _NOISY * np.bincount(self.rows) + 3
        is_tiny = black.otm_prices(quotes["log_strike"], asks, quotes["maturity"]) <= LEAST_PRICE
        self._can_be_reached = ~(is_stale | is_crossed | is_noise[self.rows] | is_tiny)
        #: By expiry: whether it has bids and asks that can be reached.
        self.have_sound_spreads = np.bincount(self.rows, with_spread & self._can_be_reached) > 0

        usual = self._running_median(self._half_spreads)
        # A quote that is far tighter than its neighbours may be stale, so it gets no more weight.
        self._weights = np.minimum(2 * self._half_spreads / usual, 1) ** 2 * ~is_stale
        # A quote that is out of line with them gets none, unless the surface passes near it anyway.
        self._near = _ODD * np.maximum(usual, self._half_spreads)
        odd = self._map_expiries(
            distance_from_neighbours, quotes["log_strike"], quotes["vol"] - model_vols
        )
        limits = np.maximum(self._near, 2 * _ODD * self._running_median(odd))
        is_odd = np.isfinite(odd) & (odd > limits)
        # With no arbitrage to show for it, only a lone bid and ask are taken for stale. A run of
        # odd quotes, or a kink in a vendor's grid, is the smile's own shape.
        is_lone = with_spread & self._map_expiries(_has_usual_neighbours, is_odd)
        self._suspect = is_odd & (is_lone | in_butterflies(rounding))

    def by_expiry(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """Split an array with a value for each quote into one array for each expiry."""
        return np.split(values, np.flatnonzero(np.diff(self.rows)) + 1)

    def _map_expiries(self, function: Callable[..., Any], *columns: NDArray[Any]) -> NDArray[Any]:
        """Apply a function to each expiry's part of some columns, and join the results."""
        return np.concatenate(list(map(function, *map(self.by_expiry, columns))))

    def _running_median(self, values: Floats) -> Floats:
        return self._map_expiries(partial(median_filter, size=9, mode="mirror"), values)

    def _weighted(self, shares: Floats | Flags) -> Targets:
        terms = self.rows, self._quotes["maturity"], self._quotes["log_strike"]
        return Targets.of(*terms, self._bids, self._asks, self._weights * shares)

    def at_first(self) -> Targets:
        """Return the first targets, with little weight on the quotes that are out of line."""
        return self._weighted(np.where(self._suspect, 0.01, 1))

    def _are_kept(self, vols: Floats) -> Flags:
        return np.asarray(~self._suspect | (np.abs(vols - self._quotes["vol"]) <= self._near))

    def given(self, vols: Floats) -> Targets:
        """Return the targets, less those that are out of line and far from these marked vols."""
        return self._weighted(self._are_kept(vols))

    def excess_misses(self, vols: Floats) -> Floats:
        """Return by how many half-spreads these vols miss each expiry's reachable quotes."""
        misses = np.abs(vols - self._mids)
        excess = np.where(misses > self._slack, misses - _AIM * self._slack, 0) / self._half_spreads
        counted = self._weights * (self._can_be_reached & self._are_kept(vols))
        return np.bincount(self.rows, counted * excess).astype(float)
