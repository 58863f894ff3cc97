"""`DailyFits`, the result of `calibrate_days`."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from roughpricer._files import PathLike
from roughpricer._parallel import once
from roughpricer._times import as_date
from roughpricer.calibration.neighbours import month_vol
from roughpricer.calibration.result import Fit
from roughpricer.model.links import link_text
from roughpricer.model.parameters import SHAPE, listed_parameters
from roughpricer.statistics.status import FAILED, OK
from roughpricer.tables.writing import Export, export

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Outcome(NamedTuple):
    """A day's fit and its warnings, or why it has none."""

    date: datetime.date | None
    fit: Fit | None
    fault: str
    notes: tuple[str, ...] = ()
    #: Whether it is out of line with the days before. Its first note says how.
    is_suspect: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class DailyFits(Mapping[datetime.date, Fit]):
    """A mapping from dates to their fits, in order. A key may be text, as in "2027-01-15".

    Attributes
    ----------
    failures : tuple of (date or None, str)
        Each day that could not be fitted, and why.
    """

    _outcomes: tuple[Outcome, ...]
    _pull: float

    @once
    def _fits(self) -> dict[Any, Fit]:
        return {outcome.date: outcome.fit for outcome in self._outcomes if outcome.fit}

    @property
    def failures(self) -> tuple[tuple[datetime.date | None, str], ...]:
        """Each day that could not be fitted, and why."""
        return tuple((outcome.date, outcome.fault) for outcome in self._outcomes if outcome.fault)

    def __getitem__(self, date: Any) -> Fit:
        if (day := as_date(date)) in self._fits:
            return self._fits[day]
        span = f"the dates run from {min(self)} to {max(self)}"
        reason = dict(self.failures).get(day, span) if day else "give a date such as '2027-01-15'"
        raise KeyError(f"there is no fit of {date}: {reason}")

    def __iter__(self) -> Iterator[datetime.date]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        failed = len(self.failures)
        return f"<DailyFits: {len(self):,} days from {min(self)} to {max(self)}, {failed:,} failed>"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each date.

        It has the `date` and the `spot`; each parameter, with its standard error as `hurst_error`
        and so on, which is 0 if it was held; any `link`; the 30-day variance swap as `swap_vol`;
        `rmse` and the number of `quotes`; `status`, which for a bad day gives the reason; and the
        day's warnings as `note`.
        """
        numbers = pd.DataFrame([_row(day.fit) if day.fit else {} for day in self._outcomes])
        dates = pd.Series([day.date for day in self._outcomes], dtype="datetime64[ns]", name="date")
        return pd.concat([dates, numbers], axis=1).assign(
            status=list(map(_status, self._outcomes)),
            note=["; ".join(outcome.notes) for outcome in self._outcomes],
        )

    def plot(self) -> "Figure":
        """Draw each fitted parameter with two standard errors, the vol and the error, by date."""
        from roughpricer.plotting import days, fits

        text = f"{len(self):,} daily fits, with a pull of {1e4 * self._pull:.3g} bp"
        return days.parameters(self.to_frame(), fits.heading(self._underlying, None, text))

    def save(self, path: PathLike) -> None:
        """Write `to_frame` as .xlsx, .csv, .tsv, .json or .parquet. Each `Fit` saves itself."""
        export(path, self._export())

    @property
    def _underlying(self) -> str:
        return self[min(self)]._underlying

    def _export(self) -> Export:
        frame = self.to_frame()
        run = self[max(self)].run
        frame["date"] = [str(outcome.date or "") for outcome in self._outcomes]
        sizes = {"seed": run.seed, "paths": run.paths, "steps": run.steps, "backend": run.backend}
        about = {"underlying": self._underlying, "pull": self._pull, "run": sizes}
        return Export(frame, about, name="days")


def _row(fit: Fit) -> dict[str, Any]:
    row: dict[str, Any] = {"spot": fit.market.spot}
    for name in listed_parameters(fit.model):
        if name in SHAPE:
            row[name] = getattr(fit.model, name)
            row[f"{name}_error"] = fit.errors.get(name, 0.0)
    if fit.model.link is not None:
        row["link"] = link_text(fit.model.link, ".6g")
    row |= {"swap_vol": month_vol(fit), "rmse": fit.rmse}
    if fit.vix_rmse is not None:
        row["vix_rmse"] = fit.vix_rmse
    return row | {"quotes": len(fit._rows)}


def _status(outcome: Outcome) -> str:
    if outcome.fit is None:
        return FAILED + outcome.fault
    if outcome.is_suspect:
        return "suspect: it is out of line with the days before"
    return OK if outcome.fit.converged else "imprecise: the optimiser did not converge"
