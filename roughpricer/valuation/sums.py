"""Running sums for the estimands of one maturity, and the estimates that are read from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from roughpricer._arrays import Floats, power_of_two_below
from roughpricer.engine.runner import Run, Runner
from roughpricer.engine.settings import MonteCarlo, paths_per_sample
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.paths.timeline import Timeline
from roughpricer.statistics.bias import extrapolated
from roughpricer.statistics.extrapolation import Extrapolated, Levels
from roughpricer.statistics.moments import Moments
from roughpricer.statistics.regression import (
    regress_samples,
    regress_scramblings,
    stacked,
    with_unseen_error,
)
from roughpricer.statistics.status import LEAST_SUPPORT, OK, UNRESOLVED
from roughpricer.valuation.estimands import Estimand, models_of
from roughpricer.valuation.payoff_sums import Payoffs, PayoffSums

FEW_PATHS = f"{UNRESOLVED}: too few paths carry it, so it and its error are unreliable"
#: A block holds about this many values, its rows times its samples, and at most this many samples.
#: Smaller blocks suit the cache, but threads then queue for the interpreter between kernels.
_BLOCK_VALUES = 2**19
_USUAL_BLOCK = 8_192
#: The rough work of a payoff, in time steps of a smile: for each row of a path, and for each path.
#: They decide only how a budget is spent and which backend is taken.
_ROW_COST = 3.0
_PATH_COST = 60.0


@dataclass(frozen=True, eq=False)
class Estimated:
    """The estimate of an estimand. It has one row, or one for each bucket of the curve."""

    found: Extrapolated
    extras: Floats  # the discounted means of a payoff's other rows
    #: Each row's estimate on each scrambling alone. They give the error of a sum of trades.
    replicates: Floats
    run: Run | None
    #: The work that a marked price's smiles took, in the units of `Estimand.mark_budget`.
    mark_budget: int = 1
    #: The noise that learning the hedge puts in the mark, by scrambling. The error leaves it out.
    hedge_scatter: Floats | float = 0.0

    def plus(self, other: "Estimated") -> Self:
        """Return the sum with an estimate from other random numbers."""
        found = self.found
        added = other.found
        biases = found.biases + added.biases[:, :1]
        errors = np.hypot(found.errors, added.errors)
        bias_errors = np.hypot(found.bias_errors, added.bias_errors[:, :1])
        values = found.values + added.values
        found = replace(found, values=values, errors=errors, biases=biases, bias_errors=bias_errors)
        return replace(self, found=found, replicates=self.replicates + other.replicates)

    @classmethod
    def exact(cls, values: Floats, extras: Floats) -> Self:
        """Return values that have neither noise nor bias."""
        zeros = np.zeros(len(values))
        status = np.full(len(values), OK, dtype=object)
        biases = zeros[:, None]
        found = Extrapolated(values, zeros, biases, biases, zeros, zeros, zeros + np.inf, status, 0)
        return cls(found, extras, np.zeros((len(values), SCRAMBLINGS)), None)


def timeline_of(estimands: Sequence[Estimand]) -> Timeline:
    """Return one timeline that serves all these estimands, which share a maturity."""
    every = [each.contract.needs(conditioned=each.conditioned) for each in estimands]
    return Timeline.serving(estimands[0].contract.maturity, every)


def payoff_cost(engine: MonteCarlo, timeline: Timeline, steps: Any, levels: int) -> Any:
    """Return the rough cost of one payoff of one sample, in time steps of a smile."""
    payoff = paths_per_sample(engine) * (_ROW_COST * timeline.rows(steps) + _PATH_COST)
    return engine.scheme.path_cost(steps, payoff, levels)


def path_block(timeline: Timeline, steps: int, samples: int) -> int:
    """Return how many samples go in a block. The count of blocks is even, to suit two threads."""
    usual = power_of_two_below(min(_BLOCK_VALUES / timeline.rows(steps), _USUAL_BLOCK))
    pairs = max(round(samples / (2 * usual)), 1)
    points = math.ceil(samples / (2 * pairs * SCRAMBLINGS))
    # It is made odd, as rows that were a power of two apart would fight over the cache's sets.
    return (points | 1) * SCRAMBLINGS


class EstimandSums:
    """Running sums for estimands on one timeline, to which more samples can be added."""

    def __init__(self, runner: Runner, timeline: Timeline, steps: int, levels: Levels) -> None:
        self._runner = runner
        self._timeline = timeline
        self._steps = steps
        self._levels = levels
        self._samples = 0
        self._cells = runner.engine.scheme.steps_taken(timeline, steps)
        self._sums: dict[Estimand, Moments] = {}
        self._payoffs = Payoffs(runner.engine, timeline, steps, levels.strides)

    def extend(self, estimands: Sequence[Estimand], samples: int) -> list[Estimated]:
        """Bring these estimands up to `samples`. One left out can never be extended again."""
        engine = self._runner.engine
        timeline = self._timeline
        steps = self._steps
        levels = self._levels
        models = models_of(estimands)
        buckets = any(each.by_bucket for each in estimands)
        self._payoffs.plan(models, buckets=buckets)
        bumps = sum(len(estimand.bumps) for estimand in estimands)
        rows = timeline.rows(steps) + steps * buckets
        path_bytes = len(models) * (30 * steps + 80 * rows * len(levels.strides))
        work = PayoffSums(estimands, self._payoffs, levels.weights, path_bytes)
        cost = payoff_cost(engine, timeline, steps, len(levels.strides)) * (len(models) + bumps) / 2
        label = f"{samples * paths_per_sample(engine):,} paths to {timeline.maturity:.4g} years"
        block = path_block(timeline, steps, samples - self._samples)
        added = self._runner.total(work, range(self._samples, samples), block, cost, label)
        for estimand, moments in zip(estimands, work.split(added), strict=True):
            before = self._sums.get(estimand)
            self._sums[estimand] = Moments(*map(np.add, before, moments)) if before else moments
        self._samples = samples
        return list(map(self._read, estimands))

    def _read(self, estimand: Estimand) -> Estimated:
        """Regress an estimand's sums on its controls, and extrapolate across the levels."""
        scheme = self._runner.engine.scheme
        moments = self._sums[estimand]
        members = len(self._levels.strides)
        scrambled = estimate = stacked(regress_scramblings(moments, members))
        if members == scheme.scramblings == 1:  # independent samples give the better error
            estimate = stacked(regress_samples(moments))
        elif estimand.is_price:  # in a Greek, the bumps share most of that error
            std = estimand.bumps[0].model.log_variance_std(estimand.contract.maturity)
            estimate = with_unseen_error(estimate, std, of_options=False)
        found = extrapolated(estimate, self._levels)
        extras = np.zeros(0)
        first = 0
        if estimand.is_price:  # its last row is the payoff's size, which tells what carries it
            support = estimate.support[-1, 0]
            extras = found.values[1:-1]
            # A Bermudan whose learnt rule does worse than never exercising is given the European.
            first = int(estimand.contract.has_floor and extras[0] > found.values[0])
            found = found[first : first + 1]
            found.support[0] = support
            found.status[0] = OK if support >= LEAST_SUPPORT else FEW_PATHS
        assert scrambled.replicates is not None
        replicates = self._levels.weights @ scrambled.replicates[first : first + len(found.values)]
        run = self._runner.report(found.samples, self._cells)
        run = replace(run, uncompiled=self._payoffs.obstacle(estimand))
        return Estimated(found, extras, replicates, run)
