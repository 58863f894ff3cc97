"""Quotes as a result."""

import datetime
from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from roughpricer._arrays import ReadOnlyArrays
from roughpricer.model.market import Market

COLUMNS = (
    *("expiry", "settlement", "maturity", "strike", "kind", "forward", "discount"),
    *("log_strike", "vol", "bid_vol", "ask_vol"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Quotes(ReadOnlyArrays):
    """Clean implied vols of one underlying on one date. Print it to see what was understood.

    Attributes
    ----------
    market : Market
        The spot, and each expiry's forward and discount factor.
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
            ("date", str(self.date or "not given")),
            ("spot", f"{self.market.spot:.8g}"),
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
