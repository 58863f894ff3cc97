"""Estimating measures on the marks."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from roughpricer._arrays import Floats, power_of_two_below
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.terminal import Terminal, vanilla_left
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import is_unsized
from roughpricer.marks.surface import Marks
from roughpricer.model import black
from roughpricer.model.curve import piece_overlaps
from roughpricer.model.dynamics import Dynamics
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.paths.buckets import live_pieces
from roughpricer.statistics.status import OK
from roughpricer.valuation.estimating import engine_for, estimate
from roughpricer.valuation.greek_measures import BUDGET_SHARE
from roughpricer.valuation.hedge import Hedge
from roughpricer.valuation.marking.learning import Learnt, learn
from roughpricer.valuation.marking.model_smiles import (
    LARGEST_BUDGET,
    ModelSmiles,
    estimated,
    model_key,
    no_scatter,
)
from roughpricer.valuation.marking.vanillas import marked_vanillas, vanilla_hedge
from roughpricer.valuation.measures import Bump, Measure
from roughpricer.valuation.results import Price
from roughpricer.valuation.sums import Estimated, timeline_of

#: The share of a tolerance that goes to the bare model's part. The mark has the rest.
BARE_SHARE = 2 / 3


class Marker:
    """A result is the bare model's, plus its mark: the hedge's price less its model price.

    For a Greek or a rung of a ladder the hedge is learnt again under each bump, and the gap in
    vol is held at each moneyness.
    """

    def __init__(self, runner: Runner, base: Bump, marks: Marks) -> None:
        self._runner, self._base, self._marks = runner, base, marks
        self._reports: dict[Measure, tuple[float, Learnt]] = {}
        self._smiles = cache(partial(ModelSmiles, runner, base.model, marks))

    def estimate(self, runner: Runner, measures: Sequence[Measure]) -> dict[Measure, Estimated]:
        """Return each measure, marked."""
        vanillas, by_timeline, bare = defaultdict(list), defaultdict(list), {}
        for measure in measures:
            contract = measure.contract
            if isinstance(contract, Terminal) and contract.maturity:
                vanillas[contract.maturity, _budget(measure)].append(measure)
                continue
            bare[measure] = replace(measure, tolerance=BARE_SHARE * measure.tolerance)
            if contract.maturity and contract.needs_paths:
                by_timeline[timeline_of([measure]), measure.is_price].append(measure)
        results = dict(zip(bare, estimate(runner, list(bare.values())), strict=True))
        for (_, budget), group in vanillas.items():
            found = marked_vanillas(self._marks, self._smiles(budget), self._base.model, group)
            results.update(zip(group, found, strict=True))
        for group in by_timeline.values():
            hedges = self._under_bumps(group)
            results |= {m: self._marked(m, results[m], hedges) for m in group}
        return results

    def _marked(
        self, measure: Measure, bare: Estimated, hedges: dict[Hashable, Learnt]
    ) -> Estimated:
        """Add the mark, with model smiles that are precise enough for the tolerance."""
        engine, contract, budget = self._runner.engine, measure.contract, 1
        total = bare.plus(self._mark(measure, hedges, budget))
        if not measure.is_price:
            return total
        policy = engine_for(contract, engine).scheme.price_policy
        can_meet = is_unsized(engine) and not policy.misses(bare.found, measure.tolerance).any()
        while (
            can_meet
            and budget < LARGEST_BUDGET
            and policy.misses(total.found, measure.tolerance).any()
        ):
            budget *= 2
            total = bare.plus(self._mark(measure, hedges, budget))
        if contract.has_floor:
            vanilla = Measure(vanilla_left(contract.levels()[0], contract), measure.bumps, False)
            (european,) = marked_vanillas(self._marks, self._smiles(1), self._base.model, [vanilla])
            floor = european.found.values
            total = replace(
                total,
                found=replace(total.found, values=np.maximum(total.found.values, floor)),
                extras=np.append(floor, total.extras[1:]),
            )
        self._reports[measure] = (
            float(bare.found.values[0]),
            hedges[_case(measure, measure.bumps[0])],
        )
        return total

    def _under_bumps(self, measures: Sequence[Measure]) -> dict[Hashable, Learnt]:
        cases = {
            _case(m, bump): (m.contract, bump)
            for m in measures
            for bump in m.mark_bumps or m.bumps
            if bump.weight
        }
        learnt = learn(self._runner.engine, self._marks, list(cases.values()), measures[0].is_price)
        return dict(zip(cases, learnt, strict=True))

    def _mark(self, measure: Measure, hedges: dict[Hashable, Learnt], budget: int) -> Estimated:
        """Return the weighted sum of the marks under a measure's bumps."""
        value, scatter, maturity = 0.0, no_scatter(1), measure.contract.maturity
        for bump in (bump for bump in measure.mark_bumps or measure.bumps if bump.weight):
            learnt = hedges[_case(measure, bump)]
            gaps, gap_scatter = self._gaps(learnt, bump.model, self._smiles(budget))
            scale = bump.weight * float(bump.market.discounts(maturity))
            value += scale * float(learnt.amounts @ gaps)
            scatter += scale * np.tensordot(learnt.amounts, gap_scatter, 1)
        shares = np.ones(1)
        if measure.by_bucket:  # the pieces share the change in the vega by their parts of the vol
            xi: Any = self._base.model.xi
            shares = piece_overlaps(xi.times, np.array([0, maturity]))[0] * np.sqrt(xi.variances)
            shares = shares[: live_pieces(xi, maturity)] / shares.sum()
        return estimated(value * shares, scatter * shares[:, None, None], None)

    def _gaps(self, learnt: Learnt, model: Dynamics, smiles: ModelSmiles) -> tuple[Floats, Floats]:
        """Return each option's marked price less its model price, and the scatter of that."""
        base, hedged = self._base.model, learnt.hedged
        (times, logs), dates = learnt.terms, hedged.dates.tolist()
        smiles.prepare([], dates)
        by_date = map(partial(smiles.at, base), dates, np.log(hedged.strikes))
        vols, scatter = map(np.concatenate, zip(*by_date, strict=True))
        # The gap hardly depends on the level of the vol, so a variance swap's move stands for it.
        moves = [
            model.up_to(t - model.elapsed, 32).mean_vol / base.up_to(t, 32).mean_vol - 1
            for t in dates
        ]
        shifts, left = vols * np.repeat(moves, hedged.strikes.shape[1]), times - model.elapsed
        marked = np.maximum(self._marks.read(times, logs).vols + shifts, vols / 10)
        gaps = black.otm_prices(logs, marked, left) - black.otm_prices(logs, vols + shifts, left)
        return gaps, -black.vegas(logs, vols + shifts, left)[:, None, None] * scatter

    def report(self, measure: Measure, price: Price) -> Price:
        """Add to a price its status, its hedge, and its parts."""
        contract, market = measure.contract, self._base.market.market
        if not (contract.maturity and contract.needs_paths):
            return price
        details, forward = dict(price.details), float(market.forward(contract.maturity))
        if isinstance(contract, Terminal):
            place = np.log([contract.strike / forward])
            reach, hedge = (
                self._marks.statuses(contract.maturity, place)[0],
                vanilla_hedge(self._marks, contract, market),
            )
        else:
            bare, learnt = self._reports[measure]
            noise = self._gaps(learnt, self._base.model, self._smiles(1))[0] @ learnt.scatter
            details |= {
                "model_price": bare,
                "mark": price.value - bare,
                "explained": learnt.explained,
                "hedge_error": float(
                    market.discount(contract.maturity) * noise.std(ddof=1) / SCRAMBLINGS**0.5
                ),
            }
            reach, hedge = self._marks.statuses(contract.maturity).item(), self._hedge(learnt)
        status = reach if price.status == OK else price.status
        return Price(*price, price.bias, status, price.run, details, hedge)

    def hedge_of(self, contract: Priceable) -> Hedge:
        """Return the hedge of a live contract that has paths, with no price."""
        if isinstance(contract, Terminal):
            return vanilla_hedge(self._marks, contract, self._base.market.market)
        return self._hedge(
            learn(self._runner.engine, self._marks, [(contract, self._base)], True)[0]
        )

    def _hedge(self, learnt: Learnt) -> Hedge:
        market, (times, logs), dates = self._base.market.market, learnt.terms, learnt.hedged.dates
        signs = np.append(black.otm_sign(logs), 0 * dates)
        times, logs = np.append(times, dates), np.append(logs, 0 * dates)
        units = market.discount(dates[-1]) / (market.discount(times) * market.forward(times))
        return Hedge.of(
            self._marks,
            market,
            times,
            logs,
            signs,
            np.append(learnt.amounts, learnt.forwards) * units,
        )


def _case(measure: Measure, bump: Bump) -> Hashable:
    return id(measure.contract), model_key(bump.model), bump.market


def _budget(measure: Measure) -> int:
    """Return how many times the default's work the tolerance of a measure's trade allows."""
    return power_of_two_below(measure.budget / (1 if measure.is_price else BUDGET_SHARE))
