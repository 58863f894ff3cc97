"""Building the marked surface: the model's smiles first, then a smooth gap through the quotes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from roughpricer._arrays import Floats, Ints
from roughpricer._checks import InputError
from roughpricer._parallel import one_blas_thread
from roughpricer.marks.fitting import (
    Prior,
    Targets,
    fitted,
    quantiles_of,
    roughness_of,
)
from roughpricer.marks.quantiles import without_calendar_arbitrage
from roughpricer.marks.surface import Marks
from roughpricer.model.bergomi import MAX_MATURITY, RoughBergomi
from roughpricer.model.curve import cell_variances
from roughpricer.model.dynamics import Dynamics
from roughpricer.quotes.cleaning import oddness
from roughpricer.smiles.model_quantiles import model_coefficients

#: Times past the last expiry, as multiples of it. They end at this total variance.
_LATER, _MOST_VARIANCE = np.cumprod(np.linspace(1.3, 4, 12)), 4.0
#: In vol: what stands for half a spread where there is none, and the least that one counts as.
_NO_SPREAD, _LEAST_SPREAD = 4e-4, 0.5e-4
#: The least growth from one expiry to the next, as a share of the model's.
_LEAST_RISE = 0.03
#: In squared half-spreads: the charges on a gap's roughness, and on its change between expiries.
_GAP_ROUGHNESS, _GAP_TIE = (3, 30, 100), 3
#: A quote is out of line if it misses by this many half-spreads.
_ODD = 3.0
_STEPS, _LAST_STEPS = 7, 9


def _maturities(model: RoughBergomi, quoted: Floats) -> tuple[Floats, Floats]:
    """Return the quoted maturities and some later ones, with the model's total variance to each."""
    later = np.unique(np.minimum(quoted[-1] * _LATER, MAX_MATURITY))
    times = np.append(quoted, later[later > quoted[-1]])
    variances = np.cumsum(cell_variances(model.xi, np.append(0.0, times)))
    count = max(int(np.searchsorted(variances, _MOST_VARIANCE)), len(quoted)) + 1
    count = min(count, len(times))
    while model.link is not None and count > len(quoted):
        try:
            Dynamics.of(model).expansion(times[count - 1])
            break
        except InputError:  # a link's variance may pass out of reach sooner
            count -= 1
    return times[:count], variances[:count]


def spread_of(quotes: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return bids and asks in vol. A missing side mirrors the other; a mid gets narrow ones."""
    mids = quotes["vol"]
    below, above = mids - quotes["bid_vol"], quotes["ask_vol"] - mids
    sides = (
        np.nan_to_num(np.where(np.isnan(a), b, a), nan=_NO_SPREAD)
        for a, b in ((below, above), (above, below))
    )
    below, above = (np.maximum(side, _LEAST_SPREAD) for side in sides)
    return np.maximum(mids - below, mids / 4), mids + above


def _by_expiry(function: Callable[..., Floats], rows: Ints, *columns: Floats) -> Floats:
    parts = np.split(np.array(columns), np.flatnonzero(np.diff(rows)) + 1, axis=1)
    return np.concatenate([function(*part) for part in parts])


def _running_median(rows: Ints, values: Floats) -> Floats:
    return _by_expiry(partial(median_filter, size=9, mode="mirror"), rows, values)


@one_blas_thread
def build_marks(model: RoughBergomi, quotes: NDArray[Any], seed: int) -> Marks:
    """Return the surface through quotes, which are sorted by maturity and strike."""
    quoted = np.unique(quotes["maturity"])
    times, variances = _maturities(model, quoted)
    centres = model_coefficients(model, times, variances, seed)
    # Past the quotes the model adds its own variance, so the gap's share of the total fades.
    is_later = times[1:] > quoted[-1]
    fadings = np.where(is_later, variances[:-1] / variances[1:], 1.0)
    ties = np.where(is_later, 1.0, 1 / np.maximum(np.diff(np.log(times)), 0.05))
    rises = _LEAST_RISE * np.diff(np.log(variances))[:, None] / 2
    prior = Prior(centres, roughness_of(*_GAP_ROUGHNESS), _GAP_TIE * ties, fadings, rises)

    def misses(coefficients: Floats) -> Floats:
        trial = Marks(model.xi, times, quantiles_of(coefficients), quotes)
        return np.asarray(quotes["vol"] - trial.read(quotes["maturity"], quotes["log_strike"]).vols)

    rows, (bids, asks) = np.searchsorted(times, quotes["maturity"]), spread_of(quotes)
    targets = partial(Targets.of, rows, quotes["maturity"], quotes["log_strike"], bids, asks)
    usual = _running_median(rows, asks - bids)
    # A quote that is far tighter than its neighbours may be stale, so it gets no more say.
    weights = np.minimum(2 * (asks - bids) / usual, 1) ** 2
    # One that is out of line with them has none, unless a smooth smile passes near it.
    halves = np.maximum(usual, asks - bids) / 2
    odd = _by_expiry(oddness, rows, quotes["log_strike"], misses(centres))
    suspect = np.isfinite(odd) & (odd > _ODD * np.maximum(halves, 2 * _running_median(rows, odd)))
    coefficients = fitted(centres, targets(weights * np.where(suspect, 0.01, 1)), prior, _STEPS)
    bad = suspect & (np.abs(misses(coefficients)) > _ODD * halves)
    coefficients = fitted(
        coefficients, targets(weights * ~bad), prior, _LAST_STEPS, to_spreads=True
    )
    return Marks(model.xi, times, without_calendar_arbitrage(quantiles_of(coefficients)), quotes)
