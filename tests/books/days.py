"""Made-up days whose vols are a formula, so that Black's formula gives every listed price."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import roughpricer as rp
from tests.support import black_price

EXPIRIES = ("2027-02-19", "2027-06-18", "2027-12-17")
SMALL = rp.MonteCarlo(paths=4_096, steps=16, scheme=rp.Averaged())


class Day(NamedTuple):
    date: str
    spot: float = 100.0
    level: float = 0.2
    skew: float = -0.05
    rate: float = 0.03
    eta: float = 1.0
    underlying: str = ""

    def years(self, expiry):
        return (pd.Timestamp(expiry) - pd.Timestamp(self.date)).days / 365

    def forward(self, expiry):
        return self.spot * np.exp((self.rate - 0.01) * self.years(expiry))

    def vol(self, strike, expiry):
        return self.level + self.skew * np.tanh(3 * np.log(strike / self.forward(expiry)))

    def black(self, strike, expiry, vol, sign=1):
        years = self.years(expiry)
        price = black_price(self.forward(expiry), strike, vol**2 * years, sign)
        return np.exp(-self.rate * years) * price

    def table(self):
        parts = []
        for expiry in EXPIRIES:
            forward = self.forward(expiry)
            strikes = forward * np.exp(np.linspace(-0.9, 0.7, 25) * self.years(expiry) ** 0.5)
            columns = {"expiry": expiry, "strike": strikes, "vol": self.vol(strikes, expiry)}
            parts.append(pd.DataFrame(columns).assign(forward=forward, rate=self.rate))
        named = {"underlying": self.underlying} if self.underlying else {}
        return pd.concat(parts, ignore_index=True).assign(date=self.date, spot=self.spot, **named)


@cache
def fit_of(day, **reading):
    """Return a fit whose model is held, so that only its marks take time."""
    held = {"hurst": 0.2, "eta": day.eta, "rho": -0.5, "xi": day.level**2}
    engine = rp.MonteCarlo(paths=512, steps=16, scheme=rp.Averaged())
    return rp.calibrate(rp.read_quotes(day.table(), **reading), fixed=held, engine=engine)


def closes(first, *levels):
    """Return closes on the business days from a date."""
    return dict(zip(pd.bdate_range(first, periods=len(levels)).date, levels, strict=True))
