"""Distributions of X = S / F, stored as quantile functions Q(z) of a standard normal score z.

Q is piecewise linear. Any rising Q with a mean of 1 is free of butterfly arbitrage. Its *shortfall*
at z is ``E[(1 - X) 1{X < Q(z)}]``, which is how far its Lorenz curve lies under the diagonal. Two
expiries are in convex order, and so free of calendar arbitrage, if the later has the larger
shortfall at every z. The shortfall is linear in Q, so a blend of quantile functions keeps both
properties.
"""

from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from roughpricer._arrays import Flags, Floats, Ints
from roughpricer.model import black

#: Quotes shape a distribution up to this score, where a tail holds 3e-7. The outer cells beyond it
#: only extend the tails.
REACH = 5.0
#: The outer scores. Past the last, a price is under the smallest float.
_OUTER = REACH + np.geomspace(0.1, 32, 22)
#: The maps of a grid are square matrices, so this bounds their memory and their time.
MOST_SCORES = 1_000
#: Calendar arbitrage beyond this score is mended in the tail alone.
_TAIL = 1.5
#: A mended tail passes the earlier expiry's by this share, so that rounding cannot undo the order.
_CLEARANCE = 1e-6


def _partial_moment(scores: Floats) -> Floats:
    """Return the integral of the normal distribution function up to each score."""
    return np.asarray(scores * ndtr(scores) + black.density(scores))


