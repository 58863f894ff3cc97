"""Detecting a spot that was not taken with the quotes, but a minute before or at the last close.

Such a spot would show as a wild carry to the first expiry. The forwards here are as they would be
with no cash dividends.
"""

from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer._times import DAYS_PER_YEAR
from roughpricer.model.caveats import Caveat

#: A spot is stale if, after the usual carry, it misses the first forward by this share...
_SPOT_GAP = 0.0015
#: ...and the miss would take an extra carry of this much a year to explain.
_CARRY_GAP = 0.15
#: Forwards that are fewer years apart than this, about a week, measure no carry.
_LEAST_SPAN = 0.02
#: The carry is measured on the forwards that lie these spans after the first, in years.
_SHORTEST_SPAN, _LONGEST_SPAN = 0.05, 0.5
#: The first forward's carry may differ from that by `_CARRY_SLACK + _CARRY_DRIFT * maturity`.
_CARRY_SLACK = 0.0025
_CARRY_DRIFT = 0.1
#: With no later forwards the interest rate stands in for the carry, with this much more slack.
_USUAL_YIELD = 0.05


class StaleSpot(NamedTuple):
    """The spot that the forwards imply, and the evidence."""

    implied: float
    evidence: str

    @property
    def replaced(self) -> str:
        """The warning for when the implied spot replaces the given one."""
        return Caveat(
            f"{self.evidence}, so spot={self.implied:.6g} is taken, and the file's is kept as "
            "today's close; if a dividend is due, pass it as cash_dividends (--cash-dividends)",
            "stale spot",
        )

    @property
    def kept(self) -> str:
        """The warning for when the given spot is kept."""
        return Caveat(
            f"{self.evidence}; calibrate with spot={self.implied:.6g} (--spot), unless that is a "
            "dividend, which spoils theta and early exercise until it is among the cash_dividends",
            "stale spot",
        )


def stale_spot(times: Floats, forwards: Floats, spot: float) -> StaleSpot | None:
    """Return the better spot, if the nearest quoted forward contradicts this one."""
    if not len(times):
        return None
    logs = np.log(forwards / spot)
    # The carry between the forwards does not depend on the spot.
    span = times[-1] - times[0]
    carry = (logs[-1] - logs[0]) / span if span > _LEAST_SPAN else 0.0
    gap = logs[0] - carry * times[0]
    if abs(gap) <= max(_SPOT_GAP, _CARRY_GAP * times[0]):
        return None
    evidence = (
        f"the spot, {spot:.7g}, looks stale: the {times[0] * DAYS_PER_YEAR:.3g}-day forward, "
        f"{forwards[0]:.7g}, implies a carry of {logs[0] / times[0]:.0%} a year"
    )
    return StaleSpot(float(spot * np.exp(gap)), evidence)


def spot_gap(times: Floats, forwards: Floats, spot: float, rate: float) -> float:
    """Return the part of log(first forward / spot) that the later forwards show is no carry.

    The result is 0 if a plausible change of carry explains it.
    """
    if not len(times):
        return 0.0
    logs = np.log(forwards / spot)
    spans = times - times[0]
    slack = _CARRY_SLACK + _CARRY_DRIFT * times[0]
    later = spans >= min(_SHORTEST_SPAN, max(spans[-1], _LEAST_SPAN))
    if later.any():
        later &= spans <= max(_LONGEST_SPAN, spans[later][0])
        carry = np.median((logs[later] - logs[0]) / spans[later])
    else:
        carry = rate
        slack = slack + _USUAL_YIELD
    gap = float(logs[0] - carry * times[0])
    return gap if abs(gap) > slack * times[0] else 0.0
