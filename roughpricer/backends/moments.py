"""The sums over a block of samples that a regression on control variates needs."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from roughpricer._arrays import Array, Floats, round_up
from roughpricer.backends.arrays import ArrayLibrary
from roughpricer.backends.sobol import SCRAMBLINGS


class Moments(NamedTuple):
    """Sums over samples of the *variates*: 1, the control variates, then the payoffs.

    They travel as one flat array, in this order, so that blocks of samples can simply be added.
    Pseudo-random samples are dealt into the scramblings in turn.
    """

    by_scrambling: Floats  # (..., variates, scramblings)
    squares: Floats  # (..., variates)
    products: Floats  # with 1 and each control: (..., variates, regressors)

    @staticmethod
    def size(variates: int, regressors: int) -> int:
        """Return the length of the flat array."""
        return variates * (SCRAMBLINGS + 1 + regressors)

    @classmethod
    def of(cls, flat: Floats, regressors: int) -> Self:
        """View the last axis of `flat` as the three arrays."""
        variates = flat.shape[-1] // cls.size(1, regressors)
        leading = flat.shape[:-1]
        first, squares, products = np.split(
            flat, [variates * SCRAMBLINGS, variates * (SCRAMBLINGS + 1)], axis=-1
        )
        return cls(
            first.reshape(*leading, variates, SCRAMBLINGS),
            squares,
            products.reshape(*leading, variates, regressors),
        )


def block_moments(arrays: ArrayLibrary, variates: Array, regressors: int, block: int) -> Array:
    """Return the flat `Moments` of each block, for variates of shape (sets, variates, samples).

    The result has shape (blocks, sets, moments).
    """
    xp, (sets, rows, count) = arrays.xp, variates.shape
    block = min(block, round_up(count, SCRAMBLINGS))
    if spare := -count % block:
        padding = xp.zeros((sets, rows, spare), dtype=variates.dtype, device=arrays.device)
        variates = xp.concat([variates, padding], axis=2)
    blocks = xp.reshape(arrays.widened(variates), (sets, rows, -1, block))
    blocks = xp.permute_dims(blocks, (2, 0, 1, 3))
    parts = (
        xp.sum(xp.reshape(blocks, (*blocks.shape[:3], -1, SCRAMBLINGS)), axis=3),
        xp.vecdot(blocks, blocks),
        blocks @ blocks[:, :, :regressors, :].mT,
    )
    return xp.concat([xp.reshape(part, (*blocks.shape[:2], -1)) for part in parts], axis=2)


class Regression(NamedTuple):
    """Payoffs and their control variates, each in pieces of shape (rows, samples).

    Pieces may have a further first axis, for sets of payoffs that each have their own controls.
    """

    controls: Sequence[Array]
    payoffs: Sequence[Array]


def joined_moments(arrays: ArrayLibrary, regressions: Sequence[Regression], block: int) -> Floats:
    """Bring the moments of several regressions to the host, side by side, with a row a block.

    Each starts with 1 and its sizes, so that any sum of rows still says how to split it.
    """
    xp, parts = arrays.xp, []
    for controls, payoffs in regressions:
        pieces = [arrays.widened(piece) for piece in (*controls, *payoffs)]
        variates = xp.concat([xp.ones_like(pieces[0][..., :1, :]), *pieces], axis=-2)
        variates = xp.reshape(variates, (-1, *variates.shape[-2:]))
        regressors = 1 + sum(piece.shape[-2] for piece in controls)
        moments = block_moments(arrays, variates, regressors, block)
        sizes = np.tile([1, *variates.shape[:2], regressors], (moments.shape[0], 1))
        parts += [arrays.upload(sizes, "float64"), xp.reshape(moments, (len(sizes), -1))]
    return arrays.download(xp.concat(parts, axis=1))


def split_moments(joined: Floats) -> list[Moments]:
    """Return each regression's `Moments`, from a sum of rows of `joined_moments`."""
    parts = []
    while joined.size:
        sets, variates, regressors = (round(size / joined[0]) for size in joined[1:4])
        end = 4 + sets * Moments.size(variates, regressors)
        parts.append(Moments.of(joined[4:end].reshape(sets, -1), regressors))
        joined = joined[end:]
    return parts
