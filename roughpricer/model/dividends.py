"""Cash dividends, in the escrowed model: the spot less their present value is what moves."""

import datetime
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._times import in_years, years_or_date

#: Far more than any real schedule has, so a longer list is some other column.
_MOST_DIVIDENDS = 1_000
#: An ex-date this near a time, in years, is that time.
_ROUNDING = 1e-10


def checked_dividends(given: Any) -> tuple[tuple[Any, float], ...]:
    """Return a user's dividends, a mapping or pairs, as pairs of a time and an amount."""
    if given is None:
        return ()
    try:
        items = given.items() if hasattr(given, "items") else given
        pairs = [(time, amount) for time, amount in items]
    except (TypeError, ValueError) as error:
        raise check.InputTypeError(
            "cash_dividends must map ex-dates or times to amounts, as {'2027-03-19': 1.5} does, "
            f"got {check.shown(given)}"
        ) from error
    check.whole("the number of cash_dividends", len(pairs), 0, _MOST_DIVIDENDS)
    return tuple(
        (years_or_date("an ex-date", time), check.real(f"the cash dividend at {time}", amount, 0))
        for time, amount in pairs
    )


class Dividends(NamedTuple):
    """The cash dividends that are still to come, in order, with their ex-dates in years."""

    times: Floats
    amounts: Floats

    @classmethod
    def of(cls, pairs: Sequence[tuple[Any, float]], now: datetime.date | None) -> "Dividends":
        """Return those of the checked pairs that go ex after the valuation date, `now`."""
        times = [
            check.real("an ex-date, in years", in_years("an ex-date", t, now)) for t, _ in pairs
        ]
        ahead = sorted((t, amount) for t, (_, amount) in zip(times, pairs, strict=True) if t > 0)
        return cls(*np.array(ahead).reshape(-1, 2).T)

    def share_left(
        self, times: Any, gross: Callable[[Floats], Floats], *, strict: bool = True
    ) -> Any:
        """Return the share of the spot that is not paid out by each time.

        `gross` gives the forward with no cash dividends. With `strict`, none left is an error.
        """
        if not len(self.times):
            return 1.0
        shares = 1 - np.append(0.0, np.cumsum(self.amounts / gross(self.times)))
        left = shares[np.searchsorted(self.times, times + _ROUNDING)]
        if strict and np.any(left <= 0):
            raise check.InputError(
                f"the cash dividends are worth {1 - left.min():.0%} of the spot, which leaves "
                "nothing; give amounts in the spot's own units"
            )
        return left
