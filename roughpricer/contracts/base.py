"""The base classes of contracts, and the checks of their maturities, schedules and past closes."""

import copy
import datetime
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer._times import day_of, in_years, listed, years_or_date
from roughpricer.contracts.interface import Ended, Ending, Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.model.bergomi import MAX_MATURITY, checked_maturity
from roughpricer.model.history import NO_PAST, History, Past
from roughpricer.model.market import Market
from roughpricer.paths.timeline import Needs

#: Daily fixings for 30 years are about 7,600, so a longer schedule is a mistake.
MAX_FIXINGS = 10_000
#: A level that is this many times the spot, or this small a part of it, is probably a slip.
_SUSPECT_RATIO = 5.0
#: The terms of any contract that are lists of times.
SCHEDULES = ("fixings", "exercises", "knock_in_fixings")


class Contract(Priceable):
    """The base of every contract, which is a frozen dataclass of its terms.

    A user's times may be dates. `seen_from` returns a copy in which they are years from today.
    """

    maturity: Any
    _past: Past = NO_PAST
    #: Details to report with the price, such as when a barrier became this European.
    _remarks: tuple[tuple[str, Any], ...] = ()

    def details(self, value: float, extras: Floats) -> dict[str, Any]:
        return dict(self._remarks)

    def _with(self, **changes: Any) -> Self:
        """Return a copy with some attributes changed, which are not checked again."""
        changed = copy.copy(self)
        check.assign(changed, **changes)
        return changed

    def seen_from(self, history: History) -> "Contract":
        """Return the contract with its times in years from today, and the closes that it needs."""
        live = copy.copy(self)
        check.assign(
            live, maturity=history.listings.years("maturity", self.maturity, history.today)
        )
        if (start := getattr(self, "start", None)) is not None:
            check.assign(live, start=in_years("start", start, history.today))
        if live.maturity < 0:
            raise Ended(Ending.MATURED, f"expired: its maturity was {self.maturity}")
        check.real("maturity, in years", live.maturity, 0, MAX_MATURITY)
        for name in SCHEDULES:
            if (times := getattr(self, name, None)) is not None:
                years = [
                    live.maturity
                    if _is_day_of(time, self.maturity)
                    else in_years(name, time, history.today)
                    for time in times
                ]
                if years[-1] > live.maturity * (1 + 1e-12):
                    raise check.InputError(
                        f"{name} must end by the maturity, {self.maturity}, got {times[-1]}"
                    )
                check.assign(live, **{name: _checked_schedule(name, years, -np.inf, live.maturity)})
        check.assign(live, _past=live._closes(history))
        return live

    def begun_in(self, market: Market) -> Self:
        """Return the contract with today's start or strike filled in where they were left out."""
        return self

    def aged(self, years: float) -> Self:
        """Return the same contract as it is written `years` later: its times in years shrink."""

        def aged(time: Any) -> Any:
            if isinstance(time, tuple):
                return tuple(map(aged, time))
            return round(time - years, 12) if isinstance(time, float) else time

        names = {"maturity", "start", *SCHEDULES} & vars(self).keys()
        return self._with(**{name: aged(getattr(self, name)) for name in names})

    def early_payment_times(self) -> tuple[Any, ...]:
        """Return when it may pay before its maturity, as its terms give those times."""
        return ()

    def paid_today(self, close: float) -> float:
        """Return what a live contract pays at this close, on a day of an early payment."""
        return 0.0

    def _closes(self, history: History) -> Past:
        """Return the past closes that the payoff depends on."""
        return NO_PAST

    def _levels(self) -> dict[str, float | None]:
        """Return the terms that are levels of the spot."""
        return {name: getattr(self, name, None) for name in ("strike", "barrier")}

    def levels(self) -> list[float]:
        return [level for level in self._levels().values() if level is not None]

    def slips(self, spot: float, swap_vol: float) -> Iterator[str]:
        """Yield a warning for each level that is so far from the spot as to be a mistake."""
        for name, level in self._levels().items():
            if level is None or 1 / _SUSPECT_RATIO < level / spot < _SUSPECT_RATIO:
                continue
            remedy = "check its units"
            if spot == 1:
                remedy = "if the spot is not 1, pass market (--spot or --model)"
            elif 0.2 < level < 3 or 20 < level < 300:  # it looks like a share, or a percentage
                share = level if level < 3 else level / 100
                remedy = f"it is a level, so {share:.0%} of the spot is {share * spot:.6g}"
            yield f"{name} = {level:g} is far from the spot, {spot:g}; {remedy}"


