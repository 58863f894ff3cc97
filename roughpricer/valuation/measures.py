"""*Measures*: weighted sums of a contract's values in bumped models and markets.

A price is a measure with one bump, and a Greek one with a few. All bumps share random numbers.
Each measure is regressed on its own controls, so a difference of payoffs meets the same difference
of controls.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.contracts.terminal import Terminal
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.dynamics import Dynamics
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.paths.buckets import live_pieces
from roughpricer.schemes.device import Backend
from roughpricer.schemes.interface import PathSimulation
from roughpricer.schemes.model_paths import ModelPaths
from roughpricer.statistics.moments import Regression, joined_moments
from roughpricer.valuation.bucket_vegas import bucket_vegas

_BUCKET_BUMP = 2e-3


class Bump(NamedTuple):
    """A weight on a contract's payoff, or on its derivative of some `order` in the spot."""

    weight: float
    model: Dynamics
    market: BumpedMarket
    order: int = 0


@dataclass(frozen=True, eq=False)
class Measure:
    """A sum of bumps. The first is unbumped, and brings its controls; it may weigh 0."""

    contract: Priceable
    bumps: Sequence[Bump]
    #: Whether a payoff that jumps is smoothed by conditioning, which changes its noise only.
    conditioned: bool
    #: Whether it is instead the first bump's derivative in each piece of the curve.
    by_bucket: bool = False
    #: The bound on noise and bias together, if it is run to one, and its share of the budget.
    tolerance: float = 0.0
    budget: float = 1.0
    #: On a fit's marks: the wider bumps that its mark's change is taken over, if it is a Greek.
    mark_bumps: Sequence[Bump] | None = None

    @property
    def is_price(self) -> bool:
        """Whether it is one value of the contract, and not a difference or a derivative."""
        return len(self.bumps) == 1 and not self.by_bucket


def bumps_by_piece(measure: Measure) -> list[list[Bump]]:
    """Return the bumps that give each row of a measure that is `by_bucket`."""
    base = measure.bumps[0]
    xi: Any = base.model.xi
    rows = []
    for piece in range(live_pieces(xi, measure.contract.reach)):
        size = _BUCKET_BUMP * xi.variances[piece] ** 0.5
        shifts = size * (np.arange(len(xi.times)) == piece)
        curve = xi._with_variances((np.sqrt(xi.variances) + shifts) ** 2)
        bumped = base._replace(weight=1 / size, model=base.model.with_("xi", curve))
        rows.append([bumped, base._replace(weight=-1 / size)])
    return rows


class _Evaluation(NamedTuple):
    """A bump as it travels to workers: its contract and its model go by number."""

    contract: int
    model: int
    market: BumpedMarket
    order: int
    conditioned: bool
    by_bucket: bool


class _Rows(NamedTuple):
    """An evaluation on one level, with a column for each sample."""

    values: Array
    controls: list[Array]


def models_of(measures: Sequence[Measure]) -> list[Dynamics]:
    """List the models that the bumps use. Simulations number them in this order."""
    return list(dict.fromkeys(bump.model for measure in measures for bump in measure.bumps))


