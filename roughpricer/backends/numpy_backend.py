"""The reference backend: plain NumPy, with the convolution by FFT.

Equations (M1) to (M8) are those of docs/method.md.
"""

import platform
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy

from roughpricer._arrays import Floats, Reals, round_up
from roughpricer._parallel import Pieces, one_blas_thread
from roughpricer.numerics import stream as random
from roughpricer.numerics.arrays import ArrayLibrary, host_arrays
from roughpricer.numerics.stream import Component, Stream
from roughpricer.schemes.device import Backend
from roughpricer.schemes.hybrid.arrays import (
    Taps,
    filtered,
    log_spots,
    root_factors_of,
    spot_shocks,
    taps_of,
)
from roughpricer.schemes.hybrid.filters import Filter
from roughpricer.schemes.hybrid.payoffs import regression_rows
from roughpricer.schemes.hybrid.plan import EulerPlan, Integrals, Observations, Trajectories
from roughpricer.statistics.moments import block_moments

#: Samples times cells in a batch. Smaller batches suit the cache, but threads then queue for the
#: interpreter.
_BATCH_CELLS = 2**19


def _processor_name() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return platform.processor() or platform.machine()


def _root_factors(plan: EulerPlan, index: int, process: Reals) -> Iterator[Reals]:
    """Yield sqrt(v / xi) of (M2) on the grid: on the paths, then on their mirror images."""
    root_factors = root_factors_of(host_arrays(), plan, index)
    yield np.ascontiguousarray(root_factors(process))
    if plan.conditional:
        yield np.ascontiguousarray(root_factors(-process))


def _coarsened(shocks: Reals, strides: tuple[int, ...]) -> Iterator[Reals]:
    """Yield the sums of each `stride` adjacent columns, for strides that are rising powers of 2."""
    reached = 1
    for stride in strides:
        while reached < stride:
            evens, odds = shocks[:, ::2], shocks[:, 1::2]
            shocks = evens.copy()
            reached = 2 * reached
            shocks[:, : odds.shape[1]] += odds
        yield shocks


def _joined(parts: list[Integrals]) -> Integrals:
    return Integrals(
        np.concatenate([part.noise for part in parts], axis=-1),
        np.concatenate([part.variance for part in parts], axis=-1),
        np.concatenate([part.driver for part in parts]),
    )


