"""The CuPy backend: loops over batches, and brings their results to the host.

A ragged last batch is computed at full size and cut, so that one cuFFT plan serves a whole call.
"""

from collections.abc import Callable, Sequence
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from roughpricer._arrays import Array, Floats, Ints, Reals, power_of_two_below
from roughpricer._parallel import Pieces
from roughpricer.backends.cupy.averaged import DevicePlan, sobol_normals
from roughpricer.backends.cupy.device import Device
from roughpricer.backends.cupy.emitting import UNFUSED, kernel_source
from roughpricer.backends.cupy.filtering import FilterPipeline, draw_normals
from roughpricer.backends.cupy.pipeline import EulerStage, PayoffStage, PlanPipeline
from roughpricer.backends.cupy.projected import option_values
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.numerics.stream import Stream
from roughpricer.numerics.tape.program import Program
from roughpricer.schemes.averaged.grids import Grid
from roughpricer.schemes.averaged.plan import AveragedPlan
from roughpricer.schemes.device import Backend
from roughpricer.schemes.hybrid.filters import Filter
from roughpricer.schemes.hybrid.plan import EulerPlan, Integrals, Observations, Trajectories
from roughpricer.schemes.projected.plan import OptionSums, ProjectedPlan


class CupyBackend(Backend):
    """The backend of one NVIDIA GPU. `Backend` describes the methods."""

    on_device = True
    compiles = True
    task_size = 2**32

    def __init__(self, name: str, device: Device) -> None:
        self.name = name
        self.device = device
        self._plans: WeakKeyDictionary[AveragedPlan, DevicePlan] = WeakKeyDictionary()
        self._tables: WeakKeyDictionary[Program, list[Array]] = WeakKeyDictionary()

    def describe(self) -> dict[str, str]:
        return self.device.describe()

    def device_bytes(self) -> int:
        return self.device.peak_bytes

    @property
    def arrays(self) -> ArrayLibrary:
        return self.device.arrays

    def in_batches(
        self, job: Callable[[range], Reals], samples: range, block: int, sample_bytes: int
    ) -> Reals:

        def run(batch: int) -> Reals:
            return np.concatenate([job(part) for part in Pieces(samples, batch)])

        return self.device.batched(run, len(samples), sample_bytes, least=block)

    def normals(
        self, stream: Stream, samples: range, component: int, steps: int, first_step: int = 0
    ) -> Array:
        return draw_normals(self.device, stream, samples, component, steps, first_step)[:, :steps]

    def filtered(
        self, process: Filter, stream: Stream, samples: range, sigma: Reals | None = None
    ) -> Reals:

        def job(batch: int) -> Reals:
            pipeline = FilterPipeline(self.device, process, stream, batch)
            parts = []
            for offset in range(0, len(samples), batch):
                scales = None if sigma is None else sigma[offset : offset + batch]
                parts.append(self._host(pipeline.outputs(samples.start + offset, scales)))
            return np.concatenate(parts)[: len(samples)]

        return self.device.batched(job, len(samples), FilterPipeline.sample_bytes(process, stream))

    def integrals(self, plan: EulerPlan, samples: range) -> Integrals:
        return Integrals.from_totals(*self._simulate(plan, None, samples))

    def sums(self, plan: EulerPlan, log_strikes: Floats, samples: range, block: int) -> Floats:

        def job(batch: int) -> Floats:
            pipeline = PlanPipeline(self.device, plan, batch)
            payoffs = PayoffStage(pipeline, log_strikes, block, len(Pieces(samples, block)))
            for part in Pieces(samples, batch):
                pipeline.simulate(part.start)
                payoffs.run((part.start - samples.start) // block, len(part))
            return self._host(payoffs.sums)[..., payoffs.places]

        sample_bytes = PlanPipeline.sample_bytes(plan)
        sample_bytes += PayoffStage.sample_bytes(plan, log_strikes.shape[1], block)
        return self.device.batched(job, len(samples), sample_bytes, least=block)

    def _uploaded(self, plan: AveragedPlan) -> DevicePlan:
        if plan not in self._plans:
            self._plans[plan] = self.device.run(lambda: DevicePlan(self.device, plan))
        return self._plans[plan]

    def averaged_moments(
        self, plan: AveragedPlan, log_strikes: Floats, samples: range, block: int
    ) -> Floats:
        uploaded = self._uploaded(plan)
        job = partial(uploaded.option_moments, log_strikes, block=block)
        return self.in_batches(job, samples, block, uploaded.sample_bytes(log_strikes.shape[1]))

    def period_sums(
        self, plan: AveragedPlan, periods: Sequence[Ints], samples: range
    ) -> list[Array]:
        return self._uploaded(plan).period_sums(periods, samples)

    def increments(self, stream: Stream, grid: Grid, coordinates: Ints, samples: range) -> Array:
        normals = sobol_normals(self.device, stream, coordinates, samples)
        return self.device.upload(grid.bridge_matrix, stream.dtype) @ normals

    def projected_sums(self, plan: ProjectedPlan, points: Array) -> OptionSums:
        if plan.directions is not None:
            return super().projected_sums(plan, points)

        def job(batch: range) -> Floats:
            return option_values(self.device, plan, points[batch.start : batch.stop, ...])[None]

        point_bytes = 16 * SCRAMBLINGS * plan.past_weights.size
        return plan.split(self.in_batches(job, range(points.shape[0]), 1, point_bytes).sum(axis=0))

    def run(
        self,
        program: Program,
        inputs: Sequence[Array],
        samples: int,
        paths_per_sample: int,
        out: Array,
    ) -> None:
        device = self.device
        if program not in self._tables:
            tables = program.integers, *program.numbers
            self._tables[program] = [device.upload(table, table.dtype) for table in tables]
        empty = device.cupy.empty
        scratch = [empty((rows, samples), dtype) for dtype, rows in program.scratch_rows.items()]
        arguments = [np.int64(samples), np.int64(paths_per_sample), *self._tables[program]]
        arguments += [*scratch, out]
        for values in inputs:
            arguments += [device.cupy.ascontiguousarray(values), np.int64(values.shape[1])]
        device.queue(kernel_source(program.loops), "formula", samples, tuple(arguments), UNFUSED)

    def trajectories(
        self, plan: EulerPlan, observations: Observations, samples: range
    ) -> Trajectories:
        totals, ends, log_spot, variance, running = self._simulate(plan, observations, samples)
        return Trajectories(log_spot, variance, running, Integrals.from_totals(totals, ends))

    def filter_outputs(
        self, process: Filter, stream: Stream, samples: range, driver: Array
    ) -> Array:
        """Draw the driver again, straight into cuFFT's padded buffer."""
        return FilterPipeline(self.device, process, stream, len(samples)).outputs(
            samples.start, None
        )

    def empty(self, shape: tuple[int, ...], dtype: str) -> Array:
        return self.device.empty(shape, dtype)

    def for_caller(self, job: Callable[[], Array]) -> Array:
        return self.device.in_stream_order(job)

    def _simulate(
        self, plan: EulerPlan, observations: Observations | None, samples: range
    ) -> list[Array]:
        """Return one batch's totals and ends of `Integrals`, and then any observed paths.

        The batch is padded to a power of two, so that a run needs few cuFFT plans.
        """
        pipeline = PlanPipeline(self.device, plan, power_of_two_below(2 * len(samples) - 1))
        pipeline.simulate(samples.start)
        arrays = [pipeline.totals, pipeline.ends]
        if observations is not None:
            euler = EulerStage(pipeline, observations)
            euler.run(samples.start)
            arrays += [euler.log_spots, euler.variances, euler.running]
        return [array[..., : len(samples)] for array in arrays]

    def _host(self, array: Array) -> Reals:
        return np.asarray(self.arrays.download(array))
