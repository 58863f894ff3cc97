"""Choosing steps and paths so that noise and bias together stay within a tolerance.

A run starts on a coarse grid with a pilot sample. It moves to a finer grid while its bias is too
large, and then takes more samples while its noise is. No choice depends on timing or on the
backend, so a seed gives one result.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from roughpricer._arrays import Flags, Floats
from roughpricer.statistics.extrapolation import Extrapolated
from roughpricer.statistics.status import LEAST_SUPPORT, OK, TOO_COARSE, beyond_budget

Job = TypeVar("Job", bound=Hashable)
Result = TypeVar("Result", bound="Reached")

# The next four are judgements. They decide what a run costs, and not the bound that it is held to.
#: The share of the tolerance that a grid's bias aims for. The rest is left to the noise.
_BIAS_AIM = 0.45
#: The largest share of the tolerance that bias may take and still be made up for by more paths.
_BIAS_LIMIT = 0.65
#: The least that a sample grows by in a stage, or a near miss would take many small stages.
_LEAST_GROWTH = 1.2
#: A stage takes this multiple of the samples that seem needed, as their estimate is noisy.
_OVERSHOOT = 1.1
#: The budget grows like 1 / tolerance**2, as the samples needed do, up to this many defaults.
MOST_BUDGETS = 100


class Sizes(NamedTuple):
    """The steps and the samples of a run."""

    steps: int
    samples: int


@dataclass(frozen=True)
class Policy:
    """How a scheme is run to a tolerance."""

    #: The first grid's steps, by the tolerance as a multiple of the default.
    first_steps: Callable[[float], int]
    first_samples: int
    #: The cost that one maturity may take at the default tolerance, in time steps of a sample.
    default_budget: float
    #: Standard errors in a 95% bound.
    noise_quantile: float
    #: The bias estimate is good to about this factor.
    bias_margin: float
    #: That estimate may be near 0 by chance, so this share of the correction always counts as bias.
    correction_doubt: float
    #: Standard errors of the bias estimate that are put down to noise, and not to bias.
    bias_noise: float
    #: The most that a sample grows by in one stage.
    most_growth: float
    #: Rounds a number of samples up.
    rounded: Callable[[int], int]
    #: Whether a value that is out of reach still gets the budget, to come as near as it can.
    persists: bool = False
    #: The most that the steps are multiplied by in one stage.
    most_refinement: int = 4

    def budget(self, looseness: float) -> float:
        """Return the cost allowed at `looseness` times the default tolerance."""
        return self.default_budget * min(max(1 / looseness, 1) ** 2, MOST_BUDGETS)

    def for_contracts(self, **changes: Any) -> "Policy":
        """Return the policy for a price, which gets a larger budget and spends it if need be."""
        noise = max(self.bias_noise, 1.0)
        return replace(self, default_budget=8e9, bias_noise=noise, persists=True, **changes)

    def error_reached(self, result: Extrapolated) -> Floats:
        """Return (M8) of docs/method.md: the 95% bound on each value's distance from the truth."""
        return self._bias_bound(result, self.bias_noise) + self.noise_quantile * result.errors

    def misses(self, result: Extrapolated, tolerance: Floats | float) -> Flags:
        """Return whether each value is resolved, but not within the tolerance."""
        return np.asarray((result.status == OK) & ~(self.error_reached(result) <= tolerance))

    def statuses(
        self, result: Extrapolated, tolerance: float, shown: Callable[[float], str]
    ) -> NDArray[np.object_]:
        """Return each value's status, which says by how much it falls short of the tolerance."""
        reached = self.error_reached(result)
        status = result.status.copy()
        for index in np.flatnonzero(self.misses(result, tolerance)):
            status[index] = beyond_budget(shown(reached[index]), shown(tolerance))
        return status

    def needs(self, result: Extrapolated, tolerance: Floats | float) -> tuple[Floats, Floats]:
        """Return the factor on the steps, and the samples, that each failing value needs."""
        noise = self.noise_quantile * result.errors
        resolved = result.status == OK
        with np.errstate(all="ignore"):
            # The remaining bias falls about as fast as 1 / steps. A new grid discards the samples
            # so far, so the bias must stand further out of its noise to ask for one.
            excess = self._bias_bound(result, self.bias_noise + 1.5) / (_BIAS_AIM * tolerance)
            factors = 2 ** np.ceil(np.log2(np.maximum(excess, 1)))
            bias = self._bias_bound(result, max(self.bias_noise, 1.0)) / factors
            noise_allowed = tolerance - np.minimum(bias, _BIAS_LIMIT * tolerance)
            # The noise falls like 1 / sqrt(samples), and enough samples must carry each value.
            growth = np.maximum((noise / noise_allowed) ** 2, 1.5 * LEAST_SUPPORT / result.support)
        # Where the noise is already small, only a finer grid can help.
        factors[resolved & (noise <= (1 - _BIAS_LIMIT) * tolerance) & (factors == 1)] = 2
        growth = np.where(resolved, growth, np.maximum(growth, 2))
        too_coarse = result.status == TOO_COARSE
        factors[too_coarse] = 2
        growth[too_coarse] = 1
        short = (~resolved | self.misses(result, tolerance)) & np.isfinite(factors * growth)
        return factors[short], (result.samples * growth)[short]

    def next_sizes(
        self,
        result: Extrapolated,
        tolerance: Floats | float,
        steps: int,
        sample_cost: Callable[[Floats], Floats],
        budget: float,
    ) -> Sizes | None:
        """Return the sizes to go on with, or None if the budget can bring no more within reach.

        `sample_cost` is by the number of steps, and infinite where the scheme takes no more.
        """
        factors, wanted = self.needs(result, tolerance)
        keeps_grid = factors == 1
        done = result.samples
        wanted = _OVERSHOOT * wanted
        more = np.where(
            keeps_grid,
            np.maximum(wanted, _LEAST_GROWTH * done) - done,
            np.maximum(wanted, self.first_samples),
        )
        affordable = more * sample_cost(steps * factors) <= budget
        if (affordable & ~keeps_grid).any():
            refinement = min(int(factors[affordable].max()), self.most_refinement)
            return Sizes(steps * refinement, self.first_samples)
        if not affordable.any():
            if self.persists and len(factors):
                return self._best_effort(result, steps, sample_cost, budget)
            return None
        # The sample grows in stages, as a small one's estimate of what it needs is rough.
        growth = min(max(wanted[affordable].max() / done, _LEAST_GROWTH), self.most_growth)
        return Sizes(steps, self.rounded(int(done * growth)))

    def _best_effort(
        self,
        result: Extrapolated,
        steps: int,
        sample_cost: Callable[[Floats], Floats],
        budget: float,
    ) -> Sizes | None:
        """Return sizes that reduce the larger of the bias and the noise, if the budget allows."""
        cost, finer_cost = sample_cost(np.array([steps, 2 * steps]))
        bias = self._bias_bound(result, self.bias_noise).max()
        if bias > self.noise_quantile * result.errors.max():
            affordable = self.first_samples * finer_cost <= budget
            return Sizes(2 * steps, self.first_samples) if affordable else None
        samples = min(result.samples + budget / cost, self.most_growth * result.samples)
        is_worthwhile = samples > 1.5 * result.samples  # less would cut the noise by under a fifth
        return Sizes(steps, self.rounded(int(samples))) if is_worthwhile else None

    def _bias_bound(self, result: Extrapolated, noise_allowance: float) -> Floats:
        """Return the bias terms of (M8), with `noise_allowance` standard errors taken off."""
        beyond_noise = np.abs(result.biases) - noise_allowance * result.bias_errors
        bias = np.maximum(beyond_noise, 0).max(axis=1)
        # Where the coarsest grid gives no vol, nothing vouches for the correction.
        bias = np.where(np.isnan(bias), np.abs(result.correction), bias)
        return np.asarray(
            self.bias_margin * bias + self.correction_doubt * np.abs(result.correction)
        )


