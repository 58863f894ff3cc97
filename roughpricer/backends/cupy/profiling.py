"""Times a job's stages on the device itself, with CUDA events, for the benchmarks."""

from collections.abc import Callable
from typing import NamedTuple

from roughpricer.backends.cupy.device import Device

#: Far more than any card's cache holds.
_COPY_BYTES = 2**28
#: Several copies are timed, to average out the noise of one.
_COPIES = 4


class StageTotal(NamedTuple):
    """The time and the least memory traffic of all of a stage's launches."""

    seconds: float
    traffic: int


def stage_totals(device: Device, job: Callable[[], object]) -> dict[str, StageTotal]:
    """Run a job, and return the total of each stage, in the order of their first launches."""

    def run() -> dict[str, StageTotal]:
        stages = device.stages = []
        try:
            job()
        finally:
            device.stages = None
        totals: dict[str, StageTotal] = {}
        for stage in stages:
            stage.end.synchronize()
            elapsed = device.cupy.cuda.get_elapsed_time(stage.start, stage.end) / 1e3
            seconds, traffic = totals.get(stage.name, (0.0, 0))
            totals[stage.name] = StageTotal(seconds + elapsed, traffic + stage.traffic)
        return totals

    return device.run(run)


def plain_copy(device: Device) -> StageTotal:
    """Time copies within the device's memory, which no stage can be expected to beat."""

    def copy(size: int) -> None:
        source, target = (device.cupy.empty((size,), "uint8") for _ in range(2))
        device.cupy.copyto(target, source)  # the first touch is slower
        for _ in range(_COPIES):
            with device.stage("copy", 2 * size):
                device.cupy.copyto(target, source)

    return stage_totals(device, lambda: device.batched(copy, _COPY_BYTES, 2))["copy"]
