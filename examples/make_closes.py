"""Write closes.csv: a made-up year of daily closes that ends at the synthetic chain's spot.

Run it from the project's root.
"""

from pathlib import Path

import roughpricer as rp

days = rp.schedule("2024-12-31", "2026-01-16", "daily")
model = rp.RoughBergomi(hurst=0.1, eta=1.8, rho=-0.8, xi=0.17**2)
engine = rp.MonteCarlo(paths=1, steps=len(days) - 1, seed=4)
path = rp.simulate(model, len(days) / 252, engine=engine).spot[0]
lines = ["SYNTHETIC closes made by roughpricer: not market data", "date,close"]
lines += [f"{day},{5000 * level / path[-1]:.2f}" for day, level in zip(days, path, strict=True)]
Path("examples/closes.csv").write_text("\n".join(lines) + "\n")
