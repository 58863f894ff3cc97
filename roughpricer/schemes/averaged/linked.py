"""The averaged scheme under a link: four tables for each cell, in place of the powers of f.

They are the variance, vol, leverage and feedback tables of docs/links.md. Time is in units of the
maturity.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats, Ints
from roughpricer.model.dynamics import Scenario
from roughpricer.model.hermite import Expansion, powers
from roughpricer.model.kernels import VolterraKernel
from roughpricer.numerics.lookup import HERMITE_TABLES, MASSES, NODES, SPACING
from roughpricer.schemes.averaged.formulas import (
    STARTS,
    cell_rule,
    kernel_integral,
    pair_terms,
    to_series,
    true_variance,
)
from roughpricer.schemes.averaged.grids import Grid
from roughpricer.schemes.averaged.plan import Level, LinkCoefficients

#: Cells, over all scenarios, whose tables are built at once. It bounds the memory.
_CELLS_AT_ONCE = 384
#: The lengths of Chebyshev series that are tried in turn.
_STARTS = STARTS * 2 ** np.arange(5)
#: In units of the cube of the mean vol: a ripple in the leverage that moves a smile by under 1 bp,
#: and one that is refused.
_RIPPLE, _MOST_RIPPLE = 4e-4, 0.05
#: Where the Hermite series cannot follow a link, its variance dips under 0. This share of the mean
#: variance then moves a smile by about 10 bp, and thirty times as much by vol points.
_MOST_NEGATIVE = 0.03


def _out_of_reach(a: Floats) -> check.InputError:
    return check.InputError(
        "the link grows or bends too sharply for the averaged scheme, at eta T**H = "
        f"{a.max():.3g}; use MonteCarlo(scheme=Hybrid()), or a smaller eta"
    )


def _inner_means(
    expansion: Expansion, kernel: VolterraKernel, maturities: Floats, a: Floats, starts: int
) -> Floats:
    """Return the means over t of the vol at s times the slopes at t, weighted by K.

    The shape is (2, scenarios, starts). For speed, the slopes' interpolation is summed first.
    """
    masses, covariances, at_start, at_end = pair_terms(kernel, maturities, starts)
    correlations = np.minimum(covariances / np.sqrt(at_start * at_end), 1).astype("float32")
    shares = masses / masses.sum(axis=-1, keepdims=True)
    terms = np.moveaxis(powers(correlations, shares), 0, -2)
    sums = terms @ expansion.basis((a[:, None, None] * np.sqrt(at_end)).astype("float32"))
    vols = np.moveaxis(expansion.values(a[:, None] * np.sqrt(at_start[..., 0]))[1], 0, -1)
    return np.tensordot(expansion.slope_series, sums * vols[..., None], ((1, 2), (2, 3)))


def _inner_series(
    expansion: Expansion, kernel: VolterraKernel, maturities: Floats, a: Floats
) -> Floats:
    """Return `_inner_means` as Chebyshev series in s, with as many terms as each scenario needs.

    Under a link that bends sharply the means grow a thousandfold. Too short a series then ripples,
    and the ripples count as missed leverage, which no finer grid removes. Two lengths are blended
    near the limit, so that prices stay continuous in the parameters.
    """
    total = np.zeros((2, len(a), _STARTS[-1]))
    wanted = np.ones(len(a))
    for starts in _STARTS.tolist():
        series = _inner_means(expansion, kernel, maturities, a, starts) @ to_series(starts).T
        ripples = a * np.abs(series[..., -4:]).max(axis=(0, 2))
        shares = wanted * (1 if starts == _STARTS[-1] else np.clip(2 - ripples / _RIPPLE, 0, 1))
        total[..., :starts] += shares[:, None] * series
        if not (wanted := wanted - shares).any():
            break
    if (shares * ripples).max() > _MOST_RIPPLE:
        raise _out_of_reach(a)
    return total[..., :starts]


def _tables(
    expansion: Expansion, scenarios: Sequence[Scenario], grid: Grid, weights: Floats, inner: Floats
) -> Floats:
    """Return one level's four tables, in that order, with shape (scenarios, cells, nodes, 4)."""
    kernel = scenarios[0].model.kernel
    maturities, a = _scales(scenarios)
    times, node_weights, interpolation = cell_rule(grid, inner.shape[-1])
    covariance = weights @ weights.mT
    true_stds = np.sqrt(true_variance(kernel, maturities, times))
    stds = np.sqrt(np.einsum("mjj->mj", covariance))
    # Mehler's formula: given the grid's y, Hermite term k shrinks by the k-th power of the
    # correlation between that y and the true one.
    shrinking = np.moveaxis(powers(np.minimum(stds[..., None] / true_stds, 1), node_weights), 0, -1)
    series, slopes = np.einsum(
        "mjnofk,mjnk->ofmjk", expansion.both(a[:, None, None] * true_stds), shrinking
    )
    shifts = np.array(
        [np.atleast_1d(s.model.driver_shifts(s.maturity * grid.edges)) for s in scenarios]
    )
    variance, vol = (series + shifts[..., None] * slopes) @ HERMITE_TABLES
    shapes = slopes @ HERMITE_TABLES
    if (np.maximum(-variance, 0) @ MASSES @ grid.widths).max() > _MOST_NEGATIVE:
        raise _out_of_reach(a)

    # The same two moments as (4) to (7) of docs/averaged.md: the true ones, less the grid's.
    masses = kernel_integral(kernel, maturities, 1 - times) * node_weights * grid.widths[:, None]
    true_moments = np.vecdot((inner @ interpolation.T).reshape(2, -1, *times.shape), masses)
    correlations = covariance / np.maximum(stds[..., None] * stds[:, None], 1e-300)
    term = grid.widths[:, None] * weights * np.sqrt(grid.widths)
    grid_moments = np.zeros_like(true_moments)
    for later, earlier in zip(
        slopes.transpose(3, 1, 0, 2).copy(), np.moveaxis(series[1], -1, 0), strict=True
    ):
        grid_moments += (later @ term).swapaxes(0, 1) * earlier
        term *= correlations
    shapes *= vol  # the shapes of the leverage and feedback tables, which are scaled below
    means = shapes @ MASSES
    # An even link misses nothing, and its shapes have no mean to divide by.
    floors = 1e-5 * (np.abs(shapes) @ MASSES) ** 2 + 1e-300
    shapes *= (a[:, None] * (true_moments - grid_moments) * means / (means**2 + floors))[..., None]
    scales = (variance @ MASSES)[..., None]  # so that the control variates' means are exact
    return np.stack([variance / scales, vol / np.sqrt(scales), *shapes], axis=-1)


