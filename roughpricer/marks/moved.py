"""The marked surface after a move under the sticky-strike rule.

Time passes or the forwards move, and each option of a given strike and expiry keeps its implied
vol. All vols may also be shifted by one amount.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from roughpricer._arrays import Floats
from roughpricer.marks.surface import Marks, Reading
from roughpricer.model import black

#: Far out, where a density underflows, this bounds the slope of the total vol in the log-strike.
_STEEPEST = 2.0


def _lower_d(log_strikes: Floats, total_vols: Floats) -> Floats:
    """Return d2 of Black's formula."""
    return np.asarray(-log_strikes / total_vols - total_vols / 2)


def _mean_variances(log_strikes: Floats, total_vols: Floats) -> Floats:
    """Return each smile's log contract: its mean total variance over N(-d2) (Gatheral, 2006)."""
    chances = ndtr(-_lower_d(log_strikes, total_vols))
    edges = (chances[:, 1:] + chances[:, :-1]) / 2
    return np.asarray((np.diff(edges, prepend=0, append=1) * total_vols**2).sum(axis=1))


@dataclass(frozen=True, eq=False)
class MovedMarks(Marks):
    """Marks that are read after a move, with maturities and log-strikes counted from then.

    The quotes and the statuses are those from before it.
    """

    #: The years that have passed.
    elapsed: float = 0.0
    #: The change in the log of the forwards.
    forward_move: float = 0.0
    #: What every implied vol gains.
    vol_shift: float = 0.0

    @classmethod
    def of(cls, marks: Marks, **moves: Any) -> Self:
        """Return `marks` with some of `elapsed`, `forward_move` and `vol_shift` set."""
        return cls(*(getattr(marks, field.name) for field in fields(Marks)), **moves)

    def at(self, maturities: Floats) -> Floats:
        """Return the quantiles that these expiries had before the move."""
        return super().at(maturities + self.elapsed)

    def _shrinkage(self, maturities: Floats) -> Floats:
        """Return the factor by which the time that has passed shrinks a total vol."""
        return np.sqrt(maturities / (maturities + self.elapsed))

    def read(self, maturities: Any, log_strikes: Floats) -> Reading:
        """Return options that are priced at their old implied vols, plus any shift."""
        times, logs = np.broadcast_arrays(np.asarray(maturities, float), log_strikes)
        old_logs = logs + self.forward_move
        signs = black.otm_sign(logs)
        old = super().read(times, old_logs)
        shrinkage = self._shrinkage(times)
        vols = old.vols * shrinkage + self.vol_shift
        old_d, new_d = (
            _lower_d(*pair)
            for pair in ((old_logs, old.vols * times**0.5), (logs, vols * times**0.5))
        )
        # A digital is Black's, plus the density times the skew, which the move carries along.
        excess = ndtr(-signs * old.scores) - ndtr(signs * old_d)
        skews = np.clip(excess / (black.density(old_d) + 1e-300), -_STEEPEST, _STEEPEST)
        digitals = ndtr(signs * new_d) + black.density(new_d) * skews * shrinkage
        scores = -signs * ndtri(np.clip(digitals, 0, 1))
        return Reading(black.otm_prices(logs, vols, times), scores, vols)

    def strips(self, maturities: Floats) -> Floats:
        """Return the old log contracts times a ratio of two quadratures, whose errors cancel."""
        old_logs = np.log(self.at(maturities)[:, self.grid.inner])
        times = maturities[:, None]
        logs = old_logs - self.forward_move
        before = _mean_variances(old_logs, super().read(times, old_logs).vols * times**0.5)
        after = _mean_variances(logs, self.read(times, logs).vols * times**0.5)
        return super().strips(maturities) * after / before

    def strikes_at(self, maturities: Floats, scores: Floats) -> Floats:
        """Return strikes near these scores, which is all that a hedge needs."""
        return super().strikes_at(maturities, scores) ** self._shrinkage(maturities)[:, None]
