"""Finding the cash that a trade pays between two days, for `explain`.

A day's value includes what is paid on that day. So the cash is the payments that the earlier value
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
from roughpricer.contracts.bermudan import American, Bermudan
from roughpricer.contracts.hedges import OnVix, Stock
from roughpricer.contracts.interface import Ended
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.history import History, MissingCloseError
from roughpricer.model.market import Market, maturities_in, now_of
from roughpricer.valuation.estimands import Estimand
from roughpricer.valuation.estimating import estimate
from roughpricer.valuation.valuer import Valuer

#: A postponed dividend is sought up to this long after the later fit. The length is a judgement:
#: under a month, so that it stops short of the next monthly dividend.
_LONGEST_POSTPONEMENT = datetime.timedelta(20)


def paid_between(valuer: Valuer, contract: Contract, later: Market, history: History) -> float:
    """Return what one unit of a live contract pays from the valuer's day until `later`.

    The cash earns no interest.
    """
    first, last = now_of(valuer.market), now_of(later)
    if isinstance(contract, Stock):
        return _dividends_between(valuer.market, later)
    is_exercisable = isinstance(contract, American | Bermudan) and contract.kind == "call"
    if is_exercisable and dividends_by(valuer.market, later.date):
        check.warn("a dividend went ex between the fits, and it is taken as not exercised for that")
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
    if not has_expired:
        return sum((_paid_at(valuer, contract, time, history) for time in times), 0.0)
    if isinstance(contract.maturity, datetime.date) and abs(days - round(days)) > 1e-6:
        check.warn("it expired at a time of day, but is settled here at that day's close")
    history = _with_weekend_close(history, _moment_of(contract.maturity, valuer.market))
    return sum(_paid_at(valuer, contract, time, history) for time in (*times, contract.maturity))


def _dividends_between(first: Market, later: Market) -> float:
    """Return the dividends that the earlier market has going ex by the later one's date.

    Warn if the later market seems still to expect half of them or more.
    """
    paid = dividends_by(first, later.date)
    horizon = later.date + _LONGEST_POSTPONEMENT
    if paid and dividends_by(later, horizon) > dividends_by(first, horizon) - paid / 2:
        check.warn(
            f"the earlier fit has dividends of {paid:g} going ex by {later.date}, which count "
            "as cash, but the later one seems still to expect them; check their dates"
        )
    return paid


def _moment_of(time: Any, market: Market) -> datetime.date:
    first = now_of(market)
    assert first is not None
    return time if isinstance(time, datetime.date) else date_after(first, time)


def _with_weekend_close(history: History, expiry: datetime.date) -> History:
    """Use Friday's close for an expiry on a weekend, as old option symbols give the Saturday."""
    day = day_of(expiry)
    friday = day - datetime.timedelta(max(day.weekday() - 4, 0))
    if day in history.closes or friday not in history.closes:
        return history
    check.warn(f"it expired on a {day:%A}, and is settled at Friday's close")
    return replace(history, closes=history.closes | {day: history.closes[friday]})


def _paid_at(valuer: Valuer, contract: Contract, time: Any, history: History) -> float:
    """Return one unit's payment at a time, by valuing it on that day, when the closes fix it."""
    years = in_years("a payment", time, now_of(valuer.market))
    moment = _moment_of(time, valuer.market)
    seen = replace(history, today=moment)
    with check.collecting([]), suppress(Ended):
        dated = contract.aged(years).seen_from(seen)
        (close,) = seen.at(np.zeros(1)).closes
        market = BumpedMarket(Market(close, date=moment), close, close)
        if dated.maturity:
            return dated.paid_today(close)
        estimand = Estimand(dated.in_market(market), [valuer.base._replace(market=market)], False)
        return float(estimate(valuer.runner, [estimand])[0].found.values[0])
    return 0.0


def require_daily_closes(
    contract: Contract, first: Market, history: History, holidays: Any
) -> None:
    """Refuse a history that lacks a business day's close, if the contract is watched continuously.

    The days run from the first market's date until the maturity or the history's today.
    """
    if getattr(contract, "fixings", ()) is not None or history.today is None:
        return
    with check.collecting([]):
        end = date_after(first.date, in_years("maturity", contract.maturity, first.date))
    days = np.arange(np.datetime64(first.date), np.datetime64(min(end, day_of(history.today))))
    for day in days[np.is_busday(days, holidays=holidays)].tolist():
        if day not in history.closes:
            raise MissingCloseError(
                f"the history has no close for {day}, and the contract watches every day; add it"
            )
