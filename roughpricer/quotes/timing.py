"""Finding the date of the quotes and each record's maturity, from whatever the file gives."""

import re
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from roughpricer._arrays import Floats
from roughpricer._checks import InputError, shown
from roughpricer._times import DAYS_PER_YEAR, UNIT_YEARS, as_date, as_moment, day_of
from roughpricer.model.listings import SAME_EXPIRY, SETTLEMENT_TIMES, Listing, Listings
from roughpricer.quotes.calendars import LONGEST_IN_YEARS, YEAR, Calendar, as_cell, instant
from roughpricer.quotes.crosschecks import settle_day, symbols_win
from roughpricer.quotes.options import Account, Drop, Options, advice
from roughpricer.quotes.table import TIME_ROLES, Table
from roughpricer.tables.dates import find_date, parse_moment, settle_day_first
from roughpricer.tables.numbers import NumberReader, rough_number

_OPEN, _CLOSE = (datetime.combine(date.min, SETTLEMENT_TIMES[name]) for name in ("AM", "PM"))
#: The years by which AM options settle before the close.
_AM_LEAD = (_CLOSE - _OPEN) / YEAR


def title_date(table: Table, *, banners_used: bool) -> str | None:
    """Return the date of the quotes as the rows above the table spell it, if they do."""
    dates = zip(table.titles, map(find_date, table.titles), strict=True)
    dated = [(title, day) for title, day in dates if day]
    label = r"\b(date|as of|as at|asof|quoted?|valuation|snapshot|timestamp)\b"
    for title, day in dated:
        before = title[: title.index(day)].lower()
        if re.search(label, before) and not re.search(r"expir|matur", before):
            return day
    if banners_used:  # the last date is the first expiry's banner
        dated = dated[:-1]
    return next((day for title, day in dated if "expir" not in title.lower()), None)


def add_maturities(
    table: Table, numbers: NumberReader, options: Options, account: Account
) -> Calendar:
    """Keep one day's records, and give each a `maturity`, and an `expiry` and `expires_at`."""
    records = table.records
    if options.expiry is not None:
        if any(role in records for role in (*TIME_ROLES, "symbol")):
            raise InputError(
                f"expiry = {shown(options.expiry)} contradicts the file's own; leave expiry out "
                "(--expiry)"
            )
        records["expiry"] = as_cell(options.expiry)
    roles = [role for role in TIME_ROLES if role in records]
    by_symbol = "symbol_expiry" in records
    banners_used = not (roles or by_symbol) and "banner_expiry" in records
    if banners_used:
        records["expiry"] = records["banner_expiry"]
        roles = ["expiry"]
        table.layout += ", under a banner row for each expiry"
    titled = None if "date" in records else title_date(table, banners_used=banners_used)
    if banners_used and titled and set(records["expiry"]) == {titled}:
        roles = []  # the only date in sight is that of the quotes

    spelled = [
        cell for role in (*roles, "date") if role in records for cell in records[role].unique()
    ]
    proven = _day_first_by_symbols(records) if options.day_first is None else options.day_first
    day_first = settle_day_first([*spelled, titled or ""], proven)
    calendar = Calendar(None, day_first, numbers, options, account)
    # A column of expiries holds either dates, or counts such as days, years and tenors.
    dated = [role for role in roles if calendar.holds_dates(records[role].tolist())]
    counted = [role for role in roles if role not in dated]
    _choose_day(table, calendar, titled)
    records = table.records
    settle_day(records, calendar)
    if dated and symbols_win(records, calendar, dated[0]):
        dated = ["symbol_expiry"]
    with_unit = options.expiry_unit or any(role in UNIT_YEARS for role in counted)
    if by_symbol and not dated:
        roles = [*roles, "symbol_expiry"]
        dated = ["symbol_expiry"]
        counted = [role for role in counted if with_unit or _needs_no_unit(records[role])]
    if not roles:
        account.lack("no column or banner gives the expiry", "expiry", "'YYYY-MM-DD' or '3m'")
        records["maturity"] = 1.0
        records["expiry"] = ""
        records["expires_at"] = ""
        return calendar

    lines = records["line"].tolist()
    if calendar.today is None and dated and "days" in records:
        calendar.today = _day_by_counts(records, calendar, dated[0], "days")
    # A count with its unit is more exact than a title's date, which has no time of day.
    exact_count = dated == ["symbol_expiry"] or (titled and options.date is None)
    by_date = bool(dated) and (
        not counted or (calendar.today is not None and not (exact_count and with_unit))
    )
    role = dated[0] if by_date else min(counted, key=lambda name: name not in UNIT_YEARS)
    maturities = calendar.years(role, records[role].tolist(), lines)
    moments = calendar.moments("expiry", records[dated[0]].tolist(), lines) if dated else {}
    if moments and calendar.today is not None:
        _compare_counts(
            records, calendar, calendar.years(dated[0], records[dated[0]].tolist(), lines)
        )
    labels = {cell: moment.date().isoformat() for cell, moment in moments.items()}
    exact = {cell: str(as_moment(moment)) for cell, moment in moments.items()}
    records["expires_at"] = records[dated[0]].map(exact).fillna("") if dated else ""
    records["expiry"] = records[dated[0]].map(labels).fillna("") if dated else ""
    # A count of whole days cannot tell the morning's expiry from the evening's.
    whole_days = np.abs((maturities * DAYS_PER_YEAR + 0.5) % 1 - 0.5) < 1e-6
    morning = (records["settlement"] == "AM").to_numpy()
    shared = records.assign(m=maturities).groupby("m")["settlement"].transform("nunique") > 1
    if (early := morning & (whole_days | shared.to_numpy())).any():
        account.assume("AM options expire 6.5 hours before the close, and PM options at it")
    records["maturity"] = _merged(np.where(early, maturities - _AM_LEAD, maturities))
    table.headings = {k: v for k, v in table.headings.items() if k == role or k not in TIME_ROLES}
    return calendar


