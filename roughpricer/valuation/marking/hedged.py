"""The options, forwards and log contracts from which a contract's static hedge is built."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer.contracts.interface import Payoff, Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.marks.surface import Marks
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.history import History
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.paths.timeline import SAME_TIME, Needs, Timeline

#: Options expire on each of a contract's dates, if it has at most this many.
_FEW_DATES = 8
#: Otherwise they expire on this many of them, as each date adds about 15 regressors.
_SOME_DATES = 6
#: A continuous contract's hedge is adjusted this often, and has options at every fourth time.
_ADJUSTMENTS = 16
#: The options' strikes are quantiles of the marked distribution, at these standard normal scores,
#: and the contract's own levels. More lie below the forward, where an index's skew is.
_SCORES = np.array([-3.1, -2.5, -1.95, -1.5, -1.1, -0.7, -0.35, 0, 0.35, 0.75, 1.2, 1.7, 2.3])
#: A hedge's table shows a log contract as options at those scores, and at these in the tails.
_TAIL_SCORES = np.array([-4.7, -4.3, -3.9, -3.5, 2.9, 3.5])


def hedge_dates(contract: Priceable) -> tuple[Floats, Floats]:
    """Return when the options expire, and when the holding is adjusted."""
    maturity = contract.maturity
    needs = contract.needs(conditioned=False)
    #: When the holding in the underlying is rebalanced. With no times, that is done continuously.
    adjustments = Timeline(maturity, needs).ends[1:]
    dates = Timeline(maturity, Needs(contract.key_times())).ends[1:]
    if needs.grid:
        adjustments = maturity * np.arange(1, _ADJUSTMENTS + 1) / _ADJUSTMENTS
        dates = adjustments[3::4]
    if len(dates) > _FEW_DATES:
        kept = np.ceil(np.arange(1, _SOME_DATES + 1) * len(dates) / _SOME_DATES).astype(int) - 1
        dates = dates[np.union1d(kept, [0]) if contract.starts_later else kept]
    return dates, adjustments


@dataclass(frozen=True, eq=False)
class Hedged(Priceable):
    """A contract together with the instruments that may hedge it, but not yet their amounts.

    On each date there are out-of-the-money options and a forward. Up to each date there is also a
    constant amount of money in the underlying. That costs nothing, and lets options replicate
    variance. All amounts are in the money of the maturity, on the martingale X = S / F.
    """

    contract: Priceable
    maturity: float
    dates: Floats
    strikes: Floats  # (dates, strikes)
    #: When that holding is adjusted. With none it is continuously, by Ito's formula.
    adjustments: Floats

    @classmethod
    def of(cls, contract: Priceable, marks: Marks, market: BumpedMarket) -> Self:
        """Choose the dates and the strikes of a contract's hedge."""
        maturity = contract.maturity
        (dates, adjustments) = hedge_dates(contract)
        levels = np.array(contract.levels()) / market.forwards(dates)[:, None]
        strikes = np.hstack([marks.strikes_at(dates, _SCORES), levels])
        # A swap on returns is replicated by a holding that is adjusted at each, however few.
        needs = contract.needs(conditioned=False)
        is_on_returns = contract.variance_power and needs.times and not needs.integrals
        if len(adjustments) <= 2 and not is_on_returns:
            adjustments = np.zeros(0)
        return cls(contract, maturity, dates, strikes, adjustments)

    @property
    def log_places(self) -> Ints:
        """The indexes of the dates with a log contract: the last, and the start if that is to come.

        Variance pays without bound in a crash, where no simulated path goes. So does the log
        contract, ``-2 log X``, which is worth the expected total variance (Neuberger, 1994).
        """
        last = len(self.dates) - 1
        places = {0, last} if self.contract.starts_later else {last}
        return np.array(sorted(places) if self.contract.variance_power else [], np.int64)

    def log_strips(self, marks: Marks) -> tuple[Floats, Floats]:
        """Return the strikes and the amounts of options that stand for each log contract.

        They pay ``2 (X - 1 - log X)``, which is two forwards more.
        """
        scores = np.union1d(_SCORES, _TAIL_SCORES)
        strikes = marks.strikes_at(self.dates, scores)[self.log_places]
        # The slopes of the payoff's chords, whose changes are the amounts.
        chords = -2 * np.diff(np.log(strikes)) / np.diff(strikes)
        slopes = np.hstack([-2 / strikes[:, :1], chords, -2 / strikes[:, -1:]])
        return strikes, np.diff(slopes)

    def seen_from(self, history: History) -> Priceable:
        """Return itself, as its contract is already dated."""
        return self

    def slips(self, spot: float, swap_vol: float) -> Iterator[str]:
        """Yield nothing, as its contract has already been checked."""
        yield from ()

    def needs(self, *, conditioned: bool) -> Needs:
        """Return what the contract reads from the paths, with the hedge's dates added."""
        own = Needs(
            (*self.dates, *self.adjustments),
            integrals=len(self.dates) > 1 and not len(self.adjustments),
        )
        return Timeline.serving(
            self.maturity, [self.contract.needs(conditioned=conditioned), own]
        ).needs

    def states(self, paths: MarketPaths) -> tuple[Array, Array]:
        """Return X on each date, and the holding's gain since the date before."""
        arrays = paths.arrays
        xp = paths.arrays.xp
        starts = np.append(0.0, self.dates[:-1])
        if not len(self.adjustments):
            logs = arrays.widened(paths.log_martingale(np.append(0.0, self.dates)))
            ahead = xp.concat(
                [*(paths.integrated_variance(start) for start in starts), 0 * logs[:1, :]]
            )
            ratios = xp.exp(logs[1:, :])
            # By Ito's formula, the gain dX / X is d log X plus half the variance.
            return ratios, logs[1:, :] - logs[:-1, :] + (ahead[:-1, :] - ahead[1:, :]) / 2
        logs = paths.log_martingale(np.append(0.0, self.adjustments))
        periods = np.searchsorted(self.dates, self.adjustments * (1 - SAME_TIME))
        members = periods == np.arange(len(starts))[:, None]
        gains = arrays.weighted(members, xp.exp(logs[1:, :] - logs[:-1, :]) - 1)
        return xp.exp(paths.log_martingale(self.dates)), gains

    def instruments(self, arrays: ArrayLibrary, ratios: Array, gains: Array) -> list[Array]:
        """Return the payoffs of the options, the log contracts, the forwards and the holdings."""
        xp = arrays.xp
        (dates, count) = self.strikes.shape
        strikes = arrays.column(self.strikes, ratios)
        signs = arrays.column(np.where(self.strikes < 1, -1, 1), ratios)
        underlyings = arrays.rows(ratios, np.repeat(np.arange(dates), count))
        claims = [xp.maximum(signs * (underlyings - strikes), 0.0)]
        if len(self.log_places):
            # With its holding it is the realised variance, which may vary far less than either.
            logs = arrays.running_sum(gains)[1:, :] - xp.log(xp.maximum(ratios, 1e-300))
            claims.append(2 * arrays.rows(logs, self.log_places))
        return [*claims, ratios - 1, gains]

    def value_on(self, paths: MarketPaths) -> Payoff:
        """Return the contract's own payoff."""
        return self.contract.value_on(paths)