def _scales(scenarios: Sequence[Scenario]) -> Floats:
    """Return two rows: each scenario's maturity for the kernel, and its a = eta T**H."""
    return np.array([(scenario.kernel_maturity, scenario.vol_of_vol) for scenario in scenarios]).T


def linked_levels(
    scenarios: Sequence[Scenario],
    grid: Grid,
    strides: Sequence[int],
    weights: Sequence[Floats],
    convolutions: Ints,
) -> tuple[tuple[Level, ...], Ints]:
    """Return the levels, and which tables each scenario takes. Bumps of rho and xi share them."""
    keys = [(s.model.link, s.model.kernel, s.model.eta, s.model.driver_move) for s in scenarios]
    # For each model and maturity: the first scenario that has them.
    by_model: dict[Hashable, dict[float, int]] = {}
    firsts = [
        by_model.setdefault(key, {}).setdefault(scenarios[index].maturity, index)
        for index, key in enumerate(keys)
    ]
    grids = [grid.coarsened(stride) for stride in strides]
    size = max(_CELLS_AT_ONCE // grid.cells, 1)
    distinct, rows = np.unique(firsts, return_inverse=True)
    tables = [np.empty((len(distinct), level.cells, NODES, 4)) for level in grids]
    for by_maturity in by_model.values():
        members = list(by_maturity.values())
        model = scenarios[members[0]].model
        expansion = model.expansion(max(by_maturity))
        for part in (members[start : start + size] for start in range(0, len(members), size)):
            chosen = [scenarios[index] for index in part]
            inner = _inner_series(expansion, model.kernel, *_scales(chosen))
            for out, level, level_weights in zip(tables, grids, weights, strict=True):
                out[rows[part]] = _tables(
                    expansion, chosen, level, level_weights[convolutions[part]], inner
                )

    rho = np.array([[scenario.model.rho] for scenario in scenarios])
    variances = np.array([scenario.cell_variances for scenario in scenarios])
    levels = []
    for stride, level, level_weights, table in zip(strides, grids, weights, tables, strict=True):
        totals = np.add.reduceat(variances, grid.kept_edges(stride)[:-1], axis=1)
        rates = totals / level.widths
        stds = np.linalg.norm(level_weights, axis=-1)[convolutions]
        coefficients = LinkCoefficients(
            reach=1 / (SPACING * np.where(stds > 0, stds, np.inf)),
            noise=np.sqrt(totals),
            shared_variance=totals,
            variance=totals,
            correlated=rho**2 * totals,
            feedback=rho**2 * rates / np.sqrt(level.widths),
            leverage=rho / 2 * rates**1.5,
            skew=rho**3 * rates**1.5,
        )
        levels.append(Level(stride, level, level_weights, coefficients, table))
    return tuple(levels), rows
