"""The Numba backend: lays out a plan's arrays and calls the kernels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from roughpricer._arrays import Array, Floats, Ints, Reals, round_up
from roughpricer._memory import aligned
from roughpricer._parallel import Pieces
from roughpricer.backends.numba import (
    averaged_layout,
    emitting,
    paths,
    payoffs,
    projected,
    whole_paths,
)
from roughpricer.backends.numba.compiling import Packed, record
from roughpricer.backends.numba.functions import LOG2_E
from roughpricer.backends.numba.gaussian import DENSE_ROWS, LEAD, RecursiveFilter
from roughpricer.backends.numba.terminal import laid_out_strikes
from roughpricer.backends.numba.vectors import LANES
from roughpricer.backends.numba.whole_paths import TILE, Fields
from roughpricer.backends.numpy_backend import NumpyBackend
from roughpricer.numerics.stream import Stream
from roughpricer.numerics.tape.program import Program
from roughpricer.schemes.averaged.grids import Grid
from roughpricer.schemes.averaged.plan import AveragedPlan
from roughpricer.schemes.device import PathWriter
from roughpricer.schemes.hybrid.plan import (
    EulerPlan,
    Integrals,
    Observations,
    PathPlan,
    Report,
    Trajectories,
)
from roughpricer.schemes.projected.plan import OptionSums, ProjectedPlan

#: Longer paths are drawn by NumPy, as a whole vector of them would take too much memory.
_LONGEST_VECTOR_PATH = 2**17


def _filter_buffers(plan: EulerPlan) -> Reals:
    """Allocate `RecursiveFilter.buffers`: rows for the driver, other normals, and the process."""
    rows = LEAD + round_up(plan.steps, DENSE_ROWS) + 1
    return aligned((3, rows * LANES), plan.stream.dtype)


def _recursive_filter(plan: EulerPlan, buffers: Reals) -> RecursiveFilter:
    fit = plan.exponentials
    process = plan.process
    dtype = plan.stream.dtype
    dense = np.zeros((round_up(len(process.dense), DENSE_ROWS), len(process.dense)), dtype)
    dense[: len(process.dense)] = process.dense
    return record(
        RecursiveFilter,
        steps=plan.steps,
        head=np.array(fit.head, dtype),
        decays=np.array(fit.decays, dtype),
        gains=np.array(fit.gains, dtype),
        near=np.array(process.near, dtype, order="C"),
        dense=dense,
        buffers=buffers,
    )


def _scenarios(plan: EulerPlan, chunk_rows: int = paths.CHUNK + 1) -> paths.Scenarios:
    dtype = plan.stream.dtype
    cell_variances = np.zeros((plan.scenarios, len(plan.strides), plan.steps), dtype)
    for level, stride in enumerate(plan.strides):
        starts = np.arange(0, plan.steps, stride)
        cell_variances[:, level, ::stride] = np.add.reduceat(plan.cell_vols**2, starts, axis=1)
    return record(
        paths.Scenarios,
        mix=np.array(plan.mix, dtype),
        strides=np.array(plan.strides, np.int64),
        vol_of_vols=(plan.vol_of_vols * LOG2_E).astype(dtype),
        compensators=np.exp(plan.log_compensators).astype(dtype),
        cell_vols=plan.cell_vols.astype(dtype),
        cell_variances=cell_variances,
        chunk=aligned((3, chunk_rows * LANES), dtype),
        reaches=np.zeros(0, dtype) if plan.tables is None else plan.reaches.astype(dtype),
        tables=np.zeros(0, dtype) if plan.tables is None else plan.tables[..., 0].astype(dtype),
    )


class _Workspace:
    """A plan's kernel arguments, with buffers for the I and Q of `capacity` samples."""

    def __init__(self, plan: EulerPlan, capacity: int) -> None:
        self._seed = np.uint64(plan.stream.seed)
        self._filter = Packed(_recursive_filter(plan, _filter_buffers(plan)))
        self._scenarios = Packed(_scenarios(plan))
        # One extra vector, as rows that lie a power of two apart would compete for cache sets.
        columns = round_up(capacity, payoffs.GROUP) + LANES
        shape = (plan.scenarios, len(plan.strides), 2, plan.paths_per_sample, columns)
        self._integrals = aligned(shape, np.float64, np.empty)
        self._driver_ends = aligned((columns,), np.float64)
        totals = record(paths.Totals, integrals=self._integrals, driver_ends=self._driver_ends)
        self.totals = Packed(totals)

    def arguments(self, samples: range) -> tuple[Any, ...]:
        """Clear the totals, and return the arguments that every kernel of paths starts with."""
        self._integrals.fill(0)
        return self._seed, samples.start, len(samples), self._filter, self._scenarios, self.totals

    def integrals(self, count: int) -> Integrals:
        return Integrals.from_totals(self._integrals[..., :count], self._driver_ends[:count])


