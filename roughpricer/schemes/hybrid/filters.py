"""The hybrid and the exact scheme as one linear filter, from normals to the process on a grid.

Equation numbers are those of Bennedsen, Lunde and Pakkanen, arXiv 1507.03004.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from roughpricer._arrays import Array, Floats, ReadOnlyArrays
from roughpricer.model.kernels import GammaKernel, Kernel, VolterraKernel, graded_rule
from roughpricer.schemes.hybrid.covariance import cell_means, residual_factor, semidefinite_cholesky

#: The Gauss-Legendre rule of the exact scheme's covariances, over each cell but the first.
_CELL_NODES, _CELL_WEIGHTS = np.polynomial.legendre.leggauss(16)
#: A rule that gives the kernel's mean to 1e-12, a cell or more from the singularity.
_MEAN_NODES, _MEAN_WEIGHTS = np.polynomial.legendre.leggauss(8)


def _empty_matrix() -> Floats:
    return np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Filter(ReadOnlyArrays):
    """A process at the end of cell j, as a linear function of standard normals.

    With z the normals behind the Brownian increments, and e[c] further independent ones::

        y[j] = sum(weights[m] z[j - m]) + sum(near[c, m] e[c][j - m]) + (dense @ e[0])[j]

    The first sum is the convolution of (3.4), or of (3.7) for a process that starts at 0. The
    hybrid scheme has `near`; the exact scheme has the lower triangular `dense`. Cells run from
    ``-history`` to ``steps - 1``. With a history, y[-1], the value at time 0, is an output too.
    """

    steps: int
    weights: Floats
    near: Floats = field(default_factory=_empty_matrix)
    dense: Floats = field(default_factory=_empty_matrix)
    history: int = 0
    #: The weights are close to a power of the lag, times ``exp(-decay * lag)``.
    decay: float = 0.0

    @property
    def cells(self) -> int:
        """The number of cells that are drawn."""
        return self.history + self.steps

    @property
    def outputs(self) -> int:
        """The number of values in a path: those of the last cells."""
        return self.steps + (self.history > 0)

    @property
    def padded_length(self) -> int:
        """The shortest circular convolution whose wrap-around spares the outputs."""
        return max(self.cells, self.outputs + len(self.weights) - 1)

    @cached_property
    def variances(self) -> Floats:
        """The variance of each output of a filter with no history."""
        terms = self.weights**2
        near = (self.near**2).sum(axis=0)[: self.steps]
        terms[: len(near)] += near
        dense = np.einsum("ij,ij->i", self.dense, self.dense) if self.dense.size else 0.0
        return np.cumsum(terms) + dense


def optimal_points(alpha: float, cells: Floats) -> Floats:
    """Return b* of Proposition 2.8: where, in each cell [k - 1, k], x**alpha is its mean."""
    # b* is continuous at alpha = 0, where its formula divides by zero.
    power = alpha if abs(alpha) > 1e-6 else 1e-6
    return np.asarray(np.clip(cell_means(power, cells) ** (1 / power), cells - 1, cells))


def hybrid_terms(
    kernel: Kernel, kappa: int, points: str, lags: int, dt: float, horizon: float = 0.0
) -> tuple[Floats, Floats]:
    """Return the weights of the exact cells (2.7) and the Riemann sum (2.8), and `Filter.near`.

    With a `horizon`, in cells, the weights are those of lags that are longer by so much.
    """
    alpha = kernel.alpha
    kappa = min(kappa, lags)
    cells = np.arange(1.0, lags + 1) + horizon
    exact = (cells < kappa + 1) | (points == "optimal")
    powers = np.where(exact, cell_means(alpha, cells), cells**alpha)
    places = np.where(exact & (cells > kappa), optimal_points(alpha, cells), cells)
    scales = dt ** (alpha + 0.5) * kernel._slowly_varying(places * dt)
    return powers * scales, residual_factor(alpha, kappa) * scales[:kappa]


def summed_over_cells(covariance: Floats) -> Floats:
    """Turn one cell's covariances by lag into those of all cells by time, in place."""
    for row in range(1, len(covariance)):
        covariance[row, 1:] += covariance[row - 1, :-1]
    return covariance


def exact_terms(kernel: Kernel, steps: int, dt: float) -> tuple[Floats, Floats]:
    """Return the weights and `Filter.dense`: two blocks of the Cholesky factor of (dW, process).

    With the increments first, their block is the identity and the one below it is a convolution
    with the kernel's cell means. The rest is summed cell by cell, so nothing cancels.
    """
    later = np.arange(1.0, steps)[:, None]
    values = kernel(dt * (later + (_CELL_NODES + 1) / 2))
    means = values @ _CELL_WEIGHTS / 2
    centred = (values - means[:, None]) * np.sqrt(_CELL_WEIGHTS / 2)
    nodes, weights = graded_rule(-70.0, 0.0)  # even in log(lag), as the first cell is singular
    first = kernel(dt * nodes) * weights

    residual = np.empty((steps, steps))
    residual[1:, 1:] = dt * centred @ centred.T
    residual[0, 1:] = residual[1:, 0] = dt * (kernel(dt * (later + nodes)) - means[:, None]) @ first
    residual[0, 0] = kernel.variance(dt) - dt * first.sum() ** 2
    return (
        np.sqrt(dt) * np.concatenate([[first.sum()], means]),
        semidefinite_cholesky(summed_over_cells(residual), kernel.variance(dt)),
    )


def later_cell_means(
    kernel: Callable[[Array], Array],
    starts: Floats,
    constant: Callable[[Floats], Array] = np.asarray,
) -> Array:
    """Return a kernel's mean over cells of length 1, which start at a lag of 1 or more."""
    return sum(
        weight / 2 * kernel(constant(starts + (node + 1) / 2))
        for node, weight in zip(_MEAN_NODES.tolist(), _MEAN_WEIGHTS.tolist(), strict=True)
    )


def true_cell_means(kernel: VolterraKernel, steps: int, horizon: float = 0.0) -> Floats:
    """Return the kernel's mean over cells of length 1, of which the first starts at `horizon`."""
    starts = np.arange(steps, dtype=float) + horizon
    first = np.diff(kernel._integrals(np.array([horizon, horizon + 1])))[: int(horizon < 1)]
    return np.append(first, later_cell_means(kernel, starts[len(first) :]))


def with_true_cells(process: Filter, kernel: GammaKernel) -> Filter:
    """Give each cell of a hybrid filter, on cells of length 1, its true mean and variance.

    The paper reads the exponential at one point of each cell. That errs by decay * dt, which
    coarser grids on the same paths cannot see.
    """
    steps = process.steps
    weights = true_cell_means(kernel, steps)
    exact = process.near.shape[1]
    wanted = np.diff(kernel._variances(np.arange(exact + 1.0))) - weights[:exact] ** 2
    near = residual_factor(kernel.alpha, exact)
    scales = np.sqrt(np.maximum(wanted, 0) / np.maximum((near**2).sum(axis=0), 1e-15))
    return Filter(steps, weights, near * scales, decay=kernel.decay)
