"""Fitting quantile functions to option prices, at all expiries together.

Damped Gauss-Newton steps minimise the misses of the log prices, in half bid-ask spreads, plus
penalties on roughness and on calendar arbitrage. Only neighbouring expiries are coupled, so the
normal equations are block tridiagonal.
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

#: An option that is worth less than this share of the forward lies beyond the splines' reach.
LEAST_PRICE = 1e-9
#: A price is pulled to its quote's mid. From this share of the way to the bid or the ask, it is
#: pulled this many times as hard, so that it stops short of them.
_EDGE = 0.7
_EDGE_WEIGHT = 12.0
#: This many half-spreads further out, the pull stops growing, so that one bad quote cannot bend a
#: smile (Huber's loss).
_REACH = 1.0
#: The weight on calendar arbitrage, per unit of score at the median. It is so large as to act as a
#: constraint.
_CALENDAR = 1e8
#: The Levenberg damping starts high, as the first guess is far off, and falls as steps succeed.
_FIRST_DAMPING = 100.0
_LEAST_DAMPING = 1.0
#: A second-order correction is damped this many times as much as its step, to keep it short.
_CORRECTION_DAMPING = 100.0
#: The passes of the search for the calendar's binding constraints. Four reach no more quotes.
_MOST_PASSES = 2
#: The terms at each end that lie past a score of about 3, where the quotes run out.
_TAIL_TERMS = 3


class Targets(NamedTuple):
    """The prices to fit: out-of-the-money options on a forward of 1, sorted by expiry.

    `rows` has the number of each option's expiry.
    """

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
        """Make targets from bids and asks in vol, leaving out options that are too cheap."""
        low, high = (
            np.log(np.maximum(black.otm_prices(log_strikes, vols, maturities), 1e-300))
            for vols in (bids, asks)
        )
        kept = high > np.log(LEAST_PRICE)
        columns = rows, log_strikes, (low + high) / 2, (high - low) / 2, weights
        return cls(*(column[kept] for column in columns))


class Prior(NamedTuple):
    """The penalties that decide the coefficients where the quotes do not."""

    centres: Floats  # (expiries, terms)
    #: The matrix of the quadratic penalty on the gap from `centres`, for all expiries or for each.
    roughness: Floats
    #: The weight that draws each expiry's gap to that of the expiry before.
    ties: Floats
    #: The least rise of `_log_odds` from each expiry to the next. The default asks for nothing.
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
    """Return the log-odds of each inner shortfall, and their derivatives in the shortfalls.

    A shortfall lies between 0 and N(z), and levels off near both. Its log-odds do not, so a penalty
    on them keeps a gradient in the tails.
    """
    shortfalls = np.maximum((quantiles - 1) @ grid.to_shortfalls[:, grid.inner], 1e-300)
    rests = np.maximum(ndtr(grid.scores[grid.inner]) - shortfalls, 1e-12 * shortfalls)
    return np.log(shortfalls / rests), 1 / shortfalls + 1 / rests


class _System(NamedTuple):
    """Normal equations, with a block for each expiry and one for each pair of neighbours."""

    own: Floats
    shared: Floats
    pulls: Floats

    def with_pairs(
        self, earlier: Floats, later: Floats, weights: Floats, wanted: Floats
    ) -> "_System":
        """Return the system with more least-squares terms, which couple neighbouring expiries.

        Each asks that ``earlier @ step[i] + later @ step[i + 1]`` be as `wanted`.
        """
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
    """One set of coefficients with its loss, from which a step can be taken."""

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
        """Return the damped Gauss-Newton step, with the calendar's binding constraints held."""
        prior = self._prior
        rows = self._targets.rows
        (count, terms) = self.coefficients.shape
        slopes = self._family.shortfall_slopes(self.coefficients, self._quantiles)
        # A price moves as the shortfall at its score does. In the tails both fall like the density.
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
    within_spreads: bool = False,
) -> Floats:
    """Return the coefficients after `steps` steps from `start`, each with a line search.

    With `within_spreads`, a price is pulled much harder once it nears its bid or its ask.
    """
    edge_weight = _EDGE_WEIGHT if within_spreads else 1.0
    trial_at = partial(_Trial, family=family, targets=targets, prior=prior, edge_weight=edge_weight)
    best = trial_at(start)
    damping = _FIRST_DAMPING
    for _ in range(steps):
        step = best.step(damping)
        for share in 0.5 ** np.arange(6):
            trial = trial_at(best.coefficients + share * step)
            if trial.loss < best.loss:
                break
            if share == 1 and within_spreads:
                # Between two humps the loss is a curved valley. A short second step leads back
                # into it, where halving the first would crawl (a second-order correction).
                back = trial.step(_CORRECTION_DAMPING * damping)
                if (trial := trial_at(trial.coefficients + back)).loss < best.loss:
                    break
        damping = max(damping / 3, _LEAST_DAMPING) if share == 1 else damping / share
        best = trial if trial.loss < best.loss else best
    return best.coefficients
