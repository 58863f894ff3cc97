"""From scenarios to the plan of a scheme that takes the Euler step."""

from collections.abc import Sequence

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.model.curve import Curve, cell_variances
from roughpricer.model.dynamics import Scenario
from roughpricer.schemes.hybrid.filters import Filter
from roughpricer.schemes.hybrid.plan import EulerPlan, Observations
from roughpricer.schemes.interface import Sampling

#: A time this close to a grid point, as a share of a cell, is that point up to rounding.
_ON_GRID = 1e-9


def even_times(maturity: float, steps: int) -> Floats:
    """Return the times of the Euler scheme."""
    return np.linspace(0, maturity, steps + 1)


def euler_plan(
    scenarios: Sequence[Scenario], process: Filter, variances: Floats, sampling: Sampling
) -> EulerPlan:
    """Return the plan for scenarios that share a filter, whose `variances` are compensated."""
    first, hurst, steps = scenarios[0], scenarios[0].hurst, process.steps
    scales = [s.model.eta * np.sqrt(2 * hurst) * (s.maturity / steps) ** hurst for s in scenarios]
    vol_of_vols = np.array(scales) / 2
    return EulerPlan(
        process=process,
        stream=sampling.stream,
        conditional=sampling.controlled,
        rho=first.model.rho,
        strides=sampling.strides,
        vol_of_vols=vol_of_vols,
        log_compensators=-np.outer(vol_of_vols**2, np.concatenate([[0.0], variances])),
        cell_vols=np.sqrt([s.cell_variances for s in scenarios]),
    )


def snapped(times: Floats, maturity: float, steps: int) -> Floats:
    """Replace times that differ from grid points only by rounding with those points."""
    position = times * (steps / maturity)
    nearest = np.rint(position).astype(np.int64)
    return np.where(
        np.abs(position - nearest) < _ON_GRID, even_times(maturity, steps)[nearest], times
    )


def make_observations(
    xi: Curve, edges: Floats, times: Floats, *, with_variance: bool
) -> Observations:
    """Say how to read paths on the grid `edges` at `times`, which are snapped and start at 0."""
    merged = np.union1d(edges, times)
    # Bridges run on the clock of expected variance, which makes them exact for eta = 0.
    clock = np.concatenate([[0.0], np.cumsum(cell_variances(xi, merged))])
    ends = np.searchsorted(edges, times[1:])
    start, before, now, end = (
        clock[np.searchsorted(merged, at)]
        for at in (edges[ends - 1], np.maximum(edges[ends - 1], times[:-1]), times[1:], edges[ends])
    )
    pulls = np.concatenate([[0.0], (end - now) / np.maximum(end - before, 1e-300)])
    shares = np.concatenate([[0.0], (now - before) / np.maximum(end - start, 1e-300)])
    spreads = np.sqrt(pulls * shares)
    return Observations(
        starts=np.searchsorted(times, edges, side="right").astype(np.int64),
        pulls=pulls,
        spreads=spreads,
        draws=np.maximum(np.cumsum(spreads > 0, dtype=np.int64) - 1, 0),
        with_variance=with_variance,
    )
