"""Estimating *figures*: weighted sums of a contract's values in scenarios, on common numbers.

A price is a figure with one term, and a Greek one with a few. Each is regressed on its own
controls, so a difference of payoffs meets the same difference of controls.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.backends import euler_payoffs
from roughpricer.backends.interface import Backend, Pieces, batch_size
from roughpricer.contracts.base import Contract
from roughpricer.contracts.terminal import Terminal
from roughpricer.model.market import Market
from roughpricer.montecarlo.blocks import Runner, block_size
from roughpricer.montecarlo.regression import Estimate, regress_each
from roughpricer.montecarlo.settings import DEFAULT_STEPS, fixed_samples
from roughpricer.montecarlo.sizing import step_cost
from roughpricer.pricing.batches import SimulatedBatch
from roughpricer.pricing.scenarios import Scenario, Simulation, Timeline, simulations


class Term(NamedTuple):
    """A weight on a contract's payoff, or on its derivative of some `order` in the spot."""

    weight: float
    scenario: Scenario
    spot: float
    order: int = 0


class Figure(NamedTuple):
    """A sum of terms. The first is in the base case, whose controls it brings; it may weigh 0."""

    contract: Contract
    terms: Sequence[Term]


class _Reading(NamedTuple):
    """A term as it travels to workers: a scenario may hold a function, so it goes by number."""

    contract: int
    scenario: int
    spot: float
    order: int


@dataclass(frozen=True, eq=False)
class _Work:
    contracts: Sequence[Contract]
    market: Market
    timeline: Timeline
    simulations: Sequence[Simulation]
    readings: dict[int, list[_Reading]]
    figures: Sequence[Sequence[tuple[float, _Reading]]]

    def __call__(self, backend: Backend, samples: range, block: int) -> Floats:
        rows = len(self.timeline.times) + len(self.timeline.grid) * self.timeline.with_variance
        # Batches larger than the cache pay, as threads queue for the interpreter between them.
        size = batch_size(backend, max(rows, 2 * len(self.figures), 256), host_cells=2**21)
        sums = []
        for chunk in Pieces(samples, max(size, block)):
            parts = [self._read(backend, batch) for batch in Pieces(chunk, size)]
            found = {key: np.concatenate([part[key] for part in parts], axis=1) for key in parts[0]}
            sums.append(np.hstack([self._sums(terms, found, block) for terms in self.figures]))
        return np.vstack(sums)

    def _read(self, backend: Backend, samples: range) -> dict[_Reading, Floats]:
        """Return each reading's value and then its controls, with a column for each sample."""
        found = {}
        for simulation in self.simulations:
            plan, paths = simulation.plan, None
            if simulation.observations is not None:
                paths = backend.trajectories(plan, simulation.observations, samples)
            integrals = paths.integrals if paths else backend.integrals(plan, samples)
            for view in simulation.views:
                shared = euler_payoffs.controls(view.plan, integrals, view.index)
                for reading in self.readings[view.number]:
                    batch = SimulatedBatch(
                        view,
                        self.timeline,
                        self.market,
                        reading.spot,
                        integrals,
                        paths,
                        backend,
                        samples,
                    )
                    found[reading] = np.vstack([self._own_rows(reading, batch), shared])
        return found

    def _own_rows(self, reading: _Reading, batch: SimulatedBatch) -> Floats:
        contract, plan = self.contracts[reading.contract], batch.view.plan
        if reading.order and isinstance(contract, Terminal):
            rows = [contract._derivative(batch, reading.order)]
        else:
            values, controls = contract._payoff(batch)
            rows = [values, *controls] if plan.conditional else [values]
        return np.asarray(np.reshape(rows, (len(rows), plan.sides, -1)).mean(axis=1))

    @staticmethod
    def _sums(
        terms: Sequence[tuple[float, _Reading]], found: dict[_Reading, Floats], block: int
    ) -> Floats:
        total = np.sum([weight * found[reading] for weight, reading in terms], axis=0)
        controls = [found[terms[0][1]][1:]]
        if len(terms) > 1:
            # Left small, so that the ridge drops a difference that is only rounding.
            controls.append(total[1:] / max(abs(weight) for weight, _ in terms))
        return euler_payoffs.own_regression_sums(
            np.vstack(controls), total[0], np.abs(total[0]), block
        )


def estimate(runner: Runner, market: Market, figures: Sequence[Figure]) -> Estimate:
    """Estimate undiscounted figures of one maturity, at the engine's fixed sizes."""
    engine, steps = runner.engine, runner.engine.steps or DEFAULT_STEPS
    contracts = list({id(figure.contract): figure.contract for figure in figures}.values())
    places = {id(contract): at for at, contract in enumerate(contracts)}
    scenarios = list(dict.fromkeys(term.scenario for f in figures for term in f.terms))
    numbered = [
        [
            (
                t.weight,
                _Reading(places[id(f.contract)], scenarios.index(t.scenario), t.spot, t.order),
            )
            for t in f.terms
        ]
        for f in figures
    ]
    readings = defaultdict(list)
    for reading in dict.fromkeys(reading for terms in numbered for _, reading in terms):
        readings[reading.scenario].append(reading)

    timeline = Timeline.of(contracts, steps)
    runs = simulations(scenarios, timeline, engine)
    work = _Work(contracts, market, timeline, runs, readings, numbered)
    cost = steps * (len(runs) * step_cost(engine.scheme, steps) + len(scenarios) / 3)
    cost += sum(map(len, readings.values())) * (len(timeline.times) + 30)
    label = f"pricing to {timeline.grid[-1]:.4g} years"
    return regress_each(
        runner.total(work, range(fixed_samples(engine)), block_size(steps), cost, label)
    )
