"""The sums over a block of samples that a regression on control variates needs."""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from roughpricer._arrays import Array, Floats, Ints, round_up
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.sobol import SCRAMBLINGS


class Layout(NamedTuple):
    """Which sums are kept of a regression's variables: 1, the control variates, then payoffs."""

    regressors: int  # the constant 1 and the control variates
    scramblings: int = SCRAMBLINGS
    #: For errors from independent samples, a payoff's levels need their products with each other.
    levels: int = 1

    def size(self, variables: int) -> int:
        """Return the length of the flat `Moments` of so many variables."""
        return variables * (self.regressors + self.scramblings + self.levels)

    def partners(self, variables: int) -> Ints:
        """Return a row for each variable, with its index and those of its coarser levels.

        The coarsest level repeats to fill the row. A regressor has no partner but itself.
        """
        rows = np.arange(variables)[:, None]
        coarser = np.where(rows < self.regressors, 0, (self.regressors - 1 - rows) % self.levels)
        return np.asarray(rows + np.minimum(np.arange(self.levels), coarser))


@lru_cache(maxsize=8)
def distinct_products(layout: Layout, variables: int) -> tuple[Ints, Ints]:
    """Return the pairs of variables that a kernel sums, and each flat entry's place among them."""
    rows = np.arange(variables)[:, None]
    others = (0, layout.partners(variables), np.arange(layout.regressors))  # for one scrambling
    keys = [np.maximum(rows, other) * variables + np.minimum(rows, other) for other in others]
    distinct, places = np.unique(np.concatenate(keys, axis=None), return_inverse=True)
    return np.column_stack(np.divmod(distinct, variables)), places


class Moments(NamedTuple):
    """Sums over samples. They travel as one flat array, so that blocks can simply be added.

    Pseudo-random samples are dealt into the scramblings in turn.
    """

    by_scrambling: Floats  # (..., variables, scramblings)
    squares: Floats  # each variable times itself and its coarser levels: (..., variables, levels)
    products: Floats  # each variable times 1 and each control: (..., variables, regressors)

    @classmethod
    def of(cls, flat: Floats, layout: Layout) -> Self:
        """View the last axis of `flat` as the three arrays."""
        variables = flat.shape[-1] // layout.size(1)
        ends = variables * np.cumsum([layout.scramblings, layout.levels])
        parts = np.split(flat, ends, axis=-1)
        return cls(*(part.reshape(*flat.shape[:-1], variables, -1) for part in parts))


def block_moments(arrays: ArrayLibrary, variables: Array, layout: Layout, block: int) -> Array:
    """Return the flat `Moments` of each block, for variables of shape (sets, variables, samples).

    The result has shape (blocks, sets, moments).
    """
    xp = arrays.xp
    sets, rows, count = variables.shape
    block = min(block, round_up(count, SCRAMBLINGS))
    if missing := -count % block:
        padding = xp.zeros((sets, rows, missing), dtype=variables.dtype, device=arrays.device)
        variables = xp.concat([variables, padding], axis=2)
    by_row = xp.reshape(arrays.widened(variables), (sets, rows, -1, block))
    coarser = (
        xp.take(by_row, arrays.upload(index, "int64"), axis=1)
        for index in layout.partners(rows).T[1:]
    )
    # The axes are turned after the dot products, as on a turned view CuPy takes more launches.
    dots = [xp.vecdot(by_row, other) for other in (by_row, *coarser)]
    blocks, *squares = (xp.moveaxis(array, 2, 0) for array in (by_row, *dots))
    parts = (
        xp.sum(xp.reshape(blocks, (*blocks.shape[:3], -1, layout.scramblings)), axis=3),
        xp.stack(squares, axis=3) if squares[1:] else squares[0],
        blocks @ blocks[:, :, : layout.regressors, :].mT,
    )
    return xp.concat([xp.reshape(part, (*blocks.shape[:2], -1)) for part in parts], axis=2)
