"""Write synthetic_chain.csv: made-up quotes from the model, with spreads and rounding.

Run it from the project's root.
"""

import datetime
from pathlib import Path

import numpy as np

import roughpricer as rp

TODAY, DAYS = datetime.date(2026, 1, 16), np.array([14, 35, 91, 182, 364, 728])
CURVE = rp.ForwardVariance.piecewise(DAYS / 365, np.array([16, 17, 19, 21, 22, 23]) ** 2 / 1e4)
MODEL = rp.RoughBergomi(hurst=0.1, eta=1.8, rho=-0.8, xi=CURVE)
MARKET = rp.Market(spot=5000, rate=0.04, dividend=0.015)

strikes = [
    np.round(500 * np.exp(np.linspace(-0.4, 0.22, 15) * (d / 365) ** 0.55)) * 10 for d in DAYS
]
engine = rp.MonteCarlo(paths=4_000_000, steps=1_024, extrapolate=True, seed=2026)
surface = rp.surface(MODEL, DAYS / 365, strikes=strikes, market=MARKET, engine=engine)
lines = [
    "SYNTHETIC quotes made by roughpricer with hurst 0.1 and eta 1.8 and rho -0.8: not market data",
    "date,spot,expiry,strike,type,bid,ask",
]
for days, smile in zip(DAYS.tolist(), surface, strict=True):
    expiry = TODAY + datetime.timedelta(days)
    for kind, prices in (("call", smile.calls), ("put", smile.puts)):
        for strike, price in zip(smile.strikes, prices, strict=True):
            half = 0.05 + 0.004 * price
            lines.append(
                f"{TODAY},5000,{expiry},{strike:g},{kind},{price - half:.2f},{price + half:.2f}"
            )
Path("examples/synthetic_chain.csv").write_text("\n".join(lines) + "\n")
