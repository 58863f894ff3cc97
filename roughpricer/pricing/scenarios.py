"""A model, perhaps bumped, laid out for a backend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from roughpricer._arrays import Floats, Reals
from roughpricer.backends.euler_plan import EulerPlan, Observations
from roughpricer.contracts.base import Contract
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import Curve, cell_variances, variance_at
from roughpricer.montecarlo import euler_planning
from roughpricer.montecarlo.scenario import Scenario as Planned
from roughpricer.montecarlo.settings import MonteCarlo
from roughpricer.schemes.kernels import volterra_kernel


@dataclass(frozen=True, eq=False)
class Scenario:
    """A model's parameters. A bump may pass the bounds that users meet: the scheme is smooth."""

    hurst: float
    eta: float
    rho: float
    xi: Curve
    decay: float
    #: Multiplies xi in each cell of the grid.
    factors: Floats | float = 1.0

    @classmethod
    def of(cls, model: RoughBergomi) -> Self:
        """Return the model as it is."""
        return cls(model.hurst, model.eta, model.rho, model.xi, model.decay)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The grid to one maturity, and the times at which contracts read the spot."""

    grid: Floats
    times: Floats
    with_variance: bool

    @classmethod
    def of(cls, contracts: Sequence[Contract], steps: int) -> Self:
        """Return the times that serve all these contracts; none if I and Q are enough."""
        grid = euler_planning.grid(contracts[0].maturity, steps)
        times = np.unique(np.concatenate([contract._times(grid) for contract in contracts]))
        if times.size:
            times = np.union1d(euler_planning.snapped(times, grid[-1], steps), grid[[0, -1]])
        return cls(grid, times, any(contract._reads_variance() for contract in contracts))

    def rows(self, times: Floats, among: Floats) -> Reals | slice:
        """Return the last of `among` up to each time, allowing for rounding."""
        if times is self.grid and len(times) == len(among):
            return slice(None)
        snapped = euler_planning.snapped(times, self.grid[-1], len(self.grid) - 1)
        return np.searchsorted(among, snapped, side="right") - 1


@dataclass(frozen=True, eq=False)
class View:
    """One scenario's slice of a simulation. Its plan has its own rho, which I and Q ignore."""

    number: int
    plan: EulerPlan
    index: int
    levels: Floats  # xi on the grid, if contracts read the variance


@dataclass(frozen=True, eq=False)
class Simulation:
    """One call to a backend, and the scenarios that it serves."""

    plan: EulerPlan
    observations: Observations | None
    views: tuple[View, ...]


def simulations(
    scenarios: Sequence[Scenario], timeline: Timeline, engine: MonteCarlo
) -> list[Simulation]:
    """Serve the scenarios with as few simulations as the backends allow."""
    grid, groups = timeline.grid, dict[object, list[int]]()
    for number, scenario in enumerate(scenarios):
        shared = (scenario.hurst, engine.estimator == "plain" and scenario.rho)
        groups.setdefault(number if timeline.times.size else shared, []).append(number)

    result = []
    for numbers in groups.values():
        members, observations, levels = [scenarios[n] for n in numbers], None, np.zeros(0)
        keys = [(s.eta, id(s.xi), id(s.factors)) for s in members]
        distinct, first = dict(zip(keys, members, strict=True)), members[0]
        slices = [
            Planned(
                volterra_kernel(s.hurst, s.decay),
                s.eta,
                s.rho,
                grid[-1],
                cell_variances(s.xi, grid) * s.factors,
            )
            for s in distinct.values()
        ]
        plan = euler_planning.euler_plan(slices, engine)
        plan = replace(plan, rho=first.rho)
        if timeline.times.size:
            observations = euler_planning.make_observations(
                first.xi, grid, timeline.times, with_variance=timeline.with_variance
            )
        if timeline.with_variance:
            factors = np.broadcast_to(first.factors, plan.steps)
            levels = variance_at(first.xi, grid) * np.append(factors, factors[-1])
        views = (
            View(n, plan if s.rho == plan.rho else replace(plan, rho=s.rho), index, levels)
            for n, s, index in zip(numbers, members, map(list(distinct).index, keys), strict=True)
        )
        result.append(Simulation(plan, observations, tuple(views)))
    return result
