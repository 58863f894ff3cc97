"""A spot that was not taken with the quotes: a minute before them, or at yesterday's close.

The forwards here are as they would be with no cash dividends.
"""

from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer._times import DAYS_PER_YEAR

#: A spot is stale if the first forward is this far from it, and its carry a year is this odd.
_SPOT_GAP, _CARRY_GAP = 0.0015, 0.15
#: The carry is measured on the forwards that lie these spans after the first, in years.
_SHORTEST_SPAN, _LONGEST_SPAN = 0.05, 0.5
#: The first forward's carry may differ from theirs by this much, and this more for each year.
_CARRY_SLACK, _CARRY_DRIFT = 0.0025, 0.1
#: With no such forwards, it may differ from the interest rate by this much.
_USUAL_YIELD = 0.05


class StaleSpot(NamedTuple):
    """The spot that the forwards imply, and the evidence."""

    implied: float
    evidence: str

    @property
    def replaced(self) -> str:
        """What to say when the implied spot is taken."""
        return (
            f"{self.evidence}, so spot={self.implied:.6g} is taken, and the file's is kept as "
            "today's close; if a dividend is due, pass it as cash_dividends (--cash-dividends)"
        )

    @property
    def kept(self) -> str:
        """What to say when it is not."""
        return (
            f"{self.evidence}; calibrate with spot={self.implied:.6g} (--spot), unless that is a "
            "dividend, which spoils theta and early exercise until it is among the cash_dividends"
        )


def stale_spot(times: Floats, forwards: Floats, spot: float) -> StaleSpot | None:
    """Return the better spot, if the nearest quoted forward contradicts this one."""
    if not len(times):
        return None
    logs = np.log(forwards / spot)
    # The carry between the forwards does not depend on the spot.
    usual = (logs[-1] - logs[0]) / (times[-1] - times[0]) if times[-1] - times[0] > 0.02 else 0.0
    if abs(gap := logs[0] - usual * times[0]) <= max(_SPOT_GAP, _CARRY_GAP * times[0]):
        return None
    evidence = (
        f"the spot, {spot:.7g}, looks stale: the {times[0] * DAYS_PER_YEAR:.3g}-day forward, "
        f"{forwards[0]:.7g}, implies a carry of {logs[0] / times[0]:.0%} a year"
    )
    return StaleSpot(float(spot * np.exp(gap)), evidence)


def spot_gap(times: Floats, forwards: Floats, spot: float, rate: float) -> float:
    """Return the part of the first forward's growth that the later ones show to be no carry."""
    if not len(times):
        return 0.0
    logs = np.log(forwards / spot)
    spans = times - times[0]
    slack = _CARRY_SLACK + _CARRY_DRIFT * times[0]
    if (later := spans >= min(_SHORTEST_SPAN, max(spans[-1], 0.02))).any():
        later &= spans <= max(_LONGEST_SPAN, spans[later][0])
        carry = np.median((logs[later] - logs[0]) / spans[later])
    else:
        carry = rate
        slack = slack + _USUAL_YIELD
    gap = float(logs[0] - carry * times[0])
    return gap if abs(gap) > slack * times[0] else 0.0