class ScoreGrid:
    """The normal scores at which quantiles are stored, with the prices that follow from them.

    An array of quantiles has a row for each distribution, and a column for each score. Every grid
    has the scores of `STANDARD`, and perhaps more.
    """

    def __init__(self, scores: Floats) -> None:
        self.scores = scores
        self.widths = np.diff(scores)
        self.median = int(np.abs(scores).argmin())
        self.inner = slice(len(_OUTER), len(scores) - len(_OUTER))
        self._below = _partial_moment(scores)
        self._above = _partial_moment(-scores)
        unit = np.eye(len(scores))
        puts, calls = self._knot_prices(unit)
        #: ``quantiles @ to_mean`` is each distribution's mean.
        self.to_mean = (unit + calls - puts)[:, self.median]
        #: ``(quantiles - 1) @ to_shortfalls`` is its shortfall at each score.
        self.to_shortfalls = np.where(
            scores <= 0, puts - ndtr(scores) * unit, calls + ndtr(-scores) * unit
        )

    def __reduce__(self) -> tuple[object, ...]:
        return ScoreGrid, (self.scores,)

    @property
    def middles(self) -> Floats:
        """The score at the middle of each cell."""
        return self.scores[:-1] + self.widths / 2

    def halved(self, cells: Flags) -> "ScoreGrid":
        """Return the grid with some cells cut in two."""
        return ScoreGrid(np.union1d(self.scores, self.middles[cells]))

    def _knot_prices(self, quantiles: Floats) -> tuple[Floats, Floats]:
        """Return the puts and the calls that are struck at the quantiles."""
        slopes = np.diff(quantiles) / self.widths
        puts = np.cumsum(slopes * np.diff(self._below), axis=-1)
        calls = np.cumsum((slopes * -np.diff(self._above))[..., ::-1], axis=-1)[..., ::-1]
        zeros = np.zeros_like(quantiles[..., :1])
        return np.concatenate([zeros, puts], axis=-1), np.concatenate([calls, zeros], axis=-1)

    def normalised(self, logs: Floats) -> Floats:
        """Return the quantiles ``exp(logs)``, scaled so that each distribution has a mean of 1."""
        quantiles = np.exp(np.clip(logs, -300, 300))
        return np.asarray(quantiles / (quantiles @ self.to_mean)[..., None])

    def options(self, quantiles: Floats, rows: Ints, strikes: Floats) -> tuple[Floats, Floats]:
        """Return out-of-the-money prices, and the normal scores of their strikes.

        `rows` says which row of `quantiles` each strike is priced on.
        """
        # An offset for each row lets one search serve them all.
        keys = np.log(quantiles) + 2_000 * np.arange(len(quantiles))[:, None]
        found = np.searchsorted(keys.ravel(), np.log(strikes) + 2_000 * rows)
        cells = np.clip(found - rows * len(self.scores) - 1, 0, len(self.widths) - 1)
        starts = quantiles[rows, cells]
        widths = self.widths[cells]
        slopes = np.maximum(quantiles[rows, cells + 1] - starts, 1e-300) / widths
        scores = self.scores[cells] + np.clip(strikes - starts, 0, slopes * widths) / slopes
        puts, calls = self._knot_prices(quantiles)
        is_put = strikes < 1
        known = np.where(is_put, puts[rows, cells], calls[rows, cells + 1])
        edges = np.where(is_put, self._below[cells], self._above[cells + 1])
        return known + slopes * (_partial_moment(np.where(is_put, scores, -scores)) - edges), scores

    def strips(self, quantiles: Floats) -> Floats:
        """Return -2 E[log(S / F)], which is the total variance that all the options replicate."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        shares = (nodes[:, None] + 1) / 2
        masses = weights[:, None] / 2 * self.widths
        masses *= black.density(self.scores[:-1] + shares * self.widths)
        ratios = quantiles[:, None, :-1] + shares * np.diff(quantiles)[:, None, :]
        # The forward is worth nothing, and with it no term is negative.
        return np.asarray(2 * ((ratios - 1 - np.log(ratios)) * masses).sum(axis=(1, 2)))

    def calendar_room(self, earlier: Floats, later: Floats) -> Floats:
        """Return a lower bound on the rise of the shortfall in each cell. Under 0 is arbitrage."""
        changes = later - earlier
        gains = changes @ self.to_shortfalls
        room = np.minimum(gains[..., :-1], gains[..., 1:])
        # Inside a cell it is least where the two quantile functions cross.
        left, right = changes[..., :-1], changes[..., 1:]
        crossing = (left > 0) & (right < 0)
        masses = np.abs(np.diff(ndtr(-np.abs(self.scores))))
        return np.asarray(room - crossing * np.minimum(left, -right) * masses)

    def is_free_of_arbitrage(self, quantiles: Floats) -> bool:
        """Return whether all rows rise, have a mean of 1 and are in convex order, to rounding."""
        return bool(
            np.diff(quantiles).min() >= 0
            and np.abs(quantiles @ self.to_mean - 1).max() < 1e-9
            and self.calendar_room(quantiles[:-1], quantiles[1:]).min(initial=0) > -1e-12
        )

    def in_calendar_order(self, quantiles: Floats) -> Floats:
        """Return the rows in convex order, by widening each that is narrower than the one before.

        If one cannot be widened enough, only the rows before it are returned.
        """
        result = quantiles.copy()
        for count, (earlier, later) in enumerate(pairwise(result), 1):
            if (widened := self._widened(later, earlier)) is None:
                return result[:count]
            later[:] = widened
        return result

    def _widened(self, distribution: Floats, earlier: Floats) -> Floats | None:
        """Return a distribution widened past an earlier one: in its tails, or else all over."""
        for widening in (0.0, *np.geomspace(1e-5, 10, 60)):
            later = self.normalised(np.log(distribution) * (1 + widening))
            short = np.flatnonzero(self.calendar_room(earlier, later) < 0)
            scores = self.scores[short]
            low = slice(short[scores < -_TAIL].max(initial=self.inner.start) + 2)
            high = slice(short[scores > _TAIL].min(initial=self.inner.stop - 1), None)
            later[low] = np.minimum(later[low], earlier[low] * (1 - _CLEARANCE))
            later[high] = np.maximum(later[high], earlier[high] * (1 + _CLEARANCE))
            # The mean is put back by stretching one half, which only adds to the shortfall.
            excess = later @ self.to_mean - 1
            ratios = later / later[self.median] - 1
            stretch = later * np.minimum(ratios, 0) if excess > 0 else np.maximum(ratios, 0)
            later -= excess / (stretch @ self.to_mean) * stretch
            is_rising = np.diff(later, prepend=1e-300).min() >= 0
            if is_rising and self.calendar_room(earlier, later).min() >= 0:
                return later
        return None


STANDARD = ScoreGrid(np.concatenate([-_OUTER[::-1], np.linspace(-REACH, REACH, 201), _OUTER]))
