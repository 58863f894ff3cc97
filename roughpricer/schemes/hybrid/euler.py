"""What the hybrid and the exact scheme share: both filter normals, then take the Euler step."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from roughpricer import _checks as check
from roughpricer._arrays import Floats, power_of_two_below, round_up
from roughpricer.model.dynamics import Dynamics, Scenario
from roughpricer.model.kernels import (
    GammaKernel,
    Kernel,
    PowerKernel,
    VolterraKernel,
    volterra_kernel,
)
from roughpricer.paths.timeline import Timeline
from roughpricer.schemes.device import Backend
from roughpricer.schemes.hybrid.filters import Filter, true_cell_means
from roughpricer.schemes.hybrid.levels import extrapolated_levels, measured_levels
from roughpricer.schemes.hybrid.paths import euler_simulations
from roughpricer.schemes.hybrid.plan import EulerPlan
from roughpricer.schemes.hybrid.planning import euler_plan
from roughpricer.schemes.interface import OptionSimulation, Sampling, Scheme, equal_runs
from roughpricer.schemes.model_paths import PathSimulation
from roughpricer.statistics.extrapolation import Levels, one_level
from roughpricer.statistics.moments import Moments
from roughpricer.statistics.regression import Estimate, regress_samples
from roughpricer.statistics.tolerance import Policy

#: A block holds about this many cells, over all its samples, so its work hardly depends on the
#: steps. Blocks fix the order of additions, so another value changes a seed's last bits.
_BLOCK_CELLS = 2**20


def block_size(steps: int) -> int:
    """Return the number of samples in a block of a scheme that takes the Euler step."""
    return min(max(power_of_two_below(_BLOCK_CELLS / steps), 32), 2_048)


@dataclass(frozen=True, eq=False)
class _Options:
    """See `OptionSimulation`."""

    plan: EulerPlan
    log_strikes: Floats
    block: int
    cost: float

    def __call__(self, backend: Backend, samples: range, block: int) -> Floats:
        return backend.sums(self.plan, self.log_strikes, samples, block)

    def estimates(self, sums: Floats) -> list[Estimate]:
        return regress_samples(Moments.of(sums, self.plan.layout))


class EulerScheme(Scheme):
    """A scheme that simulates the variance on an even grid, and the spot by the Euler step."""

    default_steps = 500
    policy = Policy(
        first_steps=lambda looseness: 256,
        first_samples=2**14,
        default_budget=4e9,
        noise_quantile=1.96,
        bias_margin=1.5,
        correction_doubt=0.02,
        bias_noise=0.0,
        most_growth=8.0,
        rounded=lambda samples: round_up(samples, 4_096),
    )
    price_policy = policy.for_contracts()

    @abstractmethod
    def truncated_filter(self, kernel: Kernel, steps: int, dt: float) -> Filter:
        """Return the filter of the truncated process (2.14), which starts at 0."""

    @abstractmethod
    def stationary_filter(self, kernel: Kernel, steps: int, dt: float, lags: int) -> Filter:
        """Return the filter of the stationary process (2.1), which may look back `lags` cells."""

    @property
    def residual_normals(self) -> int:
        """The number of normals in a cell, besides the driver's and the orthogonal one."""
        return 1

    def moved_weights(self, kernel: VolterraKernel, steps: int, horizon: float) -> Floats:
        """Return the weights of lags that are longer by `horizon`, on cells of length 1."""
        return true_cell_means(kernel, steps, horizon)

    def _with_decay(self, process: Filter, kernel: GammaKernel) -> Filter:
        """Return the filter as pricing uses it, for a kernel with decay."""
        return replace(process, decay=kernel.decay)

    def _compensated(self, process: Filter, kernel: VolterraKernel) -> Floats:
        """Return the variances of the process that the compensator in (M2) takes."""
        return process.variances  # the scheme's own, so that E[v] = xi exactly

    def plan(self, scenarios: Sequence[Scenario], sampling: Sampling) -> EulerPlan:
        """Return the plan for scenarios that share a convolution, with the first one's rho."""
        kernel = cell_kernel(scenarios[0])
        process = volterra_filter(kernel, self, len(scenarios[0].cell_variances))
        return euler_plan(scenarios, process, self._compensated(process, kernel), sampling)

    def unseen_bias(self, cell_variance: float, wings: Floats) -> Floats:
        """Allow for the part of the error that falls more slowly than extrapolation assumes."""
        return 3e-4 * cell_variance**2 * (1 + 2 * wings)

    def path_cost(self, steps: Any, payoff_cost: Any, levels: int) -> Any:
        """Count a simulation for each level."""
        return (1.5 * (steps * self.step_cost(steps)) + payoff_cost) * levels

    def smile_levels(
        self, hurst: float, steps: int, extrapolate: bool | None, looseness: float | None
    ) -> Levels:
        """Extrapolate if asked; else only measure the bias, where coarser grids can."""
        if looseness or extrapolate:
            return extrapolated_levels(hurst, ratio=4 if looseness else 2)
        return measured_levels(hurst) if self.has_small_error and steps > 1 else one_level()

    def contract_levels(
        self, hurst: float, timeline: Timeline, steps: int, extrapolate: bool | None
    ) -> Levels:
        """Return three grids, or two for very few steps, whatever the fixings are."""
        if extrapolate:
            return extrapolated_levels(hurst, ratio=4)
        return measured_levels(hurst, 3 if steps > 3 else 2)

    def first_steps(self, timeline: Timeline) -> int:
        """Take at least a step for each fixing."""
        return min(max(self.policy.first_steps(1), timeline.periods), self.most_steps)

    def option_simulations(
        self, scenarios: Sequence[Scenario], log_strikes: Floats, sampling: Sampling
    ) -> Sequence[OptionSimulation]:
        """Make a plan for each run of scenarios with one convolution and one rho."""
        keys = [(s.model.kernel, s.kernel_maturity, s.model.rho) for s in scenarios]
        simulations = []
        for run in equal_runs(keys):
            plan = self.plan(scenarios[run], sampling)
            strikes = log_strikes[run]
            cost = plan.steps * (self.step_cost(plan.steps) + plan.scenarios / 3)
            cost += strikes.size * len(sampling.strides)
            simulations.append(_Options(plan, strikes, block_size(plan.steps), cost))
        return simulations

    def path_simulations(
        self, models: Sequence[Dynamics], timeline: Timeline, steps: int, sampling: Sampling
    ) -> Sequence[PathSimulation]:
        return euler_simulations(models, timeline, steps, sampling, self.plan)


def cell_kernel(scenario: Scenario) -> VolterraKernel:
    """Return the kernel on cells of length 1. With no decay, it is the same for every maturity."""
    steps = len(scenario.cell_variances)
    return volterra_kernel(scenario.hurst, scenario.model.decay * scenario.maturity / steps)


@lru_cache(maxsize=3)  # a base case and a bump to each side
def volterra_filter(kernel: VolterraKernel, scheme: EulerScheme, steps: int) -> Filter:
    """Return the filter of the pricing model's kernel, on cells of length 1."""
    process = scheme.truncated_filter(kernel, steps, 1.0)
    return process if isinstance(kernel, PowerKernel) else scheme._with_decay(process, kernel)


def checked_path_scheme(scheme: object) -> EulerScheme:
    """Return `scheme`, if it is one that gives paths."""
    if isinstance(scheme, EulerScheme):
        return scheme
    raise check.InputTypeError(
        f"scheme must be Hybrid(...) or Exact(), which give paths, got {check.shown(scheme)}"
    )
