"""Fitting quantile functions to option prices, at all expiries together.

The log of a quantile function's log-slope is a spline in the score, so each is a law whatever its
coefficients are. Gauss and Newton's method minimises the misses, in units of the bid-ask spreads,
plus penalties on roughness and on calendar arbitrage. The expiries form a banded system.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded
from scipy.special import ndtr

from roughpricer._arrays import Floats, Ints
from roughpricer.marks.quantiles import (
    INNER,
    MIDDLE,
    SCORES,
    TO_MEAN,
    TO_SPREADS,
    normalised,
    options,
)
from roughpricer.model import black

_TERMS = 22
#: Spreads are followed at these scores. Further out, the tails are simply put in order.
_WATCHED = np.arange(len(SCORES))[INNER][::2]
#: A quote is pulled to its mid, and much harder once it is this share of the way to its bid or ask.
_EDGE, _EDGE_WEIGHT = 0.7, 12.0
#: Past this many half-spreads more, its pull grows no further (Huber's loss).
_REACH = 1.0
#: The weight on calendar arbitrage at each watched score. The tails' counts for little.
_CALENDAR = 1e7 * np.exp(-(SCORES[_WATCHED] ** 2) / 2)
_FIRST_DAMPING, _LEAST_DAMPING = 100.0, 1.0


def _basis() -> Floats:
    """Return the splines at each cell's middle. They crowd near the median, and end flat."""
    middles = np.clip((SCORES[1:] + SCORES[:-1]) / 2, SCORES[INNER][0], SCORES[INNER][-1])
    places = np.arcsinh(middles / 1.5)
    places = (places / places[-1] + 1) / 2 * (_TERMS - 3) + 3
    return np.asarray(BSpline.design_matrix(places, np.arange(_TERMS + 4.0), 3).toarray())


_BASIS = _basis()
_TO_INNER_SPREADS = np.ascontiguousarray(TO_SPREADS[:, _WATCHED])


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
        kept = high > np.log(1e-8)  # beyond the splines' reach
        columns = rows, log_strikes, (low + high) / 2, (high - low) / 2, weights
        return cls(*(column[kept] for column in columns))


class Prior(NamedTuple):
    """What holds the coefficients where the quotes do not."""

    centres: Floats  # (expiries, terms)
    roughness: Floats  # the quadratic form that a gap from those is charged
    #: Each gap is drawn to the one before, times its fading, with this weight.
    ties: Floats
    fadings: Floats
    #: The least rise of the spreads' log-odds from each expiry to the next.
    rises: Any = -np.inf


def roughness_of(*weights: float) -> Floats:
    """Return the quadratic form with these weights on first, second and further differences."""
    differences = (np.diff(np.eye(_TERMS), order + 1, axis=0) for order in range(len(weights)))
    return np.asarray(sum(w * d.T @ d for w, d in zip(weights, differences, strict=True)))


def flat_coefficients(deviations: Floats) -> Floats:
    """Return the coefficients of lognormal laws."""
    return np.repeat(np.log(deviations)[:, None], _TERMS, axis=1)


def _from_median(rises: Floats) -> Floats:
    logs = np.zeros((*rises.shape[:-1], len(SCORES)))
    np.cumsum(rises, axis=-1, out=logs[..., 1:])
    return np.asarray(logs - logs[..., MIDDLE, None])


def _rises(coefficients: Floats) -> Floats:
    return np.asarray(np.exp(np.minimum(coefficients @ _BASIS.T, 2.0)) * np.diff(SCORES))


def quantiles_of(coefficients: Floats) -> Floats:
    """Return each expiry's quantiles."""
    return normalised(_from_median(_rises(coefficients)))


def _spread_slopes(coefficients: Floats, quantiles: Floats) -> Floats:
    """Return the watched spreads' slopes in the coefficients: (expiries, terms, scores)."""
    moves = _from_median(_rises(coefficients)[:, None, :] * _BASIS.T)
    moves *= quantiles[:, None, :]
    moves -= (moves @ TO_MEAN)[..., None] * quantiles[:, None, :]
    return np.reshape(moves.reshape(-1, len(SCORES)) @ _TO_INNER_SPREADS, (*coefficients.shape, -1))


def _log_odds(quantiles: Floats) -> tuple[Floats, Floats]:
    """Return a measure of the watched spreads that never levels off, and its slope in them."""
    spreads = np.maximum((quantiles - 1) @ _TO_INNER_SPREADS, 1e-300)
    rests = np.maximum(ndtr(SCORES[_WATCHED]) - spreads, 1e-12 * spreads)
    return np.log(spreads / rests), 1 / spreads + 1 / rests


