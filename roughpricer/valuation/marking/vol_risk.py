"""Turning a Greek in which the model moves the implied vols into one in which we choose their move.

The two differ by what the contract's hedge gains from the difference between the moves.
"""

from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.marks.moved import MovedMarks
from roughpricer.marks.surface import Marks
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.valuation.marking.gaps import bumped_strips
from roughpricer.valuation.marking.model_smiles import ModelSmiles
from roughpricer.valuation.measures import Bump, Measure

_VOL_BUMP = 1e-5


def strip_vegas(marks: Marks, dates: Floats) -> Floats:
    """Return the slope of each date's strip in a rise of all implied vols."""
    risen = MovedMarks.of(marks, vol_shift=_VOL_BUMP)
    return (risen.strips(dates) - marks.strips(dates)) / _VOL_BUMP


class VolRisk(NamedTuple):
    """A hedge's options with their vegas, and its log contracts with their worth in money."""

    marks: Marks
    smiles: ModelSmiles
    market: BumpedMarket
    times: Floats
    strikes: Floats
    vegas: Floats
    log_dates: Floats = np.zeros(0)
    log_amounts: Floats = np.zeros(0)

    def excess(self, greek: Measure, rise: float) -> float:
        """Return what a Greek gains if each strike's implied vol has the slope `rise` instead."""
        if not len(self.times):  # as for an American that is sure to be exercised
            return 0.0
        bumps = [bump for bump in greek.bumps if bump.weight]
        self.smiles.prepare([bump.model for bump in bumps], np.unique(self.times).tolist())
        total = self.vegas @ (rise - sum(bump.weight * self._vols(bump) for bump in bumps))
        if len(self.log_dates):
            held = sum(bump.weight * self._strip_gaps(bump) for bump in bumps)
            total += self.log_amounts @ (held + rise * strip_vegas(self.marks, self.log_dates))
        return float(total)

    def _vols(self, bump: Bump) -> Floats:
        """Return the options' marked vols under a bump."""
        logs = np.log(self.strikes / bump.market.forwards(self.times))
        vols = self.marks.read(self.times, logs).vols.copy()
        for time in np.unique(self.times).tolist():
            own, models = self.times == time, (self.smiles.base, bump.model)
            before, after = (self.smiles.at(model, time, logs[own]).vols for model in models)
            vols[own] += after - before
        return vols

    def _strip_gaps(self, bump: Bump) -> Floats:
        """Return the log contracts under a bump with the implied vols held, less without."""
        dates, elapsed = self.log_dates, bump.model.elapsed
        move = float(np.log(bump.market.forwards(dates[-1]) / self.market.forwards(dates[-1])))
        held = MovedMarks.of(self.marks, elapsed=elapsed, forward_move=move).strips(dates - elapsed)
        return held - bumped_strips(self.marks, self.smiles.base, bump.model, dates)
