"""The averaged scheme under a link: four tables for each cell, in place of the powers of f.

They are the functions A, B, L and M of docs/links.md. Time is in units of the maturity.
"""

from collections.abc import Sequence

import numpy as np

from roughpricer._arrays import Floats, Ints
from roughpricer.model.dynamics import Scenario
from roughpricer.model.hermite import Expansion, polynomials, powers
from roughpricer.numerics.lookup import MASSES, SCORES, SPACING, table_of
from roughpricer.schemes.averaged.formulas import (
    cell_rule,
    kernel_integral,
    pair_terms,
    true_variance,
)
from roughpricer.schemes.averaged.grids import Grid
from roughpricer.schemes.averaged.plan import Level, LinkCoefficients

_SYNTHESIS = table_of(polynomials(SCORES))


def _inner_means(expansion: Expansion, scenario: Scenario) -> Floats:
    """Return the means over t of the vol at s times the slopes at t, weighted by K: (2, starts)."""
    masses, covariances, at_start, at_end = pair_terms(
        scenario.model.kernel, np.array([scenario.kernel_maturity])
    )
    a, correlations = scenario.vol_of_vol, np.minimum(covariances / np.sqrt(at_start * at_end), 1)
    vols = expansion.values(a * np.sqrt(at_start[0, :, 0]))[1]
    terms = powers(correlations[0]) * (masses[0] / masses[0].sum(axis=-1, keepdims=True))
    return np.asarray(
        (np.vecdot(expansion.slopes(a * np.sqrt(at_end[0])), terms) * vols).sum(axis=1)
    )


def _tables(
    expansion: Expansion, scenario: Scenario, grid: Grid, weights: Floats, inner: Floats
) -> Floats:
    """Return one level's, with shape (cells, nodes, 4)."""
    model, a, maturity = scenario.model, scenario.vol_of_vol, np.array([scenario.kernel_maturity])
    times, node_weights, interpolation = cell_rule(grid)
    covariance, true = weights @ weights.T, true_variance(model.kernel, maturity, times)[0]
    deviations = np.sqrt(np.diag(covariance))
    shrinking = powers(np.minimum(deviations[:, None] / np.sqrt(true), 1)) * node_weights
    series, slopes = (
        np.vecdot(at(a * np.sqrt(true)), shrinking) for at in (expansion.values, expansion.slopes)
    )
    moved = series + model.driver_shifts(scenario.maturity * grid.edges) * slopes
    (variance, vol), rises = moved.mT @ _SYNTHESIS, slopes.mT @ _SYNTHESIS

    # The same two moments as (4) to (7) of docs/averaged.md: the true ones, less the grid's.
    masses = (
        kernel_integral(model.kernel, maturity, 1 - times)[0] * node_weights * grid.widths[:, None]
    )
    whole = np.vecdot((inner @ interpolation.T).reshape(2, *times.shape), masses)
    correlations = covariance / np.maximum(np.outer(deviations, deviations), 1e-300)
    term, seen = grid.widths[:, None] * weights * np.sqrt(grid.widths), np.zeros_like(whole)
    for later, earlier in zip(slopes.swapaxes(0, 1), series[1], strict=True):
        seen += later @ term * earlier
        term *= correlations
    shapes = vol * rises
    means = shapes @ MASSES
    # An even link misses nothing, and its shapes have no mean to divide by.
    floors = 1e-5 * (np.abs(shapes) @ MASSES) ** 2 + 1e-300
    missed = shapes * (a * (whole - seen) * means / (means**2 + floors))[..., None]
    scales = (variance @ MASSES)[:, None]  # so that the control variates' means are exact
    return np.stack([variance / scales, vol / np.sqrt(scales), *missed], axis=-1)


def linked_levels(
    scenarios: Sequence[Scenario],
    grid: Grid,
    strides: Sequence[int],
    weights: Sequence[Floats],
    convolutions: Ints,
) -> tuple[tuple[Level, ...], Ints]:
    """Return the levels, and which tables each scenario takes. Bumps of rho and xi share them."""
    keys = [
        (s.model.link, s.model.kernel, s.model.eta, s.model.driver_move, s.maturity)
        for s in scenarios
    ]
    firsts = {key: at for at, key in reversed(list(enumerate(keys)))}
    rows = np.array([list(firsts).index(key) for key in keys])
    expansions, grids, tables = {}, [grid.coarsened(stride) for stride in strides], []
    for key, at in sorted(firsts.items(), key=lambda item: -item[0][-1]):  # the widest y first
        scenario = scenarios[at]
        if key[:3] not in expansions:
            expansions[key[:3]] = scenario.model.expansion(scenario.maturity)
        inner = _inner_means(expansions[key[:3]], scenario)
        by_level = zip(grids, weights, strict=True)
        tables.append(
            (
                at,
                [
                    _tables(expansions[key[:3]], scenario, g, w[convolutions[at]], inner)
                    for g, w in by_level
                ],
            )
        )
    by_first = dict(tables)

    rho = np.array([[scenario.model.rho] for scenario in scenarios])
    variances, levels = np.array([scenario.cell_variances for scenario in scenarios]), []
    for number, (stride, level, level_weights) in enumerate(
        zip(strides, grids, weights, strict=True)
    ):
        totals = np.add.reduceat(variances, grid.kept_edges(stride)[:-1], axis=1)
        rates, deviations = (
            totals / level.widths,
            np.linalg.norm(level_weights, axis=-1)[convolutions],
        )
        coefficients = LinkCoefficients(
            reach=1 / (SPACING * np.where(deviations > 0, deviations, np.inf)),
            noise=np.sqrt(totals),
            shared_variance=totals,
            variance=totals,
            correlated=rho**2 * totals,
            feedback=rho**2 * rates / np.sqrt(level.widths),
            leverage=rho / 2 * rates**1.5,
            skew=rho**3 * rates**1.5,
        )
        stacked = np.array([by_first[at][number] for at in firsts.values()], "float64")
        levels.append(Level(stride, level, level_weights, coefficients, stacked))
    return tuple(levels), rows
