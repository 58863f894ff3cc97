"""The averaged scheme as the engine sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from roughpricer import _checks as check
from roughpricer._arrays import Floats, power_of_two_below, round_up
from roughpricer.model.dynamics import Dynamics, Scenario
from roughpricer.numerics.lookup import NODES
from roughpricer.numerics.sobol import MAX_SAMPLES, SCRAMBLINGS
from roughpricer.paths.timeline import Timeline
from roughpricer.schemes.averaged.grids import even_grid
from roughpricer.schemes.averaged.levels import averaged_levels
from roughpricer.schemes.averaged.paths import averaged_simulations
from roughpricer.schemes.averaged.periods import Periods
from roughpricer.schemes.averaged.plan import AveragedPlan
from roughpricer.schemes.averaged.planning import averaged_plan
from roughpricer.schemes.device import Backend
from roughpricer.schemes.interface import OptionSimulation, Sampling, Scheme, equal_runs
from roughpricer.schemes.model_paths import PathSimulation
from roughpricer.statistics.extrapolation import Levels
from roughpricer.statistics.moments import Layout, Moments
from roughpricer.statistics.regression import Estimate, regress_scramblings
from roughpricer.statistics.tolerance import Policy

#: The convolution weights, and the options, that one plan may hold. They bound its memory.
_MOST_WEIGHTS, _MOST_OPTIONS = 2**22, 2**12
#: Bounds on a contract's first grid under a tolerance. They are judgements: too coarse a grid is
#: soon discarded, and too fine a one costs more than the tolerance needs.
_LEAST_FIRST_CELLS, _MOST_FIRST_CELLS = 96, 256
#: A tolerance of this share of the default starts on a grid so fine that noise outweighs bias.
_TIGHT = 0.3
#: A smile's first grid doubles at each of these multiples of the default tolerance.
_DOUBLINGS = (1.5, _TIGHT, _TIGHT / 2)


def _round_for_sobol(samples: int) -> int:
    """Round up to a multiple of a large power of two, where Sobol points are the most even."""
    return round_up(samples, power_of_two_below(samples) // 4)


@dataclass(frozen=True, eq=False)
class _Options:
    """See `OptionSimulation`."""

    plan: AveragedPlan
    log_strikes: Floats
    block: int = 1_024

    @property
    def cost(self) -> float:
        """A rough count: the normals, each scenario's sums, the convolutions and the payoffs."""
        plan = self.plan
        cost = plan.steps * (1 + plan.scenarios + len(plan.levels[0].weights) * plan.steps / 200)
        return cost + 4 * self.log_strikes.size * len(plan.levels)

    def __call__(self, backend: Backend, samples: range, block: int) -> Floats:
        return backend.averaged_moments(self.plan, self.log_strikes, samples, block)

    def estimates(self, sums: Floats) -> list[Estimate]:
        moments = Moments.of(sums, Layout(self.plan.regressors))
        return regress_scramblings(moments, len(self.plan.levels))


