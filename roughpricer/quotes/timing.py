"""From a table's dates, tenors or day counts to maturities in years, ACT/365."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from roughpricer._arrays import Floats
from roughpricer._checks import InputError, shown
from roughpricer._times import DAYS_PER_YEAR, UNIT_YEARS, tenor_years
from roughpricer.quotes.dates import find_date, parse_moment, settle_day_first
from roughpricer.quotes.numbers import NumberReader, is_missing, is_number
from roughpricer.quotes.options import Account, Options
from roughpricer.quotes.sources import Cell
from roughpricer.quotes.table import TIME_ROLES, Table

_YEAR = timedelta(days=DAYS_PER_YEAR)
#: From the opening at 9:30, when AM options settle, to the close at 16:00.
_AM_LEAD = timedelta(hours=6.5) / _YEAR
#: Maturities closer than this are one expiry, quoted at slightly different moments.
SAME_EXPIRY = timedelta(minutes=30) / _YEAR
_LONGEST_IN_YEARS = 31


@dataclass
class Calendar:
    """Turns expiries into maturities."""

    today: datetime | None
    day_first: bool
    numbers: NumberReader
    options: Options
    account: Account

    def moments(self, name: str, cells: list[Cell], lines: list[int]) -> dict[Cell, datetime]:
        """Return the date of each distinct cell that is not empty."""
        moments = {}
        for cell in dict.fromkeys(cells):
            if (moment := parse_moment(cell, self.day_first)) is not None:
                moments[cell] = moment
            elif not is_missing(cell):
                raise InputError(
                    f"line {lines[cells.index(cell)]}: {name} is {shown(cell)}, which is not a "
                    "date; write it as 2027-01-15"
                )
        return moments

    def holds_dates(self, cells: list[Cell]) -> bool:
        """Say whether a column is mostly dates."""
        filled = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)][:200]
        return 2 * sum(parse_moment(cell, self.day_first) is not None for cell in filled) > len(
            filled
        )

    def years(self, role: str, cells: list[Cell], lines: list[int]) -> Floats:
        """Return the maturities in a column of dates, tenors or numbers."""
        if self.holds_dates(cells):
            moments = self.moments("the expiry", cells, lines)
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
                    "date such as 2027-01-15, a tenor such as 3M, or a number"
                )
        counts = self.numbers.read("the expiry", plain, lines)
        if not np.isnan(counts).all():
            counts = counts * UNIT_YEARS[self._unit(role, counts[~np.isnan(counts)])]
        return np.where(np.isnan(counts), np.array([tenors[cell] for cell in cells], float), counts)

    def _unit(self, role: str, counts: Floats) -> str:
        if unit := self.options.expiry_unit or (role if role in UNIT_YEARS else None):
            return unit
        if (counts % 1).any() and counts.max() <= _LONGEST_IN_YEARS:
            self.account.assume("expiries are in years, as they are small and not whole numbers")
        else:
            what = f"expiries from {counts.min():g} to {counts.max():g} have no unit"
            self.account.lack(what, "expiry_unit", "'days', 'months' or 'years'")
        return "years"


def _instant(moment: datetime) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _span(today: datetime, expiry: datetime) -> float:
    """Count by the clock if both have a time of day, or an offset, and else in whole days."""
    timed = [moment.time() != time() for moment in (today, expiry)]
    if timed[1] and (timed[0] or today.tzinfo):
        return (_instant(expiry) - _instant(today)) / _YEAR
    return (expiry.date() - today.date()) / _YEAR


def as_cell(value: Any) -> Cell:
    """Return a user's date, tenor or number as a table would hold it."""
    if isinstance(value, int | float):
        return float(value)
    return str(value.isoformat() if hasattr(value, "isoformat") else value)


def _title_date(table: Table, *, banners_used: bool) -> str | None:
    dated = [(title, day) for title in table.titles if (day := find_date(title))]
    label = r"\b(date|as of|as at|asof|quoted?|valuation|snapshot|timestamp)\b"
    for title, day in dated:
        before = title[: title.index(day)].lower()
        if re.search(label, before) and not re.search(r"expir|matur", before):
            return day
    loose = [
        day for title, day in dated[: len(dated) - banners_used] if "expir" not in title.lower()
    ]
    return loose[0] if loose else None


