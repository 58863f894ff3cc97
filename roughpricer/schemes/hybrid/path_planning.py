"""From a model and a market to the plans of whole paths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Ints
from roughpricer._memory import usable_bytes
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.curve import variance_at
from roughpricer.model.dynamics import Scenario
from roughpricer.model.market import Market
from roughpricer.schemes.hybrid.euler import EulerScheme, cell_kernel
from roughpricer.schemes.hybrid.horizons import moved_filter, moved_plan
from roughpricer.schemes.hybrid.plan import EulerPlan, PathPlan, Report
from roughpricer.schemes.hybrid.planning import even_times, volterra_scale


def path_plan(
    euler: EulerPlan, scenario: Scenario, market: Market, points: Ints, dtype: str
) -> PathPlan:
    """Return the plan of paths that are reported at some points of the grid."""
    maturity = scenario.maturity
    dt = maturity / euler.steps
    times = even_times(maturity, euler.steps)[points]
    curves = BumpedMarket(market, market.spot)
    forwards = curves.risky_forwards(times, maturity)
    escrows = curves.forwards(times) - forwards if market.cash_dividends else 0 * times
    # Paths begin at the spot, and their first step takes in any gap to the quoted forwards.
    forwards = forwards + (times == 0) * (market.spot - curves.start)
    report = Report(
        points=points,
        forwards=forwards,
        escrows=escrows,
        forward_variances=variance_at(scenario.model.xi, times),
        volterra_scale=np.array([volterra_scale(scenario.hurst, dt)]),
        root_dt=np.sqrt([dt]),
    )
    return PathPlan(euler, report, dtype)


def horizon_plans(
    plan: PathPlan, scheme: EulerScheme, scenario: Scenario, horizons: Sequence[float]
) -> list[PathPlan]:
    """Return for each horizon, in cells, the plan whose variance is that forward variance."""
    euler = plan.euler
    points = plan.report.points
    model = scenario.model
    plan_bytes = euler.process.dense.nbytes + (0 if euler.tables is None else euler.tables.nbytes)
    # Each horizon's plan is held twice: on the host and by the backend.
    if 2 * plan_bytes * len(horizons) > usable_bytes():
        raise check.InputError(
            f"{len(horizons):,} horizons of {euler.steps:,} steps need more than half of this "
            "machine's memory under a link or Exact(); use fewer of either"
        )
    dt = scenario.maturity / euler.steps
    kernel = cell_kernel(scenario)
    plans = []
    for horizon in horizons:
        if not horizon:
            plans.append(plan)
            continue
        weights = scheme.moved_weights(kernel, euler.steps, horizon)
        process = moved_filter(euler.process, kernel, weights, horizon)
        moved = moved_plan(euler, process, kernel, model.link, horizon, points)
        forward_variances = variance_at(model.xi, (points + horizon) * dt)
        report = plan.report._replace(forward_variances=forward_variances)
        plans.append(replace(plan, euler=moved, report=report))
    return plans