class NumpyBackend(Backend):
    """The backend that the others are checked against. `Backend` describes the methods."""

    name = "numpy"
    on_device = False
    task_size = 2**20

    def __init__(self) -> None:
        # Freeing one large block teaches glibc to keep freed memory. Otherwise every batch's
        # temporaries go back to the system and fault in again, which takes a third of the time.
        np.empty(30 * 2**20, np.uint8)

    def describe(self) -> dict[str, str]:
        return {"device": _processor_name(), "numpy": np.__version__, "scipy": scipy.__version__}

    def device_bytes(self) -> int:
        return 0

    @property
    def arrays(self) -> ArrayLibrary:
        return host_arrays()

    def in_batches(
        self, job: Callable[[range], Reals], samples: range, block: int, sample_bytes: int
    ) -> Reals:
        """Run one block at a time, so that BLAS adds in one order however the work is shared."""
        with one_blas_thread:
            parts = [job(part) for part in Pieces(samples, block)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def normals(
        self, stream: Stream, samples: range, component: int, steps: int, first_step: int = 0
    ) -> Reals:
        return random.normals(stream.seed, samples, component, steps, stream.dtype, first_step)

    def filtered(
        self, process: Filter, stream: Stream, samples: range, sigma: Reals | None = None
    ) -> Reals:
        parts = []
        for batch, taps in self._batches_with_taps(process, stream, samples):
            rows = slice(batch.start - samples.start, batch.stop - samples.start)
            scales = None if sigma is None else sigma[rows]
            parts.append(self._filter(process, taps, stream, batch, scales)[1].copy())
        return np.concatenate(parts)

    def integrals(self, plan: EulerPlan, samples: range) -> Integrals:
        return _joined([self._integrate(plan, *drawn) for drawn in self._draw(plan, samples)])

    def sums(self, plan: EulerPlan, log_strikes: Floats, samples: range, block: int) -> Floats:

        def job(part: range) -> Floats:
            arrays = self.arrays
            integrals = self.integrals(plan, part)
            by_scenario = (
                regression_rows(arrays, plan, integrals, index, strikes)[None]
                for index, strikes in enumerate(log_strikes)
            )
            return np.hstack(
                [block_moments(arrays, rows, plan.layout, block) for rows in by_scenario]
            )

        return self.in_batches(job, samples, block, 0)

    def trajectories(
        self, plan: EulerPlan, observations: Observations, samples: range
    ) -> Trajectories:
        dtype = plan.stream.dtype
        observed = []
        variances = []
        running = []
        integrals = []
        # The vol's factor at each grid point is the one at the start of its coarsest cell.
        held = np.arange(plan.steps + 1) // plan.strides[-1] * plan.strides[-1]
        for batch, driver, process in self._draw(plan, samples):
            shocks = self._spot_noise(plan, batch, driver)
            bridge = self.normals(
                plan.stream, batch, Component.BRIDGE, max(observations.bridge_draws, 1)
            )
            factors = np.array(list(_root_factors(plan, 0, process)))[..., held]
            vols = factors[..., :-1] * plan.cell_vols[0].astype(dtype)
            signs = np.array([1, -1], dtype)[: plan.paths_per_sample, None, None]
            grid = log_spots(self.arrays.xp, vols, signs * shocks)
            observed.append(_observe(observations, grid, vols, signs * bridge))
            variances.append(factors**2 if observations.with_variance else factors[..., :0])
            integrals.append(self._integrate(plan, batch, driver, process))
            so_far = np.zeros((2, *grid.shape[:2], 0), dtype)
            if observations.with_integrals:
                integrator = driver if plan.conditional else shocks
                moves = [vols * signs * integrator, vols * vols]  # of I and of Q
                so_far = np.pad(np.cumsum(moves, axis=-1), [(0, 0)] * 3 + [(1, 0)])
                so_far = _observe(observations, so_far, vols, 0 * bridge)
            running.append(so_far.transpose(0, 3, 1, 2))
        log_spot, variance = (
            np.ascontiguousarray(np.concatenate(parts, axis=1).transpose(2, 0, 1))
            for parts in (observed, variances)
        )
        return Trajectories(
            log_spot, variance, np.concatenate(running, axis=-1), _joined(integrals)
        )

    def _batch_size(self, cells: int) -> int:
        return max(1, _BATCH_CELLS // cells)

    def _batches_with_taps(
        self, process: Filter, stream: Stream, samples: range
    ) -> Iterator[tuple[range, Taps]]:
        taps = taps_of(self.arrays, process, stream.dtype)
        for batch in Pieces(samples, self._batch_size(process.cells)):
            yield batch, taps

    def _filter(
        self, process: Filter, taps: Taps, stream: Stream, batch: range, sigma: Reals | None
    ) -> tuple[Reals, Reals]:
        """Return the driver's normals and the filter's outputs. `sigma` scales the normals."""
        cells = process.cells

        def draw(component: int, first: int) -> Reals:
            values = self.normals(stream, batch, component, cells - first, first - process.history)
            return values if sigma is None else values * sigma[:, first:]

        def residual(index: int) -> Reals:
            if process.dense.size:
                return self.normals(stream, batch, Component.RESIDUAL, process.outputs)
            reach = min(cells, process.outputs + process.near.shape[1])
            # Draw only the cells that reach an output, from a multiple of 4 as the stream needs.
            return draw(Component.RESIDUAL + index, round_up(cells - reach + 1, 4) - 4)

        driver = draw(Component.DRIVER, 0)
        return driver, filtered(self.arrays.xp, taps, driver, residual)

    def _draw(self, plan: EulerPlan, samples: range) -> Iterator[tuple[range, Reals, Reals]]:
        """Yield batches with their driver, and their Gaussian process on the grid from time 0."""
        for batch, taps in self._batches_with_taps(plan.process, plan.stream, samples):
            driver, outputs = self._filter(plan.process, taps, plan.stream, batch, None)
            yield batch, driver, np.pad(outputs, ((0, 0), (1, 0)))

    def _spot_noise(self, plan: EulerPlan, batch: range, driver: Reals) -> Reals:
        """Return the normals behind the increments of Z, the spot's Brownian motion."""
        orthogonal = self.normals(plan.stream, batch, Component.SPOT, plan.steps)
        return np.asarray(spot_shocks(plan.mix, driver, orthogonal))

    def _integrate(self, plan: EulerPlan, batch: range, driver: Reals, process: Reals) -> Integrals:
        """Return I and Q of equation (M4), for each scenario, level and path."""
        shocks = driver if plan.conditional else self._spot_noise(plan, batch, driver)
        noise, variance = np.empty(
            (2, plan.scenarios, len(plan.strides), plan.paths_per_sample, len(batch))
        )
        for index, cell_vols in enumerate(plan.cell_vols.astype(plan.stream.dtype)):
            moves = list(_coarsened(shocks * cell_vols, plan.strides))
            cell_variances = list(_coarsened(cell_vols[None] ** 2, plan.strides))
            for antithetic, factors in enumerate(_root_factors(plan, index, process)):
                sign = -1 if antithetic else 1
                for level, stride in enumerate(plan.strides):
                    held = (
                        np.ascontiguousarray(factors[:, :-1:stride]) if level else factors[:, :-1]
                    )
                    noise[index, level, antithetic] = sign * np.vecdot(held, moves[level])
                    variance[index, level, antithetic] = np.vecdot(
                        held * held, cell_variances[level]
                    )
        return Integrals(noise, variance, shocks.sum(axis=1) / np.sqrt(plan.steps))


def _observe(observations: Observations, grid: Reals, vols: Reals, bridge: Reals) -> Reals:
    """Return a process at the observation times, from its values on the grid.

    A time inside a cell is filled in by the Brownian bridge that `Observations` defines.
    """
    starts = observations.starts
    ends = np.searchsorted(starts, np.arange(observations.rows), side="right")
    rows = grid[..., ends]
    for row in np.flatnonzero(observations.stds):
        cell = ends[row] - 1
        before = grid[..., cell] if row == starts[cell] else rows[..., row - 1]
        bridge_noise = vols[..., cell] * bridge[..., observations.draws[row]]
        rows[..., row] += observations.pulls[row] * (before - rows[..., row])
        rows[..., row] += observations.stds[row] * bridge_noise
    return rows
