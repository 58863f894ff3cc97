"""Fitting quantile functions to option prices, at all expiries together.

Gauss and Newton's method minimises the misses, in units of the bid-ask spreads, plus penalties on
roughness and on calendar arbitrage. The expiries form a block-tridiagonal system.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from roughpricer._arrays import Floats, Ints
from roughpricer.marks.quantiles import ScoreGrid
from roughpricer.marks.splines import Family
from roughpricer.model import black

#: Of the forward. A cheaper option lies beyond the splines' reach.
LEAST_PRICE = 1e-9
#: A quote is pulled to its mid, and much harder once it is this share of the way to its bid or ask.
_EDGE, _EDGE_WEIGHT = 0.7, 12.0
#: Past this many half-spreads more, its pull grows no further (Huber's loss).
_REACH = 1.0
#: The weight on calendar arbitrage, for each unit of the score at the median.
_CALENDAR = 1e8
_FIRST_DAMPING = 100.0
_LEAST_DAMPING = 1.0
_CORRECTION_DAMPING = 100.0  # times the step's own
#: Of the search for the bounds on the calendar that bind. Four reached no more quotes.
_MOST_PASSES = 2
#: The terms at each end that lie past a score of about 3, where the quotes run out.
_TAIL_TERMS = 3


class Targets(NamedTuple):
    """Out-of-the-money options on a forward of 1, in order of their expiries' numbers."""

    rows: Ints
    log_strikes: Floats
    mids: Floats  # of the log prices
    half_spreads: Floats
    weights: Floats

    @classmethod
    def of(
        cls,
        rows: Ints,
        maturities: Floats,
        log_strikes: Floats,
        bids: Floats,
        asks: Floats,
        weights: Floats,
    ) -> "Targets":
        """Read bids and asks in vol."""
        low, high = (
            np.log(np.maximum(black.otm_prices(log_strikes, vols, maturities), 1e-300))
            for vols in (bids, asks)
        )
        kept = high > np.log(LEAST_PRICE)
        columns = rows, log_strikes, (low + high) / 2, (high - low) / 2, weights
        return cls(*(column[kept] for column in columns))


class Prior(NamedTuple):
    """What holds the coefficients where the quotes do not."""

    centres: Floats  # (expiries, terms)
    #: The quadratic form that a gap from those is charged, for all expiries or for each.
    roughness: Floats
    #: Each gap is drawn to the one before with this weight.
    ties: Floats
    #: The least rise of the spreads' log-odds from each expiry to the next.
    rises: Any = -1e30


def roughness_of(terms: int, weights: Sequence[float], in_tails: Sequence[float] = ()) -> Floats:
    """Return the quadratic form with these weights on sizes, then on each order of differences.

    The weights `in_tails`, if there are any, take their place at each end.
    """
    form = np.zeros((terms, terms))
    for order, (weight, at_ends) in enumerate(zip(weights, in_tails or weights, strict=True)):
        differences = np.diff(np.eye(terms), order, axis=0)
        by_row = np.full(len(differences), float(weight))
        by_row[:_TAIL_TERMS] = by_row[-_TAIL_TERMS:] = at_ends
        form += differences.T @ (by_row[:, None] * differences)
    return form


def _log_odds(grid: ScoreGrid, quantiles: Floats) -> tuple[Floats, Floats]:
    """Return a measure of the inner spreads that never levels off, and its slope in them."""
    spreads = np.maximum((quantiles - 1) @ grid.to_spreads[:, grid.inner], 1e-300)
    rests = np.maximum(ndtr(grid.scores[grid.inner]) - spreads, 1e-12 * spreads)
    return np.log(spreads / rests), 1 / spreads + 1 / rests


class _System(NamedTuple):
    """Normal equations, with a block for each expiry and one for each pair of neighbours."""

    own: Floats
    shared: Floats
    pulls: Floats

    def with_pairs(
        self, earlier: Floats, later: Floats, weights: Floats, wanted: Floats
    ) -> "_System":
        """Also ask that sums of a move of each expiry and one of the next be as `wanted`."""
        own, shared, pulls = map(np.copy, self)
        pairs = np.flatnonzero(weights.any(axis=1))
        earlier = earlier[pairs]
        later = later[pairs]
        for slopes, rows in ((earlier, pairs), (later, pairs + 1)):
            weighted = slopes * weights[pairs, None, :]
            own[rows] += weighted @ slopes.mT
            pulls[rows] += np.vecdot(weighted, wanted[pairs, None, :])
        shared[pairs] += weighted @ earlier.mT
        return _System(own, shared, pulls)

    def solution(self, damping: float) -> Floats:
        """Return the damped solution, by block elimination."""
        own = self.own.copy()
        pulls = self.pulls.copy()
        term = np.arange(self.pulls.shape[1])
        # The weights span many orders, and rounding must not beat the damping.
        own[:, term, term] += damping + 1e-10 * own[:, term, term]
        carried = {}
        for pair in np.flatnonzero(self.shared.any(axis=(1, 2))):
            carried[pair] = np.linalg.solve(own[pair], self.shared[pair].T)
            own[pair + 1] -= self.shared[pair] @ carried[pair]
            pulls[pair + 1] -= pulls[pair] @ carried[pair]
        step = np.linalg.solve(own, pulls[..., None])[..., 0]
        for pair in reversed(carried):
            step[pair] -= carried[pair] @ step[pair + 1]
        return np.asarray(step, float)