@dataclass(frozen=True)
class Averaged(Scheme):
    """The averaged scheme, roughpricer's own, for prices of the continuous-time model.

    It drops what happens inside a cell, and puts its effect on the low moments back by formula.
    It needs tens of steps where `Hybrid` needs thousands, and takes from 8 to 2,048. It runs on
    scrambled Sobol points, and gives no paths. Runs to a tolerance use it by default.
    """

    name = "averaged"
    least_steps = 8
    default_steps = 128
    most_steps = 2_048
    scramblings = SCRAMBLINGS
    follows_fixings = extrapolates = True
    policy = Policy(
        first_steps=lambda looseness: 64 * 2 ** sum(looseness <= limit for limit in _DOUBLINGS),
        first_samples=2**13,
        default_budget=1.2e8,
        noise_quantile=2.04,  # of Student's t, as 32 scramblings give the error
        bias_margin=1.5,
        correction_doubt=0.02,
        bias_noise=1.5,
        most_growth=3.0,
        rounded=_round_for_sobol,
    )
    # With many fixings there are few levels, whose estimate of the bias is on the safe side.
    price_policy = policy.for_contracts(most_refinement=2)

    def refusal(self, paths: int | None, estimator: str) -> str:
        """Refuse the plain estimator, and more paths than there are Sobol points."""
        check.whole("paths of the Averaged scheme", paths or 1, 1, 2 * MAX_SAMPLES)
        plain = "the averaged scheme gives no paths for estimator = 'plain' to take the mean of"
        return plain if estimator == "plain" else ""

    def obstacle(self, timeline: Timeline) -> str:
        if timeline.needs.grid or timeline.needs.variance:
            # With a fixing in every cell, its error would fall only like steps**(-2 H).
            return "the averaged scheme has neither the spot between fixings nor v at an instant"
        # The two coarsest grids have one cell a period and two.
        most = self.most_steps // 2
        if timeline.periods > most:
            return f"the averaged scheme takes at most {most:,} fixings, got {timeline.periods:,}"
        return ""

    def unseen_bias(self, cell_variance: float, wings: Floats) -> Floats:
        """Allow for the moments past the third, which the scheme leaves out."""
        return 5e-6 * max(cell_variance - 1, 0) ** 3 * (1 + 30 * wings)

    def pilot(self) -> dict[str, Any]:
        return {"scheme": self, "paths": 2**15, "steps": 64}

    def step_cost(self, steps: Any) -> Any:
        """Count the dense convolution of NumPy and CuPy, so that all backends choose alike."""
        return 1 + steps / 700

    def path_cost(self, steps: Any, payoff_cost: Any, levels: int) -> Any:
        """Count one simulation for all levels."""
        return 5 * (steps * self.step_cost(steps)) + payoff_cost * levels

    def smile_levels(
        self, hurst: float, steps: int, extrapolate: bool | None, looseness: float | None
    ) -> Levels:
        """Return four grids, whatever the Hurst exponent is."""
        is_tight = looseness is not None and looseness <= _TIGHT
        return averaged_levels(steps, extrapolate=extrapolate, quiet=is_tight)

    def contract_levels(
        self, hurst: float, timeline: Timeline, steps: int, extrapolate: bool | None
    ) -> Levels:
        """Return as many grids as leave each period a cell."""
        periods = Periods.of(timeline, steps)
        return averaged_levels(periods.cells, len(periods.strides), extrapolate)

    def first_steps(self, timeline: Timeline) -> int:
        """Take eight cells a period, within bounds."""
        steps = max(_LEAST_FIRST_CELLS, min(8 * timeline.periods, _MOST_FIRST_CELLS))
        return self.steps_taken(timeline, steps)

    def steps_taken(self, timeline: Timeline, steps: int) -> int:
        return Periods.of(timeline, steps).cells

    def option_simulations(
        self, scenarios: Sequence[Scenario], log_strikes: Floats, sampling: Sampling
    ) -> Sequence[OptionSimulation]:
        """Make as few plans as the memory allows."""
        steps = len(scenarios[0].cell_variances)
        width = log_strikes.shape[1]
        convolutions = [(scenario.model.kernel, scenario.kernel_maturity) for scenario in scenarios]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(convolutions))}
        tables = 0 if scenarios[0].model.link is None else steps * NODES
        # A new plan starts wherever the weights, the options or the tables so far fill another.
        keys = [
            (
                numbers[key] * steps**2 // _MOST_WEIGHTS,
                index * width // _MOST_OPTIONS,
                index * tables // _MOST_WEIGHTS,
            )
            for index, key in enumerate(convolutions)
        ]
        plan = partial(
            averaged_plan, grid=even_grid(steps), strides=sampling.strides, stream=sampling.stream
        )
        return [_Options(plan(scenarios[run]), log_strikes[run]) for run in equal_runs(keys)]

    def path_simulations(
        self, models: Sequence[Dynamics], timeline: Timeline, steps: int, sampling: Sampling
    ) -> Sequence[PathSimulation]:
        return averaged_simulations(
            models, Periods.of(timeline, steps), sampling.stream, buckets=sampling.buckets
        )