class PayoffSums:
    """Turns samples into the moments of some measures."""

    def __init__(
        self,
        measures: Sequence[Measure],
        simulations: Sequence[PathSimulation],
        level_weights: Floats,
        engine: MonteCarlo,
        sample_bytes: int,
    ) -> None:
        contracts = {id(measure.contract): measure.contract for measure in measures}
        numbers = {key: number for number, key in enumerate(contracts)}
        models = {model: number for number, model in enumerate(models_of(measures))}

        def numbered(measure: Measure, bump: Bump) -> tuple[float, _Evaluation]:
            weight = float(bump.weight * bump.market.discounts(measure.contract.maturity))
            which = numbers[id(measure.contract)], models[bump.model], bump.market, bump.order
            return weight, _Evaluation(*which, measure.conditioned, measure.by_bucket)

        self.contracts, self.simulations = list(contracts.values()), simulations
        self.measures = [
            [numbered(measure, bump) for bump in measure.bumps] for measure in measures
        ]
        self.level_weights, self.sample_bytes = level_weights, sample_bytes
        self.controlled = engine.estimator == "controlled"
        # Only then are the pieces' variances among the control variates.
        self.unbiased_variance = engine.scheme.has_small_error

    def __call__(self, backend: Backend, samples: range, block: int) -> Floats:
        """Return the `joined_moments` of each block."""

        def job(part: range) -> Floats:
            found = self._evaluate(backend, part)
            regressions = [
                self._regression(backend.fusing(len(part)), bumps, found) for bumps in self.measures
            ]
            return joined_moments(backend.arrays, regressions, block)

        return backend.in_batches(job, samples, block, self.sample_bytes)

    def _evaluate(self, backend: Backend, samples: range) -> dict[_Evaluation, list[_Rows]]:
        by_model, found = defaultdict(list), defaultdict(list)
        for evaluation in dict.fromkeys(bump for bumps in self.measures for _, bump in bumps):
            by_model[evaluation.model].append(evaluation)
        for simulation in self.simulations:
            for model, _, simulated in simulation.paths(backend, samples):
                for evaluation in by_model[model]:
                    contract = self.contracts[evaluation.contract]
                    found[evaluation].append(self._fused_rows(contract, simulated, evaluation))
        return found

    def _fused_rows(
        self, contract: Priceable, simulated: ModelPaths, evaluation: _Evaluation
    ) -> _Rows:
        arrays = simulated.arrays
        if simulated.has_few_rows and contract.is_differentiable and not evaluation.by_bucket:
            arrays = simulated.backend.fusing(len(simulated.samples))
        if arrays is not simulated.arrays:
            simulated = simulated.rebuilt(arrays, list(map(arrays.constant, simulated.pieces)))
        paths = MarketPaths(simulated, evaluation.market, contract.maturity, evaluation.conditioned)
        values, controls = self._rows(contract, paths, evaluation)
        values, *controls = arrays.evaluated([values, *controls])
        return _Rows(values, controls)

    def _rows(self, contract: Priceable, paths: MarketPaths, evaluation: _Evaluation) -> _Rows:
        arrays, count = paths.arrays, len(paths.simulated.samples)

        def by_sample(rows: Array) -> Array:
            rows = arrays.widened(rows)
            return rows if rows.shape[1] == count else (rows[:, :count] + rows[:, count:]) / 2

        if evaluation.by_bucket:
            vegas, variances = map(by_sample, bucket_vegas(contract, paths))
            return _Rows(vegas, [variances] if self.controlled and self.unbiased_variance else [])
        if evaluation.order and isinstance(contract, Terminal):
            return _Rows(
                by_sample(contract.spot_derivative(paths, evaluation.order)),
                paths.simulated.controls,
            )
        values, controls, extras = contract.value_on(paths)
        own = list(map(by_sample, controls)) if self.controlled else []
        return _Rows(
            arrays.xp.concat(list(map(by_sample, (values, *extras)))),
            [*own, *paths.simulated.controls],
        )

    def _regression(
        self,
        arrays: ArrayLibrary,
        bumps: Sequence[tuple[float, _Evaluation]],
        found: dict[_Evaluation, list[_Rows]],
    ) -> Regression:
        """Return a measure's controls, and its payoffs by row and within that by level."""
        (weight, first), levels = bumps[0], found[bumps[0][1]]
        if first.by_bucket:
            controls = [rows[:, None, :] for level in levels for rows in level.controls]
            return Regression(controls, [weight * level.values[:, None, :] for level in levels])
        inputs = {
            bump: [
                _Rows(arrays.constant(values), list(map(arrays.constant, controls)))
                for values, controls in found[bump]
            ]
            for _, bump in bumps
        }
        combined = self._combined(arrays, bumps, inputs)
        rows, count = (
            arrays.evaluated([*combined.controls, *combined.payoffs]),
            len(combined.controls),
        )
        return Regression(rows[:count], rows[count:])

    def _combined(
        self,
        arrays: ArrayLibrary,
        bumps: Sequence[tuple[float, _Evaluation]],
        found: dict[_Evaluation, list[_Rows]],
    ) -> Regression:
        xp, (first_weight, first) = arrays.xp, bumps[0]
        by_level = found[first]
        if len(bumps) == 1:
            values = first_weight * xp.stack([level.values for level in by_level], axis=1)
            payoffs = [xp.reshape(values, (-1, values.shape[2])), xp.abs(values[0, ...])]
            return Regression([rows for level in by_level for rows in level.controls], payoffs)

        weighted = [(weight, found[bump]) for weight, bump in bumps if weight]
        payoffs = [
            sum(weight * levels[level].values[:1, :] for weight, levels in weighted)
            for level in range(len(by_level))
        ]
        # The differences are left small, so that the ridge drops one that is only rounding.
        largest = max(abs(weight) for weight, _ in weighted)
        differences = [
            sum(
                weight / largest * arrays.widened(levels[level].controls[at])
                for weight, levels in weighted
            )
            for level, share in enumerate(self.level_weights)
            for at in range(len(by_level[level].controls) if share else 0)
        ]
        return Regression([*by_level[0].controls, *differences], payoffs)
