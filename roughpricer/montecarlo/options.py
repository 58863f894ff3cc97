"""Estimating European options in many scenarios at once, by either kind of scheme."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Protocol

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.backends.averaged_plan import AveragedPlan
from roughpricer.backends.euler_plan import EulerPlan
from roughpricer.backends.interface import Backend
from roughpricer.backends.moments import Moments
from roughpricer.backends.stream import Stream
from roughpricer.montecarlo.averaged_planning import averaged_plan
from roughpricer.montecarlo.blocks import SOBOL_BLOCK, Runner, block_size
from roughpricer.montecarlo.euler_planning import euler_plan
from roughpricer.montecarlo.extrapolation import Levels
from roughpricer.montecarlo.regression import Estimate, regress, regress_scramblings
from roughpricer.montecarlo.scenario import Scenario
from roughpricer.montecarlo.settings import MonteCarlo
from roughpricer.montecarlo.sizing import step_cost
from roughpricer.schemes.choices import Averaged
from roughpricer.schemes.grids import even_grid

#: The weights that one averaged plan may hold, and the strikes of all its scenarios.
_MOST_WEIGHTS, _MOST_OPTIONS = 2**22, 2**12


class Simulation(Protocol):
    """Scenarios that one call to a backend serves."""

    def sums(self, runner: Runner, samples: range) -> Floats:
        """Return each scenario's sums over the samples. Those of other samples add to them."""

    def estimates(self, sums: Floats) -> list[Estimate]:
        """Return each scenario's options, then its digital at the forward, on every level."""


def _euler_work(
    plan: EulerPlan, log_strikes: Floats, backend: Backend, samples: range, block: int
) -> Floats:
    return backend.sums(plan, log_strikes, samples, block)


@dataclass(frozen=True, eq=False)
class _EulerSimulation:
    plan: EulerPlan
    log_strikes: Floats

    def sums(self, runner: Runner, samples: range) -> Floats:
        plan = self.plan
        cost = plan.steps * (step_cost(runner.engine.scheme, plan.steps) + plan.scenarios / 3)
        cost += self.log_strikes.size * len(plan.strides)
        label = f"{samples.stop * plan.paths_per_sample:,} paths of {plan.steps:,} steps"
        work = partial(_euler_work, plan, self.log_strikes)
        return runner.total(work, samples, block_size(plan.steps), cost, label)

    def estimates(self, sums: Floats) -> list[Estimate]:
        return [regress(row, self.plan.controls, len(self.plan.strides)) for row in sums]


def _averaged_work(
    plan: AveragedPlan, log_strikes: Floats, backend: Backend, samples: range, block: int
) -> Floats:
    return backend.averaged_moments(plan, log_strikes, samples, block)


@dataclass(frozen=True, eq=False)
class _AveragedSimulation:
    plan: AveragedPlan
    log_strikes: Floats

    def sums(self, runner: Runner, samples: range) -> Floats:
        plan = self.plan
        cost = plan.steps * (1 + plan.scenarios + len(plan.levels[0].weights) * plan.steps / 200)
        cost += 4 * self.log_strikes.size * len(plan.levels)
        label = f"{2 * samples.stop:,} paths of {plan.steps:,} steps"
        work = partial(_averaged_work, plan, self.log_strikes)
        return runner.total(work, samples, SOBOL_BLOCK, cost, label)

    def estimates(self, sums: Floats) -> list[Estimate]:
        return regress_scramblings(Moments.of(sums, self.plan.regressors), len(self.plan.levels))


def simulations(
    scenarios: Sequence[Scenario], log_strikes: Floats, levels: Levels, engine: MonteCarlo
) -> list[Simulation]:
    """Serve scenarios in order, each with its row of strikes. All draw the same random numbers."""
    steps = len(scenarios[0].cell_variances)
    stream = Stream(engine.seed, engine.dtype)
    convolutions = [(scenario.kernel, scenario.kernel_maturity) for scenario in scenarios]
    if not isinstance(engine.scheme, Averaged):
        runs = _runs([(key, s.rho) for key, s in zip(convolutions, scenarios, strict=True)])
        return [
            _EulerSimulation(euler_plan(scenarios[run], engine, levels.strides), log_strikes[run])
            for run in runs
        ]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(convolutions))}
    runs = _runs(
        [
            (numbers[key] * steps**2 // _MOST_WEIGHTS, at * log_strikes.shape[1] // _MOST_OPTIONS)
            for at, key in enumerate(convolutions)
        ]
    )
    return [
        _AveragedSimulation(
            averaged_plan(scenarios[run], even_grid(steps), levels.strides, stream),
            log_strikes[run],
        )
        for run in runs
    ]


def _runs(keys: Sequence[object]) -> list[slice]:
    """Return the stretches of equal keys."""
    ends = np.cumsum([len(list(members)) for _, members in groupby(keys)]).tolist()
    return list(map(slice, [0, *ends], ends))


class OptionTally:
    """Running sums for options in some scenarios."""

    def __init__(
        self, runner: Runner, scenarios: Sequence[Scenario], log_strikes: Floats, levels: Levels
    ) -> None:
        self.samples = 0
        self._runner, self._levels = runner, levels
        self._strikes = dict(zip(scenarios, log_strikes, strict=True))
        self._sums: dict[Scenario, Floats] = {}
        self._planned: tuple[Sequence[Scenario], list[Simulation]] = ((), [])

    def extend(self, scenarios: Sequence[Scenario], samples: int) -> list[Estimate]:
        """Bring these scenarios up to `samples`. The others can never be extended again."""
        if self._planned[0] != scenarios:
            strikes = np.array([self._strikes[scenario] for scenario in scenarios])
            planned = simulations(scenarios, strikes, self._levels, self._runner.engine)
            self._planned = scenarios, planned
        estimates: list[Estimate] = []
        for simulation in self._planned[1]:
            sums = simulation.sums(self._runner, range(self.samples, samples))
            served = scenarios[len(estimates) : len(estimates) + len(sums)]
            if self.samples:
                sums = sums + [self._sums[scenario] for scenario in served]
            self._sums.update(zip(served, sums, strict=True))
            estimates += simulation.estimates(sums)
        self.samples = samples
        return estimates
