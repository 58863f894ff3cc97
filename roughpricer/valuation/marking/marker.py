"""Prices and Greeks that are corrected to a fit's quotes.

A European or a digital is read from the marked surface. Any other contract is replicated as well as
it can be by options, its static hedge. Its price is then the model's, plus its *mark*:

    mark = sum over the hedge's options of amount * (marked price - model price).

This is the linear form of weighted Monte Carlo (Avellaneda and others, 2001).
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from roughpricer._arrays import Floats, power_of_two_below
from roughpricer._parallel import meanwhile, thread_count
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.terminal import Terminal
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import is_unsized
from roughpricer.marks.surface import GAVE_WAY, Marks
from roughpricer.model import black
from roughpricer.model.curve import piece_overlaps, shifted_vol
from roughpricer.model.dynamics import Dynamics
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.paths.buckets import live_pieces
from roughpricer.statistics.status import IMPRECISE, OK
from roughpricer.valuation.estimands import Bump, Estimand
from roughpricer.valuation.estimating import engine_for, estimate
from roughpricer.valuation.greek_estimands import BUDGET_SHARE
from roughpricer.valuation.hedge import Hedge, cost_of_misses
from roughpricer.valuation.marking.gaps import claim_gaps, level_shift
from roughpricer.valuation.marking.learning import LearntHedge, learn
from roughpricer.valuation.marking.model_smiles import (
    LARGEST_BUDGET,
    ModelSmiles,
    estimated,
    no_scatter,
)
from roughpricer.valuation.marking.vanillas import (
    EarlyExercise,
    early_exercises,
    marked_vanillas,
    vanilla_hedge,
)
from roughpricer.valuation.marking.vol_risk import VolRisk
from roughpricer.valuation.results import Price
from roughpricer.valuation.sums import Estimated, timeline_of

#: The share of a tolerance that goes to the bare model's price: 2 bp of the default 3 bp.
BARE_SHARE = 2 / 3


class _Report(NamedTuple):
    """What a marked price reports besides its value."""

    bare: float | None  # the model's price, unless its vol was shifted
    hedge_error: float
    overshoot: float  # how far the linear mark passed a bound


class Marker:
    """Estimates estimands on a fit's marks, and keeps the hedge that it learns for each price.

    The mark is linear in the gap between the marked vols and the model's. Where that gap is large,
    as it may be before the first fitted expiry, the model's vol is first shifted to the marks'
    level. For a Greek or a rung of a ladder, the hedge is learnt again under each bump, and the gap
    in vol is held at each moneyness.
    """

    def __init__(self, runner: Runner, base: Bump, marks: Marks) -> None:
        self._runner = runner
        self._base = base
        self._marks = marks
        self._reports: dict[Estimand, _Report] = {}
        self._hedges: dict[Estimand, LearntHedge] = {}
        self._early: dict[Priceable, EarlyExercise] = {}
        self._shifted = cache(_shifted)

        @cache
        def smiles(shift: float, budget: float) -> ModelSmiles:
            return ModelSmiles(runner, self._shifted(base.model, shift), marks, budget)

        self._smiles = smiles

    def estimate(self, runner: Runner, estimands: Sequence[Estimand]) -> dict[Estimand, Estimated]:
        """Return the marked estimate of each estimand."""
        vanillas = defaultdict(list)
        by_timeline = defaultdict(list)
        unmarked = {}
        for estimand in estimands:
            contract = estimand.contract
            shift = 0.0
            if isinstance(contract, Terminal) and contract.maturity:
                vanillas[contract.maturity, _budget(estimand)].append(estimand)
                continue
            if contract.maturity and contract.needs_paths:
                shift = level_shift(self._marks, self._smiles(0.0, 1), contract.maturity)
                by_timeline[timeline_of([estimand]), estimand.is_price, shift].append(estimand)
            unmarked[estimand] = self._in_model(estimand, shift)
        groups = [[unmarked[estimand] for estimand in group] for group in by_timeline.values()]
        # Learning is mostly NumPy, so it fills the gaps between the pricing's kernels.
        with meanwhile(self._under_bumps, groups, thread_count(runner.engine.threads)) as learnt:
            results = dict(zip(unmarked, estimate(runner, list(unmarked.values())), strict=True))
            for (_, budget), group in vanillas.items():
                found = marked_vanillas(self._marks, self._smiles(0.0, budget), group)
                results.update(zip(group, found, strict=True))
                priced = [
                    each.contract for each in group if each.is_price and each.bumps[0] is self._base
                ]
                self._early |= early_exercises(self._marks, priced, self._base)
            for ((*_, shift), group), hedges in zip(by_timeline.items(), learnt, strict=True):
                results |= {
                    each: self._marked(runner, each, shift, results[each], hedges) for each in group
                }
        return results

    def _in_model(self, estimand: Estimand, shift: float) -> Estimand:
        """Return the bare model's part of an estimand, with `shift` added to the forward vol."""
        bumps, mark_bumps = (
            [bump._replace(model=self._shifted(bump.model, shift)) for bump in some or ()]
            for some in (estimand.bumps, estimand.mark_bumps)
        )
        tolerance = BARE_SHARE * estimand.tolerance
        return replace(estimand, bumps=bumps, mark_bumps=mark_bumps, tolerance=tolerance)

    def _marked(
        self,
        runner: Runner,
        estimand: Estimand,
        shift: float,
        unmarked: Estimated,
        hedges: dict[Hashable, LearntHedge],
    ) -> Estimated:
        """Add the mark to a bare estimate, on smiles precise enough for its tolerance."""
        engine = self._runner.engine
        in_model = self._in_model(estimand, shift)
        budget = estimand.mark_budget or 1
        largest = estimand.mark_budget or LARGEST_BUDGET
        total = unmarked.plus(self._mark(in_model, hedges, self._smiles(shift, budget)))
        if not estimand.is_price:
            return total
        policy = engine_for(estimand.contract, engine).scheme.price_policy
        can_meet = (
            is_unsized(engine) and not policy.misses(unmarked.found, estimand.tolerance).any()
        )
        while (
            can_meet and budget < largest and policy.misses(total.found, estimand.tolerance).any()
        ):
            budget *= 2
            total = unmarked.plus(self._mark(in_model, hedges, self._smiles(shift, budget)))

        (bump,) = in_model.bumps
        learnt = self._hedges[estimand] = hedges[_case(estimand, bump)]
        model_price = float(unmarked.found.values[0])
        linear = float(total.found.values[0])
        value = self._bounded(runner, estimand, learnt, model_price, linear)
        gaps, _ = claim_gaps(self._marks, self._smiles(shift, 1), learnt, bump.model)
        scatter = bump.market.discounts(estimand.contract.maturity) * gaps @ learnt.scatter
        self._reports[estimand] = _Report(
            None if shift else model_price, _error_of(scatter), abs(linear - value)
        )
        found = replace(total.found, values=np.array([value]))
        return replace(total, found=found, mark_budget=budget, hedge_scatter=scatter)

    def _bounded(
        self,
        runner: Runner,
        estimand: Estimand,
        learnt: LearntHedge,
        model_price: float,
        value: float,
    ) -> float:
        """Hold a price within its payoff's range, and within its contract's own bounds."""
        market = estimand.bumps[0].market

        def value_of(other: Priceable) -> float:
            priced = replace(estimand, contract=other)
            found = self.estimate(runner, [priced])[priced].found
            return float(found.values[0] / market.discounts(other.maturity))

        discount = float(market.discounts(estimand.contract.maturity))
        paid = [model_price, *discount * np.array(learnt.payoff_range)]
        least, most = discount * np.array(estimand.contract.bounds(market, value_of))
        return float(max(min(np.clip(value, min(paid), max(paid)), most), least))

    def _under_bumps(self, estimands: Sequence[Estimand]) -> dict[Hashable, LearntHedge]:
        """Learn the hedge of each estimand's contract under each of its bumps, keyed by `_case`."""
        cases = {
            _case(estimand, bump): (estimand.contract, bump)
            for estimand in estimands
            for bump in _mark_bumps(estimand)
        }
        learnt = learn(
            self._runner.engine, self._marks, list(cases.values()), estimands[0].is_price
        )
        return dict(zip(cases, learnt, strict=True))

    def _mark(
        self, estimand: Estimand, hedges: dict[Hashable, LearntHedge], smiles: ModelSmiles
    ) -> Estimated:
        """Return the weighted sum of the marks under an estimand's bumps."""
        value = 0.0
        scatter = no_scatter(1)
        maturity = estimand.contract.maturity
        bias, noise = np.zeros((2, SCRAMBLINGS))  # from the hedge's own grid, and its own paths
        for bump in _mark_bumps(estimand):
            learnt = hedges[_case(estimand, bump)]
            gaps, gap_scatter = claim_gaps(self._marks, smiles, learnt, bump.model)
            scale = bump.weight * float(bump.market.discounts(maturity))
            value += scale * float(learnt.amounts @ gaps)
            scatter += scale * np.tensordot(learnt.amounts, gap_scatter, 1)
            bias += scale * gaps @ learnt.bias
            noise += scale * gaps @ learnt.scatter
        shares = np.ones(1)
        if estimand.by_bucket:  # the pieces share the change in the vega by their parts of the vol
            xi: Any = self._base.model.xi
            shares = piece_overlaps(xi.times, np.array([0, maturity]))[0] * np.sqrt(xi.variances)
            shares = shares[: live_pieces(xi, maturity)] / shares.sum()
        mark = estimated(value * shares, scatter * shares[:, None, None], None)
        # Two grids' hedges differ in their wildest paths, so the bias is no surer than the hedge.
        bias_errors = np.hypot(mark.found.bias_errors, np.hypot(_error_of(bias), _error_of(noise)))
        found = replace(mark.found, biases=mark.found.biases + bias.mean(), bias_errors=bias_errors)
        if estimand.is_price:
            return replace(mark, found=found)
        # A Greek's hedge is learnt again under each bump, and the bump magnifies that noise.
        found = replace(found, errors=np.hypot(found.errors, shares * _error_of(noise)))
        return replace(mark, found=found, replicates=mark.replicates + np.outer(shares, noise))

    def report(self, estimand: Estimand, price: Price) -> Price:
        """Return a price with the marks' status, its hedge, and the details of its mark."""
        contract = estimand.contract
        market = self._base.market.market
        if not (contract.maturity and contract.needs_paths):
            return price
        details = dict(price.details)
        forward = float(market.forward(contract.maturity))
        if isinstance(contract, Terminal):
            place = np.log([contract.strike / forward])
            status = self._marks.statuses(contract.maturity, place)[0]
            if early := self._early.get(contract):
                details["exercise_premium"] = early.premium
            hedge = self.hedge_of(estimand)
        else:
            (bare, hedge_error, overshoot) = self._reports[estimand]
            learnt = self._hedges[estimand]
            if bare is None:
                (found,) = estimate(self._runner, [self._in_model(estimand, 0.0)])
                bare = float(found.found.values[0])
            details |= {
                "model_price": bare,
                "mark": price.value - bare,
                "explained": learnt.explained,
                "hedge_error": hedge_error,
            }
            status = self._marks.statuses(contract.maturity).item()
            hedge = self._hedge(learnt)
            if overshoot > estimand.tolerance:
                status = (
                    f"{IMPRECISE}: its mark passed a bound by {overshoot:.2g}, and is held there"
                )
            if abs(cost_of_misses(hedge, self._marks)) > estimand.tolerance:
                status = GAVE_WAY
        status = status if price.status == OK else price.status
        return Price(*price, price.bias, status, price.run, details, hedge)

    def _learnt_for(self, price: Estimand) -> LearntHedge:
        """Return a price's hedge, learning it now if this marker has not priced it."""
        if price not in self._hedges:
            cases = [(price.contract, self._base)]
            (self._hedges[price],) = learn(self._runner.engine, self._marks, cases, True)
        return self._hedges[price]

    def hedge_of(self, price: Estimand) -> Hedge:
        """Return the hedge of a live contract that has paths."""
        contract = price.contract
        if isinstance(contract, Terminal):
            units = self._early.get(contract, EarlyExercise()).vega_share
            return vanilla_hedge(self._marks, contract, self._base.market.market, units)
        return self._hedge(self._learnt_for(price))

    def vol_risk(self, price: Estimand) -> VolRisk:
        """Return how a live contract that has paths depends on the implied vols."""
        marks = self._marks
        market = self._base.market
        smiles = self._smiles(0.0, 1)
        if isinstance(price.contract, Terminal):
            times, strikes, *_, vegas = self.hedge_of(price)._columns
            return VolRisk(marks, smiles, market, times, strikes, vegas)
        learnt = self._learnt_for(price)
        discount = market.discounts(price.contract.maturity)
        times, logs = learnt.terms
        hedged = learnt.hedged
        amounts, log_amounts = np.split(discount * learnt.amounts, [len(times)])
        vegas = amounts * black.vegas(logs, marks.read(times, logs).vols, times)
        strikes = market.forwards(times) * np.exp(logs)
        log_dates = hedged.dates[hedged.log_places]
        return VolRisk(marks, smiles, market, times, strikes, vegas, log_dates, log_amounts)

    def _hedge(self, learnt: LearntHedge) -> Hedge:
        """Turn a learnt hedge into the user's `Hedge`: options and forwards, in units of each."""
        market = self._base.market.market
        hedged = learnt.hedged
        (times, logs) = learnt.terms
        amounts, log_amounts = np.split(learnt.amounts, [len(times)])
        strikes, strips = hedged.log_strips(self._marks)
        times = np.append(times, np.repeat(hedged.dates[hedged.log_places], strikes.shape[1]))
        logs = np.append(logs, np.log(strikes))
        forwards = learnt.forwards.copy()
        forwards[hedged.log_places] -= 2 * log_amounts
        amounts = np.concatenate([amounts, (log_amounts[:, None] * strips).ravel(), forwards])

        dates = hedged.dates
        signs = np.append(black.otm_sign(logs), 0 * dates)
        times = np.append(times, dates)
        logs = np.append(logs, 0 * dates)
        units = market.discount(dates[-1]) / (market.discount(times) * market.forward(times))
        return Hedge.of(self._marks, market, times, logs, signs, amounts * units)


def _shifted(model: Dynamics, shift: float) -> Dynamics:
    return model.with_("xi", shifted_vol(model.xi, shift)) if shift else model


def _error_of(by_scrambling: Floats) -> float:
    return float(by_scrambling.std(ddof=1) / SCRAMBLINGS**0.5)


def _mark_bumps(estimand: Estimand) -> list[Bump]:
    """Return the bumps that count towards an estimand's mark."""
    return [bump for bump in estimand.mark_bumps or estimand.bumps if bump.weight]


def _case(estimand: Estimand, bump: Bump) -> Hashable:
    """Return a key for a contract under a bump, which has one hedge whatever the bump's weight."""
    return id(estimand.contract), bump.model.key, bump.market


def _budget(estimand: Estimand) -> int:
    """Return how many times the default's work the tolerance of an estimand's trade allows."""
    return power_of_two_below(estimand.budget / (1 if estimand.is_price else BUDGET_SHARE))
