"""Vega and theta in terms of the implied vols, from the model's vega and theta.

A bump of the model moves each implied vol by its own amount. A trader's vega moves them all by the
same amount, and a trader's theta holds them still. The two kinds of Greek differ by what the
contract's static hedge gains from the difference between those moves.
"""

from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.marks.moved import MovedMarks
from roughpricer.marks.surface import Marks
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.valuation.estimands import Bump, Estimand
from roughpricer.valuation.marking.gaps import bumped_strips
from roughpricer.valuation.marking.model_smiles import ModelSmiles

#: The marks have no noise, so a bump of their vols can be tiny.
_VOL_BUMP = 1e-5


def strip_vegas(marks: Marks, dates: Floats) -> Floats:
    """Return the derivative of each date's log contract in a parallel rise of the implied vols."""
    risen = MovedMarks.of(marks, vol_shift=_VOL_BUMP)
    return (risen.strips(dates) - marks.strips(dates)) / _VOL_BUMP


class VolRisk(NamedTuple):
    """A contract's exposure to the implied vols, as its static hedge shows it.

    The hedge has options at `times` and `strikes`, with these `vegas`. It also has `log_amounts` of
    the log contracts of `log_dates`, in today's money.
    """

    marks: Marks
    smiles: ModelSmiles
    market: BumpedMarket
    times: Floats
    strikes: Floats
    vegas: Floats
    log_dates: Floats = np.zeros(0)
    log_amounts: Floats = np.zeros(0)

    def vega(self, estimand: Estimand, value: float) -> float:
        """Return the vega to a parallel rise of the implied vols, given the model's vega `value`.

        The model's bump is scaled so that the vol at the money rises in full. Only the rest of each
        vol's move is then left to the hedge, which is less accurate than the simulation.
        """
        if not len(self.times):  # as for an American that is sure to be exercised
            return value
        bumps = estimand.weighted_bumps
        last = self.times.max(keepdims=True)
        (at_the_money,) = self._vol_slopes(bumps, last, self.market.forwards(last))
        total = self.vegas.sum() + self._unhedged(bumps, value) / at_the_money
        if len(self.log_dates):
            total += self.log_amounts @ strip_vegas(self.marks, self.log_dates)
        return float(total)

    def theta(self, estimand: Estimand, value: float) -> float:
        """Return the theta with each strike's implied vol held, from the model's."""
        return self._unhedged(estimand.weighted_bumps, value) if len(self.times) else value

    def _unhedged(self, bumps: list[Bump], value: float) -> float:
        """Return a Greek less what the hedge gains from the model's move of the vols."""
        value -= float(self.vegas @ self._vol_slopes(bumps, self.times, self.strikes))
        for bump in bumps if len(self.log_dates) else ():
            value += bump.weight * float(self.log_amounts @ self._strip_gaps(bump))
        return value

    def _vol_slopes(self, bumps: list[Bump], times: Floats, strikes: Floats) -> Floats:
        """Return the finite difference of some options' marked vols over these bumps."""
        dates = np.unique(times).tolist()
        slopes = np.zeros(len(times))
        self.smiles.prepare([bump.model for bump in bumps], dates)
        for weight, model, market, _ in bumps:
            logs = np.log(strikes / market.forwards(times))
            slopes += weight * self.marks.read(times, logs).vols
            for date in dates:
                own = times == date
                models = (self.smiles.base, model)
                before, after = (self.smiles.at(each, date, logs[own]).vols for each in models)
                slopes[own] += weight * (after - before)
        return slopes

    def _strip_gaps(self, bump: Bump) -> Floats:
        """Return the log contracts under a bump if the implied vols are held, less if they move."""
        dates = self.log_dates
        elapsed = bump.model.elapsed
        move = float(np.log(bump.market.forwards(dates[-1]) / self.market.forwards(dates[-1])))
        held = MovedMarks.of(self.marks, elapsed=elapsed, forward_move=move).strips(dates - elapsed)
        return held - bumped_strips(self.marks, self.smiles.base, bump.model, dates)
