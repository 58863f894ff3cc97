"""The instruments that a contract is hedged with."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.contracts.interface import Payoff, Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.marks.surface import Marks
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.history import History
from roughpricer.paths.timeline import SAME_TIME, Needs, Timeline

#: Options expire on all of a contract's dates if they are this few, and else on this many of them.
_FEW_DATES, _SOME_DATES = 8, 6
#: A continuous contract's hedge is adjusted this often, and has options at every fourth time.
_ADJUSTMENTS = 16
#: Their strikes are at these normal scores of the marked law, and at the contract's own levels.
_SCORES = np.array([-3.1, -2.5, -1.95, -1.5, -1.1, -0.7, -0.35, 0, 0.35, 0.75, 1.2, 1.7, 2.3])
#: Variance pays without bound in a crash, so its hedge goes on down to these.
_CRASH_SCORES = np.array([-4.7, -4.3, -3.9, -3.5, -2.8])


def hedge_dates(contract: Priceable) -> tuple[Floats, Floats]:
    """Return when the options expire, and when the holding is adjusted."""
    maturity, needs = contract.maturity, contract.needs(conditioned=False)
    adjustments = Timeline(maturity, needs).ends[1:]
    dates = Timeline(maturity, Needs(contract.key_times())).ends[1:]
    if needs.grid:
        adjustments = maturity * np.arange(1, _ADJUSTMENTS + 1) / _ADJUSTMENTS
        dates = adjustments[3::4]
    if len(dates) > _FEW_DATES:
        dates = dates[
            np.ceil(np.arange(1, _SOME_DATES + 1) * len(dates) / _SOME_DATES).astype(int) - 1
        ]
    return dates, adjustments


@dataclass(frozen=True, eq=False)
class Hedged(Priceable):
    """All amounts are in the money of the maturity, on the martingale X = S / F.

    On each date the hedge has options and a forward. Up to each it also holds a constant amount
    of money in the underlying, which costs nothing, and with which options replicate variance.
    """

    contract: Priceable
    maturity: float
    dates: Floats
    strikes: Floats  # (dates, strikes)
    #: When that holding is adjusted. With none it is continuously, by Ito's formula.
    adjustments: Floats

    @classmethod
    def of(cls, contract: Priceable, marks: Marks, market: BumpedMarket) -> Self:
        """Choose the instruments."""
        maturity, (dates, adjustments) = contract.maturity, hedge_dates(contract)
        levels = np.array(contract.levels()) / market.forwards(dates)[:, None]
        scores = np.union1d(_SCORES, _CRASH_SCORES) if contract.variance_power else _SCORES
        strikes = np.hstack([marks.strikes_at(dates, scores), levels])
        return cls(
            contract, maturity, dates, strikes, adjustments if len(adjustments) > 2 else np.zeros(0)
        )

    def bundles(self) -> Floats:
        """Return the mixes of the instruments whose amounts are learnt, with a column for each.

        Few paths reach a crash's strikes, so those are held as a log contract holds them.
        """
        mixes = np.eye(self.strikes.size + 2 * len(self.dates))
        if self.contract.variance_power:
            tied = len(_CRASH_SCORES) + 2
            wings = np.arange(self.strikes.size).reshape(self.strikes.shape)[:, :tied]
            mixes[wings, wings] = 0
            strikes = self.strikes[-1, : tied + 1]  # only the last date keeps its wing
            mixes[wings[-1], wings[-1, -1]] = (np.gradient(np.log(strikes)) / strikes)[:-1]
        return mixes

    def seen_from(self, history: History) -> Priceable:
        """Return itself, as it is made of a contract that is already live."""
        return self

    def slips(self, spot: float, swap_vol: float) -> Iterator[str]:
        """Yield nothing, likewise."""
        yield from ()

    def needs(self, *, conditioned: bool) -> Needs:
        """Add the hedge's dates."""
        own = Needs(
            (*self.dates, *self.adjustments),
            integrals=len(self.dates) > 1 and not len(self.adjustments),
        )
        return Timeline.serving(
            self.maturity, [self.contract.needs(conditioned=conditioned), own]
        ).needs

    def states(self, paths: MarketPaths) -> tuple[Array, Array]:
        """Return X on each date, and the holding's gain since the date before."""
        arrays, xp = paths.arrays, paths.arrays.xp
        starts = np.append(0.0, self.dates[:-1])
        if not len(self.adjustments):
            logs = arrays.widened(paths.log_martingale(np.append(0.0, self.dates)))
            ahead = xp.concat(
                [*(paths.integrated_variance(start) for start in starts), 0 * logs[:1, :]]
            )
            return xp.exp(logs[1:, :]), logs[1:, :] - logs[:-1, :] + (
                ahead[:-1, :] - ahead[1:, :]
            ) / 2
        logs = paths.log_martingale(np.append(0.0, self.adjustments))
        periods = np.searchsorted(self.dates, self.adjustments * (1 - SAME_TIME))
        members = arrays.upload_like(periods == np.arange(len(starts))[:, None], logs)
        return xp.exp(paths.log_martingale(self.dates)), members @ (
            xp.exp(logs[1:, :] - logs[:-1, :]) - 1
        )

    def instruments(self, ratios: Floats, gains: Floats) -> Floats:
        """Return the payoffs of the out-of-the-money options, the forwards and the holdings."""
        strikes = self.strikes[..., None].astype(ratios.dtype)
        options = np.maximum(
            np.where(strikes < 1, -1, 1).astype(ratios.dtype) * (ratios[:, None] - strikes), 0
        )
        return np.concatenate([options.reshape(-1, ratios.shape[1]), ratios - 1, gains])

    def value_on(self, paths: MarketPaths) -> Payoff:
        """Return the contract's own payoff."""
        return self.contract.value_on(paths)
