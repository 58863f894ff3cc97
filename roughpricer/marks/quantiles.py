"""Laws of S / F as quantile functions, which are piecewise linear in the normal score z.

Any rising quantile function with a mean of 1 is free of butterfly arbitrage. Two are free of
calendar arbitrage if the later has the larger *spread* at every z, which is the mean of 1 - S / F
below that quantile. The spread is linear in the quantiles, so blends of them stay free of both.
"""

from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from roughpricer import _checks as check
from roughpricer._arrays import Floats, Ints
from roughpricer.model import black

_INNER = np.linspace(-5, 5, 201)
#: Past these, a price is under the smallest float.
_OUTER = 5 + np.geomspace(0.1, 32, 22)
SCORES = np.concatenate([-_OUTER[::-1], _INNER, _OUTER])
INNER = slice(len(_OUTER), len(_OUTER) + len(_INNER))
MIDDLE = len(SCORES) // 2
#: The score at which a tail begins, and the share by which an ordered one clears the last.
_TAIL, _HAIR = 1.5, 1e-6


def _partial_moment(scores: Floats) -> Floats:
    """Return the integral of the normal distribution function up to each score."""
    return np.asarray(scores * ndtr(scores) + black.density(scores))


_WIDTHS = np.diff(SCORES)
_BELOW, _ABOVE = _partial_moment(SCORES), _partial_moment(-SCORES)
#: What a unit rise of the quantiles across each cell adds to the puts above it, and to the calls.
_TO_PUTS, _TO_CALLS = np.diff(_BELOW) / _WIDTHS, -np.diff(_ABOVE) / _WIDTHS


def knot_prices(quantiles: Floats) -> tuple[Floats, Floats]:
    """Return the puts and the calls that are struck at the quantiles."""
    rises, zeros = np.diff(quantiles), np.zeros_like(quantiles[..., :1])
    puts = np.cumsum(rises * _TO_PUTS, axis=-1)
    calls = np.cumsum((rises * _TO_CALLS)[..., ::-1], axis=-1)[..., ::-1]
    return np.concatenate([zeros, puts], axis=-1), np.concatenate([calls, zeros], axis=-1)


def _linear_maps() -> tuple[Floats, Floats]:
    unit = np.eye(len(SCORES))
    puts, calls = knot_prices(unit)
    spreads = np.where(SCORES <= 0, puts - ndtr(SCORES) * unit, calls + ndtr(-SCORES) * unit)
    return (unit + calls - puts)[:, MIDDLE], spreads


#: Quantiles times the first give their mean. Their excess over 1 times the second, their spreads.
TO_MEAN, TO_SPREADS = _linear_maps()


def normalised(logs: Floats) -> Floats:
    """Return the quantiles with a mean of 1 that have these logs, but for a constant."""
    quantiles = np.exp(np.clip(logs, -300, 300))
    return np.asarray(quantiles / (quantiles @ TO_MEAN)[..., None])


def options(quantiles: Floats, rows: Ints, strikes: Floats) -> tuple[Floats, Floats]:
    """Return out-of-the-money prices and the strikes' scores, each by its row of `quantiles`."""
    # An offset for each row lets one search serve them all.
    keys = np.log(quantiles) + 2_000 * np.arange(len(quantiles))[:, None]
    found = np.searchsorted(keys.ravel(), np.log(strikes) + 2_000 * rows) - rows * len(SCORES)
    cells = np.clip(found - 1, 0, len(_WIDTHS) - 1)
    starts = quantiles[rows, cells]
    slopes = np.maximum(quantiles[rows, cells + 1] - starts, 1e-300) / _WIDTHS[cells]
    scores = SCORES[cells] + np.clip(strikes - starts, 0, slopes * _WIDTHS[cells]) / slopes
    puts, calls = knot_prices(quantiles)
    is_put = strikes < 1
    known = np.where(is_put, puts[rows, cells], calls[rows, cells + 1])
    edges = np.where(is_put, _BELOW[cells], _ABOVE[cells + 1])
    return known + slopes * (_partial_moment(np.where(is_put, scores, -scores)) - edges), scores


def calendar_room(earlier: Floats, later: Floats) -> Floats:
    """Return a lower bound on the rise of the spread, in each cell."""
    changes = later - earlier
    gains = changes @ TO_SPREADS
    room = np.minimum(gains[..., :-1], gains[..., 1:])
    # Inside a cell it is least where the two quantile functions cross.
    left, right = changes[..., :-1], changes[..., 1:]
    crossing = (left > 0) & (right < 0)
    masses = np.abs(np.diff(ndtr(-np.abs(SCORES))))
    return np.asarray(room - crossing * np.minimum(left, -right) * masses)


def is_free_of_arbitrage(quantiles: Floats) -> bool:
    """Say whether rows are laws with a mean of 1, in order, up to rounding."""
    are_laws = np.diff(quantiles).min() >= 0 and np.abs(quantiles @ TO_MEAN - 1).max() < 1e-9
    return bool(are_laws and calendar_room(quantiles[:-1], quantiles[1:]).min(initial=0) > -1e-12)


def without_calendar_arbitrage(quantiles: Floats) -> Floats:
    """Widen each law that falls short of the one before: in its tails, or failing that all over."""
    result, cells = quantiles.copy(), np.arange(len(_WIDTHS))
    for earlier, later in pairwise(result):
        logs = np.log(later)
        for widening in (0.0, *np.geomspace(1e-5, 10, 60)):
            later[:] = normalised(logs * (1 + widening))
            short = cells[calendar_room(earlier, later) < 0]
            low = slice(short[SCORES[short] < -_TAIL].max(initial=INNER.start) + 2)
            high = slice(short[SCORES[short] > _TAIL].min(initial=INNER.stop - 1), None)
            later[low] = np.minimum(later[low], earlier[low] * (1 - _HAIR))
            later[high] = np.maximum(later[high], earlier[high] * (1 + _HAIR))
            # The mean is put back by stretching one half, which only adds to the spread.
            excess, ratios = later @ TO_MEAN - 1, later / later[MIDDLE] - 1
            stretch = later * np.minimum(ratios, 0) if excess > 0 else np.maximum(ratios, 0)
            later -= excess / (stretch @ TO_MEAN) * stretch
            if (
                calendar_room(earlier, later).min() >= 0
                and np.diff(later, prepend=1e-300).min() >= 0
            ):
                break
        else:
            raise check.InputError(
                "the quotes' calendar arbitrage is too large to mend; check their dates"
            )
    return result
