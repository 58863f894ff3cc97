"""The projected scheme's kernel. The readable version is schemes/projected/arrays.py.

A vector's lanes hold one Sobol point under different scramblings. A *run* of smiles with the same
weights shares one convolution, and a smile's vols serve all its strikes while in the cache.
"""

import numpy as np

from roughpricer._arrays import Floats
from roughpricer._memory import aligned
from roughpricer.backends.numba.compiling import kernel, record
from roughpricer.backends.numba.projected_options import (
    READS,
    LinkedOption,
    LognormalOption,
    Paths,
    Smiles,
    Sums,
)
from roughpricer.backends.numba.vectors import LANES, Array, Rows, Value, Variable, loop
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.projected.plan import OptionSums, ProjectedPlan

#: Cells whose convolutions are summed at once, in registers. A grid has a multiple of it.
_ROWS = 4 if LANES == SCRAMBLINGS else 2
#: The most smiles in a run, whose plans must stay in the cache.
_LONGEST_RUN = 16
#: Cells that all the strikes take in turn. Their vols and increments fill half of a 32 kB cache.
_TILE = 1_024 // LANES


def _convolve(weights: Array, increments: Rows, process: Rows) -> None:
    """Write the causal convolution of the increments. `weights` starts with _ROWS - 1 zeros."""
    for first in loop(0, weights.shape[0] - (_ROWS - 1), _ROWS):
        totals = [Variable(weights.zeros()) for _ in range(_ROWS)]
        for cell in loop(0, first + _ROWS):
            for row, total in enumerate(totals):
                total.value += increments[cell] * weights[first - cell + (row + _ROWS - 1)]
        for row, total in enumerate(totals):
            process[first + row] = total.value


def _integrate(smiles: Smiles, smile: Value, paths: Paths, integrals: Rows) -> None:
    """Write I and Q of each option of a smile with no link, as two rows for each strike."""
    _, strikes, cells = smiles.drift.shape
    for row in loop(0, strikes * 2):
        integrals[row] = smiles.drift.zeros()
    for start in loop(0, cells, _TILE):
        stop = (start + _TILE).at_most(cells)
        LognormalOption(smiles, (smile, 0), paths).write_vols(start, stop)
        for strike in loop(0, strikes):
            option = LognormalOption(smiles, (smile, strike), paths)
            option.integrate(start, stop, integrals.shifted(strike * 2))


@kernel
def projected_sums(
    points: Array,
    smiles: Smiles,
    scratch: Array,
    integrals: Array,
    reads: Array,
    out: Sums,
    *,
    is_linked: bool,
    has_slopes: bool,
    directions: int,
    repeats: int,
) -> None:
    """Add the `OptionSums` of Sobol points to `out`."""
    increments, blocks, vols, *processes = (Rows(scratch[at]) for at in range(4 + directions))
    paths = Paths(increments, blocks, repeats, vols, Rows(reads), processes[0], processes[1:])

    def add_smile(smile: Value, lane: Value) -> None:
        if is_linked:
            LinkedOption(smiles, (smile, 0), paths).write_places()
        else:
            _integrate(smiles, smile, paths, Rows(integrals))
        for strike in loop(0, smiles.drift.shape[1]):
            at = smile, strike
            sums = Sums._make(array[at] for array in out)
            slopes = sums if has_slopes else None
            if is_linked:
                value = LinkedOption(smiles, at, paths).value(slopes)
            else:
                option = LognormalOption(smiles, at, paths)
                value = option.value(Rows(integrals, strike * 2), slopes)
            sums.by_scrambling.store(lane, sums.by_scrambling.load(lane) + value)

    for run in loop(0, smiles.weights.shape[0]):
        for sample in loop(0, points.shape[0] * SCRAMBLINGS, LANES):
            point = points[sample // SCRAMBLINGS]
            lane = sample & (SCRAMBLINGS - 1)
            for row in loop(0, point.shape[0]):
                increments[row] = point[row].load(lane)
            for block in loop(0, (point.shape[0] - 1) // repeats):
                first, *others = (increments[block * repeats + at] for at in range(repeats))
                blocks[block] = sum(others, first)
            for at, process in enumerate(processes):
                _convolve(smiles.weights[run, at], increments, process)
            for smile in loop(smiles.run_edges[run], smiles.run_edges[run + 1]):
                add_smile(smile, lane)


def option_sums(plan: ProjectedPlan, points: Floats) -> OptionSums:
    """See `Backend.projected_sums`."""
    weights = plan.past_weights[:, None]
    if plan.directions is not None:
        weights = np.concatenate([weights, plan.directions], axis=1)
    # A link's tables are too large to share the cache with another smile's.
    is_first = np.arange(len(weights)) % (_LONGEST_RUN if plan.tables is None else 1) == 0
    is_first[1:] |= (weights[1:] != weights[:-1]).any(axis=(1, 2))
    tables = np.zeros((1, 1, 1)) if plan.tables is None else plan.tables
    smiles = record(
        Smiles,
        run_edges=np.append(np.flatnonzero(is_first), len(weights)),
        weights=np.pad(weights[is_first], ((0, 0), (0, 0), (_ROWS - 1, 0))),
        centres=np.exp(plan.centres) if plan.tables is None else plan.centres,
        drift=np.ascontiguousarray(plan.drift),
        constants=plan.constants,
        tables=tables.reshape(*tables.shape[:2], -1),
        route_gaps=plan.route_gaps,
    )
    scratch = aligned((3 + weights.shape[1], (plan.cells + 1) * LANES), np.float64, np.empty)
    integrals = aligned((2 * plan.drift.shape[1] * LANES,), np.float64, np.empty)
    reads = aligned((READS * plan.cells * LANES,), np.float64, np.empty)
    out = OptionSums._make(
        aligned((*plan.drift.shape[:2], size), np.float64) for size in plan.sizes
    )
    by_cell = out._replace(
        in_route_gaps=out.in_route_gaps.reshape(*plan.drift.shape[:2], -1, plan.cells),
        in_tables=out.in_tables.reshape(*plan.drift.shape, -1),
    )
    projected_sums(
        points,
        smiles,
        scratch,
        integrals,
        reads,
        record(Sums, **by_cell._asdict()),
        is_linked=plan.tables is not None,
        has_slopes=plan.directions is not None,
        directions=weights.shape[1] - 1,
        repeats=plan.repeats,
    )
    return out
