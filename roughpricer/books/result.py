"""`Book`, the result of `book`: valued trades and their totals, with their tables and picture."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from roughpricer import _checks as check
from roughpricer._files import PathLike
from roughpricer.books.explanation import Explanation
from roughpricer.books.implied import STICKY, THETA, VEGA
from roughpricer.books.ladder import Shift
from roughpricer.books.totals import Total
from roughpricer.contracts.interface import Ending
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.bergomi import RoughBergomi, model_fields, model_line
from roughpricer.model.market import Market, market_fields
from roughpricer.statistics.status import FAILED
from roughpricer.tables.writing import Export, export
from roughpricer.valuation.greeks import price_columns
from roughpricer.valuation.hedge import Hedge, combined, hedge_tables
from roughpricer.valuation.results import Price, details_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Columns in a desk's units: the Greek that each is made from, and its divisor.
_DESK_UNITS = {"vega_point": ("vega", 100), "theta_day": ("theta", 365)}
_UNITS = {
    "quantity": "units of the underlying, or the notional",
    "price": "money, for one unit",
    "value": "money, for the quantity held",
    "error": "one standard error",
    "bias": "the estimated time-step bias",
    "min_variance_delta": "units of the underlying; vols move with the spot, as in the model",
    "delta": "units of the underlying; the smile is held in moneyness",
    STICKY: "units of the underlying; each strike's implied vol is held",
    "gamma": "delta for one point of the spot",
    VEGA: "money for one point of all implied vols; the main vega",
    "vega": "money for 100 points of forward vol",
    "vega_point": "money for one point of forward vol",
    THETA: "money a calendar day; each strike's implied vol is held",
    "theta": "money a year; each date's forward variance is held",
    "theta_day": "money a calendar day; each date's forward variance is held",
    **dict.fromkeys(("interest_rate", "dividend_yield"), "money for 100 points of the rate"),
    "maturity": "a date, or years",
}
#: The columns that come first in a workbook. Other formats keep the order of `to_frame`.
_LEADING = (
    *("id", "type", "kind", "strike", "maturity", "barrier", "terms", "quantity", "price", "value"),
    *("min_variance_delta", "delta", STICKY, "gamma", VEGA, THETA, "error", "status", "note"),
)
_MISSING = Price(np.nan, np.nan, np.nan)


class Line(NamedTuple):
    """One valued trade. `prices` has one unit's price and Greeks, and is empty if it failed."""

    id: str
    type: str
    quantity: float
    status: str
    prices: dict[str, Price]
    notes: tuple[str, ...]
    labels: Mapping[str, str]
    fixings: int
    listing: Mapping[str, float]
    terms: Mapping[str, Any]
    ending: Ending | None


