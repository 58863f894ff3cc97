"""Computing the payoffs and controls of a block of samples, and reducing them to moments.

Each payoff under each bump is one formula, and so are each model's control variates. All write
their rows into one array. The variables of an estimand's regression are weighted sums of those
rows, so a bump that several Greeks use is computed once.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer._parallel import Pieces
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.contracts.terminal import Terminal
from roughpricer.engine.settings import MonteCarlo, sampling_of
from roughpricer.model.dynamics import Dynamics
from roughpricer.numerics.tape.program import Program
from roughpricer.paths.timeline import Timeline
from roughpricer.schemes.blocks import Formula, GivenRows
from roughpricer.schemes.device import Backend
from roughpricer.schemes.model_paths import ModelPaths, PathSimulation
from roughpricer.statistics.moments import Moments
from roughpricer.valuation.bucket_vegas import bucket_vegas, piece_slopes
from roughpricer.valuation.estimands import Bump, Estimand
from roughpricer.valuation.variables import LevelRows, Regressions, Term, variables_of

#: The variables of this many regressions are formed at once, which bounds their memory.
_MOST_REGRESSIONS = 8
#: A GPU takes the moments of many small blocks at once, as one batched matrix product fills it.
_DEVICE_BLOCK = 1_024


class _Evaluation(NamedTuple):
    """A contract in one bumped market. Its methods become formulas, and can be pickled."""

    contract: Any
    market: Any
    order: int
    conditioned: bool
    with_controls: bool

    def _paths(self, simulated: ModelPaths) -> MarketPaths:
        return MarketPaths(simulated, self.market, self.contract.maturity, self.conditioned)

    def slopes(self, simulated: ModelPaths) -> list[Array]:
        """Return the payoff's derivatives in the sums that its paths are built from."""
        return piece_slopes(self.contract, self._paths(simulated))

    def vegas(self, slopes: Formula[ModelPaths] | None, simulated: ModelPaths) -> list[Array]:
        """Return the rows of the bucket vegas, and then their controls."""
        vegas, controls = bucket_vegas(self.contract, self._paths(simulated), slopes)
        return [vegas, controls] if self.with_controls else [vegas]

    def values(self, simulated: ModelPaths) -> list[Array]:
        """Return the rows of the values, and then the contract's own controls."""
        contract = self.contract
        paths = self._paths(simulated)
        controls: Sequence[Array] = ()
        if self.order and isinstance(contract, Terminal):
            values = contract.spot_derivative(paths, self.order)
        else:
            first, controls, extras = contract.value_on(paths)
            values = paths.arrays.xp.concat(list(map(paths.arrays.widened, (first, *extras))))
        return [values, *controls] if self.with_controls else [values]


def _controls(simulated: ModelPaths) -> list[Array]:
    return simulated.controls


class Payoffs:
    """A cache of the planned paths and the recorded payoffs, for one set of nested grids."""

    def __init__(
        self, engine: MonteCarlo, timeline: Timeline, steps: int, strides: tuple[int, ...]
    ) -> None:
        self._engine = engine
        self._timeline = timeline
        self._steps = steps
        self._strides = strides
        self.simulations: Sequence[PathSimulation] = []
        self._numbers: dict[Hashable, int] = {}
        self._with_buckets: Hashable = None  # the model that has them
        self._plans: dict[tuple[int, int], ModelPaths] = {}
        self._formulas: dict[Hashable, Formula[ModelPaths]] = {}

    def plan(self, models: Sequence[Dynamics], *, buckets: bool) -> None:
        """Plan the paths of these models, unless the plans at hand serve just these."""
        with_buckets = models[0].key if buckets else None
        wanted = {self._numbers.get(model.key) for model in models}
        served = ({plan.number for plan in plans} for plans in self.simulations)
        drawn = {number for numbers in served if numbers & wanted for number in numbers}
        if drawn == wanted and with_buckets == self._with_buckets:
            return
        sampling = sampling_of(self._engine, self._strides, buckets=buckets)
        scheme = self._engine.scheme
        self.simulations = scheme.path_simulations(models, self._timeline, self._steps, sampling)
        self._numbers = {model.key: number for number, model in enumerate(models)}
        self._with_buckets = with_buckets
        self._plans = {(p.number, p.level): p for plans in self.simulations for p in plans}

    def paths(self, bump: Bump, level: int) -> ModelPaths:
        """Return the plan of a bump's paths."""
        return self._plans[self._numbers[bump.model.key], level]

    def _paths_key(self, bump: Bump) -> Hashable:
        """Return a key that is equal for bumps whose paths have the same rows.

        Where cells do not end on the fixings, buckets add rows to a model's paths.
        """
        has_buckets = bump.model.key == self._with_buckets
        return bump.model.key, has_buckets and not self._engine.scheme.follows_fixings

    def payoff(self, estimand: Estimand, bump: Bump, level: int) -> Formula[ModelPaths]:
        """Return the formula of a contract's payoff under a bump, on one level.

        All levels share one formula. Bucket vegas are the exception, as each level's cells fall
        differently among the buckets.
        """
        contract = estimand.contract
        engine = self._engine
        by_bucket = estimand.by_bucket
        way = bump.market, bump.order, estimand.conditioned
        key = id(contract), self._paths_key(bump), *way
        # The pieces' variances have known means only where the scheme's error is small.
        has_means = not by_bucket or engine.scheme.has_small_error
        evaluation = _Evaluation(contract, *way, engine.estimator == "controlled" and has_means)
        if not by_bucket:
            return self._formula(key, evaluation.values, averages=True)
        slopes = None
        if estimand.conditioned and contract.is_differentiable:
            slopes = self._formula((key, "slopes"), evaluation.slopes, differentiates=True)
        return self._formula((key, level), partial(evaluation.vegas, slopes), averages=True)

    def _formula(
        self, key: Hashable, function: Callable[[ModelPaths], list[Array]], **options: bool
    ) -> Formula[ModelPaths]:
        return self._formulas.setdefault(key, Formula(function, **options))

    def controls(self, estimand: Estimand, bump: Bump) -> Formula[ModelPaths] | None:
        """Return the formula of a model's controls, which serve all its contracts and markets."""
        if estimand.by_bucket or self._engine.estimator != "controlled":
            return None
        return self._formula(self._paths_key(bump), _controls, averages=True)

    def obstacle(self, estimand: Estimand) -> str:
        """Return why an estimand's payoff is not compiled, or "" if it is."""
        return self.payoff(estimand, estimand.bumps[0], 0).remarks.obstacle


