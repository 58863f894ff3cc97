"""`Explanation`, the result of `explain`: a book's P&L by cause, with its table and picture."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from roughpricer._files import PathLike
from roughpricer.books.totals import Total, total_status
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.bergomi import RoughBergomi, model_fields
from roughpricer.model.market import Market, market_fields, now_of
from roughpricer.statistics.status import FAILED
from roughpricer.tables.writing import Export, export
from roughpricer.valuation.greeks import price_columns
from roughpricer.valuation.results import Price

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PARTS = ("time", "spot", "rates", "vols", "model")
COLUMNS = ("start", *PARTS, "cash", "end")
UNITS = {
    "start": "money: the value on the earlier fit",
    "time": "the days pass, with the spot and each strike's implied vol held",
    "spot": "the spot and the closes move, with the smile held in moneyness",
    "rates": "the discount curve, the dividends and the forwards move",
    "vols": "the marked surface moves, and the forward variance curve with it",
    "model": "hurst, eta, rho, the decay and any link move",
    "cash": "paid from the earlier day on, and no longer in the value",
    "end": "money: the value on the later fit",
    "pnl": "end + cash - start, which is the sum of the five parts",
}


class TradeGain(NamedTuple):
    """One trade's result. Its `worths` are value plus cash, at the start and after each step.

    A trade that failed has no worths.
    """

    id: str
    status: str
    notes: tuple[str, ...]
    worths: tuple[Total, ...] = ()
    cash: float = 0.0

    @property
    def fault(self) -> str:
        """The reason that the trade is left out, or "" if it was valued."""
        return "" if self.worths else self.status.removeprefix(FAILED)


def _amounts(worths: Sequence[Total], cash: float) -> dict[str, Total]:
    """Return the amount for each of `COLUMNS` and "pnl". A part is the change over one step."""
    parts = [later.minus(earlier) for earlier, later in pairwise(worths)]
    amounts = worths[0], *parts, Total.nothing().plus_exact(cash), worths[-1].plus_exact(-cash)
    return dict(zip(COLUMNS, amounts, strict=True)) | {"pnl": worths[-1].minus(worths[0])}


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """A book's gain from one fit to a later one, by its causes.

    Attributes
    ----------
    totals : mapping of str to Price
        The book's total for each column of `to_frame`, and "pnl", the sum of the five parts.
    failures : tuple of (str, str)
        The id of each trade that is left out, and why.
    """

    _gains: tuple[TradeGain, ...]
    _models: tuple[RoughBergomi, RoughBergomi]
    _markets: tuple[Market, Market]
    _engine: MonteCarlo

    def __repr__(self) -> str:
        parts = ", ".join(f"{name} {self.totals[name].value:+,.6g}" for name in (*PARTS, "pnl"))
        return f"<Explanation: {len(self._gains):,} trades, {len(self.failures):,} failed; {parts}>"

    @property
    def failures(self) -> tuple[tuple[str, str], ...]:
        """The id of each trade that is left out, and why."""
        return tuple((gain.id, gain.fault) for gain in self._gains if gain.fault)

    @property
    def totals(self) -> Mapping[str, Price]:
        """The whole book's amounts, with errors that allow for the paths that trades share."""
        valued = [gain for gain in self._gains if not gain.fault]
        status = total_status([gain.status for gain in valued], len(self.failures))
        if not valued:
            return dict.fromkeys(UNITS, Price(np.nan, np.nan, np.nan, status))
        by_step = zip(*(gain.worths for gain in valued), strict=True)
        worths = [sum(step, Total.nothing()) for step in by_step]
        amounts = _amounts(worths, sum(gain.cash for gain in valued))
        return {name: Price(t.value, t.error, t.bias, status) for name, t in amounts.items()}

    def to_frame(self, *, details: bool = False) -> pd.DataFrame:
        """Return a row for each trade, in money for the quantity held.

        The columns are `id`, `start`, `time`, `spot`, `rates`, `vols`, `model`, `cash` and `end`.
        A trade in `failures` has NaN.

        Parameters
        ----------
        details : bool
            Add `pnl`, `status`, `note`, and the standard errors as `time_error` and so on.
        """
        rows = []
        for gain in self._gains:
            amounts = {} if gain.fault else _amounts(gain.worths, gain.cash)
            row: dict[str, Any] = {"id": gain.id, "status": gain.status}
            row |= {name: amount.value + 0 for name, amount in amounts.items()}  # never -0.0
            row |= {f"{name}_error": amount.error for name, amount in amounts.items()}
            rows.append(row | {"note": "; ".join(gain.notes)})
        columns = ["id", *COLUMNS]
        if details:
            columns += ["pnl", "status", "note", *(f"{name}_error" for name in (*PARTS, "pnl"))]
        return pd.DataFrame(rows, columns=columns)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the totals of the five parts as a waterfall, on `ax` or a new figure."""
        from roughpricer.plotting.days import waterfall

        totals = self.totals
        count = len(self._gains) - len(self.failures)
        start, end, cash = (f"{totals[name].value:,.7g}" for name in ("start", "end", "cash"))
        first, last = map(now_of, self._markets)
        title = f"P&L of {count:,} trades from {first} to {last}\n"
        title += f"start {start}; end {end}; cash received {cash}"
        errors = [totals[name].error for name in (*PARTS, "pnl")]
        return waterfall(ax, {name: totals[name].value for name in PARTS}, errors, title)

    def save(self, path: PathLike) -> None:
        """Write the trades in detail, the totals and both days' models and markets.

        The ending gives the format: .xlsx, .csv, .tsv, .json or .parquet.
        """
        export(path, self._export())

    def _tables(self) -> dict[str, Any]:
        """Return the trades and the totals, under the names that they have in a book's export."""
        totals = price_columns(dict(self.totals))
        return {"explain": self.to_frame(details=True), "explain_totals": totals}

    def _export(self) -> Export:
        before, after = (
            {"model": model_fields(model), "market": market_fields(market)}
            for model, market in zip(self._models, self._markets, strict=True)
        )
        run = {"seed": self._engine.seed, "price_tolerance": self._engine.price_tolerance}
        rows, totals = self._tables().values()
        about = after | {"before": before, "run": run}
        return Export(rows, about, {"totals": totals}, name="explain", units=UNITS)
