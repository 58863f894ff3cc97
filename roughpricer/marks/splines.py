"""Families of distributions, in which ``log(d log Q / dz)`` is a cubic spline in the score z.

Q is the quantile function. It rises whatever the coefficients are, so a fit needs no constraint
against butterfly arbitrage. A constant spline is a lognormal distribution.

The first family is coarse. A finer one adds a spline to a member of the last, with knots at the
scores where that member puts each expiry's quotes.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from roughpricer._arrays import Floats
from roughpricer.marks.quantiles import MOST_SCORES, REACH, STANDARD, ScoreGrid

#: The B-splines of the coarse family. They are enough for a smooth smile, as finer ones follow.
TERMS = 22
#: A finer family has one more for each quote, up to this many. The time grows as their square.
_MOST_ADDED = 30


def _coarse_places(scores: Floats) -> Floats:
    """Return each score's position among the coarse knots, which crowd near the median."""
    places = np.arcsinh(np.clip(scores, -REACH, REACH) / 1.5) / np.arcsinh(REACH / 1.5)
    return np.asarray((places + 1) / 2 * (TERMS - 3))


def _fine_places(scores: Floats, quoted: Floats) -> Floats:
    """Return each score's position among finer knots, which are added at the `quoted` scores."""
    if len(quoted) < 2:
        return _coarse_places(scores)
    added = np.linspace(0, min(len(quoted), _MOST_ADDED), len(quoted))
    return _coarse_places(scores) + np.interp(scores, np.clip(quoted, -REACH, REACH), added)


def _basis(places: Floats, terms: int) -> Floats:
    """Return uniform cubic B-splines, with a row for each."""
    matrix = BSpline.design_matrix(places, np.arange(-3.0, terms + 1), 3, extrapolate=True)
    return np.asarray(matrix.toarray().T)


@dataclass(frozen=True, eq=False)
class Family:
    """For each expiry, the distributions whose spline is ``known + coefficients @ basis``."""

    grid: ScoreGrid
    basis: Floats  # (expiries or 1, terms, cells)
    known: Floats | float = 0.0  # (expiries, cells)

    def _log_slopes(self, coefficients: Floats) -> Floats:
        return np.asarray(self.known + (coefficients[:, None, :] @ self.basis)[:, 0])

    def _rises(self, coefficients: Floats) -> Floats:
        """Return how much each log-quantile rises across each cell."""
        widths = self.grid.widths
        # The cap keeps a wild step from overflowing. A narrow cell may rise as far as a usual one.
        most = np.exp(2.0) * np.maximum(widths, STANDARD.widths.min())
        slopes = np.exp(np.minimum(self._log_slopes(coefficients), 50))
        return np.asarray(np.minimum(slopes * widths, most))

    def _from_median(self, rises: Floats) -> Floats:
        logs = np.zeros((*rises.shape[:-1], len(self.grid.scores)))
        np.cumsum(rises, axis=-1, out=logs[..., 1:])
        logs -= logs[..., self.grid.median, None].copy()
        return logs

    def quantiles(self, coefficients: Floats) -> Floats:
        """Return each expiry's quantiles."""
        return self.grid.normalised(self._from_median(self._rises(coefficients)))

    def shortfall_slopes(self, coefficients: Floats, quantiles: Floats) -> Floats:
        """Return the inner shortfalls' slopes in the coefficients: (expiries, terms, scores)."""
        grid = self.grid
        moves = self._from_median(self._rises(coefficients)[:, None, :] * self.basis)
        moves *= quantiles[:, None, :]
        moves -= (moves @ grid.to_mean)[..., None] * quantiles[:, None, :]
        slopes = moves.reshape(-1, len(grid.scores)) @ grid.to_shortfalls[:, grid.inner]
        return np.reshape(slopes, (*coefficients.shape, -1))

    def _log_slopes_on(self, grid: ScoreGrid, coefficients: Floats) -> Floats:
        rows = self._log_slopes(coefficients)
        return np.array([np.interp(grid.middles, self.grid.middles, row) for row in rows])

    def continued(self, coefficients: Floats, coarse: Floats, fadings: Floats) -> Floats:
        """Return quantiles for the times after the last expiry, at which its correction fades.

        `coarse` has the model's coefficients at those times, with the last expiry's first. Each
        gets its share, in `fadings`, of the gap between the fit and the model at that expiry.
        """
        log_slopes = COARSE._log_slopes_on(self.grid, coarse)
        gap = self._log_slopes(coefficients)[-1] - log_slopes[0]
        return Family(self.grid, gap[None, None], log_slopes).quantiles(fadings[:, None])

    def finer(
        self, coefficients: Floats, quoted: Mapping[int, Floats], *, may_halve: bool
    ) -> "Family":
        """Return a family around one member, with more knots among some expiries' quoted scores.

        If it `may_halve`, a cell of the grid is halved until it holds no more than one knot.
        """
        grid = self.grid
        by_expiry = [quoted.get(row, np.zeros(0)) for row in range(len(coefficients))]
        while True:
            places = np.array([_fine_places(grid.scores, scores) for scores in by_expiry])
            # Quotes that hold an arbitrage can share a score, and no cell would part their knots.
            crowded = (np.diff(places).max(axis=0) > 1) & (grid.widths > 1e-5)
            if not (may_halve and 0 < crowded.sum() <= MOST_SCORES - len(grid.scores)):
                break
            grid = grid.halved(crowded)
        terms = round(places.max()) + 3
        bases = [_basis(row, terms) for row in (places[:, 1:] + places[:, :-1]) / 2]
        return Family(grid, np.array(bases), self._log_slopes_on(grid, coefficients))


COARSE = Family(STANDARD, _basis(_coarse_places(STANDARD.middles), TERMS)[None])


def flat_coefficients(total_vols: Floats) -> Floats:
    """Return the coarse family's coefficients for lognormal distributions, or flat smiles."""
    return np.repeat(np.log(total_vols)[:, None], TERMS, axis=1)
