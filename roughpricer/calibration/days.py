"""`calibrate_days`: fitting a history of quotes, with each day started from the day before."""

import datetime
import inspect
import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from roughpricer import _checks as check
from roughpricer._files import PathLike, writable
from roughpricer._progress import Progress
from roughpricer._times import checked_date
from roughpricer.calibration.anchors import MANY_EXPIRIES
from roughpricer.calibration.daily_fits import DailyFits, Outcome
from roughpricer.calibration.fitting import calibrate
from roughpricer.calibration.neighbours import is_a_copy, oddity
from roughpricer.calibration.pull import checked_pull
from roughpricer.calibration.result import Fit, load
from roughpricer.engine.settings import MonteCarlo, checked_engine, is_unsized, with_scheme_chosen
from roughpricer.quotes.days import Day, days_in
from roughpricer.quotes.options import Options
from roughpricer.quotes.result import Quotes

#: The default paths of a day with at most `MANY_EXPIRIES` expiries: half or a quarter of what
#: `calibrate` takes. All days use the same random numbers, so little noise is in their changes.
_PATHS = 2**15
#: If this many days fail alike before any is fitted, the fault is in the arguments.
_MOST_FALSE_STARTS = 10
_READER_OPTIONS = tuple(field.name for field in fields(Options))
#: The reader's options that describe a single day, and so cannot be passed for many.
_ONE_DAY_OPTIONS = ("date", "spot", "forwards")
_ONE_DAY_REMEDY = "give it as a column, or pass a list of each day's read_quotes"


def calibrate_days(
    source: Any,
    *,
    pull: float = 3e-4,
    first: Any = None,
    last: Any = None,
    start: Any = None,
    fits: PathLike | None = None,
    vix: Any = None,
    engine: MonteCarlo | None = None,
    progress: bool = True,
    **keywords: Any,
) -> DailyFits:
    """Fit the model to each date's quotes, starting from the fit of the date before.

    A day that cannot be read or fitted is reported, with a warning, and stops nothing else. No day
    starts from one that is far out of line with those before it.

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
        What the first day starts from. A bare model is only a guess, and does not pull. After a
        fit, `first` is by default the next day.
    fits : path, optional
        A folder in which each day's fit is saved as soon as it is made, as "2027-01-15.json".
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
    pull = checked_pull(pull)
    engine = checked_engine(engine)
    options, fitting = _split_keywords(keywords)
    start = load(start) if isinstance(start, str | os.PathLike) else start
    if first is None and isinstance(start, Fit) and start.date:
        first = start.date + datetime.timedelta(1)
    days = _between(days_in(source, options), first, last)
    vix_days = (
        None if vix is None else {day.date: day for day in days_in(vix, _split_keywords({})[0])}
    )
    folder = None if fits is None else _folder(fits)
    fitter = _DailyFitter(start, pull, engine, vix_days, fitting)
    outcomes = list[Outcome]()
    with Progress(progress) as bar:
        bar.begin(f"fitting {len(days):,} days", len(days))
        for day in days:
            outcome = fitter.next_day(day)
            outcomes.append(outcome)
            if outcome.fit is None:
                _stop_if_all_fail(outcomes, len(days))
            elif folder is not None:
                outcome.fit.save(folder / f"{day.date}.json")
            bar.advance(1)
    _warn(outcomes)
    return DailyFits(tuple(outcomes), pull)


@dataclass
class _DailyFitter:
    """Fits days in turn. Each starts from the last one that was sound."""

    start: Any
    pull: float
    engine: MonteCarlo
    vix_days: dict[datetime.date | None, Day] | None
    keywords: dict[str, Any]
    #: The last day that was fitted, sound or not.
    latest: Fit | None = None

    def next_day(self, day: Day) -> Outcome:
        """Return a day's fit, or why it has none."""
        try:
            with check.collecting(notes := list[str]()):
                fit = self._fitted(day)
        except (ValueError, ArithmeticError) as error:
            return Outcome(day.date, None, _with_remedy(error))
        earlier = [other for other in (self.start, self.latest) if isinstance(other, Fit)]
        if earlier and is_a_copy(fit, earlier[-1]):
            notes.append(f"its close and forwards are those of {earlier[-1].date}; are they stale?")
        # A second day that is like the odd one shows that the market has really moved.
        oddities = [oddity(fit, other) for other in earlier]
        doubt = oddities[0] if oddities and all(oddities) else ""
        if doubt:
            notes.insert(0, f"{doubt}, so no day starts from this; check its quotes")
        else:
            self.start = fit
        self.latest = fit
        return Outcome(day.date, fit, "", tuple(dict.fromkeys(notes)), bool(doubt))

    def _fitted(self, day: Day) -> Fit:
        quotes = day.read()
        vix = None
        start = self.start
        is_refit = isinstance(start, Fit)
        if is_refit and quotes._underlying and start._underlying not in ("", quotes._underlying):
            raise check.InputError(
                f"the quotes are of {quotes._underlying}, and the earlier ones of "
                f"{start._underlying}; fit each apart"
            )
        if self.vix_days is not None:
            if day.date not in self.vix_days:
                raise check.InputError("vix has no quotes of this date; add them")
            vix = self.vix_days[day.date].read()
        pull = self.pull if is_refit else 0.0
        engine = _engine_for(quotes, self.engine)
        return calibrate(quotes, start=start, pull=pull, vix=vix, engine=engine, **self.keywords)


