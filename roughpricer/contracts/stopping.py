"""Survival indicators and control variates for contracts that can end early."""

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.contracts.market_paths import MarketPaths

#: A time just after 0, at which the spot is the bumped one and not today's close.
_AFTER_THE_CLOSE = 1e-300


def still_alive(paths: MarketPaths, stops: Array) -> Array:
    """Return 1 where no earlier row of `stops` is 1, with one more row for after the last."""
    xp = paths.arrays.xp
    return xp.astype(paths.arrays.running_sum(stops) < 0.5, stops.dtype)


def hedges(paths: MarketPaths, times: Floats, alive: Array, level: float) -> tuple[Array, ...]:
    """Return the gains of three simple hedges in the underlying, as control variates.

    Each is held only while the contract is `alive`, and has mean 0 by optional stopping. One
    holding is constant. The others rise from 0 to 1 over 20% of the spot, around `level` and below
    it, as the delta of a put does.
    """
    arrays = paths.arrays
    xp = paths.arrays.xp
    times = np.append(0.0, times)
    ratios = xp.exp(paths.log_martingale(times))
    heights = paths.log_moneyness(np.maximum(times[:-1], _AFTER_THE_CLOSE), level)
    gains = alive * (ratios[1:, :] - ratios[:-1, :])
    holdings = (xp.minimum(xp.maximum(centre - 5 * heights, 0.0), 1.0) for centre in (0.5, -0.5))
    return arrays.total(gains), *(arrays.total(gains * holding) for holding in holdings)