@dataclass(frozen=True, eq=False)
class Book:
    """Valued trades and their totals.

    Attributes
    ----------
    value : Price
        The total value. Its error allows for the paths that trades share. Its status is
        "incomplete: ..." if a trade is left out.
    totals : mapping of str to Price
        "value", and each Greek that was asked for.
    failures : tuple of (str, str)
        The id of each trade that could not be valued, and why.
    hedge : Hedge or None
        For a book that is marked, the listed options that replicate it best.
    """

    _lines: tuple[Line, ...] = field(repr=False)
    totals: Mapping[str, Price]
    _changes: Mapping[Shift, Total] = field(repr=False)
    _model: RoughBergomi = field(repr=False)
    _market: Market = field(repr=False)
    _engine: MonteCarlo = field(repr=False)
    _is_marked: bool = field(default=False, repr=False)
    #: The totals of the vega and the theta in implied vols, whether they were named or not.
    _implied: Mapping[str, Price] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        return f"Book({len(self._lines):,} trades, {len(self.failures):,} failed, {self.value})"

    @property
    def value(self) -> Price:
        """The value of the whole book."""
        return self.totals["value"]

    @property
    def failures(self) -> tuple[tuple[str, str], ...]:
        """The id of each trade that could not be valued, and why."""
        failed = (line for line in self._lines if not line.prices)
        return tuple((line.id, line.status.removeprefix(FAILED)) for line in failed)

    @property
    def hedge(self) -> Hedge | None:
        """The listed options that replicate a marked book best."""
        hedges = ((line.quantity, line.prices.get("price", _MISSING).hedge) for line in self._lines)
        held = [(quantity, hedge) for quantity, hedge in hedges if hedge]
        return combined(self._market, held) if self._is_marked else None

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each trade, in the table's order.

        `price` is for one unit. `value`, its `error` and `bias`, and each Greek with its error are
        for the quantity held. `note` has the trade's warnings. A marked book has each
        European's `implied_vol`, `bid` and `ask`. Then come its terms, `vega_point` and
        `theta_day`, the table's own labels, and last `vega_implied_point` and `theta_implied_day`.
        """
        rows = list(map(self._row, self._lines))
        implied = [_held_greeks(line, self._implied) for line in self._lines]
        labels = pd.DataFrame([line.labels for line in self._lines]).fillna("")
        ours = rows[0] | implied[0]
        labels = labels.rename(columns=lambda name: f"{name}_given" if name in ours else name)
        parts = pd.DataFrame(rows), labels.drop(columns="", errors="ignore"), pd.DataFrame(implied)
        return pd.concat(parts, axis=1)

    def _row(self, line: Line) -> dict[str, Any]:
        price = line.prices.get("price", _MISSING)
        held = price * line.quantity
        run = price.run
        row: dict[str, Any] = {
            "id": line.id,
            "type": line.type,
            "quantity": line.quantity,
            "price": price.value,
        }
        # Adding 0 turns the -0.0 of a short position into 0.0.
        row |= {"value": held.value + 0, "error": held.error, "bias": held.bias + 0}
        row |= {"status": line.status}
        greeks = [name for name in self.totals if name != "value" and name not in self._implied]
        row |= _held_greeks(line, greeks)
        scaled = {
            name: row[greek] / unit for name, (greek, unit) in _DESK_UNITS.items() if greek in row
        }
        return row | {
            "details": details_text(price),
            "note": "; ".join(line.notes),
            "scheme": run.scheme if run else "",
            "paths": run.paths if run else 0,
            "steps": run.steps if run else 0,
            "fixings": line.fixings,
            **line.listing,
            **line.terms,
            **scaled,
        }

    def ladder(self) -> pd.DataFrame:
        """Return a row for each pair of shifts.

        It has the book's `value` after them, and the `change` with its `error` and `bias`.
        """
        if not self._changes:
            raise check.InputError("this book has no ladder; give book() spot_shifts or vol_shifts")
        return pd.DataFrame(
            {
                "spot_shift": shift.spot,
                "vol_shift": shift.vol,
                "spot": self._market.spot * (1 + shift.spot),
                "value": self.value.value + change.value,
                "change": change.value,
                "error": change.error,
                "bias": change.bias,
            }
            for shift, change in self._changes.items()
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the ladder, with bands of two standard errors, on `ax` or a new figure."""
        from roughpricer.plotting.books import ladder

        day = f" on {self._market.date}" if self._market.date else ""
        valued = len(self._lines) - len(self.failures)
        title = f"Change in value of {valued:,} trades{day}\n{model_line(self._model)}"
        return ladder(ax, self.ladder(), title)

    def save(self, path: PathLike, *, explain: Explanation | None = None) -> None:
        """Write the trades, the totals, any ladder and how they were computed.

        Parameters
        ----------
        path : str or path
            The ending gives the format: .xlsx, .csv, .tsv, .json or .parquet.
        explain : Explanation, optional
            A P&L attribution to write too, as the table "explain".
        """
        export(path, self._export(explain))

    def _warn_unless_at_end_of(self, explain: Explanation) -> None:
        """Warn if an explanation does not end at this book's value, within noise."""
        end = explain.totals["end"]
        value = self.value
        # Five standard errors are wide enough that noise alone should never warn.
        allowed = 5 * (end.error + value.error) + 1e-6 * abs(value.value)
        if abs(end.value - value.value) > allowed:
            check.warn(
                f"the book is worth {value.value:,.7g}, but its explain ends at {end.value:,.7g}; "
                "if the trades are the same, give dates for tenors, and write out each start and "
                "strike, as each reads those from its own first day"
            )

    def _export(self, explain: Explanation | None = None) -> Export:
        runs = [run for line in self._lines if (run := line.prices.get("price", _MISSING).run)]
        about = {
            "model": model_fields(self._model),
            **({"marked": True} if self._is_marked else {}),
            "market": market_fields(self._market),
            "run": {
                "seed": self._engine.seed,
                "price_tolerance": self._engine.price_tolerance,
                "paths": max((run.paths for run in runs), default=0),
                "steps": max((run.steps for run in runs), default=0),
                "backend": max(runs, key=lambda run: run.steps).backend if runs else None,
                "seconds": max((run.seconds for run in runs), default=0.0),
            },
        }
        tables: dict[str, Any] = {"totals": price_columns({**self.totals, **self._implied})}
        if explain is not None:
            tables |= check.instance("explain", explain, Explanation)._tables()
            self._warn_unless_at_end_of(explain)
        if self._changes:
            tables["ladder"] = self.ladder()
            grid = tables["ladder"].pivot(index="spot_shift", columns="vol_shift")["change"]
            tables["ladder_grid"] = grid.rename(
                columns=lambda shift: f"vol {100 * shift:+g}"
            ).reset_index()
        if hedge := self.hedge:
            tables |= hedge_tables(hedge)
        return Export(self.to_frame(), about, tables, name="trades", units=_UNITS, leading=_LEADING)


def _held_greeks(line: Line, names: Iterable[str]) -> dict[str, float]:
    """Return the named Greeks and their errors as columns, for the quantity held."""
    row: dict[str, float] = {}
    for name in names:
        greek = line.prices.get(name, _MISSING) * line.quantity
        row |= {name: greek.value + 0, f"{name}_error": greek.error}
    return row
