"""Lays out an averaged plan's arrays for the kernels, and calls them."""

from functools import lru_cache
from typing import Any

import numpy as np

from roughpricer._arrays import Floats, Ints, round_up
from roughpricer.backends.averaged_plan import AveragedPlan, CellCoefficients, Moments
from roughpricer.backends.numba import averaged
from roughpricer.backends.numba.averaged import GROUP, PRODUCT_COLUMNS, ROWS
from roughpricer.backends.numba.functions import LOG2_E
from roughpricer.backends.numba.memory import aligned
from roughpricer.backends.numba.tracing import LANES
from roughpricer.backends.sobol import SCRAMBLINGS, sobol_for
from roughpricer.model.black import otm_sign


def _level_starts(plan: AveragedPlan) -> Ints:
    return np.cumsum([0, *(round_up(level.grid.cells, ROWS) for level in plan.levels)])


@lru_cache(maxsize=2)  # a run calls once for each of its tasks
def _plan_arrays(plan: AveragedPlan) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Return the arrays of `Driver` and of `Scenarios` that the kernels only read."""
    dtype, starts, finest = plan.stream.dtype, _level_starts(plan), plan.levels[0]
    cell_edges, cell_scales = np.zeros((starts[-1], 2), np.int64), np.zeros(starts[-1], dtype)
    # One more column keeps rows a power of two apart from fighting over cache sets.
    weights = np.zeros((len(finest.weights), starts[-1], starts[1] + 1), dtype)
    coefficients = np.zeros((plan.scenarios, starts[-1], len(CellCoefficients._fields)), dtype)
    for start, level in zip(starts, plan.levels, strict=False):
        cells, edges = slice(start, start + level.grid.cells), finest.grid.kept_edges(level.stride)
        cell_edges[cells] = np.column_stack([edges[:-1], edges[1:]])
        cell_scales[cells] = level.grid.widths**-0.5
        weights[:, cells, : level.grid.cells] = level.weights
        coefficients[:, cells] = np.stack(level.coefficients, axis=-1)

    bridge = finest.grid.bridge
    places = np.column_stack([bridge.targets, bridge.neighbours])
    convolutions = np.column_stack([plan.convolutions, np.diff(plan.convolutions, prepend=-1) != 0])
    constants = np.column_stack([plan.vol_of_vols * LOG2_E, plan.rhos, plan.mean_variances**-0.5])
    return (
        (places, bridge.weights.astype(dtype), cell_edges, cell_scales),
        (starts, weights, convolutions, coefficients, constants.astype(dtype)),
    )


def _driver_arrays(plan: AveragedPlan, dimensions: int, samples: range) -> tuple[Any, ...]:
    sobol = sobol_for(plan.stream.seed, dimensions, samples)
    points = np.arange(samples.start // SCRAMBLINGS, samples.stop // SCRAMBLINGS)
    # Adding 1 to an index flips its bits up to the lowest 0.
    carry_bits = np.minimum(np.bitwise_count(points ^ (points + 1)), len(sobol.directions)) - 1
    return (
        sobol.first_point(int(points[0])),
        np.bitwise_xor.accumulate(sobol.directions, axis=0),
        carry_bits.astype(np.int64),
        *_plan_arrays(plan)[0],
        aligned(((plan.steps + 1) * LANES,), plan.stream.dtype),
    )


def option_moments(plan: AveragedPlan, log_strikes: Floats, samples: range, block: int) -> Floats:
    """See `Backend.averaged_moments`."""
    dtype, cells = plan.stream.dtype, int(_level_starts(plan)[-1])
    variates = plan.regressors + (log_strikes.shape[1] + 1) * len(plan.levels)
    buffers = (
        aligned((GROUP // LANES, cells * LANES), dtype, np.empty),
        aligned((GROUP // LANES, cells * LANES), dtype, np.empty),
        aligned((variates + PRODUCT_COLUMNS, GROUP + LANES), dtype),
        aligned((2 * cells * LANES,), dtype, np.empty),
    )
    strikes = np.stack([log_strikes, np.exp(log_strikes), otm_sign(log_strikes)], axis=-1)
    blocks = -(-len(samples) // block)
    out = np.zeros((blocks, plan.scenarios, Moments.size(variates, plan.regressors)))
    averaged.option_moments(
        len(samples),
        block,
        _driver_arrays(plan, plan.steps, samples),
        _plan_arrays(plan)[1],
        strikes.astype(dtype),
        buffers,
        out,
    )
    return out