class PayoffSums:
    """The job that turns samples into the moments of some estimands. It can be pickled."""

    def __init__(
        self,
        estimands: Sequence[Estimand],
        payoffs: Payoffs,
        level_weights: Floats,
        path_bytes: int,
    ) -> None:
        self._simulations = payoffs.simulations
        self._height = 1  # the first row holds ones
        self._rows: dict[ModelPaths, dict[Formula[ModelPaths], slice]] = defaultdict(dict)
        every = []
        for estimand in estimands:
            terms = []
            for bump in estimand.bumps:
                weight = float(bump.weight * bump.market.discounts(estimand.contract.maturity))
                levels = range(len(level_weights))
                terms.append(
                    Term(weight, [self._placed(payoffs, estimand, bump, at) for at in levels])
                )
            every.append(variables_of(estimand, terms, level_weights))
        runs = (list(run) for _, run in groupby(every, lambda variables: variables.shape))
        self._regressions = [
            Regressions(run[some.start : some.stop])
            for run in runs
            for some in Pieces(range(len(run)), _MOST_REGRESSIONS)
        ]
        scratch_bytes = max(8 * sum(program.scratch_rows.values()) for program in self.programs())
        variables = max(regressions.rows for regressions in self._regressions)
        # A generous count of the memory that a sample needs, which sizes a GPU's batches.
        self._sample_bytes = path_bytes + scratch_bytes + 8 * self._height + 32 * variables

    def _placed(self, payoffs: Payoffs, estimand: Estimand, bump: Bump, level: int) -> LevelRows:
        """Return the array's rows for a bump's results on one level, reserving them if need be."""
        plan = payoffs.paths(bump, level)
        placed = self._rows[plan]

        def rows_of(formula: Formula[ModelPaths]) -> Ints:
            if formula not in placed:
                count = formula.program(plan).rows
                placed[formula] = slice(self._height, self._height + count)
                self._height += count
            return np.arange(placed[formula].start, placed[formula].stop)

        payoff = payoffs.payoff(estimand, bump, level)
        controls = payoffs.controls(estimand, bump)
        rows = rows_of(payoff)
        values = payoff.program(plan).results[0]
        shared = rows_of(controls)[level > 0 :] if controls else rows[:0]
        return LevelRows(rows[values], rows[values.stop :], shared)

    def programs(self) -> list[Program]:
        """Return the recorded programs that are run on the paths."""
        return [
            program
            for plan, formulas in self._rows.items()
            for formula in formulas
            for program in (formula.program(plan), *formula.remarks.programs)
        ]

    def __call__(self, backend: Backend, samples: range, block: int) -> Floats:
        """Return the moments side by side, with a row for each block, or each batch of a device."""
        job = partial(self._moments, backend, block)
        return backend.in_batches(job, samples, block, self._sample_bytes)

    def _moments(self, backend: Backend, block: int, samples: range) -> Floats:
        rows = backend.empty((self._height, len(samples)), "float64")
        rows[0, :] = 1.0
        for simulation in self._simulations:
            drawn: dict[Hashable, Any] = {}
            for plan in filter(self._rows.__contains__, simulation):
                paths = plan.on(backend, samples, drawn)
                for formula, place in self._rows[plan].items():
                    formula(paths, rows[place, :])
        xp = backend.arrays.xp
        found = GivenRows(rows=rows).on(backend, samples, {})
        block = _DEVICE_BLOCK if backend.on_device else block
        first, *others = (regressions.moments(found, block) for regressions in self._regressions)
        by_block = xp.concat([first, *others], axis=1) if others else first
        return backend.arrays.download(backend.arrays.total(by_block))

    def split(self, sums: Floats) -> list[Moments]:
        """Return each estimand's moments, from a sum of the blocks' rows."""
        ends = np.cumsum([regressions.size for regressions in self._regressions])
        parts = zip(self._regressions, np.split(sums, ends[:-1]), strict=True)
        return [moments for regressions, part in parts for moments in regressions.split(part)]
