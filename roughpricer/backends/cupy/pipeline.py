"""The hybrid scheme's `EulerPlan` on a GPU: its buffers, and the kernels that one batch runs.

Work is only queued here; nothing waits for the device.
"""

import math
from typing import Any

import numpy as np

from roughpricer._arrays import Floats, round_up
from roughpricer.backends.cupy.device import Device
from roughpricer.backends.cupy.filtering import FilterPipeline
from roughpricer.backends.cupy.source import RUN, SEGMENT, THREADS, TILE
from roughpricer.paths.terminal import TILTS
from roughpricer.schemes.hybrid.plan import EulerPlan, Observations

_FLOAT64_BYTES = 8


def _segments(plan: EulerPlan) -> int:
    """Return how many threads share the steps of one path."""
    return -(-plan.steps // SEGMENT)


class PlanPipeline:
    """Simulates batches of a plan. `totals` and `ends` hold the last batch's `Integrals`."""

    def __init__(self, device: Device, plan: EulerPlan, batch: int) -> None:
        self.device = device
        self.plan = plan
        self.batch = batch
        self._filter = FilterPipeline(device, plan.process, plan.stream, batch)
        self.launch = self._filter.launch
        self.column_bytes = self._filter.column_bytes
        dtype = plan.stream.dtype
        empty = device.cupy.empty
        shape = (plan.scenarios, len(plan.strides), 2, plan.paths_per_sample, batch)
        self.totals = empty(shape, np.float64)
        self.ends = empty((batch,), np.float64)
        self._parts = empty((_segments(plan), *shape), np.float64)
        self._end_parts = empty((_segments(plan), batch), np.float64)
        self._strides = device.upload(plan.strides, np.int64)
        self._by_time = {name: empty((plan.steps, batch), dtype) for name in ("driver", "process")}
        #: The arguments that every kernel that walks along time takes.
        self.walk_arguments: dict[str, Any] = {
            "seed": plan.stream.seed,
            "batch": batch,
            "steps": plan.steps,
            "paths_per_sample": plan.paths_per_sample,
            "shared": plan.mix[0],
            "orthogonal": plan.mix[1],
            "vol_of_vols": device.upload(plan.vol_of_vols, dtype),
            "log_compensators": device.upload(plan.log_compensators, dtype),
            "cell_vols": device.upload(plan.cell_vols, dtype),
            "linked": plan.tables is not None,
            "reaches": device.upload([0] if plan.tables is None else plan.reaches, dtype),
            "tables": device.upload([0] if plan.tables is None else plan.tables, dtype),
            **self._by_time,
        }

    @staticmethod
    def sample_bytes(plan: EulerPlan) -> int:
        """Return a sample's bytes: the filter's, and the integrals by segment and in total."""
        integrals = 1 + 2 * plan.scenarios * len(plan.strides) * plan.paths_per_sample
        filtering = FilterPipeline.sample_bytes(plan.process, plan.stream)
        return filtering + _FLOAT64_BYTES * integrals * (_segments(plan) + 1)

    def simulate(self, first: int) -> None:
        """Simulate the batch that starts at sample `first`."""
        plan = self.plan
        batch = self.batch
        segments = _segments(self.plan)
        convolved, local = self._filter.parts(first)
        self.launch(
            "transpose",
            threads=-(-batch // TILE) * -(-plan.steps // TILE) * THREADS,
            traffic=5 * plan.steps * self.column_bytes,
            batch=batch,
            steps=plan.steps,
            length=self._filter.length,
            padded=self._filter.padded,
            convolved=convolved,
            local=local,
            **self._by_time,
        )
        written = _FLOAT64_BYTES * (self._parts.size + self._end_parts.size)
        self.launch(
            "integrate",
            threads=plan.scenarios * round_up(segments * batch, THREADS),
            traffic=2 * plan.steps * self.column_bytes + written,
            first=first,
            scenarios=plan.scenarios,
            levels=len(plan.strides),
            strides=self._strides,
            parts=self._parts,
            end_parts=self._end_parts,
            **self.walk_arguments,
        )
        for parts, totals in ((self._parts, self.totals), (self._end_parts, self.ends)):
            self.launch(
                "add_segments",
                threads=totals.size,
                traffic=_FLOAT64_BYTES * (parts.size + totals.size),
                segments=segments,
                count=totals.size,
                parts=parts,
                totals=totals,
            )


class EulerStage:
    """Writes the paths of a pipeline's last batch to `log_spots`, `variances` and `running`."""

    def __init__(self, pipeline: PlanPipeline, observations: Observations) -> None:
        device = pipeline.device
        plan = pipeline.plan
        self._pipeline = pipeline
        dtype = plan.stream.dtype
        empty = device.cupy.empty
        row = (plan.paths_per_sample, pipeline.batch)
        self.log_spots = empty((observations.rows, *row), dtype)
        self.variances = empty((observations.variance_rows, *row), dtype)
        self.running = empty((2, observations.integral_rows, *row), dtype)
        self._arguments = pipeline.walk_arguments | {
            "starts": device.upload(observations.starts, np.int64),
            "pulls": device.upload(observations.pulls, dtype),
            "stds": device.upload(observations.stds, dtype),
            "draws": device.upload(observations.draws, np.int64),
            "stride": plan.strides[-1],
            "with_variance": observations.with_variance,
            "integral_rows": observations.integral_rows,
            "carries": empty((_segments(plan) - 1, 6, pipeline.batch), dtype),
            "log_spots": self.log_spots,
            "variances": self.variances,
            "running": self.running,
        }

    def run(self, first: int) -> None:
        """Take the Euler steps of the batch that starts at sample `first`."""
        pipeline = self._pipeline
        plan = self._pipeline.plan
        reported = (self.log_spots.size + self.variances.size + self.running.size) // pipeline.batch
        # With several segments, a first pass finds how far each moves, and a second reports.
        for reporting in (False, True) if _segments(plan) > 1 else (True,):
            written = reported if reporting else 0
            pipeline.launch(
                "euler",
                threads=_segments(plan) * pipeline.batch,
                traffic=(2 * plan.steps + written) * pipeline.column_bytes,
                first=first,
                reporting=reporting,
                **self._arguments,
            )


class PayoffStage:
    """Writes to `sums` each block's sums of products of the regression's variables.

    One thread adds a *run* of samples, and a second kernel adds the runs of a block.
    """

    def __init__(
        self, pipeline: PlanPipeline, log_strikes: Floats, block: int, blocks: int
    ) -> None:
        device = pipeline.device
        plan = pipeline.plan
        self._pipeline = pipeline
        self._block = block
        self._run = math.gcd(block, RUN)
        pairs, self.places = plan.products(log_strikes.shape[1])
        self._pairs = device.upload(pairs, np.int64)
        self._tilts = device.upload(TILTS, np.float64)
        self._strikes = device.upload(log_strikes, plan.stream.dtype)
        self._rows = device.cupy.empty((pipeline.batch, int(pairs.max()) + 1), np.float64)
        self._by_run = device.cupy.empty((-(-pipeline.batch // self._run), len(pairs)), np.float64)
        self.sums = device.cupy.empty((blocks, plan.scenarios, len(pairs)), np.float64)

    @staticmethod
    def sample_bytes(plan: EulerPlan, strikes: int, block: int) -> int:
        """Return the bytes of a sample's variables, and of its share of a run's sums."""
        pairs = plan.products(strikes)[0]
        return _FLOAT64_BYTES * (int(pairs.max()) + 2 + len(pairs) // math.gcd(block, RUN))

    def run(self, first_block: int, count: int) -> None:
        """Sum the first `count` samples of the last batch, a scenario at a time to save memory."""
        for scenario in range(self._pipeline.plan.scenarios):
            self._write_variables(scenario, count)
            self._add_products(scenario, first_block, count)

    def _write_variables(self, scenario: int, count: int) -> None:
        pipeline = self._pipeline
        plan = self._pipeline.plan
        width = self._rows.shape[1]
        pipeline.launch(
            "variables",
            threads=count * width,
            traffic=_FLOAT64_BYTES
            * count
            * (width + 1 + 2 * len(plan.strides) * plan.paths_per_sample),
            count=count,
            batch=pipeline.batch,
            scenario=scenario,
            levels=len(plan.strides),
            paths_per_sample=plan.paths_per_sample,
            controls=plan.controls,
            strikes=self._strikes.shape[1],
            correlation=plan.correlation,
            total_vol=math.sqrt(plan.mean_variances[scenario]),
            tilts=self._tilts,
            log_strikes=self._strikes,
            totals=pipeline.totals,
            ends=pipeline.ends,
            out=self._rows,
        )

    def _add_products(self, scenario: int, first_block: int, count: int) -> None:
        width = self._rows.shape[1]
        pairs = self._pairs.shape[0]
        runs = -(-count // self._run)
        blocks = -(-count // self._block)
        self._pipeline.launch(
            "run_sums",
            threads=runs * pairs,
            traffic=_FLOAT64_BYTES * (count * width + runs * pairs),
            count=count,
            run=self._run,
            width=width,
            products=pairs,
            pairs=self._pairs,
            rows=self._rows,
            out=self._by_run,
        )
        self._pipeline.launch(
            "block_sums",
            threads=blocks * pairs,
            traffic=_FLOAT64_BYTES * (runs + blocks) * pairs,
            runs=runs,
            runs_per_block=self._block // self._run,
            products=pairs,
            by_run=self._by_run,
            first_block=first_block,
            scenario=scenario,
            scenarios=self._pipeline.plan.scenarios,
            out=self.sums,
        )
