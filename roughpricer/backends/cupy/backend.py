"""The CuPy backend: loops over batches, and brings their results to the host.

A ragged last batch is computed at full size and cut, so that one cuFFT plan serves a whole call.
"""

from typing import Any

import numpy as np

from roughpricer._arrays import Floats, Reals
from roughpricer.backends import averaged
from roughpricer.backends.averaged_plan import AveragedPlan
from roughpricer.backends.cupy.device import Device
from roughpricer.backends.cupy.pipeline import (
    EulerStage,
    FilterPipeline,
    PayoffStage,
    PlanPipeline,
    draw_normals,
)
from roughpricer.backends.euler_payoffs import survival
from roughpricer.backends.euler_plan import EulerPlan, Integrals, Observations, Trajectories
from roughpricer.backends.interface import Pieces
from roughpricer.backends.stream import Stream
from roughpricer.schemes.filters import Filter


class CupyBackend:
    """See `Backend` for the methods."""

    on_device = True
    task_size = 2**30

    def __init__(self, name: str, device: Device) -> None:
        self.name, self._device = name, device

    def describe(self) -> dict[str, str]:
        """Return the device and the versions."""
        return self._device.describe()

    def device_bytes(self) -> int:
        """Return the most device memory held so far."""
        return self._device.held_bytes()

    def normals(
        self, stream: Stream, samples: range, component: int, steps: int, first_step: int = 0
    ) -> Reals:
        """Return the stream's normals."""

        def job(batch: int) -> Reals:
            parts = (
                draw_normals(self._device, stream, part, component, steps, first_step)
                for part in Pieces(samples, batch)
            )
            return np.concatenate([self._host(part)[:, :steps] for part in parts])

        return self._device.batched(job, len(samples), 16 * (steps + 4))

    def filtered(
        self, process: Filter, stream: Stream, samples: range, sigma: Reals | None = None
    ) -> Reals:
        """Return a filter's outputs."""

        def job(batch: int) -> Reals:
            pipeline, parts = FilterPipeline(self._device, process, stream, batch), []
            for offset in range(0, len(samples), batch):
                scales = None if sigma is None else sigma[offset : offset + batch]
                parts.append(self._host(pipeline.outputs(samples.start + offset, scales)))
            return np.concatenate(parts)[: len(samples)]

        return self._device.batched(job, len(samples), FilterPipeline.sample_bytes(process, stream))

    def integrals(self, plan: EulerPlan, samples: range) -> Integrals:
        """Return I and Q of each path."""
        return Integrals.from_totals(*self._simulate(plan, None, samples))

    def sums(self, plan: EulerPlan, log_strikes: Floats, samples: range, block: int) -> Floats:
        """Return the sums of products of features over each block."""

        def job(batch: int) -> Floats:
            pipeline = PlanPipeline(self._device, plan, batch)
            payoffs = PayoffStage(pipeline, log_strikes, block, len(Pieces(samples, block)))
            for part in Pieces(samples, batch):
                pipeline.simulate(part.start)
                payoffs.run((part.start - samples.start) // block, len(part))
            return self._host(payoffs.sums)

        features = 1 + plan.controls + (log_strikes.shape[1] + 1) * len(plan.strides)
        sample_bytes = PlanPipeline.sample_bytes(plan) + 8 * features
        return self._device.batched(job, len(samples), sample_bytes, least=block)

    def averaged_moments(
        self, plan: AveragedPlan, log_strikes: Floats, samples: range, block: int
    ) -> Floats:
        """Return the moments of each block, by the array code."""

        def job(batch: int) -> Floats:
            parts = (
                averaged.option_moments(self._device.arrays, plan, log_strikes, part, block)
                for part in Pieces(samples, batch)
            )
            return np.concatenate(list(parts))

        sample_bytes = 8 * averaged.values_per_sample(plan, log_strikes.shape[1])
        return self._device.batched(job, len(samples), sample_bytes, least=block)

    def trajectories(
        self, plan: EulerPlan, observations: Observations, samples: range
    ) -> Trajectories:
        """Return paths by the Euler step."""
        totals, ends, log_spot, variance = self._simulate(plan, observations, samples)
        return Trajectories(log_spot, variance, Integrals.from_totals(totals, ends))

    def survival(self, paths: Trajectories, means: Floats, levels: Floats, sign: int) -> Reals:
        """Return each path's chance of missing a barrier. The paths are on the host by now."""
        return survival(paths, means, levels, sign)

    def _simulate(
        self, plan: EulerPlan, observations: Observations | None, samples: range
    ) -> list[Reals]:
        def job(batch: int) -> list[Reals]:
            pipeline, parts = PlanPipeline(self._device, plan, batch), []
            euler = None if observations is None else EulerStage(pipeline, observations)
            for first in samples[::batch]:
                pipeline.simulate(first)
                arrays = [pipeline.totals, pipeline.ends]
                if euler is not None:
                    euler.run(first)
                    arrays += [euler.log_spots, euler.variances]
                parts.append([self._host(array) for array in arrays])
            joined = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
            return [array[..., : len(samples)] for array in joined]

        rows = 0 if observations is None else observations.rows + observations.variance_rows
        return self._device.batched(job, len(samples), PlanPipeline.sample_bytes(plan) + 16 * rows)

    def _host(self, array: Any) -> Reals:
        return np.asarray(self._device.cupy.asnumpy(array))
