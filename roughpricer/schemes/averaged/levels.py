"""The averaged scheme's nested grids, and their weights."""

import numpy as np

from roughpricer.schemes.averaged.grids import even_grid
from roughpricer.statistics.extrapolation import Levels

#: The remaining bias, as shares of the last gap and of the one before it.
_AVERAGED_REMAINDERS = (0.6, 0.13)
#: With only two grids, this share of their gap is not trusted.
_LONE_GAP_SHARE = 0.7
#: With this share, the second grid drops out: the result extrapolates from the first and third.
_QUIET_SHARE = 1 / 3
AVERAGED_STRIDES = (1, 2, 4, 8)


def averaged_levels(
    steps: int, count: int = 4, extrapolate: bool | None = True, *, quiet: bool = False
) -> Levels:
    """Return two to four of the averaged scheme's grids, whose bias is in proportion to a cell.

    With `quiet`, the result leans towards the next coarser extrapolation. That has more bias, but
    the two share noise from the finest cells with opposite signs.
    """
    strides, alone = AVERAGED_STRIDES[:count], np.eye(count)
    grids = (even_grid(steps).coarsened(stride) for stride in strides)
    widths = np.array([grid.widths @ grid.widths for grid in grids])  # the last cell may be short
    extrapolated = alone[:-1] - (widths[:-1] / np.diff(widths))[:, None] * np.diff(alone, axis=0)
    if extrapolate is False:
        return Levels(strides, alone[0], alone[:1] - extrapolated[:1], of_prices=True)
    remainders = np.array(_AVERAGED_REMAINDERS)[: count - 2, None] * np.diff(extrapolated, axis=0)
    if count == 2:
        remainders = _LONE_GAP_SHARE * np.diff(alone, axis=0)
    lean = _QUIET_SHARE * (extrapolated[1] - extrapolated[0]) if quiet else 0
    remainders[0] += lean
    return Levels(strides, extrapolated[0] + lean, remainders, of_prices=True)
