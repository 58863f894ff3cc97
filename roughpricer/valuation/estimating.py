"""Choosing a scheme and its sizes for quantities, and running them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats, round_up
from roughpricer.backends.sobol import SCRAMBLINGS
from roughpricer.contracts.base import Contract
from roughpricer.montecarlo import extrapolation, settings
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.extrapolation import Levels
from roughpricer.montecarlo.settings import MonteCarlo
from roughpricer.montecarlo.tolerance import Goal, Policy, policy_of, run_to_tolerance
from roughpricer.schemes.choices import Averaged, most_steps
from roughpricer.valuation.periods import MAX_PERIODS, Periods, period_ends
from roughpricer.valuation.quantities import Quantity
from roughpricer.valuation.tallies import Estimated, Tally, Timeline

#: The cost that a price may take at the default tolerance, in time steps of a sample.
_BUDGET = 8e9
#: At fixed sizes, the hybrid scheme's bias is measured on this share of the samples, or this many.
_BIAS_SHARE, _LEAST_BIAS_SAMPLES = 1 / 12, 4_096
_FIRST_CELLS = 96
#: Of 1 - rho**2. Below it the spot has almost no noise of its own to condition on.
_LEAST_FREE_VARIANCE = 1e-4


def engine_for(contract: Contract, engine: MonteCarlo) -> MonteCarlo:
    """Return the engine with the scheme that will price a live contract."""
    needs, obstacle = contract._needs(conditioned=False), ""
    periods = len(period_ends(contract.maturity, needs)) - 1
    if needs.grid or needs.variance:
        # With a fixing in every cell, its error would fall only like steps**(-2 H).
        obstacle = "the averaged scheme has neither the spot between fixings nor v at an instant"
    elif periods > MAX_PERIODS:
        obstacle = f"the averaged scheme takes at most {MAX_PERIODS:,} fixings, got {periods:,}"
    if obstacle and isinstance(engine.scheme, Averaged):
        raise check.InputError(f"{obstacle}; leave out the scheme, or use Hybrid()")
    return settings.with_scheme_chosen(
        engine, to_tolerance=settings.is_unsized(engine) and not obstacle
    )


def can_condition(engine: MonteCarlo, rho: float) -> bool:
    """Say whether the spot has noise of its own, which the estimator may integrate over."""
    return engine.estimator == "controlled" and 1 - rho**2 > _LEAST_FREE_VARIANCE


def price_policy(engine: MonteCarlo) -> Policy:
    """Return how prices and Greeks are run to a tolerance."""
    policy = policy_of(engine.scheme)
    if isinstance(engine.scheme, Averaged):
        # With many fixings there are few levels, whose estimate of the bias is on the safe side.
        policy = replace(policy, most_refinement=2)
    return replace(
        policy, default_budget=_BUDGET, bias_noise=max(policy.bias_noise, 1.0), persists=True
    )


def estimate(runner: Runner, quantities: Sequence[Quantity]) -> list[Estimated]:
    """Estimate quantities, each to its tolerance if the engine fixes no sizes."""
    groups: dict[object, list[Quantity]] = defaultdict(list)
    engines = {id(q.contract): engine_for(q.contract, runner.engine) for q in quantities}
    unsized = settings.is_unsized(runner.engine)
    for quantity in quantities:
        engine = engines[id(quantity.contract)]
        timeline = Timeline.of([quantity])
        # At fixed sizes, the Euler step serves all fixings up to a maturity with one set of paths.
        own_grid = unsized or isinstance(engine.scheme, Averaged)
        groups[engine.scheme, timeline.maturity, own_grid and timeline.needs[:2]].append(quantity)

    def run(own_runner: Runner, group: list[Quantity]) -> list[Estimated]:
        engine = replace(engines[id(group[0].contract)], threads=own_runner.engine.threads)
        return (_to_tolerance if unsized else _at_fixed_sizes)(own_runner.using(engine), group)

    results: dict[Quantity, Estimated] = {}
    for group, found in zip(groups.values(), runner.each(run, list(groups.values())), strict=True):
        results.update(zip(group, found, strict=True))
    return [results[quantity] for quantity in quantities]


def _levels(engine: MonteCarlo, timeline: Timeline, hurst: float, steps: int) -> Levels:
    if not isinstance(engine.scheme, Averaged):
        return extrapolation.extrapolated_levels(hurst, ratio=4)
    periods = Periods.of(*timeline, steps)
    wanted = engine.extrapolate is not False
    return extrapolation.averaged_levels(periods.cells, len(periods.strides), extrapolate=wanted)


def _at_fixed_sizes(runner: Runner, quantities: Sequence[Quantity]) -> list[Estimated]:
    engine = runner.engine
    timeline = Timeline.of(quantities)
    hurst = quantities[0].bumps[0].model.hurst
    steps = settings.fixed_steps(engine)
    samples = settings.fixed_samples(engine)
    if engine.extrapolate or isinstance(engine.scheme, Averaged):
        tally = Tally(runner, timeline, steps, _levels(engine, timeline, hurst, steps))
        return tally.extend(quantities, round_up(samples, SCRAMBLINGS))
    results = Tally(runner, timeline, steps, extrapolation.one_level()).extend(quantities, samples)
    if steps == 1 or not settings.has_small_scheme_error(engine.scheme):
        return results
    # With paths or bumps, each coarser grid costs as much again, and a bias needs few digits.
    needs_paths = timeline.needs.times or timeline.needs.grid
    share = _BIAS_SHARE if needs_paths or not all(q.is_price for q in quantities) else 1
    conditioned = can_condition(engine, quantities[0].bumps[0].model.rho)
    smoothed = [replace(quantity, conditioned=conditioned) for quantity in quantities]
    levels = extrapolation.measured_levels(hurst, 3 if steps > 3 else 2)
    measured = Tally(runner, Timeline.of(smoothed), steps, levels).extend(
        smoothed, round_up(max(int(share * samples), _LEAST_BIAS_SAMPLES), 1_024)
    )
    return [
        replace(
            result,
            found=replace(
                result.found, biases=other.found.biases, bias_errors=other.found.bias_errors
            ),
        )
        for result, other in zip(results, measured, strict=True)
    ]


def _to_tolerance(runner: Runner, quantities: Sequence[Quantity]) -> list[Estimated]:
    engine = runner.engine
    timeline = Timeline.of(quantities)
    hurst = quantities[0].bumps[0].model.hurst
    policy = price_policy(engine)

    def start(
        _: Sequence[Quantity], steps: int
    ) -> Callable[[Sequence[Quantity], int], list[Estimated]]:
        return Tally(runner, timeline, steps, _levels(engine, timeline, hurst, steps)).extend

    def sample_cost(bumps: int, steps: Floats) -> Floats:
        costs = timeline.sample_cost(engine, steps, levels=3)
        return np.where(steps <= most_steps(engine.scheme), bumps * costs, np.inf)

    goals = {
        q: Goal(
            q.tolerance,
            q.budget * policy.default_budget,
            partial(sample_cost, len(q.bumps)),
            # A Greek's tolerance is far looser than a price's, for the noise that it has.
            pilot_share=1.0 if q.is_price else 0.5,
        )
        for q in quantities
    }
    first_steps = policy.first_steps(1)
    if isinstance(engine.scheme, Averaged):
        first_steps = Periods.of(*timeline, max(_FIRST_CELLS, min(8 * timeline.periods, 256))).cells
    elif timeline.periods > first_steps:
        first_steps = min(timeline.periods, most_steps(engine.scheme))
    return run_to_tolerance(goals, policy, first_steps, start)
