"""The flags that show a marked result's static hedge, which `price` and `book` remark."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import roughpricer as rp
from roughpricer._checks import InputError
from roughpricer.cli.options import flag
from roughpricer.cli.output import PlotOptions, table

#: The instruments that are printed, to fit a screen. An export has them all.
_MOST_ROWS = 20
_FORMS = {"strike": ",.6g", "quantity": ",.5g", "implied_vol": ".2%", "vega": ",.5g"}


@dataclass
class HedgeOptions:
    """The flags that print the static hedge, and plot its vega."""

    hedge: Annotated[
        bool, flag("Hedge", "With --fit: print the options to hold, and their vega.", "--hedge")
    ] = False
    hedge_plot: Annotated[
        Path | None, flag("Hedge", "Save a heat map of the hedge's vega.", metavar="FILE")
    ] = None

    def check(self, fit: Path | None, *others: Path | None) -> None:
        """Refuse, before any work, a hedge with no fit, or a plot that cannot be written."""
        if fit is None and (self.hedge or self.hedge_plot):
            raise InputError("a hedge is priced on a fit's marks; give --fit FILE")
        PlotOptions(plot=self.hedge_plot).check(fit, *others)

    def text(self, hedge: "rp.Hedge | None") -> str:
        """Return tables of the instruments and their vega for one vol point, if asked for."""
        if not (self.hedge and hedge):
            return ""
        vegas = hedge.vegas() / 100
        form = ",.0f" if vegas.abs().to_numpy().max(initial=0) > 100 else ".2g"
        grid = table(vegas.rename_axis("vega a point").reset_index(), dict.fromkeys(vegas, form))  # type: ignore[arg-type]
        held = hedge.to_frame()
        largest = held.loc[held["vega"].abs().nlargest(_MOST_ROWS).index.sort_values()]
        remark = ""
        if len(held) > _MOST_ROWS:
            remark = f" Of {len(held)}, they have the most vega; --out has all."
        rows = table(largest, _FORMS)
        return f"These replicate it best; sell them to hedge.{remark}\n{rows}\n\n{grid}"

    def draw(self, hedge: "rp.Hedge | None") -> None:
        """Save the heat map, if it was asked for."""
        if hedge:
            PlotOptions(plot=self.hedge_plot).draw(hedge.plot)