def _path_scratch(plan: PathPlan) -> Packed:
    steps = plan.euler.steps
    dtype = plan.euler.stream.dtype
    scratch = record(
        whole_paths.Scratch,
        filter_buffers=_filter_buffers(plan.euler),
        log_spots=aligned(((steps + 1) * LANES,), dtype),
        tile=aligned((TILE * LANES,), plan.dtype),
    )
    return Packed(scratch)


def _path_writer(plan: PathPlan, idle_scratch: list[Packed]) -> PathWriter:
    """Return the `PathWriter` of a plan.

    The writer borrows buffers from `idle_scratch`, as new ones cost as much as a small batch.
    """
    euler = plan.euler
    points, *rows = plan.report
    scheme = Packed(_recursive_filter(euler, np.empty((0, 0), euler.stream.dtype)))
    scenarios = Packed(_scenarios(euler, chunk_rows=0))
    report = Packed(Report(points, *(row.astype(plan.dtype) for row in rows)))
    unwanted = Packed(np.empty((0, 0), plan.dtype))

    def write(stream: Stream, samples: range, out: Mapping[str, Array]) -> None:
        contiguous = {
            field: rows if rows.flags.c_contiguous else np.empty(rows.shape, rows.dtype)
            for field, rows in out.items()
        }
        fields = Fields._make([contiguous.get(field, unwanted) for field in Fields._fields])
        try:
            scratch = idle_scratch.pop()
        except IndexError:
            scratch = _path_scratch(plan)
        whole_paths.whole_paths(
            stream.seed, samples.start, len(samples), scheme, scenarios, report, scratch, fields
        )
        idle_scratch.append(scratch)
        for field, rows in out.items():
            if contiguous[field] is not rows:
                rows[...] = contiguous[field]

    return write


