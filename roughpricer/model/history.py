"""Past closes of the underlying, which trades that have already begun depend on."""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._times import DAYS_PER_YEAR, date_after

#: A longer gap between closes is more than a weekend and its holidays.
_LONGEST_GAP_DAYS = 7


class Past(NamedTuple):
    """Closes before today, at negative times in years."""

    times: Floats
    closes: Floats


NO_PAST = Past(np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class History:
    """Closes by date, seen from a valuation date. Today's is the market's spot."""

    today: datetime.date | None
    closes: dict[datetime.date, float]

    def at(self, times: Floats) -> Past:
        """Return the closes at past times, each of which must be known."""
        if self.today is None or not len(times):
            return NO_PAST
        dates = [date_after(self.today, time) for time in times]
        if missing := [date for date in dates if date not in self.closes]:
            others = f", nor for {len(missing) - 1} later fixings" if missing[1:] else ""
            remedy = "add it" if self.closes else "give past closes as history (--history)"
            raise check.InputError(f"the history has no close for {missing[0]}{others}; {remedy}")
        return Past(times, np.array([self.closes[date] for date in dates]))

    def since(self, start: float | None) -> Past:
        """Return every close from `start`, or all that are known, for a continuous contract."""
        if self.today is None or (start is not None and start >= 0):
            return NO_PAST
        days = np.array(
            sorted((date - self.today).days for date in self.closes if date < self.today)
        )
        if start is not None:
            first = round(start * DAYS_PER_YEAR)
            days = np.append(first, days[days > first])
        past = self.at(days / DAYS_PER_YEAR)
        gaps = np.diff(days, append=0)
        if len(days) and gaps.max() > _LONGEST_GAP_DAYS:
            last = date_after(self.today, past.times[gaps.argmax()])
            raise check.InputError(
                f"the history has no close in the {gaps.max() - 1} days after {last}, and the "
                "contract watches every day; add them"
            )
        if start is None and len(days):
            check.warn(
                f"a continuous contract has no start, so the whole history counts, from "
                f"{date_after(self.today, past.times[0])}; give it start= to say when it began"
            )
        return past
