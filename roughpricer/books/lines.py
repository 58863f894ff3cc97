"""Valuing positions into the lines of a result, so that a fault in one trade stops no other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer.books.explanation import TradeGain
from roughpricer.books.implied import SOURCES, ImpliedGreeks
from roughpricer.books.listings import listing_of
from roughpricer.books.position import Position
from roughpricer.books.result import Line
from roughpricer.books.terms import fixing_count, terms_shown
from roughpricer.engine.settings import MonteCarlo
from roughpricer.statistics.status import FAILED, OK, UNRESOLVED
from roughpricer.valuation.estimands import Estimand
from roughpricer.valuation.greeks import greek_estimands, named_prices, read_greeks
from roughpricer.valuation.results import Price
from roughpricer.valuation.sums import Estimated
from roughpricer.valuation.valuer import Trade, Valuer

#: The errors that a trade's terms can cause. Anything else is a fault of the run, and stops it.
TRADE_FAULTS = (ValueError, ArithmeticError)


class Ready(NamedTuple):
    """A trade with the estimands of its price and Greeks, by name. An ended trade has none."""

    trade: Trade
    estimands: dict[str, Estimand]


def make_ready(
    valuer: Valuer, positions: Sequence[Position], names: Sequence[str]
) -> dict[Position, Ready]:
    """Return each sound position's trade, with estimands for its price and the Greeks in `names`.

    Positions in the same contract share their estimands. A position that fails gets a fault.
    """
    ready = {}
    known = dict[object, tuple[Ready, list[str]]]()
    for position in positions:
        if (contract := position.contract) is None or position.fault:
            continue
        try:
            if contract not in known:
                notes: list[str] = []
                with check.collecting(notes):
                    trade = valuer.trade(contract)
                    known[contract] = Ready(trade, greek_estimands(valuer, trade, names)), notes
            ready[position], notes = known[contract]
            position.notes += notes
        except TRADE_FAULTS as error:
            position.fault = str(error)
    return ready


def estimate_all(
    valuer: Valuer, ready: dict[Position, Ready], engine: MonteCarlo | None = None
) -> dict[Estimand, Estimated]:
    """Estimate all trades together; or, if that fails, each alone, to find those at fault."""
    wanted = dict.fromkeys(
        estimand for prepared in ready.values() for estimand in prepared.estimands.values()
    )
    try:
        return valuer.estimate(list(wanted), engine, for_totals=True)
    except TRADE_FAULTS:
        estimates: dict[Estimand, Estimated] = {}
    for position, prepared in ready.items():
        try:
            estimates |= valuer.estimate(list(prepared.estimands.values()), engine, for_totals=True)
        except TRADE_FAULTS as error:
            position.fault = str(error)
    return estimates


def line_of(
    valuer: Valuer,
    position: Position,
    ready: Ready | None,
    names: Sequence[str],
    estimates: dict[Estimand, Estimated],
    implied: Sequence[str] = (),
) -> Line:
    """Return a position's line, with the model's Greeks in `names` and the `implied` ones."""
    prices: dict[str, Price] = {}
    if ready and not position.fault:
        # A trade that is over says so in its status.
        with check.collecting(position.notes if ready.estimands else []):
            prices = named_prices(read_greeks(valuer, *ready, names, estimates))
        if not np.isfinite(prices["price"].value):
            prices = {}
            position.fault = "its value is not finite; check its terms and the model"
        else:
            prices |= _implied(valuer, position, ready, prices, implied)
    status = FAILED + position.fault if position.fault else prices["price"].status
    lost = [name for name, greek in prices.items() if greek.status.startswith(UNRESOLVED)]
    lost = [name for name in lost if name not in implied]  # each has its source's status
    if status == OK and any(np.isnan(prices[name].value) for name in implied):
        status = "incomplete: a Greek is missing; see the note"
    if lost and status == OK:
        status = f"noisy: these Greeks are lost in their noise: {', '.join(lost)}"
    listing = listing_of(valuer, ready.trade.live if ready else None, prices.get("price"))
    notes = tuple(dict.fromkeys(position.notes))
    return Line(
        position.id,
        position.type,
        position.quantity,
        status,
        prices,
        notes,
        position.labels,
        fixing_count(position.contract) if position.contract else 0,
        listing,
        terms_shown(position.contract),
        ready.trade.ending if ready else None,
    )


def _implied(
    valuer: Valuer, position: Position, ready: Ready, prices: dict[str, Price], names: Sequence[str]
) -> dict[str, Price]:
    """Return the Greeks in implied vols, each with the error of the model's Greek behind it."""
    greeks = ready.estimands and ImpliedGreeks(valuer, ready.estimands, prices["price"].value)
    results = {}
    for name in names:
        source, unit = SOURCES[name]
        greek = prices[source]
        try:
            with check.collecting([]):  # the trade has had its warnings
                value = greeks.in_place_of(source, greek.value) if greeks else greek.value
        except TRADE_FAULTS as error:
            position.notes.append(f"it has no {name}: {error}")
            value = np.nan
        results[name] = unit * Price(value, greek.error, greek.bias, greek.status, greek.run)
    return results


def warn_of_lines(lines: Sequence[Line | TradeGain]) -> None:
    """Warn of how many trades have failed, and of how many have notes."""
    if failed := [line for line in lines if line.status.startswith(FAILED)]:
        check.warn(
            f"{len(failed):,} of {len(lines):,} trades could not be valued, and are left out of "
            f"the totals; the first is {check.shown(failed[0].id)}: "
            f"{failed[0].status.removeprefix(FAILED)}"
        )
    if noted := [line for line in lines if line.notes]:
        check.warn(
            f"{len(noted):,} of {len(lines):,} trades have a note; the first is "
            f"{check.shown(noted[0].id)}: {noted[0].notes[0]}"
        )
