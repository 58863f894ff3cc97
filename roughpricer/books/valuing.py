"""Valuing a table of trades."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer._progress import Progress
from roughpricer.books.headings import checked_renames
from roughpricer.books.ladder import Holding, changes, checked_shifts
from roughpricer.books.listings import listing_of
from roughpricer.books.position import Position
from roughpricer.books.reading import Conventions, read_positions
from roughpricer.books.result import FAILED, Book, Line
from roughpricer.books.sticky import STICKY, sticky_excess
from roughpricer.books.terms import fixing_count, terms_shown
from roughpricer.books.totals import Total
from roughpricer.contracts.schedules import checked_holidays
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.setting import Marked
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.market import Market
from roughpricer.statistics.status import EXTRAPOLATED, OK, UNRESOLVED
from roughpricer.valuation.greeks import (
    BUCKETS,
    chosen_names,
    greek_measures,
    named_prices,
    read_greeks,
)
from roughpricer.valuation.measures import Measure
from roughpricer.valuation.prices import require_price_tolerance
from roughpricer.valuation.results import Price
from roughpricer.valuation.sums import Estimated
from roughpricer.valuation.valuer import Trade, Valuer

#: What a trade's own terms can cause. Anything else is a fault of the run, and stops it.
_TRADE_FAULTS = (ValueError, ArithmeticError)
_MARKET_GREEKS = (
    "delta",
    "gamma",
    "vega",
    "theta",
    "interest_rate",
    "dividend_yield",
    "min_variance_delta",
    STICKY,
)


class _Ready(NamedTuple):
    trade: Trade
    measures: dict[str, Measure]


def book(
    model: RoughBergomi | Marked,
    trades: Any,
    *,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    history: Any = None,
    greeks: bool | str | Iterable[str] = False,
    spot_shifts: Any = None,
    vol_shifts: Any = None,
    intraday: bool = False,
    holidays: Any = (),
    day_first: bool | None = None,
    decimal: str | None = None,
    columns: Mapping[str, Any] | None = None,
    underlying: str | None = None,
    progress: bool = False,
) -> Book:
    """Value a table of trades on one underlying, on shared random numbers.

    A row is valued only if its underlying, side, size and multiplier are all understood. Any other
    is reported, with a warning, and stops nothing else.

    Parameters
    ----------
    model : RoughBergomi or Fit
        A fit marks to its quotes, as for `price` and `greeks`.
    trades : DataFrame, path or open file
        A row for each trade, with the columns `id`, `type`, `quantity`, and the terms of its
        contract under their own names. A schedule is a list, or a frequency such as "monthly"
        that runs from `start` to `maturity`.
    market, engine, history, progress
        As for `price`. A tolerance is for one unit of each trade.
    greeks : bool, str or sequence of str
        True for delta, gamma, vega, theta, `interest_rate` and `dividend_yield`; or the names of
        any attributes of `Greeks`.
    spot_shifts, vol_shifts : array_like, optional
        Ask for a ladder over every pair: -0.1 is a fall of 10% in the spot, and 0.01 adds one
        point to the forward vol.
    intraday : bool
        As for `greeks`. It applies to the ladder too.
    holidays : sequence of dates or path
        Days that schedules by frequency leave out.
    day_first : bool, optional
        How to read 01/02/2027, if the table leaves it open.
    decimal : {".", ","}, optional
        The decimal mark, likewise.
    columns : mapping, optional
        The manual's headings to the table's own, or to column numbers from 1:
        ``{"symbol": "Security", "contracts": 4}``. "label" takes columns that are not to count.
    underlying : str, optional
        The table's name for the market's underlying, if it has several and no fit says which.

    Returns
    -------
    Book

    Examples
    --------
    >>> import pandas as pd
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> trades = {"type": ["call", "put"], "strike": 0.9, "maturity": "1y", "quantity": [10, -10]}
    >>> round(book(model, pd.DataFrame(trades)).value.value, 2)
    1.0
    """
    with Progress(progress) as bar:
        valuer = Valuer(model, market, engine, history, bar, intraday)
        require_price_tolerance(valuer.engine, "a book")
        names, with_sticky = _greek_names(greeks, valuer.model)
        shifts = checked_shifts(valuer.model, spot_shifts, vol_shifts)
        if day_first is not None:
            check.instance("day_first", day_first, bool)
        if decimal is not None:
            check.one_of("decimal", decimal, ".,")
        if underlying is not None:
            check.instance("underlying", underlying, str)
        days_off, renames = checked_holidays(holidays), checked_renames(columns)
        conventions = Conventions(valuer.market, days_off, day_first, decimal, underlying, renames)
        positions = read_positions(trades, conventions)
        ready = _make_ready(valuer, positions, names)
        found = _estimate(valuer, ready)
        lines = [
            _line(valuer, position, ready.get(position), names, found) for position in positions
        ]
        live = {p: r for p, r in ready.items() if r.measures and not p.fault}
        if with_sticky:
            for position, line in zip(positions, lines, strict=True):
                _add_sticky(valuer, line, live.get(position))
        holdings = [
            Holding(r.trade, p.quantity, found[r.measures["price"]]) for p, r in live.items()
        ]
        ladder = changes(valuer, holdings, shifts) if shifts else {}
    _warn(lines)
    totals = _totals(lines, live, found)
    if STICKY in totals:
        valued = [line for line in lines if line.prices]
        totals[STICKY] = _revalued(
            totals["delta"], sum(line.quantity * line.prices[STICKY].value for line in valued)
        )
    return Book(
        tuple(lines),
        totals,
        ladder,
        valuer.model,
        valuer.market,
        valuer.engine,
        valuer.marks is not None,
    )


def _greek_names(greeks: bool | str | Iterable[str], model: RoughBergomi) -> tuple[list[str], bool]:
    """Return those that are simulated, and whether the sticky-strike delta is to follow."""
    asked: Any = (_MARKET_GREEKS if greeks else ()) if isinstance(greeks, bool) else greeks
    given = list(asked) if np.iterable(asked) and not isinstance(asked, str) else [asked]
    simulated = None if asked is None else ["delta" if name == STICKY else name for name in given]
    return chosen_names(simulated, model), STICKY in given


def _revalued(price: Price, value: float) -> Price:
    return Price(value, price.error, price.bias, price.status, price.run)


def _add_sticky(valuer: Valuer, line: Line, ready: _Ready | None) -> None:
    if (delta := line.prices.get("delta")) is not None:
        live = ready.trade.live if ready else None
        excess = sticky_excess(valuer, live, line.prices["price"], delta) if live else 0.0
        line.prices[STICKY] = _revalued(delta, delta.value + excess)


def _make_ready(
    valuer: Valuer, positions: Sequence[Position], names: Sequence[str]
) -> dict[Position, _Ready]:
    """Read each trade's past. Rows with the same contract share one estimate."""
    ready, known = {}, dict[object, tuple[_Ready, list[str]]]()
    for position in positions:
        if (contract := position.contract) is None or position.fault:
            continue
        try:
            if contract not in known:
                with check.collecting(notes := list[str]()):
                    trade = valuer.trade(contract)
                    known[contract] = _Ready(trade, greek_measures(valuer, trade, names)), notes
            ready[position], notes = known[contract]
            position.notes += notes
        except _TRADE_FAULTS as error:
            position.fault = str(error)
    return ready


