"""`Hedge`, the listed options that replicate a position, with its table and its grid of vegas."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from roughpricer._arrays import Floats, ReadOnlyArrays
from roughpricer._times import date_after, tenor_years
from roughpricer.marks.surface import Marks
from roughpricer.model import black
from roughpricer.model.market import Market, now_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: The rows and the columns of the grid of vegas: usual tenors, and strikes as shares of the spot.
_TENORS = ("1w", "1m", "2m", "3m", "6m", "9m", "1y", "18m", "2y", "3y", "5y", "10y")
_SHARES = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15, 1.2, 1.3, 1.5)
_KINDS = np.array(["forward", "call", "put"])


def _allotted(values: Floats, pillars: Sequence[float]) -> Floats:
    """Split each value linearly between the two pillars around it, as (pillars, values)."""
    return np.array([np.interp(values, pillars, row) for row in np.eye(len(pillars))])


@dataclass(frozen=True, eq=False, repr=False)
class Hedge(ReadOnlyArrays):
    """The options and forwards that replicate a position best. Sell them to hedge it."""

    _market: Market
    #: By row: maturity, strike, sign (0 for a forward), quantity, price, implied vol and vega.
    _columns: Floats

    @classmethod
    def of(
        cls,
        marks: Marks,
        market: Market,
        times: Floats,
        log_strikes: Floats,
        signs: Floats,
        quantities: Floats,
    ) -> Self:
        """Make a hedge of these instruments, priced on the marks. This is not for users."""
        (prices, _, vols) = marks.read(times, log_strikes)
        forwards = market.forward(times)
        scales = forwards * market.discount(times) * np.abs(signs)
        prices = scales * (prices + np.maximum(-signs * np.expm1(log_strikes), 0))
        vegas = quantities * scales * black.vegas(log_strikes, vols, times)
        columns = (
            times,
            forwards * np.exp(log_strikes),
            signs,
            quantities,
            prices,
            np.where(signs, vols, np.nan),
            vegas,
        )
        return cls(market, np.array(columns)[:, quantities != 0])

    def __repr__(self) -> str:
        return (
            f"<Hedge: {self._columns.shape[1]:,} instruments, vega {self._columns[-1].sum():.6g}>"
        )

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each instrument.

        It has `expiry`, `maturity`, `strike`, `kind` and `quantity`; one unit's marked `price` and
        `implied_vol`; and the `vega` of that quantity, per unit of implied vol.
        """
        import pandas as pd

        times, strikes, signs, quantities, prices, vols, vegas = self._columns
        today = now_of(self._market)
        keys = ["expiry", "maturity", "strike", "kind"]
        expiries = [str(date_after(today, time)) if today else "" for time in times]
        terms = dict(
            zip(keys, (expiries, times, strikes.round(8), _KINDS[signs.astype(int)]), strict=True)
        )
        rows = pd.DataFrame(terms).assign(
            quantity=quantities, price=prices, implied_vol=vols, vega=vegas
        )
        how = {"quantity": "sum", "price": "first", "implied_vol": "first", "vega": "sum"}
        return pd.DataFrame(rows.groupby(keys, as_index=False).agg(how))

    def vegas(self) -> "pd.DataFrame":
        """Return the vega with a row for each tenor, and a column for each share of the spot.

        Each option's is split linearly between the pillars around it.
        """
        import pandas as pd

        times, strikes, *_, vegas = self._columns
        by_tenor = _allotted(times, [tenor_years(tenor) or 0 for tenor in _TENORS])
        grid = by_tenor * vegas @ _allotted(strikes / self._market.spot, _SHARES).T
        frame = pd.DataFrame(
            grid, pd.Index(_TENORS, name="expiry"), [f"{share:.0%}" for share in _SHARES]
        )
        return pd.DataFrame(frame[by_tenor.any(axis=1)])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw `vegas` for one vol point as a heat map, on `ax` or a new figure."""
        from roughpricer.plotting.books import vega_map

        return vega_map(ax, self.vegas() / 100, self._market.spot)


def combined(market: Market, holdings: Iterable[tuple[float, Hedge]]) -> Hedge:
    """Return the hedge of several positions, each given as a quantity and one unit's hedge."""
    parts = [
        hedge._columns * np.array([1, 1, 1, held, 1, 1, held])[:, None] for held, hedge in holdings
    ]
    return Hedge(market, np.hstack([np.zeros((7, 0)), *parts]))


def cost_of_misses(hedge: Hedge, marks: Marks) -> float:
    """Return how much a hedge's value was moved by quotes that gave way to avoid arbitrage."""
    times, strikes, *_, vegas = hedge._columns
    logs = np.log(strikes / hedge._market.forward(times))
    return float(vegas @ marks.between_quotes(marks.misses, times, logs))


def scaled_hedge(hedge: Hedge, held: float) -> Hedge:
    """Return the hedge of a multiple of a position."""
    return combined(hedge._market, [(held, hedge)])


def hedge_tables(hedge: Hedge) -> dict[str, Any]:
    """Return a hedge as the tables of an export."""
    return {"hedge": hedge.to_frame(), "vega": hedge.vegas().reset_index()}