def add_maturities(
    table: Table, numbers: NumberReader, options: Options, account: Account
) -> Calendar:
    """Keep one day's records, and give each a `maturity`, and an `expiry` label."""
    records = table.records
    if options.expiry is not None:
        if any(role in records for role in (*TIME_ROLES, "symbol")):
            raise InputError(
                f"expiry = {shown(options.expiry)} contradicts the file's own; leave it out"
            )
        records["expiry"] = as_cell(options.expiry)
    roles = [role for role in TIME_ROLES if role in records]
    banners_used = not roles and "banner_expiry" in records
    if banners_used:
        records["expiry"], roles = records["banner_expiry"], ["expiry"]
        table.layout += ", under a banner row for each expiry"
    titled = None if "date" in records else _title_date(table, banners_used=banners_used)
    if banners_used and titled and set(records["expiry"]) == {titled}:
        roles = []  # the only date in sight is that of the quotes

    spelled = [
        cell for role in (*roles, "date") if role in records for cell in records[role].unique()
    ]
    day_first = settle_day_first([*spelled, titled or ""], options.day_first)
    calendar = Calendar(None, day_first, numbers, options, account)
    dated = [role for role in roles if calendar.holds_dates(records[role].tolist())]
    counted = [role for role in roles if role not in dated]
    _choose_day(table, calendar, titled if dated and not counted else None)
    records = table.records
    if not roles:
        account.lack("no column or banner gives the expiry", "expiry", "'YYYY-MM-DD' or '3m'")
        records["maturity"], records["expiry"] = 1.0, ""
        return calendar

    lines = records["line"].tolist()
    by_date = bool(dated) and (calendar.today is not None or not counted)
    role = dated[0] if by_date else min(counted, key=lambda name: name not in UNIT_YEARS)
    maturities = calendar.years(role, records[role].tolist(), lines)
    moments = calendar.moments("the expiry", records[dated[0]].tolist(), lines) if dated else {}
    labels = {cell: moment.date().isoformat() for cell, moment in moments.items()}
    records["expiry"] = records[dated[0]].map(labels).fillna("") if dated else ""
    # A count of whole days cannot tell the morning's expiry from the evening's.
    whole_days = np.abs((maturities * DAYS_PER_YEAR + 0.5) % 1 - 0.5) < 1e-6
    morning = (records["settlement"] == "AM").to_numpy()
    shared = records.assign(m=maturities).groupby("m")["settlement"].transform("nunique") > 1
    if (early := morning & (whole_days | shared.to_numpy())).any():
        account.assume("AM options expire 6.5 hours before the close, and PM options at it")
    records["maturity"] = _merged(maturities - _AM_LEAD * early)
    table.headings = {k: v for k, v in table.headings.items() if k == role or k not in TIME_ROLES}
    return calendar


def _merged(maturities: Floats) -> Floats:
    distinct, position = np.unique(maturities, return_inverse=True)
    starts = ~(np.diff(distinct, prepend=-np.inf) < SAME_EXPIRY)
    return np.asarray(distinct[starts][np.cumsum(starts) - 1][position])


def _choose_day(table: Table, calendar: Calendar, titled: str | None) -> None:
    records, account, wanted = table.records, calendar.account, calendar.options.date
    if wanted is not None:
        cell = as_cell(wanted)
        calendar.today = parse_moment(cell, settle_day_first([cell], calendar.options.day_first))
        if calendar.today is None:
            raise InputError(f"date must be a date such as '2026-12-21', got {shown(wanted)}")
    records["moment"] = 0.0
    if "date" in records and calendar.holds_dates(records["date"].tolist()):
        moments = calendar.moments("the date", records["date"].tolist(), records["line"].tolist())
        days = sorted({moment.date() for moment in moments.values()})
        day = days[-1] if calendar.today is None else calendar.today.date()
        if len(days) > 1 and (calendar.today is None or day not in days):
            raise InputError(
                f"the file has quotes of {len(days)} dates, from {days[0]} to {days[-1]}; "
                f"choose one of them, as in date='{days[-1]}' (--date)"
            )
        if day in days:
            others = [cell for cell, moment in moments.items() if moment.date() != day]
            table.records = records = records[~records["date"].isin(others)].copy()
            if calendar.today is None or calendar.today.time() == time():
                calendar.today = max((m for m in moments.values() if m.date() == day), key=_instant)
        else:
            account.assume(f"the date given, {day}, replaces the file's, {days[0]}", warn=True)
        stamps = {cell: _instant(moment).timestamp() for cell, moment in moments.items()}
        records["moment"] = pd.to_numeric(records["date"].map(stamps)).fillna(0.0)
    elif calendar.today is None and titled:
        calendar.today = today = parse_moment(titled, calendar.day_first)
        account.assume(f"the date of the quotes is the one in the title rows, {shown(titled)}")
        if today is not None and today.weekday() > 4 and not records["coin"].any():
            calendar.today = today - timedelta(days=today.weekday() - 4)
            account.assume(f"{today:%Y-%m-%d} is a {today:%A}, so the quotes are Friday's close")
