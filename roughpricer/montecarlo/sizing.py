"""The grids that an engine runs, and what a sample on them costs."""

from typing import Any

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.montecarlo import extrapolation
from roughpricer.montecarlo.extrapolation import Levels
from roughpricer.montecarlo.settings import (
    MonteCarlo,
    fixed_steps,
    has_small_scheme_error,
    paths_per_sample,
)
from roughpricer.schemes.choices import Averaged, Exact, Scheme, most_steps


def fixed_levels(engine: MonteCarlo, hurst: float) -> Levels:
    """Return the levels of a run at fixed sizes."""
    steps = fixed_steps(engine)
    if isinstance(engine.scheme, Averaged):
        return extrapolation.averaged_levels(steps, extrapolate=engine.extrapolate is not False)
    if engine.extrapolate:
        return extrapolation.extrapolated_levels(hurst)
    if has_small_scheme_error(engine.scheme) and steps > 1:
        return extrapolation.measured_levels(hurst)
    return extrapolation.one_level()


def tolerance_levels(engine: MonteCarlo, hurst: float, steps: int) -> Levels:
    """Return the levels of a run to a tolerance."""
    if isinstance(engine.scheme, Averaged):
        return extrapolation.averaged_levels(steps)
    return extrapolation.extrapolated_levels(hurst, ratio=4)


def step_cost(scheme: Scheme, steps: Any) -> Any:
    """Return the rough cost of one time step, relative to the default hybrid scheme's."""
    if isinstance(scheme, Averaged):
        return 1 + steps / 700
    return 1 + steps / 200 if isinstance(scheme, Exact) else 1 + max(scheme.kappa - 1, 0) / 3


def sample_cost(engine: MonteCarlo, steps: Floats | int) -> Floats:
    """Return the cost of a sample in time steps, or infinity where the scheme takes fewer."""
    cost = steps * step_cost(engine.scheme, steps) * paths_per_sample(engine)
    return np.where(steps <= most_steps(engine.scheme), cost, np.inf)
