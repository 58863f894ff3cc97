"""The averaged scheme's nested grids, and their weights for Richardson extrapolation.

"Bias" in docs/averaged.md gives the formulas.
"""

import numpy as np

from roughpricer.schemes.averaged.grids import even_grid
from roughpricer.statistics.extrapolation import Levels

#: Two estimates of the remaining bias, as shares of the gap between the two finest extrapolations
#: and of the next gap. They were chosen against runs on finer grids.
_AVERAGED_REMAINDERS = (0.6, 0.13)
#: With only two grids, this share of their gap is not trusted.
_LONE_GAP_SHARE = 0.7
#: With these, the stated bias covers the misses that benchmarks/schemes.py finds.
_DOUBTS = {"margin": 1.5, "doubted_share": 0.1}
AVERAGED_STRIDES = (1, 2, 4, 8)
#: The strides and the shares of the gaps under `quiet`.
_QUIET_STRIDES = (1, 4, 8, 16)
_QUIET_REMAINDERS = (0.33, 0.08)


def averaged_levels(
    steps: int, count: int = 4, extrapolate: bool | None = True, *, quiet: bool = False
) -> Levels:
    """Return two to four of the averaged scheme's grids, whose bias is in proportion to a cell.

    With `quiet`, the grid of half the steps is skipped. The result then has more bias, but costs
    less, and magnifies the finest cells' noise less.
    """
    strides = (_QUIET_STRIDES if quiet else AVERAGED_STRIDES)[:count]
    shares = np.array(_QUIET_REMAINDERS if quiet else _AVERAGED_REMAINDERS)
    identity = np.eye(count)
    grids = (even_grid(steps).coarsened(stride) for stride in strides)
    widths = np.array([grid.widths @ grid.widths for grid in grids])  # the last cell may be short
    extrapolated = identity[:-1] - (widths[:-1] / np.diff(widths))[:, None] * np.diff(
        identity, axis=0
    )
    if extrapolate is False:
        biases = (identity[:-1] - extrapolated) * (widths[0] / widths[:-1])[:, None]
        return Levels(strides, identity[0], biases[:2], of_prices=True)
    remainders = shares[: count - 2, None] * np.diff(extrapolated, axis=0)
    if count == 2:
        remainders = _LONE_GAP_SHARE * np.diff(identity, axis=0)
    return Levels(strides, extrapolated[0], remainders, of_prices=True, **_DOUBTS)
