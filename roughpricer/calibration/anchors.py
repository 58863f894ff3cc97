"""A few expiries that stand for all, in what changes slowly from one expiry to the next."""

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.calibration.targets import Target
from roughpricer.model.black import upper_d

MANY_EXPIRIES = 18
_MOST_ANCHORS = 8


def padded(rows: list[Floats], width: int = 0) -> Floats:
    """Return rows as one array. A short one repeats its last entry."""
    places = np.arange(width or max(map(len, rows)))
    return np.array([row.take(places, mode="clip") for row in rows])


def _shares(points: Floats, knots: Floats) -> Floats:
    """Return the matrix that interpolates linearly from the knots to the points."""
    return np.array([np.interp(points, knots, unit) for unit in np.eye(len(knots))]).T


class Anchors:
    """Interpolates in the log of the maturity, at equal values of Black's d1."""

    def __init__(self, targets: list[Target], nodes: Floats) -> None:
        times = np.log([target.maturity for target in targets])
        self.rows = np.arange(len(targets))
        self._weights = None
        if len(targets) <= MANY_EXPIRIES:
            return
        wanted = np.linspace(times[0], times[-1], _MOST_ANCHORS)
        self.rows = np.unique(np.abs(times - wanted[:, None]).argmin(axis=1))
        depths = np.array(
            [
                np.maximum.accumulate(
                    -upper_d(row, np.interp(row, t.log_strikes, t.vols), t.maturity)
                )
                for t, row in zip(targets, nodes, strict=True)
            ]
        )
        by_depth = np.array([_shares(depths.ravel(), depths[row]) for row in self.rows])
        by_depth = by_depth.reshape(len(self.rows), *nodes.shape, -1)
        self._weights = np.einsum("ea,aenm->enam", _shares(times, times[self.rows]), by_depth)

    def spread(self, values: Floats) -> Floats:
        """Return values by expiry and node, from those by anchor and node."""
        return values if self._weights is None else np.tensordot(self._weights, values, 2)

    def factors(self, small: Floats, full: Floats) -> Floats:
        """Return what corrects a small run's vols, from a full run of the anchors."""
        return self.spread(full / small[self.rows])
