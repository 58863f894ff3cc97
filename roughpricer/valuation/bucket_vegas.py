"""Each path's derivative in every piece of the curve, at a cost that does not grow with them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roughpricer._arrays import Array
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.numerics import adjoint
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.stream import Component
from roughpricer.schemes.model_paths import Tangents

#: The relative bump of each piece's vol, where the payoff has no pathwise slope.
_BUMP = 0.02


def bucket_vegas(contract: Priceable, paths: MarketPaths) -> tuple[Array, Array]:
    """Return each path's vega to each piece, and that piece's variance over its mean, less 1."""
    arrays, tangents = paths.arrays, paths.simulated.tangents()
    buckets = tangents.buckets
    pathwise = paths.conditioned and contract.is_differentiable
    vegas = (_by_adjoint if pathwise else _by_random_bumps)(contract, paths, tangents)
    weights = buckets.span_slopes / (buckets.span_slopes @ buckets.span_variances)[:, None]
    return vegas, arrays.upload_like(weights, tangents.variances) @ tangents.variances - 1


def _value(
    contract: Priceable, paths: MarketPaths, arrays: ArrayLibrary, pieces: Sequence[Array]
) -> Array:
    return contract.value_on(
        replace(paths, simulated=paths.simulated.rebuilt(arrays, pieces))
    ).values


def _by_adjoint(contract: Priceable, paths: MarketPaths, tangents: Tangents) -> Array:
    """Differentiate the payoff in the path's pieces in one pass back, then chain to the curve."""
    arrays = paths.arrays
    slopes = adjoint.gradients(
        arrays, lambda *given: _value(contract, paths, *given), paths.simulated.pieces
    )
    by_span = 0 * tangents.variances
    for slope, tangent in zip(slopes, tangents.by_span, strict=True):
        if slope is not None:
            by_span += tangent * (
                slope if slope.shape[0] == 1 else arrays.rows(slope, tangents.rows)
            )
    return arrays.upload_like(tangents.buckets.span_slopes, by_span) @ by_span


def _by_random_bumps(contract: Priceable, paths: MarketPaths, tangents: Tangents) -> Array:
    """Bump all pieces at once, each up or down at random on each path.

    The change in the payoff times a piece's own sign has that piece's vega as its mean (Spall's
    simultaneous perturbation). It needs two more payoffs, and nothing of their insides.
    """
    arrays, xp, simulated, buckets = (
        paths.arrays,
        paths.arrays.xp,
        paths.simulated,
        tangents.buckets,
    )
    normals = simulated.backend.normals(
        simulated.stream, simulated.samples, Component.BUMP, len(buckets.vols)
    ).mT
    signs = xp.concat(
        [xp.sign(normals)] * (tangents.variances.shape[1] // len(simulated.samples)), axis=1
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
            paths,
            arrays,
            [piece + way * change for piece, change in zip(simulated.pieces, changes, strict=True)],
        )
        for way in (1, -1)
    )
    return (up - down) * arrays.widened(signs) / arrays.column(2 * _BUMP * buckets.vols, up)
