"""The Numba backend: lays out a plan's arrays and calls the kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from roughpricer._arrays import Array, Floats, Ints, Reals, round_up
from roughpricer.backends.averaged import PathSums
from roughpricer.backends.averaged_plan import AveragedPlan
from roughpricer.backends.averaged_spot import SpotPaths
from roughpricer.backends.bridges import Bridges
from roughpricer.backends.euler_plan import (
    EulerPlan,
    Integrals,
    Observations,
    Trajectories,
    products,
)
from roughpricer.backends.interface import Pieces
from roughpricer.backends.numba import averaged_layout, averaged_spot, bridges, paths, payoffs
from roughpricer.backends.numba.functions import LOG2_E
from roughpricer.backends.numba.gaussian import DENSE_ROWS, LEAD
from roughpricer.backends.numba.memory import aligned
from roughpricer.backends.numba.tracing import LANES
from roughpricer.backends.numpy_backend import NumpyBackend
from roughpricer.backends.stream import Stream
from roughpricer.model.black import TINY_DEVIATION, otm_sign
from roughpricer.schemes.grids import Grid

#: Longer paths are drawn by NumPy, as a whole vector of them would take too much memory.
_LONGEST_TILE = 2**17


def _scheme_arguments(plan: EulerPlan) -> tuple[Any, ...]:
    fit, process, dtype = plan.exponentials, plan.process, plan.stream.dtype
    dense = np.zeros((round_up(len(process.dense), DENSE_ROWS), len(process.dense)), dtype)
    dense[: len(process.dense)] = process.dense
    arrays = (
        np.array(part, dtype, order="C") for part in (fit.head, fit.decays, fit.gains, process.near)
    )
    rows = LEAD + round_up(plan.steps, DENSE_ROWS) + 1
    return (plan.steps, *arrays, dense, aligned((3, rows * LANES), dtype))


def _slice_arguments(plan: EulerPlan) -> tuple[Any, ...]:
    dtype = plan.stream.dtype
    cell_variances = np.zeros((plan.slices, len(plan.strides), plan.steps), dtype)
    for level, stride in enumerate(plan.strides):
        starts = np.arange(0, plan.steps, stride)
        cell_variances[:, level, ::stride] = np.add.reduceat(plan.cell_vols**2, starts, axis=1)
    return (
        np.array(plan.mix, dtype),
        np.array(plan.strides, np.int64),
        (plan.loadings * LOG2_E).astype(dtype),
        np.exp(plan.log_compensators).astype(dtype),
        plan.cell_vols.astype(dtype),
        cell_variances,
        aligned((3, (paths.CHUNK + 1) * LANES), dtype),
    )


class _Workspace:
    """A plan's kernel arguments, with room for the I and Q of `capacity` samples."""

    def __init__(self, plan: EulerPlan, capacity: int) -> None:
        self._seed = np.uint64(plan.stream.seed)
        self._inputs = (_scheme_arguments(plan), _slice_arguments(plan))
        # The odd tile keeps rows a power of two apart from fighting over cache sets.
        self.columns = round_up(capacity, payoffs.GROUP) + LANES
        shape = (plan.slices, len(plan.strides), 2, plan.sides, self.columns)
        self.outputs = (aligned(shape, np.float64, np.empty), aligned(shape[-1:], np.float64))

    def arguments(self, samples: range) -> tuple[Any, ...]:
        self.outputs[0].fill(0)
        return (self._seed, samples.start, len(samples), *self._inputs, self.outputs)

    def integrals(self, count: int) -> Integrals:
        totals, ends = self.outputs
        return Integrals.from_totals(totals[..., :count], ends[:count])