class Reached(Protocol):
    """A job's result so far, as far as `run_to_tolerance` reads it."""

    @property
    def found(self) -> Extrapolated:
        """The estimates that are held to the tolerance."""


class Goal(NamedTuple):
    """What a job is run to, and what that may cost."""

    tolerance: float
    budget: float
    sample_cost: Callable[[Floats], Floats]  # by the number of steps
    #: The share of `Policy.first_samples` that the job takes before it is first judged.
    pilot_share: float = 1.0
    #: A job is judged only at the sizes that its own family asks for, whatever runs beside it.
    family: Hashable = None


def run_to_tolerance(
    goals: Mapping[Job, Goal],
    policy: Policy,
    first_steps: int,
    start: Callable[[Sequence[Job], int], Callable[[Sequence[Job], int], Sequence[Result]]],
) -> list[Result]:
    """Refine each job until all that its budget can reach is within its tolerance.

    Jobs on the same grid share a simulation. `start` takes them and the steps. It returns the
    function that brings some of them up to a number of samples, and gives their results.
    """
    budgets = {job: goal.budget for job, goal in goals.items()}
    pilots = {job: int(goal.pilot_share * policy.first_samples) for job, goal in goals.items()}
    waiting = defaultdict(list, {first_steps: list(goals)})
    results: dict[Job, Result] = {}
    while waiting:
        steps = min(waiting)
        wanted_samples = {job: pilots[job] for job in waiting.pop(steps)}
        extend = start(list(wanted_samples), steps)
        done = 0
        while wanted_samples:
            group = list(wanted_samples)
            samples = min(wanted_samples.values())
            due = {goals[job].family for job in group if wanted_samples[job] == samples}
            for job, result in zip(group, extend(group, samples), strict=True):
                results[job] = result
                goal = goals[job]
                budgets[job] -= (samples - done) * float(goal.sample_cost(np.array(steps)))
                if samples < pilots[job] or goal.family not in due:
                    continue
                sizes = policy.next_sizes(
                    result.found, goal.tolerance, steps, goal.sample_cost, budgets[job]
                )
                if sizes and sizes.steps == steps:
                    wanted_samples[job] = sizes.samples
                    continue
                del wanted_samples[job]
                if sizes:
                    waiting[sizes.steps].append(job)
            done = samples
    return [results[job] for job in goals]
