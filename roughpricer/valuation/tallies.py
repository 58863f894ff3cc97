"""Running sums for quantities of one maturity, on one set of nested grids."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from roughpricer._arrays import Floats, power_of_two_below
from roughpricer.backends.moments import Moments, split_moments
from roughpricer.backends.stream import Stream
from roughpricer.contracts.base import Needs
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.extrapolation import Extrapolated, Levels
from roughpricer.montecarlo.regression import regress_samples, regress_scramblings, stacked
from roughpricer.montecarlo.settings import MonteCarlo, has_small_scheme_error, paths_per_sample
from roughpricer.montecarlo.sizing import step_cost
from roughpricer.montecarlo.vols import LEAST_SUPPORT, OK, UNRESOLVED
from roughpricer.schemes.choices import Averaged, scheme_name
from roughpricer.valuation.averaged_draws import averaged_simulations
from roughpricer.valuation.bias import extrapolated
from roughpricer.valuation.bumps import BumpedModel
from roughpricer.valuation.draws import Simulation
from roughpricer.valuation.euler_draws import euler_simulations
from roughpricer.valuation.periods import Periods, period_ends
from roughpricer.valuation.quantities import Quantity, Work

FEW_PATHS = f"{UNRESOLVED}: too few paths carry it, so it and its error are unreliable"
#: The values in a block's largest arrays. Smaller blocks suit the cache, but threads then queue
#: for the interpreter between operations.
_BLOCK_VALUES, _LEAST_BLOCK, _MOST_BLOCK = 2**18, 32, 8_192
#: The work of a payoff, in time steps of a smile: for each row of each path, and for each path.
_ROW_COST, _PATH_COST = 3.0, 60.0


@dataclass(frozen=True, eq=False)
class Estimated:
    """A quantity's value, or a vega for each piece of the curve."""

    found: Extrapolated
    extras: Floats  # the discounted means of a payoff's other rows
    #: Each row on each of 32 parts of the random numbers, for the error of a sum of trades.
    replicates: Floats
    paths: int
    steps: int
    scheme: str


class Timeline(NamedTuple):
    """A maturity, and what is read of the paths up to it."""

    maturity: float
    needs: Needs

    @classmethod
    def of(cls, quantities: Sequence[Quantity]) -> "Timeline":
        """Return what serves all these quantities, which share a maturity."""
        every = [q.contract._needs(conditioned=q.conditioned) for q in quantities]
        times = tuple(sorted({float(time) for needs in every for time in needs.times}))
        flags = (any(column) for column in zip(*(needs[1:] for needs in every), strict=True))
        return cls(quantities[0].contract.maturity, Needs(times, *flags))

    @property
    def periods(self) -> int:
        """The number of stretches between today, the fixings and the maturity."""
        return len(period_ends(*self)) - 1

    def rows(self, steps: Any) -> Any:
        """Return about how many numbers a path of `steps` holds."""
        return self.periods + steps * (self.needs.grid or self.needs.variance)

    def sample_cost(self, engine: MonteCarlo, steps: Any, levels: int) -> Any:
        """Return the rough cost of one payoff of one sample, in time steps of a smile."""
        payoff = paths_per_sample(engine) * (_ROW_COST * self.rows(steps) + _PATH_COST)
        simulation = steps * step_cost(engine.scheme, steps)
        if isinstance(engine.scheme, Averaged):
            return 5 * simulation + payoff * levels
        return (1.5 * simulation + payoff) * levels

    def simulations(
        self,
        models: Sequence[BumpedModel],
        engine: MonteCarlo,
        steps: int,
        strides: tuple[int, ...],
        *,
        buckets: bool = False,
    ) -> Sequence[Simulation]:
        """Return the simulations that give these models' paths."""
        if isinstance(engine.scheme, Averaged):
            periods = Periods.of(*self, steps)
            stream = Stream(engine.seed, engine.dtype)
            return averaged_simulations(models, periods, stream, buckets=buckets)
        return euler_simulations(models, *self, steps, strides, engine, buckets=buckets)

    def block(self, steps: int) -> int:
        """Return the number of samples in a block."""
        return min(
            max(power_of_two_below(_BLOCK_VALUES / self.rows(steps)), _LEAST_BLOCK), _MOST_BLOCK
        )


class Tally:
    """Sums for quantities on one timeline, whose samples can grow."""

    def __init__(self, runner: Runner, timeline: Timeline, steps: int, levels: Levels) -> None:
        self._runner, self._timeline, self._steps, self._levels = runner, timeline, steps, levels
        self._averaged = isinstance(runner.engine.scheme, Averaged)
        self._samples = 0
        self._sums: dict[Quantity, Moments] = {}
        self._planned: tuple[object, Sequence[Simulation]] = None, []

    def extend(self, quantities: Sequence[Quantity], samples: int) -> list[Estimated]:
        """Bring these quantities up to `samples`. The others can never be extended again."""
        engine = self._runner.engine
        timeline = self._timeline
        steps = self._steps
        levels = self._levels
        models = Work.models(quantities)
        buckets = any(q.by_bucket for q in quantities)
        if self._planned[0] != (models, buckets):
            simulations = timeline.simulations(
                models, engine, steps, levels.strides, buckets=buckets
            )
            self._planned = (models, buckets), simulations
        bumps = sum(len(quantity.bumps) for quantity in quantities)
        work = Work.of(
            quantities,
            self._planned[1],
            levels.weights,
            controlled=engine.estimator == "controlled",
            unbiased_variance=has_small_scheme_error(engine.scheme),
            sample_bytes=100 * steps
            + 400 * (timeline.rows(steps) + steps * buckets)
            + 2_000 * bumps,
        )
        cost = timeline.sample_cost(engine, steps, len(levels.strides)) * (len(models) + bumps) / 2
        label = f"{samples * paths_per_sample(engine):,} paths to {timeline.maturity:.4g} years"
        added = self._runner.total(
            work, range(self._samples, samples), timeline.block(steps), cost, label
        )
        for quantity, moments in zip(quantities, split_moments(added), strict=True):
            before = self._sums.get(quantity)
            self._sums[quantity] = Moments(*map(np.add, before, moments)) if before else moments
        self._samples = samples
        return list(map(self._read, quantities))

    def _read(self, quantity: Quantity) -> Estimated:
        engine = self._runner.engine
        moments = self._sums[quantity]
        members = len(self._levels.strides)
        # Independent samples give a better error than 32 parts do, but not the levels' covariance.
        independent = members == 1 and not self._averaged
        estimate = stacked(
            regress_samples(moments) if independent else regress_scramblings(moments, members)
        )
        found = extrapolated(estimate, self._levels)
        extras = np.zeros(0)
        if quantity.is_price:  # its last row is the payoff's size, which tells what carries it
            support, extras, found = estimate.support[-1, 0], found.values[1:-1], found[:1]
            found.support[0] = support
            found.status[0] = OK if support >= LEAST_SUPPORT else FEW_PATHS
        assert estimate.replicates is not None
        steps = Periods.of(*self._timeline, self._steps).cells if self._averaged else self._steps
        replicates = self._levels.weights @ estimate.replicates[: len(found.values)]
        return Estimated(
            found,
            extras,
            replicates,
            found.samples * paths_per_sample(engine),
            steps,
            scheme_name(engine.scheme),
        )