def _is_day_of(time: Any, maturity: Any) -> bool:
    """Return whether a fixing with no time of day falls on the day of the maturity."""
    return isinstance(maturity, datetime.date) and time == day_of(maturity)


def _checked_schedule(name: str, times: Any, earliest: float, maturity: float) -> tuple[float, ...]:
    # A schedule built by arithmetic may pass the maturity by a rounding error.
    years = check.reals(name, times, earliest, maturity * (1 + 1e-12), most=MAX_FIXINGS)
    return tuple(check.increasing(name, np.minimum(years, maturity)).tolist())


def read_schedule(name: str, times: Any, maturity: float = np.inf) -> tuple[Any, ...]:
    """Return a schedule as years and dates. Dates are checked once the valuation date is known."""
    if (items := listed(times)) is not None:
        times = [years_or_date(name, item) for item in items]
        if any(isinstance(time, datetime.date) for time in times):
            check.whole(f"the number of {name}", len(times), 1, MAX_FIXINGS)
            return tuple(
                t if isinstance(t, datetime.date) else check.real(name, t, 0) for t in times
            )
    return _checked_schedule(name, times, 0, maturity)


def check_terms(contract: Any) -> None:
    """Check whichever of `maturity`, `kind`, `start` and the schedules a contract has."""
    maturity = years_or_date("maturity", contract.maturity)
    last = np.inf
    if not isinstance(maturity, datetime.date):
        maturity = last = checked_maturity(contract.maturity)
    check.assign(contract, maturity=maturity)
    if hasattr(contract, "kind"):
        check.one_of("kind", contract.kind, ("call", "put"))
    if (start := getattr(contract, "start", None)) is not None:
        if not isinstance(start := years_or_date("start", start), datetime.date):
            start = check.real("start", start, 0, last, high_open=True)
        check.assign(contract, start=start)
    for name in SCHEDULES:
        if (times := getattr(contract, name, None)) is not None:
            check.assign(contract, **{name: read_schedule(name, times, last)})


def past_of(times: tuple[float, ...]) -> Floats:
    """Return the times that are before today."""
    return np.array([time for time in times if time < 0])


def future_of(times: tuple[float, ...]) -> Floats:
    """Return the times from today on."""
    return np.array([time for time in times if time >= 0])


def sign_of(kind: str) -> int:
    """Return 1 for a call and -1 for a put."""
    return 1 if kind == "call" else -1


def exercised(paths: MarketPaths, level: Array, strike: Array | float, kind: str) -> Array:
    """Return the payoff of a call or a put on `level`, which is a spot or an average."""
    return paths.arrays.xp.maximum(sign_of(kind) * (level - strike), 0.0)


def constant_row(paths: MarketPaths, value: Any) -> Array:
    """Return a row of the paths' shape that holds the same number for every path."""
    return 0.0 * paths.terminal.total_vol + float(value)


class Monitored(Contract):
    """A contract that watches the spot at its fixings, or else continuously from its start."""

    fixings: Any
    start: Any

    def _check_start(self) -> None:
        if self.start is not None and self.fixings is not None:
            raise check.InputError(
                "start is for a contract that is watched continuously; with fixings, leave it out"
            )

    def begun_in(self, market: Market) -> Self:
        return self._with(start=0.0) if self.start is None and self.fixings is None else self

    def _closes(self, history: History) -> Past:
        if self.fixings is not None:
            return history.at(past_of(self.fixings))
        if self.start is not None and self.start > 0:
            raise check.InputError(
                f"start lies {self.start:.3g} years ahead, but continuous watching begins today or "
                "has begun; give fixings from that time on"
            )
        return history.since(self.start)

    def _times(self, paths: MarketPaths) -> Floats:
        return paths.grid if self.fixings is None else future_of(self.fixings)

    def needs(self, *, conditioned: bool) -> Needs:
        if self.fixings is None:
            return Needs(grid=True)
        return Needs((*future_of(self.fixings), self.maturity))
