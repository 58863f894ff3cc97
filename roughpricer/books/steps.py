"""The steps from one fit to a later one. Each changes one thing, and keeps the changes before."""

import datetime
import math
from dataclasses import replace
from typing import Any, NamedTuple

from roughpricer import _checks as check
from roughpricer._times import DAYS_PER_YEAR, in_years
from roughpricer.books.underlyings import underlying_of
from roughpricer.marks.moved import MovedMarks
from roughpricer.marks.surface import Marks
from roughpricer.marks.vix import VixMarks
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import ForwardVariance, swap_vol
from roughpricer.model.history import History
from roughpricer.model.market import Market, gross_forward, now_of, with_curves
from roughpricer.model.origin import origin_of, with_origin

#: A move of the log spot suggests a split or another underlying if it exceeds both a fixed size and
#: a number of total vols. Both are judgements. A two-for-one split moves the log spot by 0.69.
_MOST_LOG_MOVE = 0.4
_MOST_TOTAL_VOLS = 6.0
#: The share by which a fit's close may differ from the history's without a warning, for quotes of
#: the close and for quotes with a time of day. Both are judgements.
_MOST_CLOSE_MISS = 0.005
_MOST_INTRADAY_MISS = 0.1


class Step(NamedTuple):
    """The model, market and marks of one revaluation. The pricing functions accept it as a fit."""

    model: RoughBergomi
    market: Market
    marked_surface: Marks
    vix_marks: VixMarks | None
    history: History


def years_between(before: Any, after: Any) -> float:
    """Return the time from one fit to another, if they are in order and of one underlying."""
    for name, fit in (("before", before), ("after", after)):
        if not hasattr(type(fit), "marked_surface"):
            raise check.InputTypeError(
                f"{name} must be a Fit, from calibrate or load, got {check.shown(fit)}"
            )
        if fit.market.date is None:
            raise check.InputError(f"{name} has no date; read its quotes with date (--date)")
    first, last = now_of(before.market), now_of(after.market)
    years = float(in_years("date", last, first))
    # Quotes with no time of day are of the close.
    if years < 0 or (first == after.market.date and first != last):
        raise check.InputError(
            f"the fits are in the wrong order: before is of {first}, and after of {last}; swap them"
        )
    names = [underlying_of(origin_of(fit.market).underlying) for fit in (before, after)]
    if all(names) and names[0] != names[1]:
        raise check.InputError(
            f"the fits are of different underlyings, {names[0]} and {names[1]}; give two of one"
        )
    span = max(years, 1 / DAYS_PER_YEAR)
    most_move = max(_MOST_LOG_MOVE, _MOST_TOTAL_VOLS * swap_vol(before.model.xi, span) * span**0.5)
    if abs(math.log(after.market.spot / before.market.spot)) > most_move:
        move = f"the spot goes from {before.market.spot:.7g} to {after.market.spot:.7g}"
        if not all(names):
            raise check.InputError(
                f"{move}, so the fits seem to be of different underlyings; if they are of one, "
                "name it in a column underlying of both days' quotes"
            )
        check.warn(f"{move}; after a split, the trades' terms would be wrong for one of the days")
    return years


def with_closes_of(history: History, *markets: Market) -> History:
    """Return the history with these markets' closes, where it has none of its own."""
    closes = dict(history.closes)
    for market in markets:
        close = closes.setdefault(market.date, market.close)
        allowed = _MOST_CLOSE_MISS if market.time_of_day is None else _MOST_INTRADAY_MISS
        if market.date in history.closes and abs(close / market.close - 1) > allowed:
            check.warn(
                f"the history's close on {market.date} is {close:.7g}, but that day's fit has "
                f"{market.close:.7g}; that day's value sees the fit's, and later days the history's"
            )
    return replace(history, closes=closes)


def dividends_by(market: Market, day: datetime.date) -> float:
    """Return the cash dividends that go ex after a market's date, up to and on a later day."""
    times, amounts = market._dividends
    return float(amounts[times <= in_years("date", day, market.date) + 1e-9].sum())


def _start_of(market: Market) -> float:
    """Return the level that a market's forwards start from, which may differ from its spot."""
    return float(gross_forward(market, 0.0))


def _at_spot(curves: Market, spot: float, close: float, gap: float) -> Market:
    """Return the market `curves` at another spot, with its forwards scaled to start there.

    `gap` is the log of the level that the forwards start from, over the spot.
    """
    moved = replace(curves, spot=curves.spot * spot * math.exp(gap) / _start_of(curves))
    flat = Market(spot, 0.0, 0.0, curves.date, curves.cash_dividends, curves.time_of_day)
    return with_curves(
        flat, moved.maturities, moved.forwards, moved.discounts, close=close, gap=gap
    )


def steps_between(before: Any, after: Any, years: float, history: History) -> dict[str, Step]:
    """Return the steps by name. The last is the later fit itself."""
    old = before.market
    new = after.market
    with check.collecting([]):  # the fits have had their warnings
        rolled = old.rolled(now_of(new))
        paid_out = dividends_by(old, new.date)
        # The forwards keep their gap to the spot, as a change in that is no move of the spot.
        unmoved = _at_spot(rolled, old.spot - paid_out, old.close - paid_out, old._gap)
        moved = _at_spot(rolled, new.spot, new.close, old._gap)
        xi = before.model.xi
        xi = xi.rolled(years) if isinstance(xi, ForwardVariance) else xi
        aged, with_new_curve = (replace(before.model, xi=curve) for curve in (xi, after.model.xi))
    days = (old.date + datetime.timedelta(day) for day in range((new.date - old.date).days + 1))
    unmoved_closes = history.closes | {day: old.close - dividends_by(old, day) for day in days}
    forward_move = math.log(_start_of(unmoved) / _start_of(rolled))
    marks = MovedMarks.of(before.marked_surface, elapsed=years, forward_move=forward_move)
    vix_marks = before.vix_marks and before.vix_marks.after(years)

    # All steps read the maturities as the later chain lists them.
    unmoved, moved = (with_origin(market, origin_of(new)) for market in (unmoved, moved))
    time = Step(aged, unmoved, marks, vix_marks, replace(history, closes=unmoved_closes))
    spot = time._replace(market=moved, history=history)
    rates = spot._replace(market=new)
    vols = Step(with_new_curve, new, after.marked_surface, after.vix_marks, history)
    model = vols._replace(model=after.model)
    return {"time": time, "spot": spot, "rates": rates, "vols": vols, "model": model}
