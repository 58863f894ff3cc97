"""`book`: valuing a table of trades, with its Greeks, its totals and a ladder of shifts."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from roughpricer._progress import Progress
from roughpricer.books.implied import SOURCES, STICKY, THETA, VEGA
from roughpricer.books.ladder import Holding, changes, checked_shifts
from roughpricer.books.lines import Ready, estimate_all, line_of, make_ready, warn_of_lines
from roughpricer.books.position import Position
from roughpricer.books.reading import Conventions, read_positions
from roughpricer.books.result import Book, Line
from roughpricer.books.totals import Total, total_status
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.setting import Marked
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.market import Market
from roughpricer.valuation.estimands import Estimand
from roughpricer.valuation.greeks import BUCKETS, chosen_names
from roughpricer.valuation.prices import require_price_tolerance
from roughpricer.valuation.results import Price
from roughpricer.valuation.sums import Estimated
from roughpricer.valuation.valuer import Valuer

_MARKET_GREEKS = (
    "delta",
    "gamma",
    "vega",
    "theta",
    "interest_rate",
    "dividend_yield",
    "min_variance_delta",
    *SOURCES,
)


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
        True for three deltas, gamma, vega, theta, `interest_rate` and `dividend_yield`; or the
        names of any attributes of `Greeks`, and "sticky_strike_delta". Vega brings
        "vega_implied_point" with it, and theta "theta_implied_day"; either may be named too.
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
        The decimal mark, if the table leaves it open.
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
        names, implied, asked = _greek_names(greeks, valuer.model)
        shifts = checked_shifts(valuer.model, spot_shifts, vol_shifts)
        conventions = Conventions.checked(
            valuer.market, holidays, day_first, decimal, underlying, columns
        )
        positions = read_positions(trades, conventions)
        ready = make_ready(valuer, positions, names)
        estimates = estimate_all(valuer, ready)
        lines = [line_of(valuer, p, ready.get(p), names, estimates, implied) for p in positions]
        live = {p: r for p, r in ready.items() if r.estimands and not p.fault}
        holdings = [
            Holding(r.trade, p.quantity, estimates[r.estimands["price"]]) for p, r in live.items()
        ]
        ladder = changes(valuer, holdings, shifts) if shifts else {}
    warn_of_lines(lines)
    totals = _totals(lines, live, estimates)
    in_implied_vols = _implied_totals(lines, totals, implied)
    return Book(
        tuple(lines),
        totals | {name: total for name, total in in_implied_vols.items() if name in asked},
        ladder,
        valuer.model,
        valuer.market,
        valuer.engine,
        valuer.marks is not None,
        {name: total for name, total in in_implied_vols.items() if name != STICKY},
    )


def _greek_names(
    greeks: bool | str | Iterable[str], model: RoughBergomi
) -> tuple[list[str], list[str], list[str]]:
    """Return the Greeks to simulate, the Greeks in implied vols, and the names that were asked."""
    asked: Any = greeks
    if isinstance(greeks, bool):
        asked = _MARKET_GREEKS if greeks else ()
    given = list(asked) if np.iterable(asked) and not isinstance(asked, str) else [asked]
    sources = [next((SOURCES[key][0] for key in SOURCES if key == name), name) for name in given]
    simulated = chosen_names(None if asked is None else sources, model)
    implied = [STICKY] if STICKY in given else []
    implied += [name for name in (VEGA, THETA) if SOURCES[name][0] in simulated]
    return simulated, implied, given


def _implied_totals(
    lines: Sequence[Line], totals: dict[str, Price], names: Sequence[str]
) -> dict[str, Price]:
    """Return the totals of the Greeks in implied vols, each with its source's error and bias."""
    if not any(line.prices for line in lines):
        return {}
    results = {}
    for name in names:
        source, unit = SOURCES[name]
        total = unit * totals[source]
        value = sum(line.quantity * line.prices[name].value for line in lines if line.prices)
        status = total.status if np.isfinite(value) else "incomplete: see the trades' notes"
        results[name] = Price(value, total.error, total.bias, status)
    return results


def _totals(
    lines: Sequence[Line], live: dict[Position, Ready], estimates: dict[Estimand, Estimated]
) -> dict[str, Price]:
    """Return the book's "value", and the total of each Greek that was simulated."""
    sums: dict[str, Total] = defaultdict(Total.nothing)
    for position, ready in live.items():
        for name, estimand in ready.estimands.items():
            for row in range(len(estimates[estimand].found.values)):
                key = f"{name}[{row}]" if name == BUCKETS else name
                sums[key] = sums[key].plus(position.quantity, estimates[estimand], row)
    failed = sum(not line.prices for line in lines)
    totals = {}
    simulated = (name for line in lines for name in line.prices if name not in SOURCES)
    for name in dict.fromkeys(["price", *simulated]):
        status = total_status([line.prices[name].status for line in lines if line.prices], failed)
        total = sums[name]
        value = total.value if failed < len(lines) else np.nan
        totals["value" if name == "price" else name] = Price(value, total.error, total.bias, status)
    return totals
