"""Write synthetic_chain.csv: made-up quotes, with the spreads and ticks of an index's options.

The market is a mixture of a calm model and a wild one. So it holds no arbitrage, and, like a real
one, no single rough Bergomi model fits it. Run this from the project's root.
"""

import datetime
from pathlib import Path

import numpy as np

import roughpricer as rp

TODAY, DAYS = datetime.date(2026, 1, 16), np.array([14, 35, 63, 91, 154, 245, 336, 518, 728])
VOLS = np.array([15, 16, 17, 18, 19, 19.5, 20, 20.5, 21]) / 100
CALM = rp.RoughBergomi(0.1, 1.2, -0.6, rp.ForwardVariance.piecewise(DAYS / 365, 0.7 * VOLS**2))
WILD = rp.RoughBergomi(0.15, 2.6, -0.95, rp.ForwardVariance.piecewise(DAYS / 365, 2 * VOLS**2))
MARKET, TICK = rp.Market(spot=5000, rate=0.04, dividend=0.015), 0.05

strikes = []
for days in DAYS:
    gap, width = (25 if days < 40 else 50 if days < 100 else 100), (days / 365) ** 0.55
    strikes.append(
        gap * np.arange(5000 * np.exp(-0.6 * width) // gap, 5000 * np.exp(0.3 * width) // gap)
    )
engine = rp.MonteCarlo(paths=2**20, steps=256, scheme=rp.Averaged(), seed=2026)
calm, wild = (
    rp.surface(m, DAYS / 365, strikes=strikes, market=MARKET, engine=engine) for m in (CALM, WILD)
)
lines = [
    "SYNTHETIC quotes made by roughpricer from a mixture of two models: not market data",
    "date,spot,expiry,strike,type,bid,ask",
]
generator = np.random.default_rng(2026)
for days, one, other in zip(DAYS.tolist(), calm, wild, strict=True):
    expiry = TODAY + datetime.timedelta(days)
    for kind in ("call", "put"):
        prices = 0.7 * getattr(one, f"{kind}s") + 0.3 * getattr(other, f"{kind}s")
        for strike, price in zip(one.strikes, prices, strict=True):
            below, above = 0.06 * price**0.5 * generator.uniform(0.5, 1.5, 2)
            bid, ask = (
                TICK * np.floor((price - below) / TICK),
                TICK * np.ceil((price + above) / TICK),
            )
            lines.append(f"{TODAY},5000,{expiry},{strike:g},{kind},{max(bid, 0):.2f},{ask:.2f}")
Path("examples/synthetic_chain.csv").write_text("\n".join(lines) + "\n")
