"""Lays out an `AveragedPlan`'s arrays for the kernels of averaged.py, and calls them."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from roughpricer._arrays import Floats, Ints, Reals, round_up
from roughpricer._memory import aligned
from roughpricer.backends.numba import averaged
from roughpricer.backends.numba.averaged import (
    GROUP,
    PRODUCT_COLUMNS,
    Buffers,
    Driver,
    Scenarios,
)
from roughpricer.backends.numba.compiling import record
from roughpricer.backends.numba.convolution import ROWS, laid_out, process_rows
from roughpricer.backends.numba.functions import LOG2_E
from roughpricer.backends.numba.terminal import laid_out_strikes
from roughpricer.backends.numba.vectors import LANES
from roughpricer.numerics.lookup import NODES
from roughpricer.numerics.sobol import SCRAMBLINGS, sobol_for
from roughpricer.numerics.stream import Stream
from roughpricer.schemes.averaged.arrays import PathSums
from roughpricer.schemes.averaged.grids import Grid
from roughpricer.schemes.averaged.plan import AveragedPlan
from roughpricer.statistics.moments import Layout

#: Every task of a run needs its plan's layout, so that is kept while the plan lives.
_layouts: WeakKeyDictionary[AveragedPlan, Scenarios] = WeakKeyDictionary()


def _level_starts(plan: AveragedPlan) -> Ints:
    """Return where each level's cells start, in the one row that holds them all."""
    return np.cumsum([0, *(round_up(level.grid.cells, ROWS) for level in plan.levels)])


def _scenarios(plan: AveragedPlan) -> Scenarios:
    if plan in _layouts:
        return _layouts[plan]
    dtype = plan.stream.dtype
    starts = _level_starts(plan)
    coefficients = np.zeros((plan.scenarios, starts[-1], len(plan.levels[0].coefficients)), dtype)
    table_sets = np.zeros(0, np.int64)
    tables = np.zeros(0, dtype)
    if plan.table_sets is not None:
        table_sets = plan.table_sets
        tables = np.zeros((table_sets.max() + 1, starts[-1], 4 * NODES), dtype)
    for start, level in zip(starts, plan.levels, strict=False):
        cells = slice(start, start + level.grid.cells)
        coefficients[:, cells] = np.stack(level.coefficients, axis=-1)
        if level.tables is not None:
            tables[:, cells] = level.tables.reshape(len(tables), level.grid.cells, -1)
    changes = np.diff(plan.convolutions, prepend=-1) != 0
    constants = np.column_stack([plan.vol_of_vols * LOG2_E, plan.rhos, plan.mean_variances**-0.5])
    _layouts[plan] = record(
        Scenarios,
        level_starts=starts,
        convolution=laid_out([level.weights for level in plan.levels], starts, dtype),
        convolutions=np.column_stack([plan.convolutions, changes]),
        coefficients=coefficients,
        constants=constants.astype(dtype),
        table_sets=table_sets,
        tables=tables,
    )
    return _layouts[plan]


@lru_cache(maxsize=16)
def _bridge(grid: Grid, strides: tuple[int, ...], dtype: str) -> dict[str, Reals | Ints]:
    """Return the members of a `Driver` that are the same for all samples."""
    kept = [grid.kept_edges(stride) for stride in strides]
    padded = [np.append(edges, np.full(-(len(edges) - 1) % ROWS, grid.cells)) for edges in kept]
    cell_edges = np.concatenate([np.column_stack([edges[:-1], edges[1:]]) for edges in padded])
    widths = np.diff(grid.edges[cell_edges])[:, 0]
    return {
        "places": np.column_stack([grid.bridge.targets, grid.bridge.neighbours]),
        "weights": grid.bridge.weights.astype(dtype),
        "cell_edges": cell_edges,
        "cell_scales": (np.where(widths > 0, widths, 1) ** -0.5).astype(dtype),
    }


def _driver(
    stream: Stream, grid: Grid, strides: Sequence[int], coordinates: Ints, samples: range
) -> Driver:
    sobol = sobol_for(stream.seed, coordinates, samples)
    points = np.arange(samples.start // SCRAMBLINGS, samples.stop // SCRAMBLINGS)
    # Adding 1 to an index flips its bits up to the lowest 0.
    carry_bits = np.minimum(np.bitwise_count(points ^ (points + 1)), len(sobol.directions)) - 1
    return record(
        Driver,
        words=sobol.point(int(points[0])),
        carries=np.bitwise_xor.accumulate(sobol.directions, axis=0),
        carry_bits=carry_bits.astype(np.int64),
        path=aligned(((grid.cells + 1) * LANES,), stream.dtype),
        **_bridge(grid, tuple(strides), stream.dtype),
    )


def _inputs(plan: AveragedPlan, samples: range) -> tuple[Any, ...]:
    strides = [level.stride for level in plan.levels]
    driver = _driver(plan.stream, plan.levels[0].grid, strides, plan.coordinates, samples)
    return driver, _scenarios(plan)


def _buffers(plan: AveragedPlan, vectors: int, variables: int) -> Buffers:
    dtype = plan.stream.dtype
    cells = int(_level_starts(plan)[-1])
    return record(
        Buffers,
        increments=aligned((vectors, cells * LANES), dtype, np.empty),
        processes=aligned(
            (vectors, process_rows(_scenarios(plan).convolution) * LANES), dtype, np.empty
        ),
        variables=aligned((variables + PRODUCT_COLUMNS, GROUP + LANES), dtype),
        vols=aligned((2 * cells * LANES,), dtype, np.empty),
    )


def option_moments(plan: AveragedPlan, log_strikes: Floats, samples: range, block: int) -> Floats:
    """See `Backend.averaged_moments`."""
    variables = plan.regressors + (log_strikes.shape[1] + 1) * len(plan.levels)
    strikes = laid_out_strikes(log_strikes, plan.stream.dtype)
    buffers = _buffers(plan, GROUP // LANES, variables)
    blocks = -(-len(samples) // block)
    out = np.zeros((blocks, plan.scenarios, Layout(plan.regressors).size(variables)))
    averaged.option_moments(len(samples), block, *_inputs(plan, samples), strikes, buffers, out)
    return out


def period_sums(plan: AveragedPlan, periods: Sequence[Ints], samples: range) -> list[Reals]:
    """See `Backend.period_sums`."""
    sums = len(PathSums._fields)
    spans = []
    ends = np.cumsum([0, *(len(edges) - 1 for edges in periods)]).tolist()
    for edges, start, first in zip(periods, _level_starts(plan), ends, strict=False):
        count = len(edges) - 1
        rows = first * plan.scenarios * sums + np.arange(count)
        spans.append([start + edges[:-1], start + edges[1:], rows, np.full(count, count)])
    shape = (ends[-1], plan.scenarios * sums, 2, len(samples))
    out = aligned(shape, plan.stream.dtype, np.empty)
    rows = out.reshape(-1, 2, len(samples))
    table = np.hstack(spans).T.copy()
    averaged.period_sums(*_inputs(plan, samples), table, _buffers(plan, 1, 0), rows)
    return [
        out[first:stop].reshape(plan.scenarios, sums, -1, 2, len(samples))
        for first, stop in pairwise(ends)
    ]


def increments(stream: Stream, grid: Grid, coordinates: Ints, samples: range) -> Reals:
    """See `Backend.increments`."""
    out = aligned((grid.cells, len(samples)), stream.dtype, np.empty)
    scratch = aligned((round_up(grid.cells, ROWS) * LANES,), stream.dtype, np.empty)
    averaged.increments(_driver(stream, grid, [1], coordinates, samples), scratch, out)
    return out
