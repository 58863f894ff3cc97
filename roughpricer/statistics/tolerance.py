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

#: Shares of the tolerance: the bias that a grid aims for, and the most that more paths make up for.
_BIAS_AIM, _BIAS_LIMIT = 0.45, 0.65
_LEAST_GROWTH = 1.2
#: A tighter tolerance has a larger budget, up to this many times the default's.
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
    #: It can also pass through zero by chance, so this share of the correction is never trusted.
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

    def error_reached(self, found: Extrapolated) -> Floats:
        """Return (M8) of docs/method.md: the 95% bound on each value's distance from the truth."""
        return self._bias_bound(found, self.bias_noise) + self.noise_quantile * found.errors

    def misses(self, found: Extrapolated, tolerance: Floats | float) -> Flags:
        """Say which values are resolved, but not within the tolerance."""
        return np.asarray((found.status == OK) & ~(self.error_reached(found) <= tolerance))

    def statuses(
        self, found: Extrapolated, tolerance: float, shown: Callable[[float], str]
    ) -> NDArray[np.object_]:
        """Return each value's status, which says by how much it falls short of the tolerance."""
        reached = self.error_reached(found)
        status = found.status.copy()
        for at in np.flatnonzero(self.misses(found, tolerance)):
            status[at] = beyond_budget(shown(reached[at]), shown(tolerance))
        return status

    def needs(self, found: Extrapolated, tolerance: Floats | float) -> tuple[Floats, Floats]:
        """Return the factor on the steps, and the samples, for each value short of the mark."""
        noise = self.noise_quantile * found.errors
        resolved = found.status == OK
        with np.errstate(all="ignore"):
            # The remaining bias falls about as fast as 1 / steps.
            excess = self._bias_bound(found, self.bias_noise + 1.5) / (_BIAS_AIM * tolerance)
            factors = 2 ** np.ceil(np.log2(np.maximum(excess, 1)))
            bias = self._bias_bound(found, max(self.bias_noise, 1.0)) / factors
            room = tolerance - np.minimum(bias, _BIAS_LIMIT * tolerance)
            growth = np.maximum((noise / room) ** 2, 1.5 * LEAST_SUPPORT / found.support)
        # Paths have done their part, and the bias alone stands in the way.
        factors[resolved & (noise <= (1 - _BIAS_LIMIT) * tolerance) & (factors == 1)] = 2
        growth = np.where(resolved, growth, np.maximum(growth, 2))
        too_coarse = found.status == TOO_COARSE
        factors[too_coarse] = 2
        growth[too_coarse] = 1
        short = (~resolved | self.misses(found, tolerance)) & np.isfinite(factors * growth)
        return factors[short], (found.samples * growth)[short]

    def next_sizes(
        self,
        found: Extrapolated,
        tolerance: Floats | float,
        steps: int,
        sample_cost: Callable[[Floats], Floats],
        budget: float,
    ) -> Sizes | None:
        """Return the sizes to go on with, or None if the budget can bring no more within reach.

        `sample_cost` is by the number of steps, and infinite where the scheme takes no more.
        """
        factors, wanted = self.needs(found, tolerance)
        stay = factors == 1
        done = found.samples
        more = np.where(
            stay,
            np.maximum(1.1 * wanted, _LEAST_GROWTH * done) - done,
            np.maximum(1.1 * wanted, self.first_samples),
        )
        hopeful = more * sample_cost(steps * factors) <= budget
        if (hopeful & ~stay).any():
            return Sizes(
                steps * min(int(factors[hopeful].max()), self.most_refinement), self.first_samples
            )
        if not hopeful.any():
            return (
                self._best_effort(found, steps, sample_cost, budget)
                if self.persists and len(stay)
                else None
            )
        # The sample grows in stages, as a small one's estimate of what it needs is rough.
        growth = min(max(1.1 * wanted[hopeful].max() / done, _LEAST_GROWTH), self.most_growth)
        return Sizes(steps, self.rounded(int(done * growth)))

    def _best_effort(
        self,
        found: Extrapolated,
        steps: int,
        sample_cost: Callable[[Floats], Floats],
        budget: float,
    ) -> Sizes | None:
        """Attack the larger of the bias and the noise, while that is affordable."""
        costs = sample_cost(np.array([steps, 2 * steps]))
        if (
            self._bias_bound(found, self.bias_noise).max()
            > self.noise_quantile * found.errors.max()
        ):
            affordable = self.first_samples * costs[1] <= budget
            return Sizes(2 * steps, self.first_samples) if affordable else None
        samples = min(found.samples + budget / costs[0], self.most_growth * found.samples)
        return Sizes(steps, self.rounded(int(samples))) if samples > 1.5 * found.samples else None

    def _bias_bound(self, found: Extrapolated, noise_allowance: float) -> Floats:
        bias = np.maximum(np.abs(found.biases) - noise_allowance * found.bias_errors, 0).max(axis=1)
        # Where the coarsest grid gives no vol, nothing vouches for the correction.
        bias = np.where(np.isnan(bias), np.abs(found.correction), bias)
        return np.asarray(
            self.bias_margin * bias + self.correction_doubt * np.abs(found.correction)
        )


class Reached(Protocol):
    """What a job has found so far."""

    @property
    def found(self) -> Extrapolated:
        """Its values."""


class Goal(NamedTuple):
    """What a job is run to, and what that may cost."""

    tolerance: float
    budget: float
    sample_cost: Callable[[Floats], Floats]  # by the number of steps
    #: Of the policy's first samples: those that it needs before it is first judged.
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
        wishes = {job: pilots[job] for job in waiting.pop(steps)}
        extend = start(list(wishes), steps)
        done = 0
        while wishes:
            group = list(wishes)
            samples = min(wishes.values())
            due = {goals[job].family for job in group if wishes[job] == samples}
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
                    wishes[job] = sizes.samples
                    continue
                del wishes[job]
                if sizes:
                    waiting[sizes.steps].append(job)
            done = samples
    return [results[job] for job in goals]
