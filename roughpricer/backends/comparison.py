"""Comparing a backend with the NumPy reference, path by path, on a tiny batch."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from roughpricer._arrays import Reals
from roughpricer.backends.averaged_plan import AveragedPlan, CellCoefficients, Level
from roughpricer.backends.euler_plan import EulerPlan, Observations
from roughpricer.backends.interface import Backend
from roughpricer.backends.numpy_backend import NumpyBackend
from roughpricer.backends.stream import Stream
from roughpricer.schemes.averaged import convolution_weights
from roughpricer.schemes.choices import Hybrid
from roughpricer.schemes.filters import volterra_filter
from roughpricer.schemes.grids import even_grid
from roughpricer.schemes.kernels import volterra_kernel

_TOLERANCES = {"float32": 2e-4, "float64": 1e-8}
_STEPS = 37
_STRIKES = np.array([[-0.2, 0.1], [0.0, 0.3]])
#: A ragged count that crosses 2**32, to use both words of the counter.
_SAMPLES = range(2**32 - 20, 2**32 + 25)


def _results(backend: Backend, dtype: str, conditional: bool) -> Iterator[tuple[str, Reals]]:
    process, stream = (
        volterra_filter(volterra_kernel(0.1), Hybrid(2), _STEPS),
        Stream(2**40 + 7, dtype),
    )
    loadings = np.array([0.25, 0.1])
    log_compensators = -np.outer(loadings**2, np.concatenate([[0.0], process.variances]))
    cell_vols = np.outer([1.0, 2.0], np.linspace(0.03, 0.05, _STEPS))
    plan = EulerPlan(
        process, stream, conditional, -0.7, (1, 2, 8), loadings, log_compensators, cell_vols
    )
    # Each cell is observed at its middle, by a bridge, and at its end.
    halves = np.concatenate([[0.0], np.tile([0.5, 0.0], _STEPS)])
    draws = np.maximum(np.arange(len(halves)) - 1, 0) // 2
    observations = Observations(np.arange(1, len(halves) + 1, 2), halves, halves, draws, True)

    yield "Gaussian process", backend.filtered(process, stream, _SAMPLES)
    paths = backend.trajectories(plan, observations, _SAMPLES)
    yield "variance", paths.variance
    yield "spot", paths.log_spot
    yield "integrals", np.array([paths.integrals.noise, paths.integrals.variance])
    yield "sums", backend.sums(plan, _STRIKES, _SAMPLES, 32)
    if conditional:
        moments = backend.averaged_moments(_averaged_plan(stream), _STRIKES, range(96, 416), 256)
        yield "averaged scheme", moments / 256


def _averaged_plan(stream: Stream) -> AveragedPlan:
    """Return two levels of made-up coefficients, which are of the sizes that true ones have."""
    levels = []
    for stride in (1, 4):
        grid = even_grid(_STEPS).coarsened(stride)
        weights = convolution_weights(volterra_kernel(0.1), np.ones(1), grid)
        widths = grid.widths
        factors = (0.2 + widths, widths**0.5, *np.outer([1.0, 0.5, 0.05, -0.02, 0.01], widths))
        rows = (np.outer([1.0, 0.8], factor) for factor in factors)
        levels.append(Level(stride, grid, weights, CellCoefficients(*rows)))
    vol_of_vols, rhos, mean_variances = np.array([[0.5, 0.3], [-0.7, -0.2], [0.06, 0.04]])
    return AveragedPlan(
        stream, tuple(levels), np.zeros(2, np.int64), vol_of_vols, rhos, mean_variances
    )


def require_agreement(backend: Backend) -> None:
    """Raise ArithmeticError if the backend strays from NumPy, in any precision or estimator."""
    for dtype, conditional in product(_TOLERANCES, (True, False)):
        found, expected = (_results(b, dtype, conditional) for b in (backend, NumpyBackend()))
        for (name, values), (_, reference) in zip(found, expected, strict=True):
            miss = np.max(np.abs(values - reference) / (1 + np.abs(reference)))
            if not miss <= _TOLERANCES[dtype]:
                raise ArithmeticError(f"its {dtype} {name} differs from NumPy's by {miss:.1e}")
