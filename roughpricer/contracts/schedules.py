"""Fixing dates on business days."""

import datetime
import os
from typing import Any

import numpy as np
from dateutil.relativedelta import relativedelta

from roughpricer import _checks as check
from roughpricer._times import as_date, checked_date, tenor_years

FREQUENCIES = ("daily", "weekly", "monthly", "quarterly", "yearly")
#: A last period of at most this many business days joins the one before. That is a week, unless
#: the periods are themselves that short.
_LONGEST_STUB = 5
_LONGEST_STUBS = {"daily": 0, "weekly": 2}
_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}


def checked_holidays(holidays: Any) -> list[datetime.date]:
    """Return holidays, from a sequence of dates or from a file that lists them."""
    if as_date(holidays) is not None:
        holidays = [holidays]
    elif isinstance(holidays, str | os.PathLike):
        from roughpricer.tables.closes import read_dates

        return read_dates(holidays)
    if not np.iterable(holidays):
        raise check.InputTypeError(f"holidays must be dates or a file, got {check.shown(holidays)}")
    return [checked_date("a holiday", day) for day in holidays]


def _is_last_day(date: datetime.date) -> bool:
    return (date + datetime.timedelta(1)).day == 1


def _rolls_on_month_ends(first: datetime.date, last: datetime.date, calendar: Any) -> bool:
    def ends_month(date: datetime.date) -> bool:
        following: Any = np.busday_offset(date, 1, "preceding", busdaycal=calendar)
        return bool(following.item().month != date.month)

    # From 28 February to 28 August, the 28th is meant.
    return (_is_last_day(first) and last.day != first.day) or (
        ends_month(first) and ends_month(last)
    )


def schedule(
    start: Any, end: Any, every: str = "monthly", *, holidays: Any = ()
) -> tuple[datetime.date, ...]:
    """Return business days after `start` and up to `end`, for a contract's fixings.

    Dates are counted from `start`. One that is no business day moves to the next that is, unless
    that lies in another month or past `end`; it then moves back. The last date is always the last
    business day up to `end`, and takes the place of one that is only a few days before it.

    From a month's end to another, or from its very last day, dates keep to the months' ends.

    Parameters
    ----------
    start : date
        It is not itself in the schedule.
    end : date or tenor
        A tenor such as "1y" is counted from `start`.
    every : {"daily", "weekly", "monthly", "quarterly", "yearly"}
    holidays : sequence of dates or path
        Days that are closed, as Saturdays and Sundays always are.

    Returns
    -------
    tuple of datetime.date

    Examples
    --------
    >>> [str(day) for day in schedule("2027-01-29", "3m", holidays=["2027-03-29"])]
    ['2027-02-26', '2027-03-30', '2027-04-29']
    """
    first = checked_date("start", start)
    every = check.one_of("every", every, FREQUENCIES)
    if isinstance(end, str) and as_date(end) is None and (years := tenor_years(end)):
        in_months = abs(12 * years - round(12 * years)) < 1e-9
        end = first + (
            relativedelta(months=round(12 * years), day=31 if _is_last_day(first) else None)
            if in_months
            else relativedelta(days=round(365 * years))
        )
    last = checked_date("end", end)
    calendar = np.busdaycalendar(holidays=checked_holidays(holidays))
    days = check.whole("the days from start to end", (last - first).days, 1, 36_525)
    if every in _MONTHS:
        day = 31 if _rolls_on_month_ends(first, last, calendar) else None
        months = range(_MONTHS[every], days // 28 + 1, _MONTHS[every])
        planned = np.array(
            [first + relativedelta(months=count, day=day) for count in months], "datetime64[D]"
        )
    else:
        stride = 1 if every == "daily" else 7
        planned = np.datetime64(first) + np.arange(stride, days + 1, stride)
    final = np.busday_offset(last, 0, "preceding", busdaycal=calendar)
    rolled = np.busday_offset(planned, 0, "modifiedfollowing", busdaycal=calendar)
    stubs = np.busday_count(rolled, final, busdaycal=calendar)
    dates = np.unique(np.append(rolled[stubs > _LONGEST_STUBS.get(every, _LONGEST_STUB)], final))
    if final <= np.datetime64(first):
        raise check.InputError(f"there is no business day after {first} and up to {last}")
    return tuple(dates[dates > np.datetime64(first)].tolist())
