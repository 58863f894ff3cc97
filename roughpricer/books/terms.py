"""Building a contract from its name and its terms, for a table's row or the `price` command."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._times import DAYS_PER_YEAR, date_after, day_of, in_years
from roughpricer.contracts.asian import Asian
from roughpricer.contracts.autocallable import Autocallable
from roughpricer.contracts.base import MAX_FIXINGS, SCHEDULES, Contract, Monitored
from roughpricer.contracts.bermudan import American, Bermudan
from roughpricer.contracts.extremes import Barrier, Lookback
from roughpricer.contracts.hedges import Forward, Future, Stock, VixFuture, VixOption
from roughpricer.contracts.resets import Cliquet, ForwardStart
from roughpricer.contracts.schedules import schedule
from roughpricer.contracts.swaps import VarianceSwap, VolatilitySwap
from roughpricer.contracts.terminal import Digital, European

CONTRACTS: dict[str, Any] = {
    "european": European,
    "digital": Digital,
    "asian": Asian,
    "barrier": Barrier,
    "lookback": Lookback,
    "forward-start": ForwardStart,
    "cliquet": Cliquet,
    "variance-swap": VarianceSwap,
    "volatility-swap": VolatilitySwap,
    "autocallable": Autocallable,
    "bermudan": Bermudan,
    "american": American,
    "stock": Stock,
    "forward": Forward,
    "future": Future,
    "vix-future": VixFuture,
    "vix-option": VixOption,
}
#: With no valuation date there is no calendar, and a frequency means so many even steps a year.
_PER_YEAR = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4, "yearly": 1}


def terms_of(name: str) -> dict[str, bool]:
    """Return the terms that a contract takes, each with whether it must be given."""
    return {term.name: term.default is MISSING for term in fields(CONTRACTS[name]) if term.init}


def make_contract(
    name: str,
    given: Mapping[str, Any],
    today: datetime.date | None,
    holidays: Sequence[datetime.date],
    *,
    as_flags: bool = False,
) -> Contract:
    """Return a contract. A schedule may be a frequency, which runs from `start` to `maturity`.

    With `as_flags`, errors spell the terms as flags of the command line.
    """

    def spelled(term: str) -> str:
        return f"--{term.replace('_', '-')}" if as_flags else term

    terms = dict(given)
    known = terms_of(name)
    frequencies = {term: terms[term] for term in SCHEDULES if isinstance(terms.get(term), str)}
    if frequencies and "maturity" not in terms:
        raise check.InputError(f"a schedule by frequency needs {spelled('maturity')}; give it")
    if frequencies and today is not None:
        terms |= {end: _on_calendar(terms[end], today) for end in {"start", "maturity"} & {*terms}}
    for term, every in frequencies.items():
        terms[term] = _schedule(every, terms.get("start"), terms["maturity"], today, holidays)
    if name == "autocallable" and "fixings" in frequencies and terms.get("coupon"):
        _warn_of_short_period(terms["fixings"], today)
    if frequencies and name == "lookback":
        terms.setdefault("start", 0.0)  # its extreme includes its start
    elif frequencies and ("start" not in known or issubclass(CONTRACTS[name], Monitored)):
        terms.pop("start", None)  # it served only to begin the schedule
    if "maturity" not in known and "maturity" in terms and "fixings" in terms:
        maturity = terms.pop("maturity")
        last = terms["fixings"][-1]
        gap = in_years("maturity", maturity, today) - in_years("fixings", last, today)
        if "fixings" not in frequencies and abs(gap) > 1e-9:
            raise check.InputError(
                f"{name} ends at its last fixing, {last}, but {spelled('maturity')} is {maturity}; "
                "make them agree"
            )
    if lacking := [spelled(term) for term in known if known[term] and term not in terms]:
        raise check.InputError(f"{name} needs {' and '.join(lacking)}")
    if foreign := [spelled(term) for term in terms if term not in known]:
        raise check.InputError(f"{foreign[0]} does not apply to {name}; leave it out")
    contract: Contract = CONTRACTS[name](**terms)
    return contract


def fixing_count(contract: Contract) -> int:
    """Return the number of a contract's fixings or exercise dates; 0 if it has no schedule."""
    return len(next(filter(None, (getattr(contract, name, None) for name in SCHEDULES)), ()))


def _warn_of_short_period(fixings: Sequence[Any], today: datetime.date | None) -> None:
    """Warn if the last coupon period is a stub: under three quarters of the one before."""
    periods = np.diff([in_years("fixings", time, today) for time in fixings[-3:]])
    if len(periods) == 2 and periods[1] < 0.75 * periods[0]:
        check.warn(
            f"the last period has only {periods[1] * DAYS_PER_YEAR:.0f} days, but pays a whole "
            "coupon; check the maturity, or list the fixings"
        )


def _on_calendar(time: Any, today: datetime.date) -> datetime.date:
    if isinstance(time, datetime.date):
        return time
    return date_after(today, check.real("a time, in years", time, 0, 100))


def _schedule(
    every: str, start: Any, end: Any, today: datetime.date | None, holidays: Sequence[datetime.date]
) -> tuple[Any, ...]:
    """Return the times of a frequency: dates if there is a valuation date, else even steps."""
    if today is not None:
        *dates, final = schedule(start or today, end, every, holidays=holidays)
        return (*dates, end if final == day_of(end) else final)  # which may have a time of day
    if holidays:
        raise check.InputError("holidays need a valuation date; give one (--date)")
    first = check.real("start", in_years("start", start or 0.0, None), 0)
    last = check.real("maturity", in_years("maturity", end, None), first, low_open=True)
    count = max(round((last - first) * _PER_YEAR[every]), 1)
    check.whole("the number of fixings", count, 1, MAX_FIXINGS)
    return tuple(np.linspace(first, last, count + 1)[1:].tolist())


def terms_shown(contract: Any) -> dict[str, Any]:
    """Return a contract's main terms as columns, and the rest as one text."""
    values = (
        {term.name: getattr(contract, term.name) for term in fields(contract)} if contract else {}
    )
    end = None if isinstance(contract, Stock) else getattr(contract, "maturity", None)
    strike = values.pop("strike", None)
    barrier = values.pop("barrier", None)
    kind = values.pop("kind", "")
    rest = (
        f"{name} {' '.join(map(str, dict.fromkeys(value))) if isinstance(value, tuple) else value}"
        for name, value in values.items()
        if value is not None and name not in ("maturity", *SCHEDULES)
    )
    maturity = f"{end:.6g}" if isinstance(end, float) else str(end)
    return {
        "kind": kind,
        "strike": np.nan if strike is None else strike,
        "maturity": "" if end is None else maturity,
        "barrier": np.nan if barrier is None else barrier,
        "terms": ", ".join(rest),
    }