def _with_remedy(error: Exception) -> str:
    """Return an error's message, plus an alternative if it advises an option for one day only."""
    advised = error.advised_options if isinstance(error, check.InputError) else ()
    if any(name in advised for name in _ONE_DAY_OPTIONS):
        return f"{error}; for many days, {_ONE_DAY_REMEDY}"
    return str(error)


def _between(days: list[Day], first: Any, last: Any) -> list[Day]:
    """Return the days from `first` to `last`, and the undated ones, whose faults are reported."""
    earliest = datetime.date.min if first is None else checked_date("first", first)
    latest = datetime.date.max if last is None else checked_date("last", last)
    dates = [day.date for day in days if day.date]
    if dates and not any(earliest <= date <= latest for date in dates):
        raise check.InputError(
            f"the quotes run from {dates[0]} to {dates[-1]}, so none lies between first = {first} "
            f"and last = {last}; widen those"
        )
    return [day for day in days if day.date is None or earliest <= day.date <= latest]


def _folder(path: Any) -> Path:
    """Make a folder, and refuse it before any work if it cannot be written to."""
    if not isinstance(path, str | os.PathLike):
        raise check.InputTypeError(f"fits must be the path of a folder, got {check.shown(path)}")
    Path(path).mkdir(parents=True, exist_ok=True)
    return writable(Path(path) / "fit.json").parent


def _split_keywords(keywords: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    """Return the reader's options, and the keywords that are left for the fit."""
    fitting = set(inspect.signature(calibrate).parameters) - {"quotes"}
    for name in keywords:
        if name in _ONE_DAY_OPTIONS:
            raise check.InputError(
                f"{name} would be the same on every day; {_ONE_DAY_REMEDY}; first and last "
                "choose dates"
            )
        check.one_of("a keyword", name, sorted({*fitting, *_READER_OPTIONS} - {*_ONE_DAY_OPTIONS}))
    options = Options(**{name: keywords.get(name) for name in _READER_OPTIONS})
    return options, {name: value for name, value in keywords.items() if name in fitting}


def _engine_for(quotes: Quotes, engine: MonteCarlo) -> MonteCarlo:
    """Return the engine for one day, with `_PATHS` paths where the user has chosen no size."""
    has_tolerance = engine.vol_tolerance or engine.price_tolerance  # which a fit refuses
    if has_tolerance or not is_unsized(engine) or len(quotes.market.maturities) > MANY_EXPIRIES:
        return engine
    chosen = with_scheme_chosen(engine, to_tolerance=True)
    return replace(chosen, paths=_PATHS) if chosen.scheme.extrapolates else engine


def _stop_if_all_fail(outcomes: list[Outcome], count: int) -> None:
    """Stop if no day is fitted, and either none is left or the first few all failed alike."""
    if any(outcome.fit is not None for outcome in outcomes):
        return
    reasons = {outcome.fault for outcome in outcomes}
    if len(outcomes) == count:
        raise check.InputError(f"no day could be fitted; for the first, {outcomes[0].fault}")
    if len(outcomes) == _MOST_FALSE_STARTS and len(reasons) == 1:
        raise check.InputError(
            f"the first {len(outcomes)} days all fail, as {reasons.pop()}; mend that, or begin "
            "later with first (--first)"
        )


def _warn(outcomes: list[Outcome]) -> None:
    """Warn once of all the days that failed, and once of all that have a note."""
    if failed := [outcome for outcome in outcomes if outcome.fit is None]:
        check.warn(
            f"{len(failed):,} of {len(outcomes):,} days could not be fitted; the first is "
            f"{failed[0].date or 'undated'}: {failed[0].fault}"
        )
    if noted := [outcome for outcome in outcomes if outcome.notes]:
        check.warn(
            f"{len(noted):,} of {len(outcomes):,} days have a note; the first is "
            f"{noted[0].date}: {noted[0].notes[0]}"
        )
