"""Cross-checks of what a file gives twice, such as an expiry in a column and in a symbol.

Where two sources disagree, the one that the rest of the file supports is used.
"""

from datetime import datetime, time

import numpy as np
import pandas as pd

from roughpricer._times import DAYS_PER_YEAR
from roughpricer.model import black
from roughpricer.quotes.calendars import Calendar
from roughpricer.quotes.columns import Columns
from roughpricer.tables.dates import parse_moment
from roughpricer.tables.numbers import rough_number

#: A download before this hour, by a clock in UTC or in New York, holds the last session's quotes.
_OPENING = time(9, 30)
#: A rate above this, read as a decimal, may well be a small one in percent.
_ODD_RATE = 0.1
#: A unit for the rate is ruled out if it misses the prices by this many times what the other does.
_DECISIVE_RATIO = 4


def settle_day(records: pd.DataFrame, calendar: Calendar) -> None:
    """Go back to the last day of trading, if the file's time is that of a later download."""
    today = calendar.today
    if (
        today is None
        or calendar.options.date is not None
        or "traded" not in records
        or records["coin"].any()
    ):
        return
    moments = (parse_moment(cell, calendar.day_first) for cell in set(records["traded"]))
    trades = [moment.date() for moment in moments if moment]
    is_closed = today.weekday() > 4 or time() < today.time() < _OPENING
    if trades and is_closed and 0 < (today.date() - max(trades)).days < 5:
        calendar.today = datetime.combine(max(trades), time())
        calendar.account.assume(
            f"the file's time, {today:%Y-%m-%d %H:%M}, is that of the download; the last trades "
            f"are of {max(trades)}, so the quotes are that day's close"
        )


def symbols_win(records: pd.DataFrame, calendar: Calendar, role: str) -> bool:
    """Return whether the symbols' expiries are to replace a column's, which they contradict."""
    if "symbol_expiry" not in records or role == "symbol_expiry":
        return False
    rows = records.drop_duplicates([role, "symbol_expiry"])[:500]
    counts = rows["days"] if "days" in rows else [""] * len(rows)
    clashes = []
    for cell, text, days in zip(rows[role], rows["symbol_expiry"], counts, strict=True):
        stated = parse_moment(cell, calendar.day_first)
        symbol = parse_moment(text, False)
        if stated and symbol and stated.date() != symbol.date():
            clashes.append((stated.date(), symbol.date(), rough_number(days)))
    if not clashes:
        return False
    stated_day, symbol_day, count = clashes[0]
    if all(second.weekday() == 5 and 0 < (second - first).days < 3 for first, second, _ in clashes):
        calendar.account.assume("the symbols hold the Saturdays after the expiries, as old ones do")
        return False
    wins = calendar.today is not None and count == (symbol_day - calendar.today.date()).days
    verdict = "its count of days sides with the symbol" if wins else "the column is used"
    calendar.account.assume(
        f"an expiry is {stated_day} by its column, but {symbol_day} by its symbol; {verdict}",
        warn=not wins and abs((symbol_day - stated_day).days) > 1,
    )
    return wins


def settle_rate(columns: Columns) -> None:
    """Tell a rate of 0.2% from one of 20%, by which gives the file's prices at its own vols."""
    quotes = columns.quotes
    account = columns.account
    if not columns.is_rate_in_doubt:
        return
    rows = quotes[
        (quotes["own_vol"] > 0) & (quotes["mid"] > 0) & (quotes["maturity"] > 20 / DAYS_PER_YEAR)
    ].dropna(subset="rate")
    misses = [0.0, 0.0]
    if columns.quoted_as == "prices" and columns.spot and not columns.strike_base and len(rows):
        vols = rows["own_vol"] / (100 if rows["own_vol"].median() > 3 else 1)
        times = rows["maturity"].to_numpy()
        signs = np.where(rows["kind"] == "C", 1.0, -1.0)
        for index, scale in enumerate((1, 100)):
            growths = rows["rate"].to_numpy() / scale * times
            log_forwards = (
                np.log(columns.spot) + growths - rows["dividend"].fillna(0).to_numpy() * times
            )
            prices = np.exp(-growths) * black.black(
                log_forwards, np.log(rows["strike"].to_numpy()), vols.to_numpy() * times**0.5, signs
            )
            misses[index] = float(np.nanmedian(np.abs(prices - rows["mid"].to_numpy())))
    typical = quotes["rate"].abs().median()
    decimal_miss, percent_miss = misses
    if decimal_miss > _DECISIVE_RATIO * percent_miss and typical > _ODD_RATE / 2:
        quotes["rate"] /= 100
        account.assume("the rate column is in percent, as the file's prices and vols show")
    elif (
        typical > _ODD_RATE
        and not percent_miss > _DECISIVE_RATIO * decimal_miss
        and columns.options.rate is None
    ):
        account.assume(
            f"the rate column is taken to be in decimals, so {typical:g} is {typical:.0%}; if it "
            f"is {typical:g}%, pass rate={typical / 100:g} (--rate)",
            warn=True,
        )
    else:
        account.assume("the rate column is in decimals")
