"""Greeks in implied vols, as vendors quote them, from the model's Greeks in forward variance.

The delta and the theta hold each strike's implied vol fixed (sticky strike). The vega moves all
implied vols in parallel.
"""

import numpy as np

from roughpricer._parallel import once
from roughpricer._times import DAYS_PER_YEAR
from roughpricer.contracts.base import sign_of
from roughpricer.contracts.hedges import VIX_WINDOW, OnVix, VixFuture, VixOption
from roughpricer.contracts.terminal import European
from roughpricer.marks.splines import COARSE
from roughpricer.marks.surface import Marks
from roughpricer.model import black
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.curve import cell_variances
from roughpricer.smiles.model_quantiles import model_coefficients
from roughpricer.valuation.estimands import Estimand
from roughpricer.valuation.marking.hedged import hedge_dates
from roughpricer.valuation.marking.marker import Marker
from roughpricer.valuation.marking.vol_risk import strip_vegas
from roughpricer.valuation.pathless import vix_distribution
from roughpricer.valuation.valuer import Valuer

STICKY = "sticky_strike_delta"
VEGA = "vega_implied_point"
THETA = "theta_implied_day"
#: For each Greek in implied vols: the model's Greek that it is made from, and the factor that
#: converts that Greek's unit (to one vol point, or to one day).
SOURCES = {STICKY: ("delta", 1.0), VEGA: ("vega", 0.01), THETA: ("theta", 1 / DAYS_PER_YEAR)}
#: The step in log-strike, in total vols, of the central difference for the skew. It is a judgement:
#: small against the width of a smile.
_SKEW_STEP = 0.05


class ImpliedGreeks:
    """One live trade's Greeks in implied vols.

    A European or VIX option's come from Black's formula, and an exotic's from its static hedge.
    """

    def __init__(self, valuer: Valuer, estimands: dict[str, Estimand], price: float) -> None:
        self._valuer = valuer
        self._estimands = estimands
        self._price = price
        self._market = valuer.base.market
        self._live = estimands["price"].contract

    def in_place_of(self, source: str, value: float) -> float:
        """Convert the `value` of the model's "delta", "vega" or "theta", keeping its unit."""
        live = self._live
        if not live.maturity:
            return value
        if isinstance(live, OnVix):
            return self._of_the_vix(source, value)
        if isinstance(live, European):
            return self._by_black(source, value, live)
        if not live.needs_paths:
            return value
        if source == "delta":
            return value + self._skew_delta()
        risk = self._marker.vol_risk(self._estimands["price"])
        return (risk.vega if source == "vega" else risk.theta)(self._estimands[source], value)

    def _forward(self, market: BumpedMarket) -> float:
        """Return the forward of the option's underlying. A VIX future ignores the market's bump."""
        live = self._live
        valuer = self._valuer
        if not isinstance(live, OnVix):
            return float(market.forwards(live.maturity))
        levels, probabilities = vix_distribution(valuer.runner, valuer.base.model, live.maturity)
        return float(levels @ probabilities) * (live._scale or 1)

    def _by_black(self, source: str, value: float, option: European | VixOption) -> float:
        """Return Black's Greek at the price's implied vol; with no such vol, keep `value`."""
        market = self._market
        time = option.maturity
        sign = sign_of(option.kind)
        forward = self._forward(market)
        scale = forward * float(market.discounts(time))
        log_strike = np.log([option.strike / forward])
        time_value = self._price / scale - np.maximum(-sign * np.expm1(log_strike), 0)
        (vol,) = black.implied_vols(time_value, log_strike, time)
        if not np.isfinite(vol):  # it has no vega to speak of
            return value
        if source == "vega":
            return float(scale * black.vegas(log_strike, vol, time).item())
        if source == "delta":
            # A digital on a log forward that is raised by the total variance is N(sign * d1).
            slope = sign * black.digital(vol**2 * time, log_strike, vol * time**0.5, sign).item()
            return float(slope * scale / market.risky_forwards(0.0, time))
        theta = 0.0
        for weight, _, later, _ in self._estimands["theta"].bumps:
            total_vol = vol * (time - later.elapsed) ** 0.5
            paid = black.black(np.log(self._forward(later)), np.log(option.strike), total_vol, sign)
            theta += weight * float(paid * later.discounts(time))
        return theta

    def _of_the_vix(self, source: str, value: float) -> float:
        """Convert a VIX contract's Greek.

        The theta holds the VIX's future and implied vol. The vega is scaled by how far the VIX,
        read from the index's variance strips, rises with the index's implied vols.
        """
        live = self._live
        if source == "theta":
            assert isinstance(live, VixFuture | VixOption)
            return 0.0 if isinstance(live, VixFuture) else self._by_black(source, value, live)
        if source == "delta":
            return value
        ends = np.array([live.maturity, live.reach])
        (variance,), (slope,) = np.diff([self._marks.strips(ends), strip_vegas(self._marks, ends)])
        return value * float(slope / (2 * np.sqrt(variance * VIX_WINDOW)))

    @once
    def _marks(self) -> Marks:
        """The fit's marked surface, or else the bare model's smiles on the trade's dates."""
        if (marks := self._valuer.marks) is not None:
            return marks
        live = self._live
        model = self._valuer.model
        dates = hedge_dates(live)[0] if live.needs_paths else np.array([live.maturity, live.reach])
        variances = np.cumsum(cell_variances(model.xi, np.append(0.0, dates)))
        quantiles = COARSE.quantiles(model_coefficients(model, dates, variances, 0))
        return Marks(model.xi, dates, quantiles, np.zeros(0))

    @once
    def _marker(self) -> Marker:
        return self._valuer.marker or Marker(self._valuer.runner, self._valuer.base, self._marks)

    def _skew_delta(self) -> float:
        """Return the sticky-strike delta less the model's: the hedge's vegas times their skews."""
        market = self._market
        columns = self._marker.hedge_of(self._estimands["price"])._columns
        is_option = columns[2] != 0  # this row holds the signs, and a forward's is 0
        times, strikes, *_, vols, vegas = columns[:, is_option]
        if not len(times):
            return 0.0
        log_strikes = np.log(strikes / market.forwards(times))
        steps = _SKEW_STEP * vols * np.sqrt(times)
        down, up = self._marks.read(times, log_strikes + np.outer([-1, 1], steps)).vols
        risky = market.risky_forwards(0.0, self._live.maturity)
        return float(vegas @ ((up - down) / (2 * steps)) / risky)
