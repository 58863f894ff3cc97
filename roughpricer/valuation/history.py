"""Reading past closes, as a Series, a mapping or a table."""

import datetime
from collections.abc import Mapping
from typing import Any

from roughpricer import _checks as check
from roughpricer._times import as_date
from roughpricer.model.history import History
from roughpricer.model.market import Market, now_of

#: If the last close is not within this factor of the spot, it is probably another underlying's.
_SUSPECT_RATIO = 2.0


def read_history(source: Any, market: Market) -> History:
    """Return the closes in `source`, which may be None, as seen from the market's date."""
    if isinstance(source, History):
        return source
    if source is None:
        return History(now_of(market), {})
    if market.date is None:
        raise check.InputError(
            "history needs a valuation date to count from; give one, as in "
            "Market(..., date='2027-01-04') (--date)"
        )
    if isinstance(source, Mapping) or getattr(source, "ndim", None) == 1:
        pairs = list(source.items())
    else:
        from roughpricer.tables.closes import read_closes

        pairs = list(read_closes(source).items())
    import pandas as pd

    closes: dict[datetime.date, float] = {}
    for key, value in pairs:
        if (date := as_date(key)) is None:
            raise check.InputTypeError(f"history must be indexed by dates, got {check.shown(key)}")
        if pd.isna(value) is True:
            continue  # a day with no close, which is an error only if a trade needs it
        close = check.positive(f"the close on {date}", value)
        if closes.setdefault(date, close) != close:
            raise check.InputError(
                f"the history has two closes for {date}, {closes[date]:g} and {close:g}; keep one"
            )
    last = max((date for date in closes if date <= market.date), default=None)
    if last and not 1 / _SUSPECT_RATIO < closes[last] / market.spot < _SUSPECT_RATIO:
        check.warn(
            f"the history's close on {last}, {closes[last]:g}, is far from the spot, "
            f"{market.spot:g}; check that they are of the same underlying"
        )
    return History(now_of(market), closes)
