"""From scenarios and a grid to the plan of the averaged scheme."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from roughpricer._arrays import Floats, Ints
from roughpricer.model.dynamics import Scenario
from roughpricer.model.kernels import VolterraKernel
from roughpricer.numerics.stream import Stream
from roughpricer.schemes.averaged.formulas import (
    CellTerms,
    cell_terms,
    convolution_weights,
    inner_integrals,
)
from roughpricer.schemes.averaged.grids import Grid
from roughpricer.schemes.averaged.linked import linked_levels
from roughpricer.schemes.averaged.plan import AveragedPlan, CellCoefficients, Level

#: Pairs of cells whose terms are computed at once, which bounds the memory.
_CELL_PAIRS = 2**20


def averaged_plan(
    scenarios: Sequence[Scenario], grid: Grid, strides: Sequence[int], stream: Stream
) -> AveragedPlan:
    """Return the plan for scenarios on `grid`. Neighbours share a convolution where they can."""
    grids = [grid.coarsened(stride) for stride in strides]
    groups = []
    convolutions = []
    count = 0
    for kernel, members in groupby(scenarios, lambda scenario: scenario.model.kernel):
        pairs = np.array([(s.kernel_maturity, s.vol_of_vol) for s in members])
        maturities, places = np.unique(pairs[:, 0], return_inverse=True)
        convolutions.append(count + places)
        count += len(maturities)
        by_level = [convolution_weights(kernel, maturities, level) for level in grids]
        groups.append((kernel, pairs, maturities, by_level))
    weights = list(map(np.concatenate, zip(*(group[-1] for group in groups), strict=True)))
    which = np.concatenate(convolutions)
    table_sets = None

    vol_of_vols, rhos = np.array([(s.vol_of_vol, s.model.rho) for s in scenarios]).T
    variances = np.array([scenario.cell_variances for scenario in scenarios])
    if scenarios[0].model.link is not None:
        levels, table_sets = linked_levels(scenarios, grid, strides, weights, which)
    else:
        terms = map(_joined, zip(*(_terms(*group, grids) for group in groups), strict=True))
        totals = (
            np.add.reduceat(variances, grid.kept_edges(stride)[:-1], axis=1) for stride in strides
        )
        coefficients = (
            _coefficients(*parts, vol_of_vols, rhos)
            for parts in zip(terms, grids, totals, strict=True)
        )
        levels = tuple(map(Level, strides, grids, weights, coefficients))
    means = variances.sum(axis=1)
    coordinates = np.arange(grid.cells)
    return AveragedPlan(
        stream, levels, which, vol_of_vols / 2, rhos, means, coordinates, table_sets
    )


def _joined(parts: Sequence[CellTerms], rows: Ints | slice = slice(None)) -> CellTerms:
    """Return the terms of several parts end to end, and then only their `rows`."""
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return CellTerms(*(np.concatenate(column)[rows] for column in columns))


def _terms(
    kernel: VolterraKernel,
    pairs: Floats,
    maturities: Floats,
    weights: Sequence[Floats],
    grids: Sequence[Grid],
) -> list[CellTerms]:
    """Return each level's terms for pairs of a maturity and a. Bumps of rho and xi repeat pairs."""
    distinct, rows = np.unique(pairs, axis=0, return_inverse=True)
    size = max(_CELL_PAIRS // grids[0].cells ** 2, 1)
    parts = []
    for start in range(0, len(distinct), size):
        times, a = distinct[start : start + size].T
        times = times[:1] if len(maturities) == 1 else times
        inner = inner_integrals(kernel, times, a)
        places = np.searchsorted(maturities, times)
        parts.append(
            [
                cell_terms(kernel, times, a, grid, level_weights[places], inner)
                for grid, level_weights in zip(grids, weights, strict=True)
            ]
        )
    return [_joined(by_part, rows.ravel()) for by_part in zip(*parts, strict=True)]


def _coefficients(
    terms: CellTerms, grid: Grid, cell_variances: Floats, a: Floats, rhos: Floats
) -> CellCoefficients:
    """Return the factors of equations (8) and (9) in docs/averaged.md."""
    widths = grid.widths
    coherence = terms.coherence
    rho = rhos[:, None]
    leverage = rho / 2 * terms.missed_leverage
    return CellCoefficients(
        scale=np.sqrt(cell_variances / widths) * np.exp(-(a[:, None] ** 2) * terms.variances / 4),
        noise=coherence * np.sqrt(widths),
        shared_variance=coherence**2 * widths,
        orthogonal_variance=np.maximum(1 - (rho * coherence) ** 2, 0) * widths,
        feedback=rho**2 * terms.missed_feedback / np.sqrt(widths),
        leverage=leverage,
        skew=leverage - rho**3 * terms.missed_feedback * coherence,
    )
