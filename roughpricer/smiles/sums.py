"""Running sums for European options in many scenarios at once."""

from collections.abc import Sequence

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import paths_per_sample, sampling_of
from roughpricer.model.dynamics import Scenario
from roughpricer.schemes.interface import OptionSimulation
from roughpricer.statistics.extrapolation import Levels
from roughpricer.statistics.regression import Estimate, with_unseen_error


class OptionSums:
    """Running sums for options in some scenarios, to which more samples can be added."""

    def __init__(
        self, runner: Runner, scenarios: Sequence[Scenario], log_strikes: Floats, levels: Levels
    ) -> None:
        self.samples = 0
        self._runner = runner
        self._levels = levels
        self._strikes = dict(zip(scenarios, log_strikes, strict=True))
        self._sums: dict[Scenario, Floats] = {}
        self._planned: tuple[Sequence[Scenario], Sequence[OptionSimulation]] = ((), [])

    def extend(self, scenarios: Sequence[Scenario], samples: int) -> list[Estimate]:
        """Bring these scenarios up to `samples`. One left out can never be extended again."""
        engine = self._runner.engine
        steps = len(scenarios[0].cell_variances)
        label = f"{samples * paths_per_sample(engine):,} paths of {steps:,} steps"
        if self._planned[0] != scenarios:
            strikes = np.array([self._strikes[scenario] for scenario in scenarios])
            planned = engine.scheme.option_simulations(
                scenarios, strikes, sampling_of(engine, self._levels.strides)
            )
            self._planned = scenarios, planned
        estimates: list[Estimate] = []
        for simulation in self._planned[1]:
            sums = self._runner.total(
                simulation, range(self.samples, samples), simulation.block, simulation.cost, label
            )
            served = scenarios[len(estimates) : len(estimates) + len(sums)]
            if self.samples:
                sums = sums + [self._sums[scenario] for scenario in served]
            self._sums.update(zip(served, sums, strict=True))
            estimates += simulation.estimates(sums)
        self.samples = samples
        stds = (s.model.log_variance_std(s.maturity) for s in scenarios)
        return [
            with_unseen_error(*pair, of_options=True) for pair in zip(estimates, stds, strict=True)
        ]