def _estimate(valuer: Valuer, ready: dict[Position, _Ready]) -> dict[Measure, Estimated]:
    """Run all trades together; or, if one of them fails, each alone."""
    wanted = dict.fromkeys(m for one in ready.values() for m in one.measures.values())
    try:
        return valuer.estimate(list(wanted), for_totals=True)
    except _TRADE_FAULTS:
        found: dict[Measure, Estimated] = {}
    for position, one in ready.items():
        try:
            found |= valuer.estimate(list(one.measures.values()), for_totals=True)
        except _TRADE_FAULTS as error:
            position.fault = str(error)
    return found


def _line(
    valuer: Valuer,
    position: Position,
    ready: _Ready | None,
    names: Sequence[str],
    found: dict[Measure, Estimated],
) -> Line:
    prices: dict[str, Price] = {}
    if ready and not position.fault:
        # A trade that is over says so in its status.
        with check.collecting(position.notes if ready.measures else []):
            prices = named_prices(read_greeks(valuer, *ready, names, found))
        if not np.isfinite(prices["price"].value):
            prices, position.fault = {}, "its value is not finite; check its terms and the model"
    status = FAILED + position.fault if position.fault else prices["price"].status
    lost = [name for name, greek in prices.items() if greek.status.startswith(UNRESOLVED)]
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
    )


def _totals(
    lines: Sequence[Line], live: dict[Position, _Ready], found: dict[Measure, Estimated]
) -> dict[str, Price]:
    sums: dict[str, Total] = defaultdict(Total.nothing)
    for position, ready in live.items():
        for name, measure in ready.measures.items():
            for row in range(len(found[measure].found.values)):
                key = f"{name}[{row}]" if name == BUCKETS else name
                sums[key] = sums[key].plus(position.quantity, found[measure], row)
    failed, totals = sum(not line.prices for line in lines), {}
    for name in dict.fromkeys(["price", *(name for line in lines for name in line.prices)]):
        statuses = [line.prices[name].status for line in lines if line.prices]
        short = sum(text.startswith(("imprecise", "unresolved")) for text in statuses)
        beyond = sum(text.startswith(EXTRAPOLATED) for text in statuses)
        status = (
            f"{EXTRAPOLATED}: {beyond} of {len(lines)} trades lie beyond the quotes"
            if beyond
            else OK
        )
        if short:
            status = f"imprecise: {short} of {len(lines)} trades fall short"
        if failed:
            status = f"incomplete: {failed} of {len(lines)} trades are left out"
        total = sums[name]
        value = total.value if failed < len(lines) else np.nan
        totals["value" if name == "price" else name] = Price(value, total.error, total.bias, status)
    return totals


def _warn(lines: Sequence[Line]) -> None:
    if failed := [line for line in lines if not line.prices]:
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
