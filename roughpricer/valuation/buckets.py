"""Each path's derivative in every piece of the curve, at a cost that does not grow with them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roughpricer._arrays import Array
from roughpricer.backends import adjoint
from roughpricer.backends.arrays import ArrayLibrary
from roughpricer.backends.stream import Component
from roughpricer.contracts.base import Contract
from roughpricer.valuation.draws import Tangents
from roughpricer.valuation.market_paths import MarketPaths

#: The relative bump of each piece's vol, where the payoff has no pathwise slope.
_BUMP = 0.02


def bucket_vegas(contract: Contract, batch: MarketPaths) -> tuple[Array, Array]:
    """Return each path's vega to each piece, and that piece's variance over its mean, less 1."""
    arrays, tangents = batch.arrays, batch.draw.tangents()
    buckets = tangents.buckets
    pathwise = batch.conditioned and contract._differentiable
    vegas = (_by_adjoint if pathwise else _by_random_bumps)(contract, batch, tangents)
    weights = buckets.span_slopes / (buckets.span_slopes @ buckets.span_variances)[:, None]
    return vegas, arrays.upload_like(weights, tangents.variances) @ tangents.variances - 1


def _value(
    contract: Contract, batch: MarketPaths, arrays: ArrayLibrary, pieces: Sequence[Array]
) -> Array:
    return contract._payoff(replace(batch, draw=batch.draw.rebuilt(arrays, pieces))).values


def _by_adjoint(contract: Contract, batch: MarketPaths, tangents: Tangents) -> Array:
    """Differentiate the payoff in the path's pieces in one pass back, then chain to the curve."""
    arrays = batch.arrays
    slopes = adjoint.gradients(
        arrays, lambda *given: _value(contract, batch, *given), batch.draw.pieces
    )
    by_span = 0 * tangents.variances
    for slope, tangent in zip(slopes, tangents.by_span, strict=True):
        if slope is not None:
            by_span += tangent * (
                slope if slope.shape[0] == 1 else arrays.rows(slope, tangents.rows)
            )
    return arrays.upload_like(tangents.buckets.span_slopes, by_span) @ by_span


def _by_random_bumps(contract: Contract, batch: MarketPaths, tangents: Tangents) -> Array:
    """Bump all pieces at once, each up or down at random on each path.

    The change in the payoff times a piece's own sign has that piece's vega as its mean (Spall's
    simultaneous perturbation). It needs two more payoffs, and nothing of their insides.
    """
    arrays, xp, draw, buckets = batch.arrays, batch.arrays.xp, batch.draw, tangents.buckets
    normals = draw.backend.normals(draw.stream, draw.samples, Component.BUMP, len(buckets.vols)).mT
    signs = xp.concat(
        [xp.sign(normals)] * (tangents.variances.shape[1] // len(draw.samples)), axis=1
    )
    scales = arrays.upload_like(_BUMP * buckets.span_slopes.T * buckets.vols, signs) @ signs
    ends = np.searchsorted(tangents.rows, np.arange(tangents.rows[-1] + 2))
    running = (
        arrays.rows(arrays.running_sum(tangent * scales), ends) for tangent in tangents.by_span
    )
    changes = [sums[1:, :] - sums[:-1, :] for sums in running]
    up, down = (
        _value(
            contract,
            batch,
            arrays,
            [piece + way * change for piece, change in zip(draw.pieces, changes, strict=True)],
        )
        for way in (1, -1)
    )
    return (up - down) * arrays.widened(signs) / arrays.column(2 * _BUMP * buckets.vols, up)
