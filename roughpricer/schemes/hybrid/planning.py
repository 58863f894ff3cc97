"""From scenarios to the plan of a scheme that takes the Euler step."""

from collections.abc import Sequence

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.model.curve import Curve, cell_variances
from roughpricer.model.dynamics import Scenario
from roughpricer.model.hermite import normalised_vols
from roughpricer.numerics.lookup import MIDDLE, NODES, SCORES, mean_square, table_of
from roughpricer.schemes.hybrid.filters import Filter
from roughpricer.schemes.hybrid.plan import EulerPlan, Observations
from roughpricer.schemes.interface import Sampling

#: A time this close to a grid point, as a share of a cell, is that point up to rounding.
_ON_GRID = 1e-9
#: The most tables of a link in one plan, which then take about 170 MB.
_MOST_TABLES = 2**17


def even_times(maturity: float, steps: int) -> Floats:
    """Return the times of the Euler scheme."""
    return np.linspace(0, maturity, steps + 1)


def volterra_scale(hurst: Array, dt: float) -> Array:
    """Return Y over the output of its filter, which has cells of length 1 and no sqrt(2 H)."""
    return (2 * hurst) ** 0.5 * dt**hurst


def euler_plan(
    scenarios: Sequence[Scenario], process: Filter, variances: Floats, sampling: Sampling
) -> EulerPlan:
    """Return the plan for scenarios that share a filter, whose `variances` are compensated."""
    first = scenarios[0]
    steps = process.steps
    scales = [s.model.eta * volterra_scale(first.hurst, s.maturity / steps) for s in scenarios]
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
        tables=None if first.model.link is None else _link_tables(scenarios, scales, process),
    )


def _link_tables(scenarios: Sequence[Scenario], scales: Sequence[float], process: Filter) -> Floats:
    """Return sqrt(v / xi) at each grid point, whose mean square is exactly 1."""
    if len(scenarios) * process.steps > _MOST_TABLES:
        raise check.InputError(
            f"a link needs a table for each step of each maturity, and takes at most "
            f"{_MOST_TABLES:,}, got {len(scenarios) * process.steps:,}; use fewer, or Averaged()"
        )
    tables = np.empty((len(scenarios), process.steps + 1, NODES, 1))
    for table, scenario, scale in zip(tables, scenarios, scales, strict=True):
        model = scenario.model
        steps = process.steps
        edges = even_times(scenario.maturity * (steps + 1) / steps, steps + 1)
        assert model.link is not None
        stds = np.maximum(scale * np.sqrt(np.append(0.0, process.variances)), 1e-6)[:, None]
        normalised_vols(model.link, stds[[0, len(stds) // 2, -1], 0])  # refuses a bad link
        y = stds * SCORES + np.reshape(model.driver_shifts(edges), (-1, 1))
        vols = table_of(model.link(y, stds**2))
        vols[0] = np.copysign(1, vols[0, MIDDLE])
        table[..., 0] = vols / np.sqrt(mean_square(vols))[:, None]
    return tables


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
    """Return how to read paths on the grid `edges` at `times`, which are snapped and start at 0."""
    merged = np.union1d(edges, times)
    # Bridges run on the clock of expected variance, which makes them exact for eta = 0.
    clock = np.concatenate([[0.0], np.cumsum(cell_variances(xi, merged))])
    ends = np.searchsorted(edges, times[1:])
    start = clock[np.searchsorted(merged, edges[ends - 1])]
    before = clock[np.searchsorted(merged, np.maximum(edges[ends - 1], times[:-1]))]
    now = clock[np.searchsorted(merged, times[1:])]
    end = clock[np.searchsorted(merged, edges[ends])]
    pulls = np.concatenate([[0.0], (end - now) / np.maximum(end - before, 1e-300)])
    shares = np.concatenate([[0.0], (now - before) / np.maximum(end - start, 1e-300)])
    stds = np.sqrt(pulls * shares)
    return Observations(
        starts=np.searchsorted(times, edges, side="right").astype(np.int64),
        pulls=pulls,
        stds=stds,
        draws=np.maximum(np.cumsum(stds > 0, dtype=np.int64) - 1, 0),
        with_variance=with_variance,
    )
