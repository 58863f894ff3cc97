"""Running estimands: choosing their scheme and sizes, and which of them share paths."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats, round_up
from roughpricer.contracts.interface import Priceable
from roughpricer.engine import settings
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import MonteCarlo
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.paths.timeline import Timeline
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.statistics.extrapolation import one_level
from roughpricer.statistics.tolerance import Goal, run_to_tolerance
from roughpricer.valuation.estimands import Estimand
from roughpricer.valuation.pathless import pathless
from roughpricer.valuation.settled import settled
from roughpricer.valuation.sums import EstimandSums, Estimated, payoff_cost, timeline_of

#: At fixed sizes, the hybrid scheme's bias is measured in a second run, on nested grids. It needs
#: few digits, so that run has only this share of the samples, but no fewer than the least.
_BIAS_SHARE = 1 / 12
_LEAST_BIAS_SAMPLES = 4_096
#: If ``1 - rho**2`` is under this, the spot has too little orthogonal noise to smooth a payoff.
_LEAST_FREE_VARIANCE = 1e-4


def engine_for(contract: Priceable, engine: MonteCarlo) -> MonteCarlo:
    """Return the engine with the scheme that will price a live contract."""
    timeline = Timeline(contract.maturity, contract.needs(conditioned=False))
    if obstacle := engine.scheme.obstacle(timeline):
        raise check.InputError(f"{obstacle}; leave out the scheme, or use Hybrid()")
    to_tolerance = settings.is_unsized(engine) and not Averaged().obstacle(timeline)
    return settings.with_scheme_chosen(engine, to_tolerance=to_tolerance)


def can_condition(engine: MonteCarlo, rho: float) -> bool:
    """Return whether conditional Monte Carlo can integrate out some of the spot's noise."""
    return engine.estimator == "controlled" and 1 - rho**2 > _LEAST_FREE_VARIANCE


def estimate(runner: Runner, estimands: Sequence[Estimand]) -> list[Estimated]:
    """Estimate estimands, each to its tolerance if the engine fixes no sizes."""
    groups: dict[object, list[Estimand]] = defaultdict(list)
    engines = {id(each.contract): engine_for(each.contract, runner.engine) for each in estimands}
    unsized = settings.is_unsized(runner.engine)
    results = pathless(runner, [each for each in estimands if not each.contract.needs_paths])
    results |= {
        each: settled(each)
        for each in estimands
        if each not in results and not each.contract.maturity
    }
    for estimand in (estimand for estimand in estimands if estimand not in results):
        # Only those that would draw the same paths share them, so that none depends on the others.
        engine = engines[id(estimand.contract)]
        timeline = timeline_of([estimand])
        groups[engine.scheme, timeline.draws].append(estimand)

    def run(own_runner: Runner, group: list[Estimand]) -> list[Estimated]:
        engine = replace(engines[id(group[0].contract)], threads=own_runner.engine.threads)
        method = _to_tolerance if unsized else _at_fixed_sizes
        return method(own_runner.using(engine), group)

    for group, found in zip(groups.values(), runner.each(run, list(groups.values())), strict=True):
        results.update(zip(group, found, strict=True))
    return [results[estimand] for estimand in estimands]


def _at_fixed_sizes(runner: Runner, estimands: Sequence[Estimand]) -> list[Estimated]:
    """Estimate a group that shares its paths, with the engine's paths and steps."""
    engine = runner.engine
    timeline = timeline_of(estimands)
    hurst = estimands[0].bumps[0].model.hurst
    steps = settings.fixed_steps(engine)
    samples = settings.fixed_samples(engine)
    if engine.extrapolate or engine.scheme.extrapolates:
        levels = engine.scheme.contract_levels(hurst, timeline, steps, engine.extrapolate)
        return EstimandSums(runner, timeline, steps, levels).extend(
            estimands, round_up(samples, SCRAMBLINGS)
        )
    results = EstimandSums(runner, timeline, steps, one_level()).extend(estimands, samples)
    if steps == 1 or not engine.scheme.has_small_error:
        return results
    # With paths or bumps, each coarser grid costs as much again, and a bias needs few digits.
    needs_paths = timeline.needs.times or timeline.needs.grid
    share = _BIAS_SHARE if needs_paths or not all(each.is_price for each in estimands) else 1
    conditioned = can_condition(engine, estimands[0].bumps[0].model.rho)
    smoothed = [replace(estimand, conditioned=conditioned) for estimand in estimands]
    levels = engine.scheme.contract_levels(hurst, timeline, steps, extrapolate=False)
    measured = EstimandSums(runner, timeline_of(smoothed), steps, levels).extend(
        smoothed, round_up(max(int(share * samples), _LEAST_BIAS_SAMPLES), 1_024)
    )
    return [
        replace(result, found=result.found.with_bias_of(other.found))
        for result, other in zip(results, measured, strict=True)
    ]


def _to_tolerance(runner: Runner, estimands: Sequence[Estimand]) -> list[Estimated]:
    """Estimate a group that shares its paths, with sizes that grow until each tolerance is met."""
    engine = runner.engine
    timeline = timeline_of(estimands)
    hurst = estimands[0].bumps[0].model.hurst
    policy = engine.scheme.price_policy

    def start(
        _: Sequence[Estimand], steps: int
    ) -> Callable[[Sequence[Estimand], int], list[Estimated]]:
        levels = engine.scheme.contract_levels(hurst, timeline, steps, extrapolate=True)
        return EstimandSums(runner, timeline, steps, levels).extend

    def sample_cost(bumps: int, steps: Floats) -> Floats:
        costs = payoff_cost(engine, timeline, steps, levels=3)
        return np.where(steps <= engine.scheme.most_steps, bumps * costs, np.inf)

    goals = {
        each: Goal(
            each.tolerance,
            each.budget * policy.default_budget,
            partial(sample_cost, len(each.bumps)),
            # A Greek's tolerance is far looser than a price's, for the noise that it has.
            pilot_share=1.0 if each.is_price else 0.5,
            family=id(each.contract),
        )
        for each in estimands
    }
    return run_to_tolerance(goals, policy, engine.scheme.first_steps(timeline), start)
