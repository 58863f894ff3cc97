"""Times as users give them: years, tenors such as 3m, time differences and dates. ACT/365."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from roughpricer._checks import InputError, InputTypeError, shown, warn

#: Years, a tenor, a time difference or a date: of the standard library, NumPy or pandas.
Time = Any

DAYS_PER_YEAR = 365
UNIT_YEARS = {"days": 1 / DAYS_PER_YEAR, "weeks": 7 / DAYS_PER_YEAR, "months": 1 / 12, "years": 1.0}
#: Up to this maturity, a part of a day moves a price enough to deserve a warning.
_SHORT_DAYS = 30
_TENOR_PART = (
    r"(\d+(?:[.,]\d+)?)\s*(d(?:ays?)?|w(?:eeks?|ks?)?|m(?:onths?|ths?|os?)?|y(?:ears?|rs?)?)\s*"
)
#: Each unit's length in years, as a numerator and a denominator.
_UNIT_FRACTIONS = {"d": (1, DAYS_PER_YEAR), "w": (7, DAYS_PER_YEAR), "m": (1, 12), "y": (1, 1)}


def tenor_years(text: str) -> float | None:
    """Return the length of a tenor such as 1w, 18M or 1y6m; None if `text` is not one."""
    text = text.strip().lower()
    if text in ("on", "o/n"):
        text = "1d"
    if len(text) > 30 or not re.fullmatch(f"(?:{_TENOR_PART})+", text):
        return None
    return sum(
        float(count.replace(",", ".")) * _UNIT_FRACTIONS[unit[0]][0] / _UNIT_FRACTIONS[unit[0]][1]
        for count, unit in re.findall(_TENOR_PART, text)
    )


def as_moment(value: Any) -> datetime.date | None:
    """Return a date, a timestamp or text such as 2027-06-18 16:00; None for anything else.

    The result is a datetime only if it has a time of day. Midnight counts as having none.
    """
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    if isinstance(value, str) and re.match(r"\s*\d{4}-\d\d-\d\d", value):
        with suppress(ValueError):
            value = datetime.datetime.fromisoformat(value.strip())
    # pandas' missing time is a datetime that differs from itself.
    if not isinstance(value, datetime.date) or value != value:
        return None
    if isinstance(value, datetime.datetime) and value.time() != datetime.time():
        return datetime.datetime.combine(day_of(value), value.timetz())
    return day_of(value)


def day_of(moment: datetime.date) -> datetime.date:
    """Return a date with no time of day."""
    return datetime.date(moment.year, moment.month, moment.day)


def as_date(value: Any) -> datetime.date | None:
    """Return the day of a date, a timestamp or ISO text; None for anything else."""
    return (moment := as_moment(value)) and day_of(moment)


def checked_date(name: str, value: Any) -> datetime.date:
    """Return `value` as a date, or raise an error that names the argument."""
    if (date := as_date(value)) is None:
        raise InputTypeError(f"{name} must be a date such as '2027-06-18', got {shown(value)}")
    return date


def checked_time_of_day(name: str, value: Any) -> datetime.time:
    """Return a time of day, which may be given as text such as 12:00 or 9:30+01:00."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = datetime.time.fromisoformat(re.sub(r"^(?=\d:)", "0", value.strip()))
    if not isinstance(value, datetime.time):
        raise InputTypeError(f"{name} must be a time such as '16:00', got {shown(value)}")
    return value


def years_or_date(name: str, value: Time) -> Any:
    """Return a tenor or a time difference in years, a date as a date, and a number as it is."""
    if isinstance(value, np.timedelta64):
        in_months = np.datetime_data(value.dtype)[0] in ("Y", "M")
        unit = np.timedelta64(12, "M") if in_months else np.timedelta64(DAYS_PER_YEAR, "D")
        return float(value / unit)
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(DAYS_PER_YEAR)
    if (date := as_moment(value)) is not None:
        return date
    if not isinstance(value, str):
        return value
    if (years := tenor_years(value)) is None:
        raise InputTypeError(
            f"{name} must be years, a tenor such as '3m' or a date such as '2027-06-18', "
            f"got {shown(value)}"
        )
    return years


def in_years(name: str, value: Time, today: datetime.date | None) -> Any:
    """Return any time in years from `today`. A number is returned as it is, to be checked."""
    time = years_or_date(name, value)
    if not isinstance(time, datetime.date):
        return time
    if today is None:
        raise InputError(
            f"{name} = {time} is a date, but there is no valuation date to count from; give one, "
            "as in Market(..., date='2027-01-04') (--date), or give the time in years"
        ).advising("date")
    if isinstance(time, datetime.datetime) and isinstance(today, datetime.datetime):
        if not (time.tzinfo and today.tzinfo):  # one with no zone is taken to be in the other's
            time = time.replace(tzinfo=None)
            today = today.replace(tzinfo=None)
        return (time - today) / datetime.timedelta(DAYS_PER_YEAR)
    days = (day_of(time) - day_of(today)).days
    is_maturity = name.startswith("maturit")  # the argument "maturity" or "maturities"
    if type(time) is not type(today) and is_maturity and 0 <= days <= _SHORT_DAYS:
        warn(
            f"only one of {name} = {time} and the valuation date, {today}, has a time of day, so "
            f"they count as {days} whole days apart; give both one"
        )
    return days / DAYS_PER_YEAR


def listed(times: Any) -> list[Time] | None:
    """Return one or several times as a list; None if all are plain numbers of years."""
    if getattr(getattr(times, "dtype", None), "kind", "O") in "iuf":
        return None
    items = list(times) if np.iterable(times) and not isinstance(times, str) else [times]
    kinds = (str, datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
    return items if any(isinstance(item, kinds) for item in items) else None


#: A function with the signature of `in_years`, such as one that knows a chain's settlement times.
TimeReader = Callable[[str, Time, datetime.date | None], Any]


def all_in_years(
    name: str, times: Any, today: datetime.date | None, read: TimeReader = in_years
) -> Any:
    """Return one time or a sequence of them in years, with the same shape."""
    if (items := listed(times)) is None:
        return times
    years = [read(name, item, today) for item in items]
    return years if np.iterable(times) and not isinstance(times, str) else years[0]


def date_after(today: datetime.date, years: float) -> datetime.date:
    """Return the date that lies `years` from `today`."""
    if isinstance(today, datetime.datetime):
        return day_of(today + datetime.timedelta(seconds=round(years * DAYS_PER_YEAR * 86_400)))
    return today + datetime.timedelta(round(years * DAYS_PER_YEAR))


def evenly_spaced(name: str, first: Any, last: Any, count: int) -> list[Any]:
    """Return times from `first` to `last`, which are both years or both dates."""
    if isinstance(first, datetime.date) and isinstance(last, datetime.date):
        days = np.linspace(0, (day_of(last) - day_of(first)).days, count).round()
        return [first + datetime.timedelta(day) for day in days.tolist()]
    if isinstance(first, datetime.date) or isinstance(last, datetime.date):
        raise InputError(f"{name} runs from {first} to {last}; give two dates, or neither")
    if not np.isfinite(first + last):
        return [first, last]  # for the caller's own check to refuse
    return list(np.linspace(first, last, count).tolist())