def listings_of(quotes: pd.DataFrame, today: datetime | None, is_american: bool) -> Listings:
    """Return the dated expiries of the quotes that are kept, which are in order of maturity."""
    expiries = []
    for _, row in quotes.drop_duplicates("maturity").iterrows():
        if expiry := as_moment(row["expires_at"]):
            symbol_date = as_date(row["symbol_expiry"])
            renamed = None if symbol_date == day_of(expiry) else symbol_date
            maturity = float(row["maturity"])
            expiries.append(Listing(expiry, maturity, row["settlement"], row["root"], renamed))
    # As in the maturities, a time of day counts only against another.
    is_timed = today is not None and (today.time() != time() or today.tzinfo is not None)
    by_clock = is_timed and any(isinstance(listing.expiry, datetime) for listing in expiries)
    return Listings(today if by_clock else today and today.date(), tuple(expiries), is_american)


def _needs_no_unit(cells: "pd.Series[Any]") -> bool:
    """Return whether a column holds tenors or fractions of years, and not bare whole numbers."""
    numbers = np.array([rough_number(cell) for cell in cells.unique()])
    return bool(
        np.isnan(numbers).all()
        or (np.nanmax(numbers) <= LONGEST_IN_YEARS and np.nansum(numbers % 1))
    )


def _day_first_by_symbols(records: pd.DataFrame) -> bool | None:
    """Return whether more expiries match their symbols with the day first; None for a tie."""
    if "symbol_expiry" not in records or "expiry" not in records:
        return None
    pairs = records[["expiry", "symbol_expiry"]].drop_duplicates()[:200].to_numpy()
    matches = [
        sum(str(parse_moment(cell, day_first))[:10] == symbol[:10] for cell, symbol in pairs)
        for day_first in (False, True)
    ]
    return None if matches[0] == matches[1] else matches[1] > matches[0]


def _compare_counts(records: pd.DataFrame, calendar: Calendar, spans: Floats) -> None:
    """Warn if the file's own counts of days or years disagree with its dates."""
    for role in (role for role in ("days", "banner_days", "years") if role in records):
        counts = records[role].map({cell: rough_number(cell) for cell in records[role].unique()})
        days = counts.to_numpy(dtype=float) * (DAYS_PER_YEAR if role == "years" else 1)
        counted, dated = np.unique(
            np.column_stack([days, spans * DAYS_PER_YEAR]).round(2), axis=0
        ).T
        known = np.isfinite(counted + dated)
        # Years are often rounded to two places, or counted by another convention.
        allowed = 2 + 0.03 * dated if role == "years" else 0.99
        wrong = (np.abs(counted - dated) > allowed)[known]
        if 2 * wrong.sum() > len(wrong):
            first = np.flatnonzero(known)[wrong.argmax()]
            calendar.account.assume(
                f"the file counts {counted[first]:.4g} days to an expiry that is "
                f"{dated[first]:.4g} "
                f"days from {calendar.today:%Y-%m-%d}; unless it counts business days, or today "
                "too, check date (--date)",
                warn=True,
            )
            return


