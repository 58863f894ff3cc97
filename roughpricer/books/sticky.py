"""The delta that vendors quote: with each strike's implied vol held, and not each moneyness's."""

import numpy as np

from roughpricer.contracts.base import sign_of
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.terminal import European
from roughpricer.marks.splines import COARSE
from roughpricer.marks.surface import Marks
from roughpricer.model import black
from roughpricer.model.curve import cell_variances
from roughpricer.smiles.model_quantiles import model_coefficients
from roughpricer.valuation.marking.hedged import hedge_dates
from roughpricer.valuation.marking.marker import Marker
from roughpricer.valuation.results import Price
from roughpricer.valuation.valuer import Valuer

STICKY = "sticky_strike_delta"
_STEP = 0.05  # in deviations


def sticky_excess(valuer: Valuer, live: Priceable, price: Price, delta: Price) -> float:
    """Return what it adds to `delta`: the vega of each option of the hedge, times its skew."""
    market, time = valuer.base.market, live.maturity
    if not (time and live.needs_paths):
        return 0.0
    risky = float(market.risky_forwards(0.0, time))
    if isinstance(live, European):
        forward, sign = float(market.forwards(time)), sign_of(live.kind)
        scale, log = forward * float(market.discounts(time)), np.log([live.strike / forward])
        (vol,) = black.implied_vols(
            price.value / scale - np.maximum(-sign * np.expm1(log), 0), log, time
        )
        if np.isfinite(vol):  # or else it has no vega to speak of
            slope = sign * black.digital(vol**2 * time, log, vol * time**0.5, sign).item()
            return float(slope * scale / risky - delta.value)
        return 0.0
    marks, hedge = valuer.marks, price.hedge
    if marks is None or hedge is None:
        dates = hedge_dates(live)[0]
        variances = np.cumsum(cell_variances(valuer.model.xi, np.append(0.0, dates)))
        quantiles = COARSE.quantiles(model_coefficients(valuer.model, dates, variances, 0))
        marks = Marks(valuer.model.xi, dates, quantiles, np.zeros(0))
        hedge = Marker(valuer.runner, valuer.base, marks).hedge_of(live)
    times, strikes, *_, vols, vegas = hedge._columns[:, hedge._columns[2] != 0]
    if not len(times):
        return 0.0
    logs, steps = np.log(strikes / market.forwards(times)), _STEP * vols * np.sqrt(times)
    down, up = marks.read(times, logs + np.outer([-1, 1], steps)).vols
    return float(vegas @ ((up - down) / (2 * steps)) / risky)