class _System:
    """Normal equations, with a block for each expiry and one for each pair of neighbours."""

    def __init__(self, own: Floats, pulls: Floats) -> None:
        self.own, self.pulls, self._shared = own, pulls, np.zeros_like(own[1:])

    def add_pairs(self, earlier: Floats, later: Floats, weights: Floats, wanted: Floats) -> None:
        """Ask that sums of a move of each expiry and one of the next be as `wanted`."""
        for slopes, rows in ((earlier, slice(-1)), (later, slice(1, None))):
            weighted = slopes * weights[:, None, :]
            self.own[rows] += weighted @ slopes.mT
            self.pulls[rows] += np.vecdot(weighted, wanted[:, None, :])
        self._shared += weighted @ earlier.mT

    def step(self, damping: float) -> Floats:
        """Return the solution."""
        zeros, term = np.zeros_like(self.own), np.arange(_TERMS)
        columns = np.concatenate([self.own, zeros, zeros], axis=1)
        columns[:-1, _TERMS : 2 * _TERMS] = self._shared
        bands = columns[:, np.arange(2 * _TERMS)[:, None] + term, term].transpose(1, 0, 2)
        # The weights span many orders, and rounding must not beat the damping.
        bands[0] += damping + 1e-10 * bands[0]
        bands = bands.reshape(2 * _TERMS, -1)[: self.pulls.size]
        return np.reshape(solveh_banded(bands, self.pulls.ravel(), lower=True), self.pulls.shape)


class _Trial:
    """Some coefficients, and their loss."""

    def __init__(
        self, coefficients: Floats, targets: Targets, prior: Prior, edge_weight: float
    ) -> None:
        self.coefficients, self._targets, self._prior = coefficients, targets, prior
        self._quantiles = quantiles_of(coefficients)
        prices, self._scores = options(self._quantiles, targets.rows, np.exp(targets.log_strikes))
        self._prices = np.maximum(prices, 1e-300)
        misses = (np.log(self._prices) - targets.mids) / targets.half_spreads
        centre, sizes = np.clip(misses, -_EDGE, _EDGE), np.maximum(np.abs(misses) - _EDGE, 0)
        bounded = np.minimum(sizes, _REACH)
        losses = centre * (2 * misses - centre) + edge_weight * bounded * (2 * sizes - bounded)
        self._pulls = targets.weights * (centre + edge_weight * np.copysign(bounded, misses))
        outside = (_EDGE + edge_weight * _REACH) / np.maximum(np.abs(misses), _EDGE + _REACH)
        self._weights = targets.weights * np.select(
            [sizes == 0, sizes < _REACH], [1.0, edge_weight], outside
        )

        self._gaps = gaps = coefficients - prior.centres
        self._slack = prior.fadings[:, None] * gaps[:-1] - gaps[1:]
        odds, self._odds_slopes = _log_odds(self._quantiles)
        self.lacking = np.maximum(prior.rises - np.diff(odds, axis=0), 0)
        self.loss = float(
            targets.weights @ losses
            + np.vdot(gaps @ prior.roughness, gaps)
            + prior.ties @ (self._slack**2).sum(axis=1)
            + (self.lacking**2 @ _CALENDAR).sum()
        )

    def linearised(self, watched: Floats) -> _System:
        """Return the normal equations, with these shares of the weights on the calendar."""
        prior, rows, count = self._prior, self._targets.rows, len(self._gaps)
        system = _System(np.tile(prior.roughness, (count, 1, 1)), -self._gaps @ prior.roughness)
        unit = np.broadcast_to(np.eye(_TERMS), (count - 1, _TERMS, _TERMS))
        system.add_pairs(
            -prior.fadings[:, None, None] * unit, unit, prior.ties[:, None], self._slack
        )
        slopes = _spread_slopes(self.coefficients, self._quantiles)
        if watched.any():
            odds = slopes * self._odds_slopes[:, None, :]
            system.add_pairs(-odds[:-1], odds[1:], watched * _CALENDAR, self.lacking)

        # A price moves as the spread at its score does. In the tails both fall like the density.
        places = np.interp(self._scores, SCORES[_WATCHED], np.arange(len(_WATCHED)))
        below = np.minimum(places.astype(np.int64), len(_WATCHED) - 2)
        shares = (places - below)[:, None]
        scaled = np.ascontiguousarray((slopes / black.density(SCORES[_WATCHED])).mT)
        jacobian = (1 - shares) * scaled[rows, below] + shares * scaled[rows, below + 1]
        jacobian *= (black.density(self._scores) / (self._prices * self._targets.half_spreads))[
            :, None
        ]
        ends = np.searchsorted(rows, np.arange(count + 1))
        for row, part in enumerate(map(slice, ends, ends[1:])):
            system.own[row] += jacobian[part].T @ (self._weights[part, None] * jacobian[part])
            system.pulls[row] -= self._pulls[part] @ jacobian[part]
        return system


def fitted(
    start: Floats, targets: Targets, prior: Prior, steps: int, *, to_spreads: bool = False
) -> Floats:
    """Return the coefficients after some steps. With `to_spreads`, bids and asks are walls."""
    trial_at = partial(
        _Trial, targets=targets, prior=prior, edge_weight=_EDGE_WEIGHT if to_spreads else 1.0
    )
    best, damping = trial_at(start), _FIRST_DAMPING
    watched = np.zeros_like(best.lacking)
    for _ in range(steps):
        # A bound that held lets go slowly, or the next step would break it again.
        watched = np.where(best.lacking > 0, 1.0, watched / 10)
        step = best.linearised(watched).step(damping)
        step = step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        for share in 0.5 ** np.arange(6):
            trial = trial_at(best.coefficients + share * step)
            if trial.loss < best.loss:
                break
            watched = np.maximum(watched, 0.1 * (trial.lacking > 0))
        damping = max(damping / 3, _LEAST_DAMPING) if share == 1 else damping / share
        best = trial if trial.loss < best.loss else best
    return best.coefficients
