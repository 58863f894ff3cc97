"""Timing paths as PyTorch tensors, against the script that a PyTorch user would write."""

from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Any

import numpy as np
from scipy.linalg import toeplitz

from roughpricer._arrays import Array
from roughpricer._memory import require_memory
from roughpricer.backends.libraries import get_library
from roughpricer.benchmarking.timing import best_seconds
from roughpricer.engine.settings import MonteCarlo
from roughpricer.engine.simulation import batches, simulate
from roughpricer.model.bergomi import PAPER

#: Pairs of paths and steps, chosen as typical of batches for training a network.
USUAL_SIZES = ((256, 30), (10_000, 30), (10_000, 250), (65_536, 120))
#: Calls this short vary much, so each repeat is a few of them.
_CALLS_PER_REPEAT = 3
#: The script and the engine get the same normals, so a few paths show any disagreement.
_COMPARED_PATHS = 256
#: The script holds about eight float32 arrays at once.
_SCRIPT_BYTES_PER_STEP = 32


def torch_script(steps: int, device: Any) -> Callable[[Array], tuple[Array, Array]]:
    """Return the paper's model for one year, from float32 normals to the spot and the variance.

    This is the hybrid scheme with one exact cell, and shares no code with the engine. Its weights
    are computed once, and it convolves by one product with a Toeplitz matrix.
    """
    torch = get_library("torch").module
    hurst, eta, rho, xi, *_ = astuple(PAPER)
    dt = 1 / steps
    # The log variance's weights on unit normals: the driver by lag, and the exact cell's residual.
    scale = eta * np.sqrt(2 * hurst) * dt**hurst
    by_lag = scale * np.diff(np.arange(steps + 1) ** (hurst + 0.5)) / (hurst + 0.5)
    residual_std = float(np.sqrt(scale**2 / (2 * hurst) - by_lag[0] ** 2))
    weights, means = (
        torch.tensor(values, dtype=torch.float32, device=device)
        for values in (
            toeplitz(np.zeros(steps), np.append(0.0, by_lag)),
            np.log(xi) - np.append(0.0, np.cumsum(by_lag**2) + residual_std**2) / 2,
        )
    )

    def paths(normals: Array) -> tuple[Array, Array]:
        driver, residual, orthogonal = normals
        variance = torch.addmm(means, driver, weights)
        variance[:, 1:].add_(residual, alpha=residual_std)
        variance.exp_()
        vols = (variance[:, :-1] * dt).sqrt_()
        shocks = (rho * driver).add_(orthogonal, alpha=(1 - rho**2) ** 0.5).sub_(vols, alpha=0.5)
        spot = torch.zeros_like(variance)
        spot[:, 1:] = shocks.mul_(vols).cumsum_(1)
        return spot.exp_(), variance

    return paths


def time_paths(engine: MonteCarlo, repeats: int) -> dict[str, Any]:
    """Time the spot and the variance at the engine's sizes, and the script on their device."""
    torch = get_library("torch").module
    engine = replace(engine, dtype="float32")
    few = replace(engine, paths=_COMPARED_PATHS)
    ours = simulate(PAPER, 1.0, engine=few, fields=["spot", "normals"], library="torch")
    device = ours.spot.device
    steps = ours.normals.shape[-1]
    require_memory(engine.paths or 0, steps, _SCRIPT_BYTES_PER_STEP * steps)
    script = torch_script(steps, device)
    stream = batches(PAPER, 1, engine=engine, library="torch")

    def seconds(job: Callable[[], Array]) -> float:
        def finished() -> float:
            return float(job()[-1, -1])  # which waits for a GPU

        finished()
        return best_seconds(finished, _CALLS_PER_REPEAT * repeats)

    script_seconds = seconds(lambda: script(torch.randn(3, engine.paths, steps, device=device))[0])
    simulate_seconds = seconds(lambda: simulate(PAPER, 1.0, engine=engine, library="torch").spot)
    batch_seconds = seconds(lambda: stream[1].spot)
    return {
        "backend": engine.backend,
        "paths": engine.paths,
        "steps": steps,
        "torch_ms": 1e3 * script_seconds,
        "simulate_ms": 1e3 * simulate_seconds,
        "batch_ms": 1e3 * batch_seconds,
        "simulate_speed_up": script_seconds / simulate_seconds,
        "batch_speed_up": script_seconds / batch_seconds,
        "spot_gap_to_torch": float((script(ours.normals)[0] - ours.spot).abs().max()),
    }
