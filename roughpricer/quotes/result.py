"""`Quotes`, the reader's result: clean implied vols, their market, and how they were read."""

import datetime
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from roughpricer import _checks as check
from roughpricer._arrays import ReadOnlyArrays
from roughpricer.model.curve import ForwardVariance
from roughpricer.model.market import Market, now_of
from roughpricer.quotes.strip import strip_curve, strip_vol, unquoted_chance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = (
    *("expiry", "settlement", "maturity", "strike", "kind", "forward", "discount"),
    *("log_strike", "vol", "bid_vol", "ask_vol"),
)
#: A strip is narrow if it has more weight than this below its lowest strike.
_NARROW_STRIP = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Quotes(ReadOnlyArrays):
    """Clean implied vols of one underlying on one date. Print it to see what was understood.

    Attributes
    ----------
    market : Market
        The spot, the close and any cash dividends. It also knows each expiry's forward, discount
        factor and time of settlement.
    date : datetime.date or None
        The date of the quotes, if one was found or given.
    assumptions : tuple of str
        All that the reader decided for itself.
    """

    market: Market
    date: datetime.date | None
    assumptions: tuple[str, ...]
    _rows: NDArray[Any]
    _facts: tuple[tuple[str, str], ...]
    _dropped: tuple[tuple[str, int], ...]
    _forward_sources: tuple[str, ...]
    #: The assumptions that may well move the vols.
    _doubts: tuple[str, ...] = ()
    _underlying: str = ""

    @property
    def dropped(self) -> dict[str, int]:
        """The number of quotes dropped for each reason."""
        return dict(self._dropped)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Quotes: {len(self):,} options, {len(self.market.maturities)} expiries>"

    def __str__(self) -> str:
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in self._dropped) or "none"
        facts = [
            *self._facts,
            ("date", str(now_of(self.market) or "not given")),
            ("spot", f"{self.market.spot:.8g}"),
        ]
        if self.market.close != self.market.spot:
            facts.append(("close", f"{self.market.close:.8g}"))
        facts += [
            ("kept", f"{len(self):,} quotes at {len(self.market.maturities)} expiries"),
            ("dropped", dropped),
            *(("assumed", assumption) for assumption in self.assumptions),
        ]
        lines = [f"{name:<11} {fact}" for name, fact in facts]
        lines += ["", "expiry          maturity     forward  discount  quotes  forward from"]
        expiries = self.to_frame().groupby("maturity")
        for (maturity, part), source in zip(expiries, self._forward_sources, strict=True):
            first = part.iloc[0]
            lines.append(
                f"{first['expiry']:<11}{first['settlement']:<3}{maturity:>10.5f}"
                f"{first['forward']:>12.7g}{first['discount']:>10.5f}{len(part):>8}  {source}"
            )
        return "\n".join(lines)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each quote, sorted by `maturity` and `strike`.

        `vol` is the mid's implied vol. `bid_vol` and `ask_vol` are NaN where the file has only
        mids, or where that price has no vol. The other columns are `expiry`, `settlement`, `kind`,
        `forward`, `discount` and `log_strike`.
        """
        return pd.DataFrame(self._rows.copy())

    def forward_variance(self) -> ForwardVariance:
        """Return the curve of the variance swaps that these options replicate, with no model.

        Pass it to `calibrate` as ``fixed={"xi": quotes.forward_variance()}``. Past the last quoted
        strikes the vol is held flat, so the swaps come out low where the strikes are narrow, and a
        warning says so. Neighbouring expiries whose total variance would fall are pooled into one
        piece.
        """
        unquoted = [
            unquoted_chance(part["log_strike"], part["vol"], part["maturity"][0])
            for part in by_expiry(self._rows)
        ]
        if narrow := sum(chance > _NARROW_STRIP for chance in unquoted):
            check.warn(
                f"at {narrow} of {len(unquoted)} expiries the strikes are narrow: up to "
                f"{max(unquoted):.0%} of the strip lies below the lowest, so its variance swap is "
                "likely too low; read quotes with farther puts, or let calibrate fit xi"
            )
        swaps = self._strip_vols()
        return strip_curve(np.array(list(swaps)), np.array(list(swaps.values())))

    def plot(self) -> "Figure":
        """Draw each expiry's bids and asks, and the at-the-money and variance swap vols."""
        from roughpricer.plotting import fits

        title = fits.heading(self._underlying, self.date, f"{len(self):,} quotes")
        panels = [fits.Panel.of(rows, "vol") for rows in by_expiry(self._rows)]
        return fits.quotes(title, panels, np.array(list(self._strip_vols().values())))

    def _strip_vols(self) -> dict[float, float]:
        return strip_vols(self._rows, "vol")


def by_expiry(rows: NDArray[Any]) -> list[NDArray[Any]]:
    """Return the rows of each expiry, from rows that are sorted by maturity."""
    return np.split(rows, np.flatnonzero(np.diff(rows["maturity"])) + 1)


def strip_vols(rows: NDArray[Any], column: str) -> dict[float, float]:
    """Return the variance swap vol at each maturity, from a column of vols."""
    return {
        float(part["maturity"][0]): strip_vol(part["log_strike"], part[column], part["maturity"][0])
        for part in by_expiry(rows)
    }
