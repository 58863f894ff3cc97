"""Fitting many days, each from the one before."""

import datetime
import inspect
import os
from dataclasses import fields, replace
from typing import Any

from roughpricer import _checks as check
from roughpricer._progress import Progress
from roughpricer._times import checked_date
from roughpricer.calibration.anchors import MANY_EXPIRIES
from roughpricer.calibration.daily_fits import DailyFits, Outcome
from roughpricer.calibration.fitting import calibrate
from roughpricer.calibration.pull import checked_pull
from roughpricer.calibration.result import Fit, load
from roughpricer.engine.settings import MonteCarlo, checked_engine, is_unsized, with_scheme_chosen
from roughpricer.quotes.days import Day, days_in
from roughpricer.quotes.options import Options
from roughpricer.quotes.result import Quotes

#: A chain of many expiries gets these by default. All days share their noise, so it moves none.
_PATHS = 2**15
#: If this many days fail alike before any is fitted, the fault is in the arguments.
_MOST_FALSE_STARTS = 10
_READING = tuple(field.name for field in fields(Options))
_OF_ONE_DAY = ("date", "spot", "forwards")


def calibrate_days(
    source: Any,
    *,
    pull: float = 3e-4,
    first: Any = None,
    last: Any = None,
    start: Any = None,
    vix: Any = None,
    engine: MonteCarlo | None = None,
    progress: bool = True,
    **keywords: Any,
) -> DailyFits:
    """Fit the model to each date's quotes, starting from the fit of the date before.

    A day that cannot be read or fitted is reported, with a warning, and stops nothing else.

    Parameters
    ----------
    source : path, open file, DataFrame or list
        A table with a column of dates; or a folder, an archive or a workbook of days; or a list of
        files or `Quotes`. A file or a sheet that holds no date takes the one in its name.
    pull : float
        As for `calibrate`: it holds each day near the one before. With 0 nothing does.
    first, last : date, optional
        Leave out the days beyond these.
    start : Fit, RoughBergomi or path, optional
        What the first day starts from. It is pulled towards a fit, but not towards a bare model.
    vix : path, open file, DataFrame or list, optional
        The VIX's options on the same days, for joint fits.
    engine : MonteCarlo, optional
        As for `calibrate`, but by default a day of up to 18 expiries has only 32,768 paths.
    progress : bool
        Show a bar, if stderr is a terminal.
    **keywords
        The others of `calibrate`, such as `fit_decay`; and those of `read_quotes`, but for `date`,
        `spot` and `forwards`.

    Returns
    -------
    DailyFits
    """
    pull, engine = checked_pull(pull), checked_engine(engine)
    earliest = datetime.date.min if first is None else checked_date("first", first)
    latest = datetime.date.max if last is None else checked_date("last", last)
    options, fitting = _split(keywords)
    start = load(start) if isinstance(start, str | os.PathLike) else start
    every = days_in(source, options)
    days = [day for day in every if day.date is None or earliest <= day.date <= latest]
    if not days:
        raise check.InputError(
            f"the quotes run from {every[0].date} to {every[-1].date}, so none lies between "
            f"first = {first} and last = {last}; widen those"
        )
    vix_days = {} if vix is None else {day.date: day for day in days_in(vix, _split({})[0])}

    def fitted(day: Day) -> Fit:
        quotes, vix_quotes = day.read(), None
        _require_next(quotes, start if any(done.fit for done in outcomes) else None)
        if vix is not None:
            if day.date not in vix_days:
                raise check.InputError("vix has no quotes of this date; add them")
            vix_quotes = vix_days[day.date].read()
        own_pull = pull if isinstance(start, Fit) else 0.0
        sizes = _engine_for(quotes, engine)
        return calibrate(
            quotes, start=start, pull=own_pull, vix=vix_quotes, engine=sizes, **fitting
        )

    outcomes: list[Outcome] = []
    with Progress(progress) as bar:
        bar.begin(f"fitting {len(days):,} days", len(days))
        for day in days:
            try:
                with check.collecting(notes := list[str]()):
                    start = fitted(day)
                outcomes.append(Outcome(day.date, start, "", tuple(dict.fromkeys(notes))))
            except (ValueError, ArithmeticError) as error:
                outcomes.append(Outcome(day.date, None, str(error)))
                _require_hope(outcomes, len(days))
            bar.advance(1)
    _warn(outcomes)
    return DailyFits(tuple(outcomes), pull)


def _split(keywords: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    """Return the reader's options, and the keywords that are left for the fit."""
    fitting = set(inspect.signature(calibrate).parameters) - {"quotes"}
    for name in keywords:
        if name in _OF_ONE_DAY:
            raise check.InputError(
                f"{name} would be the same on every day; give it as a column, or pass a list of "
                "each day's read_quotes; first and last choose the dates"
            )
        check.one_of("a keyword", name, sorted({*fitting, *_READING} - {*_OF_ONE_DAY}))
    options = Options(**{name: keywords.get(name) for name in _READING})
    return options, {name: value for name, value in keywords.items() if name in fitting}


def _engine_for(quotes: Quotes, engine: MonteCarlo) -> MonteCarlo:
    has_tolerance = engine.vol_tolerance or engine.price_tolerance  # which a fit refuses
    if has_tolerance or not is_unsized(engine) or len(quotes.market.maturities) > MANY_EXPIRIES:
        return engine
    chosen = with_scheme_chosen(engine, to_tolerance=True)
    return replace(chosen, paths=_PATHS) if chosen.scheme.extrapolates else engine


def _require_next(quotes: Quotes, before: Fit | None) -> None:
    """Refuse quotes that do not follow on from the last day that was fitted."""
    if before is None:
        return
    if quotes.date == before.date:
        raise check.InputError("an earlier source has this date too, and is fitted; keep one")
    if quotes._underlying and before._underlying not in ("", quotes._underlying):
        raise check.InputError(
            f"the quotes are of {quotes._underlying}, and the earlier ones of "
            f"{before._underlying}; fit each apart"
        )


def _require_hope(outcomes: list[Outcome], count: int) -> None:
    """Stop if no day is fitted, and either none is left or the first few all failed alike."""
    reasons = {outcome.fault for outcome in outcomes}
    if "" in reasons:
        return
    if len(outcomes) == count:
        raise check.InputError(f"no day could be fitted; the first fails as {outcomes[0].fault}")
    if len(outcomes) == _MOST_FALSE_STARTS and len(reasons) == 1:
        raise check.InputError(
            f"the first {len(outcomes)} days all fail, as {reasons.pop()}; mend that, or begin "
            "later with first (--first)"
        )


def _warn(outcomes: list[Outcome]) -> None:
    if failed := [outcome for outcome in outcomes if outcome.fault]:
        check.warn(
            f"{len(failed):,} of {len(outcomes):,} days could not be fitted; the first is "
            f"{failed[0].date or 'undated'}: {failed[0].fault}"
        )
    if noted := [outcome for outcome in outcomes if outcome.notes]:
        check.warn(
            f"{len(noted):,} of {len(outcomes):,} days have a note; the first is "
            f"{noted[0].date}: {noted[0].notes[0]}"
        )
