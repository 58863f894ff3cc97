"""Past closes of the underlying, which trades that have already begun depend on."""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._times import DAYS_PER_YEAR, date_after, day_of
from roughpricer.model.listings import NO_LISTINGS, Listings

#: A longer gap between closes is more than a weekend and its holidays.
_LONGEST_GAP_DAYS = 7


class MissingCloseError(check.InputError):
    """A contract needs a close that the history lacks."""


class Past(NamedTuple):
    """Closes before today, at negative times in years."""

    times: Floats
    closes: Floats
    dates: tuple[datetime.date, ...] = ()


NO_PAST = Past(np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class History:
    """Closes by date, seen from a valuation date. Today's is the market's `close`."""

    today: datetime.date | None
    closes: dict[datetime.date, float]
    listings: Listings = NO_LISTINGS

    def at(self, times: Floats) -> Past:
        """Return the closes at past times, each of which must be known."""
        if self.today is None or not len(times):
            return NO_PAST
        dates = [date_after(self.today, time) for time in times]
        if missing := [date for date in dates if date not in self.closes]:
            others = f", nor for {len(missing) - 1} later fixings" if missing[1:] else ""
            remedy = "add it" if self.closes else "give past closes as history (--history)"
            raise MissingCloseError(f"the history has no close for {missing[0]}{others}; {remedy}")
        return Past(times, np.array([self.closes[date] for date in dates]), tuple(dates))

    def since(self, start: float | None) -> Past:
        """Return every close from `start`, for a continuous contract. With none it begins today."""
        if start is None and self.closes:
            check.warn(
                "a continuous contract has no start, so it begins today and no past close counts; "
                "if it has begun, give it start="
            )
        if self.today is None or start is None or start >= 0:
            return NO_PAST
        today = day_of(self.today)
        first = (date_after(self.today, start) - today).days
        known = ((date - today).days for date in self.closes)
        days = np.array(sorted({first, *(day for day in known if first < day < 0)} - {0}))
        past = self.at(days / DAYS_PER_YEAR)
        gaps = np.diff(days, append=0)
        if len(days) and gaps.max() > _LONGEST_GAP_DAYS:
            last = date_after(self.today, past.times[gaps.argmax()])
            raise MissingCloseError(
                f"the history has no close in the {gaps.max() - 1} days after {last}, and the "
                "contract watches every day; add them"
            )
        return past