class NumbaBackend(NumpyBackend):
    """The backend of compiled CPU kernels. `Backend` describes the methods.

    `filtered` is inherited, and so runs NumPy's FFT on this backend's normals.
    """

    name = "numba"
    compiles = True
    task_size = 2**25

    def describe(self) -> dict[str, str]:
        import numba

        return super().describe() | {"numba": numba.__version__}

    def run(
        self,
        program: Program,
        inputs: Sequence[Array],
        samples: int,
        paths_per_sample: int,
        out: Array,
    ) -> None:
        emitting.run(program, inputs, samples, paths_per_sample, out)

    def normals(
        self, stream: Stream, samples: range, component: int, steps: int, first_step: int = 0
    ) -> Reals:
        if steps > _LONGEST_VECTOR_PATH:
            return super().normals(stream, samples, component, steps, first_step)
        scratch = aligned(((TILE + round_up(steps, 4)) * LANES,), stream.dtype, np.empty)
        out = np.empty((len(samples), steps), stream.dtype)
        whole_paths.normals(stream.seed, samples.start, component, first_step // 4, scratch, out)
        return out

    def _batch_size(self, cells: int) -> int:
        return round_up(super()._batch_size(cells), 1 if cells > _LONGEST_VECTOR_PATH else LANES)

    def integrals(self, plan: EulerPlan, samples: range) -> Integrals:
        space = _Workspace(plan, len(samples))
        paths.integrals(*space.arguments(samples), conditional=plan.conditional)
        return space.integrals(len(samples))

    def sums(self, plan: EulerPlan, log_strikes: Floats, samples: range, block: int) -> Floats:
        space = _Workspace(plan, block)
        pairs, places = plan.products(log_strikes.shape[1])
        strikes = laid_out_strikes(log_strikes, plan.stream.dtype)
        total_vols = np.sqrt(plan.mean_variances)
        buffers = record(
            payoffs.Buffers,
            variables=aligned(((pairs.max() + 1) * payoffs.GROUP,), np.float64, np.empty),
            lane_sums=aligned((len(pairs) * LANES,), np.float64, np.empty),
        )
        shared = [Packed(part) for part in (plan.correlation, total_vols, strikes, pairs, buffers)]
        blocks = Pieces(samples, block)
        sums = np.empty((len(blocks), plan.scenarios, len(pairs)))
        for part, out in zip(blocks, sums, strict=True):
            paths.integrals(*space.arguments(part), conditional=plan.conditional)
            payoffs.sums(len(part), space.totals, *shared, out, conditional=plan.conditional)
        return sums[..., places]

    def averaged_moments(
        self, plan: AveragedPlan, log_strikes: Floats, samples: range, block: int
    ) -> Floats:
        return averaged_layout.option_moments(plan, log_strikes, samples, block)

    def period_sums(
        self, plan: AveragedPlan, periods: Sequence[Ints], samples: range
    ) -> list[Array]:
        return averaged_layout.period_sums(plan, periods, samples)

    def increments(self, stream: Stream, grid: Grid, coordinates: Ints, samples: range) -> Array:
        return averaged_layout.increments(stream, grid, coordinates, samples)

    def projected_sums(self, plan: ProjectedPlan, points: Array) -> OptionSums:
        return projected.option_sums(plan, points)

    def trajectories(
        self, plan: EulerPlan, observations: Observations, samples: range
    ) -> Trajectories:
        space = _Workspace(plan, len(samples))
        count = len(samples)
        dtype = plan.stream.dtype
        bridge = record(
            paths.Bridge,
            starts=observations.starts,
            pulls=observations.pulls.astype(dtype),
            stds=observations.stds.astype(dtype),
            draws=observations.draws,
            draw_count=observations.bridge_draws,
            normals=aligned((round_up(observations.bridge_draws + 1, 4) * LANES,), dtype),
        )
        log_spot, variance = (
            aligned((rows, plan.paths_per_sample, round_up(count, LANES)), dtype, np.empty)
            for rows in (observations.rows, observations.variance_rows)
        )
        running = aligned((2, observations.integral_rows, *log_spot.shape[1:]), dtype, np.empty)
        paths.trajectories(
            *space.arguments(samples),
            bridge,
            record(paths.PathArrays, log_spot=log_spot, variance=variance, running=running),
            conditional=plan.conditional,
            with_variance=observations.with_variance,
            with_integrals=observations.with_integrals,
        )
        outputs = log_spot[..., :count], variance[..., :count], running[..., :count]
        return Trajectories(*outputs, space.integrals(count))

    def path_writers(self, plans: Sequence[PathPlan]) -> list[PathWriter]:
        idle_scratch: list[Packed] = []
        return [_path_writer(plan, idle_scratch) for plan in plans]

    def exponentials(self, stream: Stream, samples: range, cells: int) -> Reals:
        out = aligned((round_up(cells, 2), round_up(len(samples), LANES)), stream.dtype, np.empty)
        whole_paths.exponentials(stream.seed, samples.start, out)
        return out[:cells, : len(samples)]
