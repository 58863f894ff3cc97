"""Explaining a book's gain from one fit to another."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._progress import Progress
from roughpricer.books.explanation import Explanation, TradeGain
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
from roughpricer.books.result import FAILED, Line
from roughpricer.books.steps import Step, steps_between, with_closes_of, years_between
from roughpricer.books.totals import Total
from roughpricer.contracts.base import Contract
from roughpricer.contracts.interface import Ended
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.setting import Marked
from roughpricer.model.history import MissingCloseError
from roughpricer.model.market import now_of
from roughpricer.model.origin import origin_of
from roughpricer.statistics.status import OK
from roughpricer.valuation.history import read_history
from roughpricer.valuation.measures import Measure
from roughpricer.valuation.prices import require_price_tolerance
from roughpricer.valuation.sums import Estimated
from roughpricer.valuation.valuer import Valuer

#: Later steps keep the first day's sizes, so they are imprecise only past this many tolerances.
_SLACK = 2.0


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
        Of one underlying, in this order. They may be of the same day.
    trades : DataFrame, path or open file
        As for `book`, on the earlier day, from which any tenors count. All are held throughout.
    history : Series, mapping, DataFrame or path, optional
        Closes by date. The fits give those of their own days. One that a trade needs between
        them is an error if it is missing.
    engine : MonteCarlo, optional
        A tolerance chooses each trade's sizes on the earlier day, and every step keeps them.
    holidays, day_first, decimal, columns, underlying, progress
        As for `book`.

    Returns
    -------
    Explanation
    """
    years, new = years_between(before, after), after.market
    with Progress(progress) as bar:
        known = read_history(history, before.market)
        first = Valuer(before, None, engine, known, bar)
        require_price_tolerance(first.engine, "a book")
        closes = with_closes_of(replace(known, today=now_of(new)), first.market, new)
        steps = steps_between(before, after, years, closes)
        reading = holidays, day_first, decimal, underlying, columns
        conventions = Conventions.checked(first.market, *reading)
        positions = read_positions(trades, conventions)
        ready = make_ready(first, positions, [])
        with check.collecting([]):
            held = {p: r.trade.given.begun_in(first.market) for p, r in ready.items() if r.measures}
        cash = {p: _cash(first, p, held[p], years, steps, conventions) for p in held}

        found = estimate_all(first, ready)
        starts = {p: line_of(first, p, ready.get(p), [], found) for p in positions}
        holdings = {
            p: Holding(ready[p].trade, p.quantity, found[ready[p].measures["price"]])
            for p in held
            if not p.fault
        }
        worths = {p: [_worth(h.quantity, h.priced, 0.0)] for p, h in holdings.items()}
        ends: dict[Position, Line] = {}
        for name, step in steps.items():
            valuer = Valuer(step, None, first.engine, step.history, bar)
            later = {p: replace(p, contract=held[p].aged(years), notes=[]) for p in holdings}
            ready, found = _revalued(valuer, {later[p]: h for p, h in holdings.items()})
            for position, aged in later.items():
                price = None if aged.fault else ready[aged].measures.get("price")
                priced = found[price] if price else None
                worth = _worth(position.quantity, priced, cash[position][name])
                worths[position].append(worth)
                if name == "model":
                    ends[position] = line_of(valuer, aged, ready.get(aged), [], found)
                if not np.isfinite(worth.value):
                    aged.set_aside("its value is not finite; check its terms and the model")
                position.set_aside(aged.fault and f"at the step for {name}, {aged.fault}")

    lines = [_both(position, starts[position], ends.get(position)) for position in positions]
    warn_of_lines(lines)
    gains = []
    for position, line in zip(positions, lines, strict=True):
        values = worths.get(position, [Total.nothing()] * (len(steps) + 1))
        paid = position.quantity * cash[position]["model"] if position in worths else 0.0
        about = line.id, line.status, position.fault, line.notes
        gains.append(TradeGain(*about, () if position.fault else tuple(values), paid))
    return Explanation(tuple(gains), (before.model, after.model), (first.market, new), first.engine)


def _cash(
    first: Valuer,
    position: Position,
    contract: Contract,
    years: float,
    steps: dict[str, Step],
    conventions: Conventions,
) -> dict[str, float]:
    """Return what one unit has paid at each step. Missing closes are an error, before any work."""
    still, real = steps["time"], steps["model"]
    try:
        require_daily_closes(contract, first.market, real.history, conventions.holidays)
        with check.collecting(position.notes):
            paid = paid_between(first, contract, real.market, real.history)
        with check.collecting([]), suppress(Ended):
            listings = origin_of(real.market).listings
            contract.aged(years).seen_from(replace(real.history, listings=listings))
        with check.collecting([]):
            if_still = paid_between(first, contract, still.market, still.history)
    except MissingCloseError as error:
        raise check.InputError(
            f"closes are missing between the fits of {first.market.date} and {real.market.date}; "
            f"for the trade {check.shown(position.id)}, {error}"
        ) from error
    except TRADE_FAULTS as error:
        position.set_aside(str(error))
        return {}
    return dict.fromkeys(steps, paid) | {"time": if_still}


def _revalued(
    valuer: Valuer, holdings: dict[Position, Holding]
) -> tuple[dict[Position, Ready], dict[Measure, Estimated]]:
    """Price positions on the random numbers that first priced their holdings."""
    ready, again = make_ready(valuer, list(holdings), []), dict[Measure, Measure]()
    by_engine: dict[MonteCarlo, dict[Position, Ready]] = defaultdict(dict)
    for position, (trade, measures) in ready.items():
        if price := measures.get("price"):
            holding = holdings[position]
            budget, tolerance = holding.priced.mark_budget, _SLACK * price.tolerance
            fixed = again.setdefault(price, replace(price, tolerance=tolerance, mark_budget=budget))
            ready[position] = Ready(trade, {"price": fixed})
            by_engine[fixed_engine(valuer.engine, holding)][position] = ready[position]
    found: dict[Measure, Estimated] = {}
    for engine, group in by_engine.items():
        found |= estimate_all(valuer, group, engine)
    return ready, found


def _worth(quantity: float, priced: Estimated | None, paid: float) -> Total:
    """Return a holding's value with its cash. Its noise includes that of learning its hedge."""
    cash = Total.nothing().plus_exact(quantity * paid)
    if priced is None:
        return cash
    return cash.plus(quantity, replace(priced, replicates=priced.replicates + priced.hedge_scatter))


def _both(position: Position, start: Line, end: Line | None) -> Line:
    """Return a trade's line with the notes of both days, and the status that says the most."""
    if position.fault:
        return start._replace(status=FAILED + position.fault, prices={})
    if end is None:
        return start
    status = start.status if end.status == OK else end.status
    return start._replace(status=status, notes=tuple(dict.fromkeys(start.notes + end.notes)))