class NumbaBackend(NumpyBackend):
    """See `Backend` for the methods. General filters use NumPy's FFT on this backend's normals."""

    name = "numba"
    task_size = 2**25

    def describe(self) -> dict[str, str]:
        """Return the processor and the versions."""
        import numba

        return super().describe() | {"numba": numba.__version__}

    def normals(
        self, stream: Stream, samples: range, component: int, steps: int, first_step: int = 0
    ) -> Reals:
        """Return the stream's normals."""
        if steps > _LONGEST_TILE:
            return super().normals(stream, samples, component, steps, first_step)
        tiles, rows = -(-len(samples) // LANES), round_up(steps, 4)
        out = aligned((tiles, rows * LANES), stream.dtype, np.empty)
        place = (int(component), first_step // 4, steps)
        paths.normals(np.uint64(stream.seed), samples.start, place, out)
        by_sample = out.reshape(tiles, rows, LANES).transpose(0, 2, 1).reshape(-1, rows)
        return by_sample[: len(samples), :steps]

    def _batch_size(self, cells: int) -> int:
        return round_up(super()._batch_size(cells), 1 if cells > _LONGEST_TILE else LANES)

    def integrals(self, plan: EulerPlan, samples: range) -> Integrals:
        """Return I and Q of each path."""
        space = _Workspace(plan, len(samples))
        paths.integrals(*space.arguments(samples), conditional=plan.conditional)
        return space.integrals(len(samples))

    def sums(self, plan: EulerPlan, log_strikes: Floats, samples: range, block: int) -> Floats:
        """Return the sums of products of features over each block."""
        space = _Workspace(plan, block)
        pairs = products(plan.controls, log_strikes.shape[1] + 1, len(plan.strides))
        strikes = np.stack([log_strikes, np.exp(log_strikes), otm_sign(log_strikes)], axis=-1)
        inputs = (plan.exposure, np.sqrt(plan.mean_variances), strikes.astype(plan.stream.dtype))
        buffers = (
            aligned(((pairs.max() + 1) * payoffs.GROUP,), np.float64, np.empty),
            aligned((len(pairs) * LANES,), np.float64, np.empty),
        )
        blocks = Pieces(samples, block)
        sums = np.empty((len(blocks), plan.slices, len(pairs)))
        for part, out in zip(blocks, sums, strict=True):
            paths.integrals(*space.arguments(part), conditional=plan.conditional)
            payoffs.sums(
                len(part), space.outputs, *inputs, pairs, buffers, out, conditional=plan.conditional
            )
        return sums

    def averaged_moments(
        self, plan: AveragedPlan, log_strikes: Floats, samples: range, block: int
    ) -> Floats:
        """Return the moments of each block."""
        return averaged_layout.option_moments(plan, log_strikes, samples, block)

    def period_sums(
        self, plan: AveragedPlan, periods: Sequence[Ints], samples: range
    ) -> list[Array]:
        """Return each level's sums over each period."""
        return averaged_layout.period_sums(plan, periods, samples)

    def increments(self, stream: Stream, grid: Grid, coordinates: Ints, samples: range) -> Array:
        """Return a Brownian motion's increments."""
        return averaged_layout.increments(stream, grid, coordinates, samples)

    def spot_paths(
        self, sums: PathSums, normals: Array, rho: float, *, with_slopes: bool
    ) -> SpotPaths:
        """Return the spot at the fixings."""
        (periods, count), dtype = normals.shape, normals.dtype
        heights = (periods + 1, *[1 + periods * with_slopes] * 2, 1, 1)
        out = SpotPaths(*(aligned((rows, count), dtype, np.empty) for rows in heights))
        for rows in out:
            rows[0] = 0
        inputs = (
            PathSums(*map(np.ascontiguousarray, sums)),
            np.ascontiguousarray(normals),
            float(rho),
        )
        averaged_spot.spot_paths(*inputs, out, with_slopes=with_slopes)
        if with_slopes:
            variance = sums.own_variance.sum(axis=0) + periods * TINY_DEVIATION**2
            np.multiply(out.slopes, 1 / np.sqrt(variance), out=out.slopes)
            np.multiply(out.curvatures, 1 / variance, out=out.curvatures)
        return out

    def trajectories(
        self, plan: EulerPlan, observations: Observations, samples: range
    ) -> Trajectories:
        """Return paths by the Euler step."""
        space, count, dtype = _Workspace(plan, len(samples)), len(samples), plan.stream.dtype
        draws = observations.bridge_draws
        bridge = aligned((round_up(draws + 1, 4) * LANES,), dtype)
        weights = (observations.pulls.astype(dtype), observations.spreads.astype(dtype))
        log_spot, variance = (
            aligned((rows, plan.sides, round_up(count, LANES)), dtype, np.empty)
            for rows in (observations.rows, observations.variance_rows)
        )
        running = aligned((2, observations.integral_rows, *log_spot.shape[1:]), dtype, np.empty)
        paths.trajectories(
            *space.arguments(samples),
            (observations.starts, *weights, observations.draws, draws, bridge),
            (log_spot, variance, running),
            conditional=plan.conditional,
            with_variance=observations.with_variance,
            with_integrals=observations.with_integrals,
        )
        outputs = log_spot[..., :count], variance[..., :count], running[..., :count]
        return Trajectories(*outputs, space.integrals(count))

    def survival(self, paths: Bridges) -> Array:
        """Return each path's chance of missing a barrier."""
        count, dtype = paths.factors.shape[1], paths.factors.dtype
        if count % LANES:
            return super().survival(paths)
        out = np.ones(count, dtype)
        bridges.survival(_laid_out(paths), out)
        return out[None]

    def highest(self, paths: Bridges, stream: Stream, samples: range) -> Array:
        """Return each path's greatest height."""
        if len(samples) % LANES:
            return super().highest(paths, stream, samples)
        out = np.full(paths.factors.shape[1], -np.inf, stream.dtype)
        bridges.highest(_laid_out(paths), stream.seed, samples.start, len(samples), out)
        return out[None]


def _laid_out(paths: Bridges) -> Bridges:
    arrays: list[Any] = [np.ascontiguousarray(part, paths.factors.dtype) for part in paths[:-1]]
    return Bridges._make([*arrays, paths.sign])
