"""What contracts that can end early share."""

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.contracts.market_paths import MarketPaths

_AFTER_THE_CLOSE = 1e-300


def still_alive(paths: MarketPaths, stops: Array) -> Array:
    """Return 1 where no earlier row of `stops` is 1, with one more row for after the last."""
    xp = paths.arrays.xp
    return xp.astype(paths.arrays.running_sum(stops) < 0.5, stops.dtype)


def hedges(paths: MarketPaths, times: Floats, alive: Array, level: float) -> tuple[Array, ...]:
    """Return the gains from holding the spot up to each time, while `alive`, as control variates.

    One holding is constant, and the others step in below and well below `level`.
    """
    arrays = paths.arrays
    xp = paths.arrays.xp
    times = np.append(0.0, times)
    ratios = xp.exp(paths.log_martingale(times))
    heights = paths.log_moneyness(np.maximum(times[:-1], _AFTER_THE_CLOSE), level)
    gains = alive * (ratios[1:, :] - ratios[:-1, :])
    holdings = (xp.minimum(xp.maximum(centre - 5 * heights, 0.0), 1.0) for centre in (0.5, -0.5))
    return arrays.total(gains), *(arrays.total(gains * holding) for holding in holdings)
