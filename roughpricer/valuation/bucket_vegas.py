"""Vegas to every piece of the forward variance curve, at a cost that does not grow with them.

A *bucket* is one piece of the curve. A differentiable payoff gets pathwise derivatives, all from
one adjoint pass (Giles and Glasserman, "Smoking adjoints", 2006). Any other payoff has all its
buckets bumped at once, with random signs.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roughpricer._arrays import Array
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.numerics.arrays import sparse_rows
from roughpricer.numerics.tape.adjoint import gradients
from roughpricer.schemes.blocks import Formula
from roughpricer.schemes.model_paths import ModelPaths, Tangents

#: The relative bump of each bucket's vol, for a payoff with no pathwise derivative. A payoff that
#: jumps gets noisier as this shrinks, and a central difference's bias grows as its square.
_BUMP = 0.02


def piece_slopes(contract: Priceable, paths: MarketPaths) -> list[Array]:
    """Return a payoff's derivatives in the sums that its paths are built from, by the adjoint."""
    # These are copies, so that what reads the simulated pieces themselves is held fixed.
    pieces = list(map(paths.arrays.xp.positive, paths.simulated.pieces))
    slopes = gradients(_value(contract, paths, pieces), pieces)
    return [0 * x if slope is None else slope for x, slope in zip(pieces, slopes, strict=True)]


def bucket_vegas(
    contract: Priceable, paths: MarketPaths, slopes: Formula[ModelPaths] | None
) -> tuple[Array, Array]:
    """Return each path's vega to each bucket, and a control variate for each.

    The control is the bucket's realised variance over its mean, less 1. `slopes` computes the
    `piece_slopes`, and is None if the payoff has none.
    """
    arrays = paths.arrays
    tangents = paths.simulated.tangents()
    buckets = tangents.buckets
    if slopes is None:
        vegas = _by_random_bumps(contract, paths, tangents)
    else:
        pairs = zip(paths.simulated.results_of(slopes), tangents.by_span, strict=True)
        by_span = sum(tangent * arrays.rows(slope, tangents.rows) for slope, tangent in pairs)
        vegas = arrays.weighted(buckets.span_slopes, by_span)
    weights = buckets.span_slopes / (buckets.span_slopes @ buckets.span_variances)[:, None]
    return vegas, arrays.weighted(weights, tangents.variances) - 1


def _value(contract: Priceable, paths: MarketPaths, pieces: Sequence[Array]) -> Array:
    """Return the payoff on paths that are rebuilt from changed sums."""
    return contract.value_on(replace(paths, simulated=paths.simulated.rebuilt(pieces))).values


def _by_random_bumps(contract: Priceable, paths: MarketPaths, tangents: Tangents) -> Array:
    """Estimate the vegas by bumping all buckets at once, each up or down at random on each path.

    The change in the payoff, times a bucket's own sign, has that bucket's vega as its mean. This is
    Spall's simultaneous perturbation (1992). It costs two more payoffs, and treats the payoff as a
    black box.
    """
    arrays = paths.arrays
    buckets = tangents.buckets
    pieces = paths.simulated.pieces
    signs = paths.simulated.random_signs(len(buckets.vols))
    scales = arrays.weighted(_BUMP * buckets.span_slopes.T * buckets.vols, signs)
    spans = np.arange(len(tangents.rows))
    members = sparse_rows(tangents.rows, spans, np.ones(len(spans)), pieces[0].shape[0])
    changes = [arrays.mixed(*members, tangent * scales) for tangent in tangents.by_span]
    pairs = list(zip(pieces, changes, strict=True))
    up = _value(contract, paths, [piece + change for piece, change in pairs])
    down = _value(contract, paths, [piece - change for piece, change in pairs])
    return (up - down) * arrays.widened(signs) / arrays.column(2 * _BUMP * buckets.vols, up)
