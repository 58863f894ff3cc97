"""Estimands of contracts that pay today, which need no simulation."""

from dataclasses import dataclass
from typing import Any, NoReturn, cast

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer.backends.selection import get_backend
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.model.black import TINY_TOTAL_VOL
from roughpricer.model.curve import variance_at
from roughpricer.model.dynamics import Scenario
from roughpricer.numerics.stream import Stream
from roughpricer.paths.terminal import TerminalDistribution
from roughpricer.schemes.model_paths import ModelPaths
from roughpricer.valuation.estimands import Estimand
from roughpricer.valuation.sums import Estimated


@dataclass(frozen=True, eq=False, kw_only=True)
class _Today(ModelPaths):
    """One path of length 0, on which a contract that matures today is valued like any other."""

    grid = np.zeros(2)
    driver_edges = np.zeros(1)
    log_ratios = lognormal_end = np.zeros((1, 1))
    cell_variances = np.zeros((1, 1)), np.zeros(1)

    def rows(self, times: Floats) -> Ints:
        return np.zeros(len(times), np.int64)

    @property
    def terminal(self) -> TerminalDistribution:
        return TerminalDistribution(self.arrays, self.log_ratios, self.log_ratios + TINY_TOTAL_VOL)

    def draw_driver(self) -> Array:
        return np.zeros((0, 1))

    def integrated_variance(self, start: float) -> Array:
        return self.log_ratios

    def spot_variances(self, times: Floats) -> Array:
        return variance_at(self.scenario.model.xi, times)[:, None]

    @property
    def orthogonal_factor(self) -> NoReturn:
        raise NotImplementedError("nothing is conditioned on or differentiated today")

    controls = pieces = tangents = cast(Any, orthogonal_factor)


def settled(estimand: Estimand) -> Estimated:
    """Return the exact value of an estimand whose contract matures today."""
    backend = get_backend("numpy")
    rows = np.zeros(1)
    for weight, model, market, _ in estimand.bumps:
        scenario = Scenario(model, 0.0, np.zeros(1))
        plan = _Today(
            paths_per_sample=1, number=0, level=0, stream=Stream(0, "float64"), scenario=scenario
        )
        today = plan.on(backend, range(1), {})
        payoff = estimand.contract.value_on(MarketPaths(today, market, 0.0, conditioned=False))
        rows = rows + weight * np.concatenate([payoff.values, *payoff.extras])[:, 0]
    return Estimated.exact(rows[:1], rows[1:])
