"""What a trade pays between two days.

A day's value includes what is paid on that day. So these are the payments that the earlier value
holds, and the later one does not.
"""

import datetime
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._times import DAYS_PER_YEAR, date_after, day_of, in_years
from roughpricer.books.steps import dividends_by
from roughpricer.contracts.base import Contract
from roughpricer.contracts.hedges import OnVix, Stock
from roughpricer.contracts.interface import Ended
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.history import History, MissingCloseError
from roughpricer.model.market import Market, maturities_in, now_of
from roughpricer.valuation.estimating import estimate
from roughpricer.valuation.measures import Measure
from roughpricer.valuation.valuer import Valuer


def paid_between(valuer: Valuer, contract: Contract, later: Market, history: History) -> float:
    """Return what one unit pays, with no interest. It is live on the valuer's day."""
    first, last = now_of(valuer.market), now_of(later)
    if isinstance(contract, Stock):
        return dividends_by(valuer.market, later.date)
    aged = contract.aged(in_years("date", last, first))
    with check.collecting([]):
        pairs = zip(contract.early_payment_times(), aged.early_payment_times(), strict=True)
        times = [
            time
            for time, left in pairs
            if in_years("fixings", left, last) < 0 <= in_years("fixings", time, first)
        ]
        has_expired = maturities_in(later, "maturity", aged.maturity) < 0
        days = DAYS_PER_YEAR * maturities_in(valuer.market, "maturity", contract.maturity)
        if isinstance(contract, OnVix) and has_expired:
            raise check.InputError(
                "it has expired between the fits, and the VIX's settlement is not known; add what "
                "it paid yourself"
            )
        times += [contract.maturity] * has_expired
        paid = sum((_paid_at(valuer, contract, time, history) for time in times), 0.0)
    if (
        has_expired
        and isinstance(contract.maturity, datetime.date)
        and abs(days - round(days)) > 1e-6
    ):
        check.warn("it expired before the close, but is settled here at that day's close")
    return paid


def _paid_at(valuer: Valuer, contract: Contract, time: Any, history: History) -> float:
    """Look at the contract on the day of a payment, when that needs no model."""
    first = now_of(valuer.market)
    assert first is not None
    years = in_years("a payment", time, first)
    moment = time if isinstance(time, datetime.date) else date_after(first, years)
    seen = replace(history, today=moment)
    with suppress(Ended):
        dated = contract.aged(years).seen_from(seen)
        (close,) = seen.at(np.zeros(1)).closes
        market = BumpedMarket(Market(close, date=moment), close, close)
        if dated.maturity:
            return dated.paid_today(close)
        measure = Measure(dated.in_market(market), [valuer.base._replace(market=market)], False)
        return float(estimate(valuer.runner, [measure])[0].found.values[0])
    return 0.0


def require_daily_closes(
    contract: Contract, first: Market, history: History, holidays: Any
) -> None:
    """Refuse a business day with no close, up to the history's own, if the contract watches all."""
    if getattr(contract, "fixings", ()) is not None or history.today is None:
        return
    with check.collecting([]):
        end = date_after(first.date, in_years("maturity", contract.maturity, first.date))
    days = np.arange(np.datetime64(first.date), np.datetime64(min(end, day_of(history.today))))
    for day in days[np.is_busday(days, holidays=holidays)].tolist():
        if day not in history.closes:
            raise MissingCloseError(
                f"the history has no close for {day}, and the contract watches every day; add it "
                "to history (--history), or to holidays (--holidays)"
            )
