"""The expiries that a chain lists: when in its day each settles, and how it is exercised."""

import datetime
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from roughpricer._times import DAYS_PER_YEAR, Time, as_date, as_moment, day_of, in_years

#: When options settle, by the exchange's clock. A chain with no time of day is of the close.
SETTLEMENT_TIMES = {"AM": datetime.time(9, 30), "PM": datetime.time(16)}
#: Maturities closer than this, in years, are one expiry, quoted at slightly different moments.
SAME_EXPIRY = 0.5 / 24 / DAYS_PER_YEAR


class Listing(NamedTuple):
    """One listed expiry of an option chain."""

    expiry: datetime.date  # with its time of day, if the chain gave one
    maturity: float
    settlement: str = ""  # "AM", "PM" or ""
    root: str = ""
    symbol_date: datetime.date | None = None  # if its symbols hold another day, as old ones do


@dataclass(frozen=True)
class Listings:
    """A chain's dated expiries, in order. With none, times are read as in any market."""

    quoted_at: datetime.date | None = None
    expiries: tuple[Listing, ...] = ()
    is_american: bool = False

    @classmethod
    def of_quotes(cls, rows: NDArray[Any], day: datetime.date | None) -> Self:
        """Return listings with the dates and settlements in the rows of `Quotes.to_frame`."""
        firsts = rows[np.unique(rows["maturity"], return_index=True)[1]]
        expiries = (
            Listing(expiry, float(row["maturity"]), str(row["settlement"]))
            for row in firsts
            if (expiry := as_date(row["expiry"]))
        )
        return cls(day, tuple(expiries))

    def _on(self, day: datetime.date) -> list[Listing]:
        """Return the expiries that fall on a day. There are two if it has AM and PM settlements."""
        return [listing for listing in self.expiries if day_of(listing.expiry) == day]

    @property
    def _is_of_a_close(self) -> bool:
        """Whether the chain has settlements but no time of day, and so counts as the close's."""
        return not _is_timed(self.quoted_at) and any(e.settlement for e in self.expiries)

    def years(self, name: str, time: Time, now: datetime.date | None) -> Any:
        """Return any maturity in years from `now`. A listed date is its last settlement."""
        moment = as_moment(time)
        quoted_at = self.quoted_at
        # A time of day that the quotes did not have cannot be set against their maturities.
        has_extra_time = _is_timed(now) and not _is_timed(quoted_at)
        is_unrelated = (now is None) != (quoted_at is None) or has_extra_time
        if moment is None or is_unrelated or not self.expiries:
            return in_years(name, time, now)
        elapsed = in_years("date", now, quoted_at) if now else 0.0
        listed = self._on(day_of(moment))
        if not _is_timed(moment):
            return listed[-1].maturity - elapsed if listed else in_years(name, time, now)
        for listing in listed:
            if _is_timed(listing.expiry) and _are_close(moment, listing.expiry):
                return listing.maturity - elapsed
        if now and self._is_of_a_close and not getattr(moment, "tzinfo", None):
            years = in_years(name, moment, datetime.datetime.combine(now, SETTLEMENT_TIMES["PM"]))
            maturities = (listing.maturity - elapsed for listing in listed)
            return next((near for near in maturities if abs(near - years) < SAME_EXPIRY), years)
        # A fit saved before format 6 has no times of day, but its maturities still count them.
        if len(listed) == 1 and _has_lost_its_time(listed[0]):
            return listed[0].maturity - elapsed
        return in_years(name, time, now)

    def expiry_of(
        self, day: datetime.date, root: str, settlement: str, *, by_symbol: bool
    ) -> datetime.date:
        """Return the maturity of a listed option, given its day, its root and "AM" or "PM".

        It is a plain date if `years` reads that rightly, and otherwise has a time of day. With
        `by_symbol`, `day` is the date in the option's symbol, which may differ from its expiry.
        """
        renamed = [e for e in self.expiries if by_symbol and e.symbol_date == day]
        listed = renamed or self._on(day)
        fitting = [e for e in listed if root and e.root == root] or [
            e for e in listed if not settlement or e.settlement in (settlement, "")
        ]
        if fitting:
            listing = fitting[-1]
            day = day_of(listing.expiry)
            settlement = listing.settlement
            if listing == self._on(day)[-1]:
                return day
            if _is_timed(listing.expiry):
                return listing.expiry
        if self._is_of_a_close and (settlement == "AM" or (settlement and listed)):
            return datetime.datetime.combine(day, SETTLEMENT_TIMES[settlement])
        return day


NO_LISTINGS = Listings()


def _is_timed(moment: datetime.date | None) -> bool:
    return isinstance(moment, datetime.datetime)


def _are_close(first: datetime.date, second: datetime.date) -> bool:
    return bool(abs(in_years("expiry", first, second)) < SAME_EXPIRY)


def _has_lost_its_time(listing: Listing) -> bool:
    """Return whether an expiry lacks a time of day that its maturity in years still shows."""
    days = listing.maturity * DAYS_PER_YEAR
    return not (_is_timed(listing.expiry) or listing.settlement) and abs(days - round(days)) > 1e-6
