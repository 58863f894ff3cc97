"""A filter or a plan on the device: its buffers, and the kernels that one batch runs.

Nothing here waits for the device.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import fft

from roughpricer._arrays import Floats, Reals, round_up
from roughpricer.backends.cupy.device import Device
from roughpricer.backends.cupy.source import THREADS, TILE
from roughpricer.backends.euler_plan import TILTS, EulerPlan, Observations, products
from roughpricer.backends.stream import Component, Stream
from roughpricer.schemes.filters import Filter


def _transform_length(process: Filter) -> int:
    """Return a length with small prime factors that holds whole groups of four normals."""
    return 4 * int(fft.next_fast_len(-(-process.padded_length // 4), real=True))


@lru_cache(maxsize=4)
def _spectrum(device: Device, process: Filter, dtype: str) -> Any:
    """Return the weights' spectrum, with the inverse transform's scaling folded in."""
    spectrum = fft.rfft(process.weights, _transform_length(process), norm="forward")
    return device.upload(spectrum, np.result_type(dtype, 1j))


def draw_normals(
    device: Device, stream: Stream, rows: range, component: int, steps: int, first_step: int = 0
) -> Any:
    """Return one component's normals, with each row padded by zeros to a multiple of 4."""
    out = device.cupy.empty((len(rows), round_up(steps, 4)), stream.dtype)
    none = device.cupy.empty((0,), stream.dtype)
    place = (rows.start, len(rows), int(component), first_step // 4, steps, out.shape[1])
    unused = (none, 0, 0, none, 0, 0)
    device.launch(
        stream.dtype, "draw", out.size // 4, np.uint64(stream.seed), *place, *unused, out, none
    )
    return out


class FilterPipeline:
    """Draws batches of a filter's normals, and convolves them."""

    def __init__(self, device: Device, process: Filter, stream: Stream, batch: int) -> None:
        self.device, self.process, self.stream, self.batch = device, process, stream, batch
        self.launch = partial(device.launch, stream.dtype)
        self.length = _transform_length(process)
        self.padded = device.cupy.empty((batch, self.length), stream.dtype)
        self._local = device.cupy.empty((batch, process.outputs), stream.dtype)
        self._near = device.upload(process.near, stream.dtype)
        self._spectrum = _spectrum(device, process, stream.dtype)
        rows = round_up(len(process.dense), 4) - len(process.dense)
        self._dense = device.upload(np.pad(process.dense.T, ((0, rows), (0, 0))), stream.dtype)

    @staticmethod
    def sample_bytes(process: Filter, stream: Stream) -> int:
        """Count the input, the transform, the output, cuFFT's work area and the narrow buffers."""
        values = 4 * _transform_length(process) + process.cells + 4 * process.outputs
        return values * np.dtype(stream.dtype).itemsize

    def parts(self, first: int, sigma: Reals | None = None) -> tuple[Any, Any]:
        """Return the convolution of a batch, and the rest of its outputs."""
        device, process, batch, local = self.device, self.process, self.batch, self._local
        scales = self._near if sigma is None else device.upload(sigma, self.stream.dtype)
        self.launch(
            "draw",
            self.padded.size // 4,
            np.uint64(self.stream.seed),
            *(
                first,
                batch,
                int(Component.DRIVER),
                -process.history // 4,
                process.cells,
                self.length,
            ),
            *(self._near, *process.near.shape, scales, 0 if sigma is None else len(sigma)),
            *(process.outputs, self.padded, local),
        )
        if process.dense.size:
            rows = range(first, first + batch)
            extra = draw_normals(device, self.stream, rows, Component.RESIDUAL, process.outputs)
            local = device.cupy.matmul(extra, self._dense)
        transform = device.fft.rfft(self.padded)
        self.launch("multiply", transform.size, *transform.shape, self._spectrum, transform)
        return device.fft.irfft(transform, self.length, norm="forward", overwrite_x=True), local

    def outputs(self, first: int, sigma: Reals | None) -> Any:
        """Return a batch of the filter's outputs."""
        convolved, local = self.parts(first, sigma)
        sizes = (self.batch, self.process.cells, self.length, self.process.outputs)
        self.launch("gather", local.size, *sizes, convolved, local)
        return local


class PlanPipeline:
    """Simulates batches of a plan. `totals` and `ends` hold the last batch's `Integrals`."""

    def __init__(self, device: Device, plan: EulerPlan, batch: int) -> None:
        self.device, self.plan, self.batch = device, plan, batch
        self._filter = FilterPipeline(device, plan.process, plan.stream, batch)
        dtype, empty, self.launch = plan.stream.dtype, device.cupy.empty, self._filter.launch
        self.totals = empty((plan.slices, len(plan.strides), 2, plan.sides, batch), np.float64)
        self.ends = empty((batch,), np.float64)
        self._by_time = [empty((plan.steps, batch), dtype) for _ in ("driver", "process")]
        self._strides = device.upload(plan.strides, np.int64)
        arrays = (plan.loadings, plan.log_compensators, plan.cell_vols)
        self._model = (
            *(batch, plan.steps, plan.sides, *np.array(plan.mix, dtype)),
            *(device.upload(array, dtype) for array in arrays),
            *self._by_time,
        )

    @staticmethod
    def sample_bytes(plan: EulerPlan) -> int:
        """Count the filter's buffers and the integrals."""
        integrals = 8 * (1 + 2 * plan.slices * len(plan.strides) * plan.sides)
        return FilterPipeline.sample_bytes(plan.process, plan.stream) + integrals

    def simulate(self, first: int) -> None:
        """Simulate the batch that starts at sample `first`."""
        plan, batch, padded = self.plan, self.batch, self._filter.padded
        tiles = -(-batch // TILE) * -(-plan.steps // TILE)
        sources = (padded.shape[1], padded, *self._filter.parts(first))
        self.launch("transpose", tiles * THREADS, batch, plan.steps, *sources, *self._by_time)
        levels = (plan.slices, len(plan.strides), self._strides)
        threads = plan.slices * round_up(batch, THREADS)
        self.walk("integrate", threads, first, *levels, self.totals, self.ends)

    def walk(self, kernel: str, threads: int, first: int, *arguments: Any) -> None:
        """Launch a kernel that walks along the simulated batch."""
        seed = np.uint64(self.plan.stream.seed)
        self.launch(kernel, threads, seed, first, *self._model, *arguments)


class EulerStage:
    """Writes the paths of a pipeline's last batch to `log_spots`, `variances` and `running`."""

    def __init__(self, pipeline: PlanPipeline, observations: Observations) -> None:
        device, plan, self._pipeline = pipeline.device, pipeline.plan, pipeline
        self.log_spots, self.variances = (
            device.cupy.empty((rows, plan.sides, pipeline.batch), plan.stream.dtype)
            for rows in (observations.rows, observations.variance_rows)
        )
        shape = (2, observations.integral_rows, plan.sides, pipeline.batch)
        self.running = device.cupy.empty(shape, plan.stream.dtype)
        self._arguments = (
            device.upload(observations.starts, np.int64),
            device.upload(observations.pulls, plan.stream.dtype),
            device.upload(observations.spreads, plan.stream.dtype),
            *(plan.strides[-1], int(observations.with_variance), observations.integral_rows),
            *(self.log_spots, self.variances, self.running),
        )

    def run(self, first: int) -> None:
        """Take the Euler steps of the batch that starts at sample `first`."""
        self._pipeline.walk("euler", self._pipeline.batch, first, *self._arguments)


class PayoffStage:
    """Writes the block sums of a pipeline's batches to `sums`."""

    def __init__(
        self, pipeline: PlanPipeline, log_strikes: Floats, block: int, blocks: int
    ) -> None:
        device, plan, self._pipeline, self._block = pipeline.device, pipeline.plan, pipeline, block
        pairs = products(plan.controls, log_strikes.shape[1] + 1, len(plan.strides))
        self._pairs, self._tilts = device.upload(pairs, np.int64), device.upload(TILTS, np.float64)
        self._strikes = device.upload(log_strikes, plan.stream.dtype)
        self._rows = device.cupy.empty((pipeline.batch, int(pairs.max()) + 1), np.float64)
        self.sums = device.cupy.empty((blocks, plan.slices, len(pairs)), np.float64)

    def run(self, first_block: int, count: int) -> None:
        """Sum the first `count` samples of the last batch, a slice at a time to save memory."""
        pipeline, plan = self._pipeline, self._pipeline.plan
        width, pairs = self._rows.shape[1], self._pairs.shape[0]
        sizes = (len(plan.strides), plan.sides, plan.controls, self._strikes.shape[1])
        for index, deviation in enumerate(np.sqrt(plan.mean_variances)):
            pipeline.launch(
                "features",
                count * width,
                *(count, pipeline.batch, index, *sizes, np.float64(plan.exposure), deviation),
                *(self._tilts, self._strikes, pipeline.totals, pipeline.ends, self._rows),
            )
            pipeline.launch(
                "block_sums",
                -(-count // self._block) * pairs,
                *(count, self._block, width, pairs, self._pairs, self._rows),
                *(first_block, index, plan.slices, self.sums),
            )
