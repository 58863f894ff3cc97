"""`explain`: attributing a book's P&L between two fits to its causes, by sequential revaluation."""

import datetime
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer._progress import Progress
from roughpricer.books.explanation import PARTS, Explanation, TradeGain
from roughpricer.books.ladder import Holding, fixed_engine
from roughpricer.books.lines import (
    TRADE_FAULTS,
    Ready,
    estimate_all,
    line_of,
    make_ready,
    warn_of_lines,
)
from roughpricer.books.payments import paid_between, require_daily_closes
from roughpricer.books.position import Position
from roughpricer.books.reading import Conventions, read_positions
from roughpricer.books.result import Line
from roughpricer.books.steps import Step, steps_between, with_closes_of, years_between
from roughpricer.books.totals import Total
from roughpricer.contracts.base import Contract
from roughpricer.contracts.interface import Ended, Ending
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.setting import Marked
from roughpricer.model.history import MissingCloseError
from roughpricer.model.market import now_of
from roughpricer.model.origin import origin_of
from roughpricer.statistics.status import FAILED, OK
from roughpricer.valuation.estimands import Estimand
from roughpricer.valuation.history import read_history
from roughpricer.valuation.prices import require_price_tolerance
from roughpricer.valuation.sums import Estimated
from roughpricer.valuation.valuer import Valuer

#: Later steps keep the first day's paths and steps, so their errors drift. They count as imprecise
#: only past this many tolerances. The factor is a judgement.
_TOLERANCE_FACTOR = 2.0


def explain(
    before: Marked,
    after: Marked,
    trades: Any,
    *,
    history: Any = None,
    engine: MonteCarlo | None = None,
    holidays: Any = (),
    day_first: bool | None = None,
    decimal: str | None = None,
    columns: Mapping[str, Any] | None = None,
    underlying: str | None = None,
    progress: bool = False,
) -> Explanation:
    """Split a book's gain between two fits into time, spot, rates, vols and model.

    The book is valued again after each of those changes in turn, on the same random numbers. So
    the five parts add up to ``end + cash - start``.

    Parameters
    ----------
    before, after : Fit
        The earlier and the later fit, of one underlying. They may be of the same day.
    trades : DataFrame, path or open file
        As for `book`, on the earlier day, from which any tenors count. All are held throughout.
    history : Series, mapping, DataFrame or path, optional
        Closes by date. The fits supply the closes of their own days. It is an error if a trade
        needs a close between them that is missing.
    engine : MonteCarlo, optional
        A tolerance chooses each trade's sizes on the earlier day, and every step keeps them.
    holidays, day_first, decimal, columns, underlying, progress
        As for `book`.

    Returns
    -------
    Explanation
    """
    years = years_between(before, after)
    later_market = after.market
    with Progress(progress) as bar:
        past = read_history(history, before.market)
        first = Valuer(before, None, engine, past, bar)
        require_price_tolerance(first.engine, "a book")
        closes = with_closes_of(
            replace(past, today=now_of(later_market)), first.market, later_market
        )
        steps = steps_between(before, after, years, closes)
        conventions = Conventions.checked(
            first.market, holidays, day_first, decimal, underlying, columns
        )
        positions = read_positions(trades, conventions)
        ready = make_ready(first, positions, [])
        span = _Span(first, years, steps, conventions.holidays, first.market.date in past.closes)
        # A barrier that the earlier fit's own spot knocks may yet survive that day's close.
        walks = {
            position: span.walk_of(position, trade.given)
            for position, (trade, estimands) in ready.items()
            if estimands or trade.ending is Ending.KNOCKED_OUT_TODAY
        }

        estimates = estimate_all(first, ready)
        starts = {p: line_of(first, p, ready.get(p), [], estimates) for p in positions}
        walks = {p: walk for p, walk in walks.items() if not p.fault}
        holdings = {
            p: Holding(ready[p].trade, p.quantity, _priced(ready[p], estimates)) for p in walks
        }
        for position, walk in walks.items():
            walk.add(holdings[position].priced, paid=0.0)
        for name, step in steps.items():
            _take_step(Valuer(step, None, first.engine, step.history, bar), name, walks, holdings)

    gains = [_gain(position, starts[position], walks.get(position)) for position in positions]
    warn_of_lines(gains)
    return Explanation(
        tuple(gains), (before.model, after.model), (first.market, later_market), first.engine
    )


@dataclass
class _Walk:
    """One position's record through the steps of the attribution."""

    later: Position  # with its contract as the later day reads it
    paid: dict[str, float]  # the cash that one unit has paid, by the name of the step
    worths: list[Total] = field(default_factory=list)  # value plus cash, from the start on
    end: Line | None = None  # as valued on the later fit

    def add(self, priced: Estimated, paid: float) -> None:
        """Record one step's value plus cash. Its noise includes that of learning the hedge."""
        quantity = self.later.quantity
        noisy = replace(priced, replicates=priced.replicates + priced.hedge_scatter)
        self.worths.append(Total.nothing().plus(quantity, noisy).plus_exact(quantity * paid))


