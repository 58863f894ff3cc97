"""Timing `implied_vols` on a training set of surfaces, as made for deep calibration."""

from typing import Any

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.benchmarking.timing import best_seconds
from roughpricer.engine.settings import MonteCarlo
from roughpricer.surfaces.function import implied_vols

#: The grid and the box of parameters that training sets for rough Bergomi commonly use.
MATURITIES = np.array([0.1, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2.0])
LOG_STRIKES = np.log(np.linspace(0.5, 1.5, 11))
BOX = {"hurst": (0.025, 0.5), "eta": (0.5, 4.0), "rho": (-0.95, -0.1), "xi": (0.01, 0.16)}
#: The surfaces to time on each backend, which make about a second's work.
_SURFACES = {"numpy": 8, "numba": 200, "cupy": 1_000}


def box_parameters(count: int, seed: int = 0) -> dict[str, Floats]:
    """Draw parameters uniformly from `BOX`. A larger count begins with a smaller one's draws."""
    lows, highs = zip(*BOX.values(), strict=True)
    rows = np.random.default_rng(seed).uniform(lows, highs, (count, len(BOX)))
    return dict(zip(BOX, rows.T, strict=True))


def time_surfaces(settings: MonteCarlo, repeats: int) -> dict[str, Any]:
    """Time `implied_vols` at its default sizes, on the backend and the threads of `settings`."""

    def priced(count: int, backend: str = settings.backend) -> Any:
        engine = MonteCarlo(backend=backend, threads=settings.threads)
        parameters: Any = box_parameters(count)
        return implied_vols(MATURITIES, LOG_STRIKES, **parameters, engine=engine, errors=True)

    count = _SURFACES.get(settings.backend.partition(":")[0], _SURFACES["numba"])
    vols, errors = priced(count)
    seconds = best_seconds(lambda: priced(count), repeats)
    at_the_money = errors[..., len(LOG_STRIKES) // 2]
    return {
        "backend": settings.backend,
        "surfaces": count,
        "seconds": seconds,
        "surfaces_per_second": count / seconds,
        "error_at_the_money_bp": 1e4 * float(np.sqrt(np.mean(at_the_money**2))),
        "vol_gap_to_numpy": float(np.abs(vols[:2] - priced(2, "numpy")[0]).max()),
    }
