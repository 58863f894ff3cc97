"""The quotes of VIX options, to which a book's VIX futures and options are marked."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roughpricer.model.listings import SAME_EXPIRY, Listings
from roughpricer.statistics.status import EXTRAPOLATED, OK

NO_VIX_QUOTES = (
    f"{EXTRAPOLATED}: the fit has no VIX quotes, so this is the model's VIX, which may be points "
    "from the market's; calibrate with vix (--vix)"
)


@dataclass(frozen=True, eq=False)
class VixMarks:
    """A fit's VIX quotes, as rows of `Quotes.to_frame` whose forwards are the futures."""

    quotes: NDArray[Any]
    listings: Listings

    def after(self, years: float) -> "VixMarks | None":
        """Return the same futures and vols some time later; None if all have expired."""
        quotes = self.quotes[self.quotes["maturity"] > years]
        quotes["maturity"] -= years
        return VixMarks(quotes, self.listings) if len(quotes) else None

    def around(self, maturity: float) -> Iterator[tuple[float, float, NDArray[Any]]]:
        """Yield the quoted expiries on each side of a maturity, for linear interpolation.

        Each is its weight, its future in index points, and its quotes.
        """
        times = np.unique(self.quotes["maturity"])
        for time in times:
            if weight := float(np.interp(maturity, times, times == time)):
                smile = self.quotes[self.quotes["maturity"] == time]
                future = float(smile["forward"][0])
                # A future under 2 was quoted as a decimal.
                yield weight, future * (1 if future > 2 else 100), smile

    def status(self, maturity: float, strike: float | None) -> str:
        """Return "ok" if quotes surround a future, or an option at this strike; or else why not."""
        times = self.quotes["maturity"]
        if not times[0] - SAME_EXPIRY < maturity < times[-1] + SAME_EXPIRY:
            return f"{EXTRAPOLATED}: beyond the VIX's quoted expiries"
        for _, future, smile in self.around(maturity) if strike else ():
            lowest, highest = future * np.exp(smile["log_strike"][[0, -1]])
            if not lowest - 1e-6 < strike < highest + 1e-6:
                return f"{EXTRAPOLATED}: beyond the quoted strikes"
        return OK
