"""The averaged scheme's weights, and the terms that put back what its cells leave out.

Equation numbers are those of docs/averaged.md. Time is in units of the maturity T, where the kernel
is ``K(t) = sqrt(2 H) t**alpha L(T t)`` and the volatility of variance is ``a = eta T**H``. Every
function takes many maturities at once, along the first axis.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import expit, hyp2f1, logit

from roughpricer._arrays import Floats, Ints
from roughpricer.model.kernels import PowerKernel, VolterraKernel
from roughpricer.schemes.averaged.grids import Grid


def _gauss_rule(order: int, power: float = 1.0) -> tuple[Floats, Floats]:
    """Return a Gauss-Legendre rule on [0, 1]. A power above 1 crowds the nodes towards 0."""
    nodes, weights = _legendre(order)
    return nodes**power, weights * power * nodes ** (power - 1)


@lru_cache(maxsize=8)
def _legendre(order: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


#: The inner integrals of (4) and (5) are smooth in asinh(logit(s) / 2). They are computed at
#: this many Chebyshev points s and interpolated, so their cost does not grow with the cells.
STARTS = 32
#: The bound on asinh(logit(s) / 2). It lets s come within exp(-24) of 0 and of 1.
_REACH = np.arcsinh(12.0)
#: The orders of the Gauss-Legendre rules over t - s, over the past of s, and over a cell.
_LAG_NODES = 32
_PAST_NODES = 24
_CELL_NODES = 6


@lru_cache(maxsize=8)
def to_series(starts: int) -> Floats:
    """Return the matrix from values at `starts` Chebyshev points to their Chebyshev series."""
    values = chebyshev.chebvander(chebyshev.chebpts1(starts), starts - 1)
    return np.asarray(np.linalg.inv(values), float)


@dataclass(frozen=True, eq=False)
class CellTerms:
    """What the scheme knows of each cell. All have shape (maturities, cells)."""

    variances: Floats  # v, of the grid's Gaussian process
    coherence: Floats  # c, the share of the volatility that moves with the cell's increment
    missed_leverage: Floats  # lambda
    missed_feedback: Floats  # gamma


def _hurst(kernel: VolterraKernel) -> float:
    return kernel.alpha + 0.5


def kernel_integral(kernel: VolterraKernel, maturities: Floats, times: Floats) -> Floats:
    """Return the integral of K from 0 to each time."""
    return np.asarray(np.sqrt(2 * _hurst(kernel)) * kernel._scaled_integrals(maturities, times, 1))


def true_variance(kernel: VolterraKernel, maturities: Floats, times: Floats) -> Floats:
    """Return V, the variance of the true process at each time."""
    return 2 * _hurst(kernel) * kernel._scaled_integrals(maturities, times, 2)


@lru_cache(maxsize=8)
def _distinct_lags(grid: Grid) -> tuple[Floats, Ints]:
    """Return the distinct times from an edge to a later cell's start, and each pair's index."""
    lags = np.maximum(grid.edges[:-1, None] - grid.edges, 0)
    distinct, places = np.unique(lags.round(15), return_inverse=True)
    return distinct, places.reshape(lags.shape)


def convolution_weights(kernel: VolterraKernel, maturities: Floats, grid: Grid) -> Floats:
    """Return w of equation (1), with shape (maturities, cells, cells)."""
    lags, places = _distinct_lags(grid)
    integrals = kernel_integral(kernel, maturities, lags)[:, places]
    return np.asarray(-np.diff(integrals, axis=-1) / np.sqrt(grid.widths))


@dataclass(frozen=True, eq=False)
class _PowerRule:
    """The quadrature of (4) and (5), as far as it depends on H alone."""

    starts: Floats  # s, as a column
    lags: Floats  # t - s: (starts, lags)
    masses: Floats  # the lags' weights, times lag**alpha
    covariances: Floats  # C(s, t) of the kernel with no decay
    past: Floats  # u, from 0 to s: (starts, past)
    past_masses: Floats  # its weights, times 2 H (u (u + lag))**alpha: (starts, past, lags)


def _power_covariances(alpha: float, starts: Floats, lags: Floats) -> Floats:
    """Return C(s, s + lag) of the kernel with no decay.

    The usual series takes thousands of terms at short lags. There, writing u = lag sinh(x / 2)**2
    makes the integrand sinh(x)**(2 H), whose series in exp(-2 x) takes a few.
    """
    hurst = alpha + 0.5
    ends = starts + lags
    is_short = lags < starts / 4
    series = hyp2f1(-alpha, 1, alpha + 2, np.where(is_short, 0, starts / ends))
    at_long = 2 * hurst / (alpha + 1) * starts ** (alpha + 1) * ends**alpha * series
    middles = (np.sqrt(starts) + np.sqrt(ends)) ** 2 / 4
    series = hyp2f1(-2 * hurst, -hurst, 1 - hurst, np.where(is_short, lags / middles / 4, 0) ** 2)
    half_variogram = hurst * PowerKernel(alpha).variogram(1) * lags ** (2 * hurst)
    return np.asarray(np.where(is_short, middles ** (2 * hurst) * series - half_variogram, at_long))


@lru_cache(maxsize=16)
def _power_rule(alpha: float, count: int) -> _PowerRule:
    nodes, weights = _gauss_rule(_LAG_NODES, 3 / (alpha + 1))
    logits = 2 * np.sinh(_REACH * chebyshev.chebpts1(count))[:, None]
    starts = expit(logits)
    lags = expit(-logits) * nodes
    covariances = _power_covariances(alpha, starts, lags)
    past, past_weights = (starts * part for part in _gauss_rule(_PAST_NODES, 3))
    powers = (past[..., None] * (past[..., None] + lags[:, None])) ** alpha
    past_masses = (2 * alpha + 1) * past_weights[..., None] * powers
    return _PowerRule(starts, lags, weights * nodes**alpha, covariances, past, past_masses)


@lru_cache(maxsize=32)
def cell_rule(grid: Grid, starts: int = STARTS) -> tuple[Floats, Floats, Floats]:
    """Return quadrature nodes in each cell, their weights, and the Chebyshev polynomials there."""
    nodes, weights = (np.tile(part, (grid.cells, 1)) for part in _gauss_rule(_CELL_NODES))
    nodes[0], weights[0] = _gauss_rule(_CELL_NODES, 3)  # V is singular at 0
    times = np.minimum(grid.edges[:-1, None] + grid.widths[:, None] * nodes, 1 - 1e-15)
    points = np.clip(np.arcsinh(logit(times.ravel()) / 2) / _REACH, -1, 1)
    return times, weights, chebyshev.chebvander(points, starts - 1)


def pair_terms(
    kernel: VolterraKernel, maturities: Floats, starts: int = STARTS
) -> tuple[Floats, ...]:
    """Return quadrature weights times K, C(s, t), V(s) and V(t), by maturity, s and later t."""
    rule = _power_rule(kernel.alpha, starts)
    scales = maturities[:, None, None]
    # L is an exponential, so L(u + lag) = L(u) L(lag). Only its change to C is integrated
    # numerically, as that is far less singular than C.
    fading = kernel._slowly_varying(scales * rule.lags)
    changes = kernel._slowly_varying(scales * rule.past) ** 2 - 1
    covariances = fading * (rule.covariances + (changes[:, :, None] @ rule.past_masses)[:, :, 0])
    at_start = true_variance(kernel, maturities, rule.starts)
    at_end = true_variance(kernel, maturities, rule.starts + rule.lags)
    return fading * rule.masses + 1e-300, covariances, at_start, at_end


def inner_integrals(kernel: VolterraKernel, maturities: Floats, a: Floats) -> Floats:
    """Return the logs of the means over t in (4) and (5), weighted by K, as series in s.

    The shape is (2, maturities, degrees). Both are divided by their integrand at t = s, so that no
    exponent is positive and nothing overflows.
    """
    masses, covariances, at_start, at_end = pair_terms(kernel, maturities)
    squares = a[:, None, None] ** 2
    exponents = ((covariances - at_start) / 2, covariances / 4 - (at_start + at_end) / 8)
    means = [np.vecdot(masses, np.exp(squares * x)) / masses.sum(axis=-1) for x in exponents]
    return np.asarray(np.log(np.maximum(means, 1e-300)) @ to_series(STARTS).T)


def cell_terms(
    kernel: VolterraKernel,
    maturities: Floats,
    a: Floats,
    grid: Grid,
    weights: Floats,
    inner: Floats,
) -> CellTerms:
    """Return equations (2), (3), (6) and (7), given `convolution_weights` and `inner_integrals`.

    `maturities` and `weights` may have one entry for all of `a`, if the kernel is self-similar.
    """
    covariance = weights @ weights.transpose(0, 2, 1)
    variances = np.einsum("mjj->mj", covariance)
    times, node_weights, interpolation = cell_rule(grid)
    squares = a[:, None, None] ** 2
    widths = grid.widths
    dropped = squares * (true_variance(kernel, maturities, times) - variances[..., None])
    coherence = np.minimum(np.vecdot(np.exp(-dropped / 8), node_weights), 1)

    logs = np.einsum("ems,ns->emn", inner, interpolation).reshape(2, len(a), *times.shape)
    masses = kernel_integral(kernel, maturities, 1 - times) * node_weights * widths[:, None]
    true_leverage = np.vecdot(np.exp(logs[0] + 3 * dropped / 8), masses)
    true_feedback = np.vecdot(np.exp(logs[1]), masses)

    earlier, later = variances[:, None, :], variances[:, :, None]
    weighted = widths[:, None] * weights
    with_variance = np.exp(squares * np.minimum(covariance - earlier, 0) / 2)
    with_vol = np.exp(squares * (covariance / 4 - (earlier + later) / 8))
    coherent_stds = coherence * np.sqrt(widths)
    grid_leverage = coherent_stds * (weighted * with_variance).sum(axis=1)
    grid_feedback = coherent_stds * (weighted * with_vol * coherence[:, :, None]).sum(axis=1)
    return CellTerms(
        np.broadcast_to(variances, coherence.shape),
        coherence,
        a[:, None] * (true_leverage - grid_leverage),
        a[:, None] / 2 * (true_feedback - grid_feedback),
    )
