"""Timing the paper's smile. The scripts in `benchmarks/` use this too."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import roughpricer as rp
from roughpricer.cli.options import PAPER

_COMPARED_PATHS = 20_000


def best_seconds(job: Callable[[], object], repeats: int = 3) -> float:
    """Return the shortest time of several runs. A result on the host means the device is done."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        job()
        times.append(time.perf_counter() - started)
    return min(times)


def papers_smile(engine: "rp.MonteCarlo") -> "rp.Smile":
    """Price 21 strikes at one year with the paper's parameters."""
    strikes = np.linspace(-0.5, 0.3, 21)
    return rp.smile(rp.RoughBergomi(**PAPER), 1.0, log_strikes=strikes, engine=engine)


def measure(engine: "rp.MonteCarlo", repeats: int = 3) -> dict[str, Any]:
    """Warm up, then give the speed, the memory and the agreement with NumPy at fixed sizes."""
    from roughpricer.backends.selection import get_backend

    small = replace(engine, paths=min(engine.paths or _COMPARED_PATHS, _COMPARED_PATHS))
    found, expected = (
        papers_smile(replace(small, backend=name)) for name in (engine.backend, "numpy")
    )
    gaps = np.abs(found.implied_vols - expected.implied_vols)
    # Tracing slows NumPy, so it shares the run that warms up cuFFT's plan at full size.
    tracemalloc.start()
    try:
        run = papers_smile(engine).run
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    seconds = best_seconds(lambda: papers_smile(engine), repeats)
    return {
        "backend": run.backend,
        "dtype": engine.dtype,
        "paths": run.paths,
        "steps": run.steps,
        "seconds": seconds,
        "paths_per_second": run.paths / seconds,
        "peak_host_mb": peak / 1e6,
        "peak_device_mb": get_backend(engine.backend).device_bytes() / 1e6,
        "vol_gap_to_numpy": float(np.fmax.reduce(gaps)),
    }