class _Trial:
    """Some coefficients, and their loss."""

    def __init__(
        self,
        coefficients: Floats,
        family: Family,
        targets: Targets,
        prior: Prior,
        edge_weight: float,
    ) -> None:
        self.coefficients = coefficients
        self._family = family
        self._targets = targets
        self._prior = prior
        grid = family.grid
        self._quantiles = family.quantiles(coefficients)
        strikes = np.exp(targets.log_strikes)
        prices, self._scores = grid.options(self._quantiles, targets.rows, strikes)
        self._prices = np.maximum(prices, 1e-300)
        misses = (np.log(self._prices) - targets.mids) / targets.half_spreads
        centre = np.clip(misses, -_EDGE, _EDGE)
        sizes = np.maximum(np.abs(misses) - _EDGE, 0)
        bounded = np.minimum(sizes, _REACH)
        losses = centre * (2 * misses - centre) + edge_weight * bounded * (2 * sizes - bounded)
        self._pulls = targets.weights * (centre + edge_weight * np.copysign(bounded, misses))
        outside = (_EDGE + edge_weight * _REACH) / np.maximum(np.abs(misses), _EDGE + _REACH)
        self._weights = targets.weights * np.select(
            [sizes == 0, sizes < _REACH], [1.0, edge_weight], outside
        )

        gaps = coefficients - prior.centres
        self._restoring = (gaps[:, None, :] @ prior.roughness)[:, 0]
        self._slack = gaps[:-1] - gaps[1:]
        odds, self._odds_slopes = _log_odds(grid, self._quantiles)
        self._lacking = prior.rises - np.diff(odds, axis=0)
        self._inner = inner = grid.scores[grid.inner]
        # Arbitrage in the tails counts for less. But what is left there is mended by widening,
        # which adds up over the expiries, so the weight falls more slowly than the density.
        self._calendar = _CALENDAR * np.gradient(inner) * np.exp(-(inner**2) / 4)
        self.loss = float(
            targets.weights @ losses
            + np.vdot(self._restoring, gaps)
            + prior.ties @ (self._slack**2).sum(axis=1)
            + (np.maximum(self._lacking, 0) ** 2 @ self._calendar).sum()
        )

    def step(self, damping: float) -> Floats:
        """Return Gauss and Newton's step, which keeps the calendar in order."""
        prior = self._prior
        rows = self._targets.rows
        (count, terms) = self.coefficients.shape
        slopes = self._family.spread_slopes(self.coefficients, self._quantiles)
        # A price moves as the spread at its score does. In the tails both fall like the density.
        places = np.interp(self._scores, self._inner, np.arange(len(self._inner)))
        below = np.minimum(places.astype(np.int64), len(self._inner) - 2)
        shares = (places - below)[:, None]
        scaled = np.ascontiguousarray((slopes / black.density(self._inner)).mT)
        jacobian = (1 - shares) * scaled[rows, below] + shares * scaled[rows, below + 1]
        scales = black.density(self._scores) / (self._prices * self._targets.half_spreads)
        jacobian *= scales[:, None]

        own = prior.roughness + np.zeros((count, terms, terms))
        pulls = -self._restoring
        ends = np.searchsorted(rows, np.arange(count + 1))
        for row, part in enumerate(map(slice, ends, ends[1:])):
            own[row] += jacobian[part].T @ (self._weights[part, None] * jacobian[part])
            pulls[row] -= self._pulls[part] @ jacobian[part]
        unit = np.broadcast_to(np.eye(terms), (count - 1, terms, terms))
        system = _System(own, np.zeros_like(own[1:]), pulls)
        system = system.with_pairs(-unit, unit, prior.ties[:, None], self._slack)

        # The bounds on the calendar that a step would break are held, and it is taken again.
        odds = slopes * self._odds_slopes[:, None, :]
        held = self._lacking > 0
        for _ in range(_MOST_PASSES):
            bounded = system.with_pairs(-odds[:-1], odds[1:], held * self._calendar, self._lacking)
            step = bounded.solution(damping)
            broken = self._lacking > np.diff((step[:, None, :] @ odds)[:, 0], axis=0)
            if not (broken & ~held).any():
                break
            held = held | broken
        return np.asarray(step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1))


def fitted(
    family: Family,
    start: Floats,
    targets: Targets,
    prior: Prior,
    steps: int,
    *,
    to_spreads: bool = False,
) -> Floats:
    """Return the coefficients after some steps. With `to_spreads`, bids and asks are walls."""
    edge_weight = _EDGE_WEIGHT if to_spreads else 1.0
    trial_at = partial(_Trial, family=family, targets=targets, prior=prior, edge_weight=edge_weight)
    best = trial_at(start)
    damping = _FIRST_DAMPING
    for _ in range(steps):
        step = best.step(damping)
        for share in 0.5 ** np.arange(6):
            trial = trial_at(best.coefficients + share * step)
            if trial.loss < best.loss:
                break
            if share == 1 and to_spreads:
                # Between two humps the loss is a curved valley. A short second step leads back
                # into it, where halving the first would crawl (a second-order correction).
                back = trial.step(_CORRECTION_DAMPING * damping)
                if (trial := trial_at(trial.coefficients + back)).loss < best.loss:
                    break
        damping = max(damping / 3, _LEAST_DAMPING) if share == 1 else damping / share
        best = trial if trial.loss < best.loss else best
    return best.coefficients
