"""Timing the paper's smile at fixed sizes, to compare backends on equal work."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from roughpricer.backends.selection import get_backend
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.bergomi import PAPER
from roughpricer.smiles.pricing import smile
from roughpricer.smiles.results import Smile

#: The most paths on which a backend is compared with NumPy, which is slow. Both draw the same
#: paths, so few are needed.
_COMPARED_PATHS = 20_000


def best_seconds(job: Callable[[], object], repeats: int = 3) -> float:
    """Return the shortest time of several runs. A GPU job must wait for its own result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        job()
        times.append(time.perf_counter() - started)
    return min(times)


def papers_smile(engine: MonteCarlo) -> Smile:
    """Price 21 strikes at one year with the paper's parameters."""
    strikes = np.linspace(-0.5, 0.3, 21)
    return smile(PAPER, 1.0, log_strikes=strikes, engine=engine)


def measure(engine: MonteCarlo, repeats: int = 3) -> dict[str, Any]:
    """Warm up, then give the speed, the memory and the agreement with NumPy at fixed sizes."""
    small = replace(engine, paths=min(engine.paths or _COMPARED_PATHS, _COMPARED_PATHS))
    actual, expected = (
        papers_smile(replace(small, backend=name)) for name in (engine.backend, "numpy")
    )
    gaps = np.abs(actual.implied_vols - expected.implied_vols)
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


def device_stages(engine: MonteCarlo) -> list[dict[str, Any]]:
    """Return the time and the bandwidth of each stage of the paper's smile, then a plain copy's."""
    from roughpricer.backends.cupy.backend import CupyBackend
    from roughpricer.backends.cupy.profiling import plain_copy, stage_totals

    backend = get_backend(engine.backend)
    if not isinstance(backend, CupyBackend):
        return []
    papers_smile(engine)
    stages = stage_totals(backend.device, lambda: papers_smile(engine))
    copy = plain_copy(backend.device)
    seconds, traffic = (sum(column) for column in zip(*stages.values(), strict=True))
    rows = {**stages, "all": (seconds, traffic), "plain copy": copy}
    return [
        {
            "backend": backend.name,
            "stage": name,
            "milliseconds": 1e3 * elapsed,
            "gb_per_second": moved / elapsed / 1e9,
            "share_of_copy": moved / elapsed / (copy.traffic / copy.seconds),
        }
        for name, (elapsed, moved) in rows.items()
    ]
