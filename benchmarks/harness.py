"""What the benchmarks share: the unit of time, and how a figure is reported."""

import subprocess
import sys
from collections.abc import Callable
from functools import cache

import numpy as np

from benchmarks.baseline import baseline_calls
from roughpricer.benchmarking import machine
from roughpricer.benchmarking.timing import best_seconds
from roughpricer.model.bergomi import PAPER

MODEL = PAPER
BP = 1e-4


@cache
def yardstick() -> float:
    """Return the baseline's seconds for 100,000 paths of 500 steps, scaled up from 20,000."""
    print(machine.described(machine.backends()))
    seconds = 5 * best_seconds(
        lambda: baseline_calls(np.exp(np.linspace(-0.5, 0.3, 21)), 20_000), 6
    )
    print(f"one yardstick: {seconds:.2f} s\n")
    return seconds


def warm_seconds(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return each job's best time. They take turns, so that a slow spell hits them all."""
    rounds = [[best_seconds(job, 1) for job in jobs] for _ in range(repeats + 1)]
    return np.min(rounds[1:], axis=0).tolist()


def report(
    name: str, value: float, *, most: float | None = None, least: float | None = None
) -> None:
    """Print a figure, and whether it meets its target."""
    verdict = ""
    if most is not None:
        verdict = f"at most {most:g}: {'met' if value <= most else 'MISSED'}"
    if least is not None:
        verdict = f"at least {least:g}: {'met' if value >= least else 'MISSED'}"
    print(f"{name:<72}{value:>10.4g}  {verdict}", flush=True)


def report_time(name: str, seconds: float, *, most: float | None = None) -> None:
    """Print a time in seconds and in yardsticks, which is what a target is in."""
    report(f"{name}, {seconds:.3g} s: yardsticks", seconds / yardstick(), most=most)


def peak_megabytes(code: str) -> float:
    """Return the peak resident memory of a fresh process that runs `code`. It needs Linux."""
    script = f"import roughpricer as rp\n{code}\nprint(open('/proc/self/status').read())"
    status = subprocess.check_output([sys.executable, "-c", script], text=True)
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