class _Span(NamedTuple):
    """The period between two fits, which finds the cash that contracts pay in it."""

    first: Valuer
    years: float
    steps: dict[str, Step]
    holidays: Sequence[datetime.date]
    has_first_close: bool  # whether the user's history has the earlier day's close

    def walk_of(self, position: Position, given: Contract) -> _Walk:
        """Start a position's record with its payments. A missing close stops the whole run."""
        market = self.first.market
        final = self.steps["model"]
        paid = {}
        with check.collecting([]):
            contract = given.begun_in(market)
        try:
            with check.collecting(position.notes):
                require_daily_closes(contract, market, final.history, self.holidays)
                paid = dict.fromkeys(self.steps, self._paid(contract, final))
                self._warn_of_early_close(contract)
            with check.collecting([]):
                paid["time"] = self._paid(contract, self.steps["time"])
        except MissingCloseError as error:
            raise check.InputError(
                f"closes are missing between the fits of {market.date} and {final.market.date}: "
                f"for the trade {check.shown(position.id)}, {error}; or if the market was shut "
                "that day, list it in holidays (--holidays)"
            ) from error
        except TRADE_FAULTS as error:
            position.set_aside(str(error))
        return _Walk(replace(position, contract=contract.aged(self.years), notes=[]), paid)

    def _paid(self, contract: Contract, step: Step) -> float:
        """Return what one unit has paid by a step, or raise `MissingCloseError`."""
        listings = origin_of(step.market).listings
        with check.collecting([]), suppress(Ended):
            contract.aged(self.years).seen_from(replace(step.history, listings=listings))
        return paid_between(self.first, contract, step.market, step.history)

    def _warn_of_early_close(self, contract: Contract) -> None:
        """Warn if a contract needs the earlier day's close, and an intraday spot stands in."""
        market = self.first.market
        final = self.steps["model"]
        if self.has_first_close or market.time_of_day is None or market.date == final.market.date:
            return
        others = {day: close for day, close in final.history.closes.items() if day != market.date}
        try:
            with check.collecting([]):
                self._paid(contract, final._replace(history=replace(final.history, closes=others)))
        except MissingCloseError:
            check.warn(
                f"the spot at {now_of(market)} stands for that day's close; unless it is the "
                "close, give that in history (--history)"
            )


def _priced(ready: Ready, estimates: dict[Estimand, Estimated]) -> Estimated:
    """Return the estimate of a trade's price, which is exactly 0 if the trade is over."""
    price = ready.estimands.get("price")
    return estimates[price] if price else Estimated.exact(np.zeros(1), np.zeros(0))


def _take_step(
    valuer: Valuer, name: str, walks: dict[Position, _Walk], holdings: dict[Position, Holding]
) -> None:
    """Value every position at one step. A position that fails is left out of all the steps."""
    remaining = {replace(walks[p].later, notes=[]): p for p in walks if not p.fault}
    ready, estimates = _revalued(valuer, {later: holdings[p] for later, p in remaining.items()})
    for later, position in remaining.items():
        walk = walks[position]
        if name == "model":
            walk.end = line_of(valuer, later, ready.get(later), [], estimates)
        if not later.fault:
            walk.add(_priced(ready[later], estimates), walk.paid[name])
        if later.fault or not np.isfinite(walk.worths[-1].value):
            position.set_aside(f"at the step for {name}, {later.fault or 'it has no finite value'}")


def _revalued(
    valuer: Valuer, holdings: dict[Position, Holding]
) -> tuple[dict[Position, Ready], dict[Estimand, Estimated]]:
    """Price positions on the random numbers that first priced their holdings."""
    ready = make_ready(valuer, list(holdings), [])
    # Positions that share an estimand go on sharing one, so that it is estimated once.
    replacements: dict[Estimand, Estimand] = {}
    by_engine: dict[MonteCarlo, dict[Position, Ready]] = defaultdict(dict)
    for position, (trade, estimands) in ready.items():
        if price := estimands.get("price"):
            holding = holdings[position]
            budget = holding.priced.mark_budget
            tolerance = _TOLERANCE_FACTOR * price.tolerance
            loosened = replace(price, tolerance=tolerance, mark_budget=budget)
            fixed = replacements.setdefault(price, loosened)
            ready[position] = Ready(trade, {"price": fixed})
            by_engine[fixed_engine(valuer.engine, holding)][position] = ready[position]
    estimates: dict[Estimand, Estimated] = {}
    for engine, group in by_engine.items():
        estimates |= estimate_all(valuer, group, engine)
    return ready, estimates


def _gain(position: Position, start: Line, walk: _Walk | None) -> TradeGain:
    """Return a trade's result, with both days' notes, and the later status unless that is ok."""
    if position.fault:
        return TradeGain(start.id, FAILED + position.fault, start.notes)
    if walk is None or walk.end is None:  # it was over before the earlier day
        return TradeGain(start.id, start.status, start.notes, (Total.nothing(),) * (1 + len(PARTS)))
    notes = start.notes + walk.end.notes
    status = walk.end.status
    ends_knocked_out = walk.end.ending in (Ending.KNOCKED_OUT, Ending.KNOCKED_OUT_TODAY)
    if start.ending is Ending.KNOCKED_OUT_TODAY and not ends_knocked_out:
        notes += ("the earlier fit's spot knocked it out, but no close has, so it counts again",)
    elif status == OK:
        status = start.status
    if walk.end.ending is Ending.MATURED:  # its own status may count years from the later day
        status = "expired: between the fits"
    cash = position.quantity * walk.paid["model"]
    return TradeGain(start.id, status, tuple(dict.fromkeys(notes)), tuple(walk.worths), cash)
