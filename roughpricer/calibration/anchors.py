"""Anchors: a few expiries that a fit prices at full size, to correct a small run of all of them.

A small run's noise and bias change slowly from one expiry to the next, as all share their random
numbers. So the ratio of a full run's vols to the small run's can be interpolated between anchors.
"""

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.calibration.targets import Target
from roughpricer.model.black import upper_d

#: Up to this many expiries, all are priced at full size, as anchors would save too little.
MANY_EXPIRIES = 18
#: The anchors are evenly spaced in the log of the maturity. More would cost time in proportion.
_MOST_ANCHORS = 8


def padded(rows: list[Floats], width: int = 0) -> Floats:
    """Return rows as one array. A short one repeats its last entry."""
    places = np.arange(width or max(map(len, rows)))
    return np.array([row.take(places, mode="clip") for row in rows])


def _interpolation_matrix(points: Floats, knots: Floats) -> Floats:
    """Return the matrix that interpolates linearly from the knots to the points."""
    return np.array([np.interp(points, knots, unit) for unit in np.eye(len(knots))]).T


class Anchors:
    """Chooses the anchors' `rows` among the expiries, and interpolates from them to all.

    The interpolation is linear in the log of the maturity, at equal values of Black's d1.
    """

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
        by_depth = np.array(
            [_interpolation_matrix(depths.ravel(), depths[row]) for row in self.rows]
        )
        by_depth = by_depth.reshape(len(self.rows), *nodes.shape, -1)
        self._weights = np.einsum(
            "ea,aenm->enam", _interpolation_matrix(times, times[self.rows]), by_depth
        )

    def interpolated(self, values: Floats) -> Floats:
        """Return values by expiry and node, from those by anchor and node."""
        return values if self._weights is None else np.tensordot(self._weights, values, 2)

    def factors(self, small: Floats, full: Floats) -> Floats:
        """Return the factors that correct a small run's vols, given a full run of the anchors."""
        return self.interpolated(full / small[self.rows])
