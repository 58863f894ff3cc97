"""The projected scheme's paths: normals from Sobol points, with a little extra variance.

Far strikes are reached by a spike of the variance, which may come at any time. No one drift leads
to all of those, and wider increments do. Each path's likelihood ratio undoes the widening.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.numerics.stream import Stream
from roughpricer.schemes.averaged.grids import even_grid
from roughpricer.schemes.device import Backend

#: The fine grid's cells in one of the coarse grid's.
STRIDE = 4
#: The Brownian bridge's first normal is widened by this share, and later ones by less. More would
#: help only the far puts at a large eta, and would add to the noise at the money.
_WIDENING, _WIDENED_NORMALS = 0.15, 32


class Draw(NamedTuple):
    """Paths for all smiles, on the device."""

    #: For the fine grid and the coarse one, with shape (points, cells + 1, scramblings): each
    #: cell's increment, and then the log of the path's weight.
    levels: list[Array]
    weights: Floats  # on the host: the sum of the paths' weights in each scrambling


def _widened(arrays: ArrayLibrary, increments: Array) -> Draw:
    """Widen increments of shape (cells, samples) along the bridge's first normals, as a `Draw`."""
    xp = arrays.xp
    cells, samples = increments.shape
    bridge = even_grid(cells).bridge_matrix[:, :_WIDENED_NORMALS]
    # A normal's depth is the number of pieces that the bridge has been cut into before it.
    depths = 2 ** np.floor(np.log2(np.maximum(np.arange(bridge.shape[1]), 1)))
    factors = 1 + _WIDENING / np.sqrt(depths)
    normals = arrays.upload(bridge.T, "float64") @ increments
    fine = increments + arrays.upload(bridge * (factors - 1), "float64") @ normals
    coarse = xp.sum(xp.reshape(fine, (-1, STRIDE, samples)), axis=1) / STRIDE**0.5
    exponents = arrays.upload([(1 - factors**2) / 2], "float64") @ (normals * normals)
    log_weights = exponents + float(np.log(factors).sum())

    def by_point(level: Array) -> Array:
        rows = xp.reshape(
            xp.concat([level, log_weights]), (-1, samples // SCRAMBLINGS, SCRAMBLINGS)
        )
        flat = xp.reshape(xp.permute_dims(rows, (1, 0, 2)), (-1,))  # a copy, in the new order
        return xp.reshape(flat, (samples // SCRAMBLINGS, -1, SCRAMBLINGS))

    weights = np.exp(arrays.download(log_weights)).reshape(-1, SCRAMBLINGS).sum(axis=0)
    return Draw([by_point(fine), by_point(coarse)], weights)


@lru_cache(maxsize=4)
def drawn(backend: Backend, seed: int, steps: int, samples: range) -> Draw:
    """Return paths on the device. The last few are kept, as all rows and calls take the same."""

    def job() -> Draw:
        stream = Stream(seed, "float64")
        grid = even_grid(steps)
        return _widened(backend.arrays, backend.increments(stream, grid, np.arange(steps), samples))

    draw: Draw = backend.for_caller(job)
    return draw
