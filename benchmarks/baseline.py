"""The paper's pricer as a research script has it: NumPy, float64, one thread, plain means."""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

BATCH = 500


def baseline_calls(
    strikes: NDArray[np.float64],
    paths: int,
    steps: int = 500,
    *,
    hurst: float = 0.07,
    eta: float = 1.9,
    rho: float = -0.9,
    xi: float = 0.235**2,
    maturity: float = 1.0,
) -> NDArray[np.float64]:
    """Price calls on a unit spot by the hybrid scheme with kappa = 1, in whole batches."""
    generator, dt, power = np.random.default_rng(1), maturity / steps, hurst + 0.5
    # Everything is scaled so that it multiplies standard normals and gives eta * Y.
    scale = eta * np.sqrt(2 * hurst) * dt**hurst
    kernel = scale * np.diff(np.arange(steps) ** power) / power
    leftover = scale * np.sqrt(0.5 / hurst - power**-2)
    log_means = np.log(xi * dt) - eta**2 / 2 * (dt * np.arange(steps)) ** (2 * hurst)
    prices = []
    for _ in range(paths // BATCH):
        driver, extra, own = (generator.standard_normal((BATCH, steps)) for _ in range(3))
        rough = signal.fftconvolve(driver, kernel[None, :], axes=1)[:, : steps - 1]
        exponent = np.pad(rough + leftover * extra[:, 1:], ((0, 0), (1, 0)))
        vols = np.exp((log_means + exponent) / 2)
        shocks = rho * driver + np.sqrt(1 - rho**2) * own
        finals = np.exp(np.vecdot(vols, shocks) - np.vecdot(vols, vols) / 2)
        prices.append(np.clip(np.subtract.outer(finals, strikes), 0, None).mean(axis=0))
    return np.mean(prices, axis=0)
