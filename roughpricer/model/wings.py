"""Filling the gaps in a smile, for an optimiser that needs a vol at every strike."""

import numpy as np

from roughpricer._arrays import Floats


def filled(log_strikes: Floats, vols: Floats, level: float) -> Floats:
    """Replace each NaN from the known vols of its smile, or with `level` if none is known.

    Gaps are bridged by straight lines. Each wing goes on along the line through its last two known
    vols, but not below half of the lowest.
    """
    known = np.isfinite(vols)
    if known.all() or not known.any():
        return np.where(known, vols, level)
    strikes, first = np.unique(log_strikes[known], return_index=True)
    values = vols[known][first]
    line = np.interp(log_strikes, strikes, values)
    if len(strikes) > 1:
        slopes = np.diff(values) / np.diff(strikes)
        line += slopes[0] * np.minimum(log_strikes - strikes[0], 0)
        line += slopes[-1] * np.maximum(log_strikes - strikes[-1], 0)
    return np.where(known, vols, np.maximum(line, values.min() / 2))
