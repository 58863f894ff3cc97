"""The forward variance E[v(t + h) | time t], as the variance of a plan with another filter.

What is known at time t of Y(t + h) is the integral of K(t + h - s) dW(s) up to t. That is the same
convolution with the kernel moved by h. The rest of Y(t + h) is independent of it, and normal.
Where t + h is on the grid, this is the scheme's own conditional mean. Time here is in cells.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from roughpricer._arrays import Floats, Ints
from roughpricer.model.hermite import normal_masses, normalised_vols
from roughpricer.model.kernels import VolterraKernel, graded_rule
from roughpricer.model.links import Link
from roughpricer.numerics.lookup import NODES, SCORES, mean_square, table_of
from roughpricer.schemes.hybrid.filters import Filter, summed_over_cells
from roughpricer.schemes.hybrid.plan import EulerPlan

#: A trapezoid rule over the part of Y(t + h) that is unknown at t, as wide as a link's tails.
_FUTURE_SCORES = np.linspace(-11, 11, 111)
_FUTURE_MASSES = normal_masses(_FUTURE_SCORES)


def _residual_covariance(kernel: VolterraKernel, steps: int, horizon: float) -> Floats:
    """Return the covariance of the moved process with Y, given the increments of W."""
    nodes, weights = graded_rule(-70.0, 0.0)
    lags = np.arange(steps)[:, None] + nodes
    moved, unmoved = (row - row @ weights[:, None] for row in map(kernel, (lags + horizon, lags)))
    return summed_over_cells((moved * weights) @ unmoved.T)


def moved_filter(
    process: Filter, kernel: VolterraKernel, weights: Floats, horizon: float
) -> Filter:
    """Return the filter of E[Y(t + horizon) | time t], given the moved kernel's `weights`."""
    if process.dense.size:
        covariance = _residual_covariance(kernel, process.steps, horizon)
        loadings = solve_triangular(process.dense, covariance.T, lower=True).T
        return replace(process, weights=weights, dense=np.tril(loadings))
    near = np.zeros_like(process.near)
    later = process.near[:, math.ceil(horizon) :]
    near[:, : later.shape[1]] = later
    if horizon < 1 and near.size:
        # The last cell's share of Y(t), which is most of a rough process, has not faded yet.
        variance = kernel.variance(1.0) - kernel._integrals(np.ones(1)).item() ** 2
        slope = _residual_covariance(kernel, 1, horizon).item() / max(variance, 1e-15)
        near[0, 0] = slope * process.near[0, 0]
    return replace(process, weights=weights, near=near if near.any() else near[:0])


def moved_plan(
    plan: EulerPlan,
    moved: Filter,
    kernel: VolterraKernel,
    link: Link | None,
    horizon: float,
    points: Ints,
) -> EulerPlan:
    """Return the plan whose v / xi, at the grid's `points`, is the forward variance over xi."""
    grid = np.arange(plan.steps + 1.0)
    vol_of_vol = plan.vol_of_vols[0]
    known, unmoved = (np.append(0.0, process.variances) for process in (moved, plan.process))
    if link is None:
        # Zero, but for the level error that the plain Riemann sum keeps.
        level_errors = plan.log_compensators[0] + vol_of_vol**2 * unmoved
        compensators = np.interp(grid + horizon, grid, level_errors) - vol_of_vol**2 * known
        return replace(plan, process=moved, log_compensators=compensators[None])
    shortfalls = np.interp(grid + horizon, grid, kernel._variances(grid) - unmoved)
    totals = np.maximum(kernel._variances(grid + horizon) - shortfalls, known)
    known, totals = (2 * vol_of_vol) ** 2 * np.array([known, totals])
    normalised_vols(link, np.sqrt(totals[points[-1:]] + 1e-12))  # refuses a bad link
    tables = np.zeros((1, plan.steps + 1, NODES, 1))
    for point in points:
        tables[0, point, :, 0] = _link_table(link, known[point], totals[point])
    return replace(plan, process=moved, tables=tables)


def _link_table(link: Link, known: float, total: float) -> Floats:
    """Return the root of E[v / xi], given a part of y with the variance `known` out of `total`."""
    total = max(total, 1e-12)
    y = np.sqrt(known) * SCORES[:, None] + np.sqrt(total - known) * _FUTURE_SCORES
    table = table_of(np.sqrt(link(y, total) ** 2 @ _FUTURE_MASSES))
    return np.asarray(table / np.sqrt(mean_square(table)))
