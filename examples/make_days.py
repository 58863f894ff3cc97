"""Write synthetic_days.csv: made-up grids of vols for the week that ends on the chain's date.

Each day is a mixture of two models, as the chain is. Its vols rise when the close falls, and have a
little noise. Run this from the project's root.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import roughpricer as rp
from roughpricer.model.black import implied_vols

EXPIRIES = ["2026-02-20", "2026-03-20", "2026-06-19", "2026-09-18", "2026-12-18", "2027-06-18"]
DEPTHS = np.array([-2.5, -1.8, -1.2, -0.7, -0.3, 0, 0.3, 0.6, 0.9, 1.3])
ENDS, VOLS = [0.1, 0.25, 0.5, 1, 2], np.array([15.5, 17.5, 19, 20, 20.5]) / 100

engine = rp.MonteCarlo(paths=2**18, steps=128, scheme=rp.Averaged(), seed=2026)
generator = np.random.default_rng(2026)
lines = [
    "SYNTHETIC vols made by roughpricer from a mixture of two models: not market data",
    "date,spot,expiry,strike,vol,forward,rate",
]
for date, spot in rp.read_closes("examples/closes.csv").iloc[-5:].items():
    market = rp.Market(spot, 0.04 + generator.normal(0, 2e-4), 0.015, date)
    vols = VOLS - 0.4 * np.log(spot / 5000) * np.array(ENDS) ** -0.4 + generator.normal(0, 1e-3)
    curves = (rp.ForwardVariance.piecewise(ENDS, share * vols**2) for share in (0.7, 2))
    calm = rp.RoughBergomi(0.1, 1.2, -0.6, next(curves))
    wild = rp.RoughBergomi(0.15, 2.6, -0.95, next(curves))
    for expiry in EXPIRIES:
        years = (pd.Timestamp(expiry) - pd.Timestamp(date)).days / 365
        strikes = 25 * np.round(200 * np.exp(0.18 * DEPTHS * years**0.5))
        one, other = (
            rp.smile(model, years, strikes=strikes, market=market, engine=engine)
            for model in (calm, wild)
        )
        calls, puts = (0.7 * getattr(one, s) + 0.3 * getattr(other, s) for s in ("calls", "puts"))
        prices = np.minimum(calls, puts) / (one.forward * market.discount(years))
        quoted = implied_vols(prices, one.log_strikes, years) + generator.normal(0, 2e-4)
        lines += [
            f"{market.date},{spot},{expiry},{strike:g},{vol:.4f},{one.forward:.2f},{market.rate:.4f}"
            for strike, vol in zip(strikes, quoted, strict=True)
        ]
Path("examples/synthetic_days.csv").write_text("\n".join(lines) + "\n")
