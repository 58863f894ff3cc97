"""Telling a stale spot from the forwards, as when a file has yesterday's close."""

from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer._times import DAYS_PER_YEAR

#: A spot is stale if the first forward is this far from it, and its carry a year is this odd.
_SPOT_GAP, _CARRY_GAP = 0.0015, 0.15


class StaleSpot(NamedTuple):
    """The spot that the forwards imply, and the evidence."""

    implied: float
    evidence: str

    @property
    def replaced(self) -> str:
        """What to say when the implied spot is taken."""
        return (
            f"{self.evidence}, so spot={self.implied:.6g} is taken; if a dividend is due, pass "
            "the file's own (--spot)"
        )

    @property
    def kept(self) -> str:
        """What to say when it is not."""
        return (
            f"{self.evidence}, which spoils theta; unless a dividend is due, calibrate with "
            f"spot={self.implied:.6g} (--spot)"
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
