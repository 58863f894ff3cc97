"""From a column of dates, tenors or day counts to years, ACT/365."""

from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from typing import Any

import numpy as np

from roughpricer._arrays import Floats
from roughpricer._checks import InputError, shown
from roughpricer._times import DAYS_PER_YEAR, UNIT_YEARS, tenor_years
from roughpricer.quotes.options import Account, Options, advice
from roughpricer.tables.dates import parse_moment
from roughpricer.tables.numbers import NumberReader, is_missing, is_number
from roughpricer.tables.sheets import Cell

YEAR = timedelta(days=DAYS_PER_YEAR)
#: Bare numbers above this are not taken for maturities in years. It allows for a 30-year option.
LONGEST_IN_YEARS = 31


@dataclass
class Calendar:
    """The date of the quotes and the file's conventions, which turn expiries into maturities."""

    today: datetime | None
    day_first: bool
    numbers: NumberReader
    options: Options
    account: Account

    def moments(self, role: str, cells: list[Cell], lines: list[int]) -> dict[Cell, datetime]:
        """Return the date of each distinct cell that is not empty."""
        moments = {}
        for cell in dict.fromkeys(cells):
            if (moment := parse_moment(cell, self.day_first)) is not None:
                moments[cell] = moment
            elif not is_missing(cell):
                raise InputError(
                    f"line {lines[cells.index(cell)]}: the {role} is {shown(cell)}, which is not "
                    "a date; write it as 2027-01-15, or if the column is the wrong one, "
                    + advice("columns", f"{{'{role}': <heading>}}")
                )
        return moments

    def holds_dates(self, cells: list[Cell]) -> bool:
        """Return whether a column is mostly dates."""
        filled = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)][:200]
        dates = sum(parse_moment(cell, self.day_first) is not None for cell in filled)
        return 2 * dates > len(filled)

    def years(self, role: str, cells: list[Cell], lines: list[int]) -> Floats:
        """Return the maturities in a column of dates, tenors or numbers."""
        if self.holds_dates(cells):
            moments = self.moments("expiry", cells, lines)
            if self.today is None:
                self.account.lack("the date of the quotes is not given", "date", "'YYYY-MM-DD'")
                return np.ones(len(cells))
            spans = {cell: _span(self.today, moment) for cell, moment in moments.items()}
            return np.array([spans.get(cell, np.nan) for cell in cells])
        tenors = {cell: tenor_years(str(cell)) for cell in set(cells)}
        plain: list[Cell] = ["" if tenors[cell] is not None else cell for cell in cells]
        for cell in dict.fromkeys(plain):
            if not (is_missing(cell) or is_number(cell)):
                raise InputError(
                    f"line {lines[cells.index(cell)]}: the expiry is {shown(cell)}; write it as a "
                    "date such as 2027-01-15, a tenor such as 3M, or a number; or if the column "
                    "is the wrong one, " + advice("columns", "{'expiry': <heading>}")
                )
        counts = self.numbers.read("the expiry", plain, lines)
        if not np.isnan(counts).all():
            counts = counts * UNIT_YEARS[self._unit(role, counts[~np.isnan(counts)])]
        return np.where(np.isnan(counts), np.array([tenors[cell] for cell in cells], float), counts)

    def _unit(self, role: str, counts: Floats) -> str:
        """Return the unit of bare numbers: the user's, the heading's, or years if they look so."""
        if unit := self.options.expiry_unit or (role if role in UNIT_YEARS else None):
            return unit
        if (counts % 1).any() and counts.max() <= LONGEST_IN_YEARS:
            self.account.assume("expiries are in years, as they are small and not whole numbers")
        else:
            what = f"expiries from {counts.min():g} to {counts.max():g} have no unit"
            self.account.lack(what, "expiry_unit", "'days', 'months' or 'years'")
        return "years"


def instant(moment: datetime) -> datetime:
    """Return a moment that can be compared with any other. With no offset, it is in UTC."""
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _span(today: datetime, expiry: datetime) -> float:
    """Return the years to an expiry, by the clock if both moments are timed, else in days."""
    if expiry.time() != time() and (today.time() != time() or today.tzinfo):
        return (instant(expiry) - instant(today)) / YEAR
    return (expiry.date() - today.date()) / YEAR


def as_cell(value: Any) -> Cell:
    """Return a user's date, tenor or number as a table would hold it."""
    if isinstance(value, int | float):
        return float(value)
    return str(value.isoformat() if hasattr(value, "isoformat") else value)
