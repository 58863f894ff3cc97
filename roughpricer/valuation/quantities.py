"""*Quantities*: weighted sums of a contract's values in bumped models and markets.

A price is a quantity with one bump, and a Greek one with a few. All bumps share random numbers.
Each quantity is regressed on its own controls, so a difference of payoffs meets the same difference
of controls.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from roughpricer._arrays import Array, Floats
from roughpricer.backends.arrays import ArrayLibrary
from roughpricer.backends.interface import Backend
from roughpricer.backends.moments import Regression, joined_moments
from roughpricer.contracts.base import Contract
from roughpricer.contracts.terminal import Terminal
from roughpricer.valuation.buckets import bucket_vegas
from roughpricer.valuation.bumps import BumpedMarket, BumpedModel
from roughpricer.valuation.draws import Simulation
from roughpricer.valuation.market_paths import MarketPaths


class Bump(NamedTuple):
    """A weight on a contract's payoff, or on its derivative of some `order` in the spot."""

    weight: float
    model: BumpedModel
    market: BumpedMarket
    order: int = 0


@dataclass(frozen=True, eq=False)
class Quantity:
    """A sum of bumps. The first is unbumped, and brings its controls; it may weigh 0."""

    contract: Contract
    bumps: Sequence[Bump]
    #: Whether a payoff that jumps is smoothed by conditioning, which changes its noise only.
    conditioned: bool
    #: Whether it is instead the first bump's derivative in each piece of the curve.
    by_bucket: bool = False
    #: The bound on noise and bias together, if it is run to one, and its share of the budget.
    tolerance: float = 0.0
    budget: float = 1.0

    @property
    def is_price(self) -> bool:
        """Whether it is one value of the contract, and not a difference or a derivative."""
        return len(self.bumps) == 1 and not self.by_bucket


class _Evaluation(NamedTuple):
    """A bump as it travels to workers: a model may hold a function, so it goes by number."""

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


@dataclass(frozen=True, eq=False)
class Work:
    """Turns samples into the moments of some quantities."""

    contracts: Sequence[Contract]
    simulations: Sequence[Simulation]
    quantities: Sequence[Sequence[tuple[float, _Evaluation]]]
    level_weights: Floats
    #: Whether control variates are used at all, and whether the pieces' variances are among them.
    controlled: bool
    unbiased_variance: bool
    sample_bytes: int

    @staticmethod
    def models(quantities: Sequence[Quantity]) -> list[BumpedModel]:
        """List the models that the bumps use. Simulations number them in this order."""
        return list(dict.fromkeys(bump.model for quantity in quantities for bump in quantity.bumps))

    @classmethod
    def of(
        cls,
        quantities: Sequence[Quantity],
        simulations: Sequence[Simulation],
        level_weights: Floats,
        *,
        controlled: bool,
        unbiased_variance: bool,
        sample_bytes: int,
    ) -> Self:
        """Give the contracts and the models numbers, and fold the discount into each weight."""
        contracts = {id(quantity.contract): quantity.contract for quantity in quantities}
        numbers = {key: number for number, key in enumerate(contracts)}
        models = {model: number for number, model in enumerate(cls.models(quantities))}
        numbered = [
            [
                (
                    float(bump.weight * bump.market.discounts(q.contract.maturity)),
                    _Evaluation(
                        numbers[id(q.contract)],
                        models[bump.model],
                        bump.market,
                        bump.order,
                        q.conditioned,
                        q.by_bucket,
                    ),
                )
                for bump in q.bumps
            ]
            for q in quantities
        ]
        return cls(
            list(contracts.values()),
            simulations,
            numbered,
            level_weights,
            controlled,
            unbiased_variance,
            sample_bytes,
        )

    def __call__(self, backend: Backend, samples: range, block: int) -> Floats:
        """Return the `joined_moments` of each block."""

        def job(batch: range) -> Floats:
            found = self._evaluate(backend, batch)
            regressions = [
                self._regression(backend.arrays, bumps, found) for bumps in self.quantities
            ]
            return joined_moments(backend.arrays, regressions, block)

        return backend.in_batches(job, samples, block, self.sample_bytes)

    def _evaluate(self, backend: Backend, samples: range) -> dict[_Evaluation, list[_Rows]]:
        by_model, found = defaultdict(list), defaultdict(list)
        for evaluation in dict.fromkeys(bump for bumps in self.quantities for _, bump in bumps):
            by_model[evaluation.model].append(evaluation)
        for simulation in self.simulations:
            for model, _, draw in simulation.draws(backend, samples):
                for evaluation in by_model[model]:
                    contract = self.contracts[evaluation.contract]
                    batch = MarketPaths(
                        draw, evaluation.market, contract.maturity, evaluation.conditioned
                    )
                    found[evaluation].append(self._rows(contract, batch, evaluation))
        return found

    def _rows(self, contract: Contract, batch: MarketPaths, evaluation: _Evaluation) -> _Rows:
        arrays, count = batch.arrays, len(batch.draw.samples)

        def by_sample(rows: Array) -> Array:
            rows = arrays.widened(rows)
            return rows if rows.shape[1] == count else (rows[:, :count] + rows[:, count:]) / 2

        if evaluation.by_bucket:
            vegas, variances = map(by_sample, bucket_vegas(contract, batch))
            return _Rows(vegas, [variances] if self.controlled and self.unbiased_variance else [])
        if evaluation.order and isinstance(contract, Terminal):
            return _Rows(
                by_sample(contract._derivative(batch, evaluation.order)), batch.draw.controls
            )
        values, controls, extras = contract._payoff(batch)
        own = list(map(by_sample, controls)) if self.controlled else []
        return _Rows(
            arrays.xp.concat(list(map(by_sample, (values, *extras)))), [*own, *batch.draw.controls]
        )

    def _regression(
        self,
        arrays: ArrayLibrary,
        bumps: Sequence[tuple[float, _Evaluation]],
        found: dict[_Evaluation, list[_Rows]],
    ) -> Regression:
        """Return a quantity's controls, and its payoffs by row and within that by level."""
        xp, (first_weight, first) = arrays.xp, bumps[0]
        by_level = found[first]
        if first.by_bucket:
            controls = [rows[:, None, :] for level in by_level for rows in level.controls]
            return Regression(
                controls, [first_weight * level.values[:, None, :] for level in by_level]
            )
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