def _day_by_counts(
    records: pd.DataFrame, calendar: Calendar, dates: str, counts: str
) -> datetime | None:
    """Return the day that whole numbers of days to the expiries count from, if they all agree."""
    if counts not in records:
        return None
    pairs = records[[dates, counts]].drop_duplicates().to_numpy()
    days = {
        expiry - timedelta(rough_number(count))
        for cell, count in pairs
        # A count of 40,000 or more is a spreadsheet's date, and not a number of days to run.
        if 0 <= rough_number(count) < 40_000 and (expiry := parse_moment(cell, calendar.day_first))
    }
    if len(days) != 1:
        return None
    day = days.pop()
    return day if day.time() == time() else None


def _merged(maturities: Floats) -> Floats:
    """Return maturities with each run that is spaced within `SAME_EXPIRY` set to its first."""
    distinct, position = np.unique(maturities, return_inverse=True)
    starts = ~(np.diff(distinct, prepend=-np.inf) < SAME_EXPIRY)
    return np.asarray(distinct[starts][np.cumsum(starts) - 1][position])


def _choose_day(table: Table, calendar: Calendar, titled: str | None) -> None:
    """Set `calendar.today` from the user, a column or the title, and drop other days' records.

    Each record also gets a `moment`, its Unix time or 0, which tells a day's snapshots apart.
    """
    records = table.records
    account = calendar.account
    wanted = calendar.options.date
    if wanted is not None:
        cell = as_cell(wanted)
        calendar.today = parse_moment(cell, settle_day_first([cell], calendar.options.day_first))
        if calendar.today is None:
            raise InputError(f"date must be a date such as '2026-12-21', got {shown(wanted)}")
    records["moment"] = 0.0
    if "date" in records and calendar.holds_dates(records["date"].tolist()):
        moments = calendar.moments("date", records["date"].tolist(), records["line"].tolist())
        days = sorted({moment.date() for moment in moments.values()})
        day = days[-1] if calendar.today is None else calendar.today.date()
        if len(days) > 1 and (calendar.today is None or day not in days):
            raise InputError(
                f"the file has quotes of {len(days)} dates, from {days[0]} to {days[-1]}; "
                f"{advice('date', shown(str(days[-1])))}, or another"
            ).advising("date")
        if day in days:
            others = [cell for cell, moment in moments.items() if moment.date() != day]
            account.count_dropped(Drop.OTHER_DATE, int(records["date"].isin(others).sum()))
            table.records = records = records[~records["date"].isin(others)].copy()
            if calendar.today is None or calendar.today.time() == time():
                calendar.today = max((m for m in moments.values() if m.date() == day), key=instant)
        else:
            account.assume(f"the date given, {day}, replaces the file's, {days[0]}", warn=True)
        stamps = {cell: instant(moment).timestamp() for cell, moment in moments.items()}
        records["moment"] = pd.to_numeric(records["date"].map(stamps)).fillna(0.0)
    elif calendar.today is None and titled:
        calendar.today = today = parse_moment(titled, calendar.day_first)
        account.assume(f"the date of the quotes is the one in the title rows, {shown(titled)}")
        counted = _day_by_counts(records, calendar, "banner_expiry", "banner_days")
        # A file may be downloaded after its close, by as much as a long weekend.
        if today is not None and counted is not None and 0 < (today - counted).days < 5:
            calendar.today = today = counted
            account.assume(
                f"the banners count their days from {today:%Y-%m-%d}, so the quotes are that "
                "day's close"
            )
        if today is not None and today.weekday() > 4 and not records["coin"].any():
            calendar.today = today - timedelta(days=today.weekday() - 4)
            account.assume(f"{today:%Y-%m-%d} is a {today:%A}, so the quotes are Friday's close")
