"""The blocks and the memory traffic of each GPU launch. It is a dry run, and needs no GPU."""

from contextlib import contextmanager
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import roughpricer as rp
from roughpricer.backends.cupy.backend import CupyBackend
from roughpricer.backends.cupy.device import largest_batch
from roughpricer.backends.cupy.source import THREADS
from roughpricer.engine.settings import sampling_of
from roughpricer.model.bergomi import PAPER
from roughpricer.model.dynamics import Dynamics
from roughpricer.schemes.hybrid.euler import block_size

FREE_BYTES = 80 * 2**30
JOBS = {
    "the paper's job": {"steps": 500, "strides": (1, 2)},
    "8,192 steps": {"steps": 8_192, "strides": (1, 2, 4)},
}


class Launch(NamedTuple):
    name: str
    blocks: int | None  # a library chooses its own
    traffic: float  # bytes for each antithetic pair
    batch: int


def shaped(shape, dtype=float):
    return np.broadcast_to(np.zeros((), dtype), shape)


class DryDevice:
    """Takes the backend's calls for one batch, and only notes them."""

    cupy = SimpleNamespace(empty=shaped)
    arrays = SimpleNamespace(download=np.asarray)
    fft = SimpleNamespace(
        rfft=lambda x: shaped((len(x), x.shape[1] // 2 + 1)),
        irfft=lambda x, n, **_: shaped((len(x), n)),
    )

    def __init__(self):
        self.noted = []

    def upload(self, array, dtype):
        return np.asarray(array, dtype)

    def launch(self, dtype, kernel, threads, traffic, **_):
        self.noted.append(Launch(kernel, -(-threads // THREADS), traffic / self.batch, self.batch))

    @contextmanager
    def stage(self, name, traffic):
        self.noted.append(Launch(name, None, traffic / self.batch, self.batch))
        yield

    def batched(self, job, samples, sample_bytes, least):
        self.batch = max(largest_batch(FREE_BYTES, samples, sample_bytes), least)
        return job(self.batch)


def dry_run(steps, strides):
    """Return the launches of the first batch of a million paths, with 21 strikes in float32."""
    scenario = Dynamics.of(PAPER).up_to(1.0, steps)
    plan = rp.Hybrid().plan([scenario], sampling_of(rp.MonteCarlo(), strides))
    device = DryDevice()
    samples = range(min(500_000, CupyBackend.task_size // steps))
    CupyBackend("cupy", device).sums(plan, np.zeros((1, 21)), samples, block_size(steps))
    names = [launch.name for launch in device.noted]
    return device.noted[: names.index("block_sums") + 1]


if __name__ == "__main__":
    for job, sizes in JOBS.items():
        found = dry_run(**sizes)
        print(f"{job}: batches of {found[0].batch:,} pairs")
        for name, blocks, traffic, _ in found:
            print(f"  {name:<13}{blocks or '-':>10} blocks {traffic:>10,.0f} bytes a pair")
        print(f"  in all {sum(launch.traffic for launch in found):,.0f} bytes a pair")
