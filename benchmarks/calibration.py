"""Fits to quote files, whose paths are the arguments; then recovery, and reading at scale.

Files that docs/benchmarks.md lists are known by name, and get the options that they need.
"""

import io
import sys
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import roughpricer as rp
from benchmarks.harness import report, warm_seconds, yardstick
from roughpricer.model.black import black

STARTS = [rp.RoughBergomi(0.4, 0.6, -0.2, 0.1), rp.RoughBergomi(0.03, 3.5, -0.95, 0.02)]
SHAPE = {"hurst": 0.01, "eta": 0.05, "rho": 0.02}


def reading_options(path: Path) -> dict[str, Any]:
    forwards = path.with_name("grid_spx_2023-01-23_forwards.csv")
    return {
        "grid_spx_moneyness_2023-01-23": {"spot": 4019.81, "forwards": forwards},
        "grid_spx_tenor_strike_2025-03": {"spot": 5768.7},
        "deribit_btc_eth_snapshot_2025-12-30": {"underlying": "BTC"},
        # The file has no spot. This one is its deepest one-day call plus that call's strike.
        "semicolon_spx_2022-02": {"spot": 4522.45, "kind": "call", "expiry_unit": "days"},
    }.get(path.stem, {})


def gaps(name: str, models: list[rp.RoughBergomi], centre: rp.RoughBergomi) -> None:
    for parameter, most in SHAPE.items():
        worst = max(abs(getattr(model, parameter) - getattr(centre, parameter)) for model in models)
        report(f"  {name}: largest gap in {parameter}", worst, most=most)


def fit_file(path: Path) -> None:
    quotes = rp.read_quotes(path, **reading_options(path))
    grid, gatheral = path.stem.startswith("grid_spx_moneyness"), path.stem.startswith("gatheral")
    options = {"min_delta": 0.0} if grid else {}
    fit = rp.calibrate(quotes, **options)
    print(f"{path.name}\n  {fit}, {len(fit.by_expiry())} expiries", *fit.messages, sep="\n  ")
    report("  rmse, vol points", 100 * fit.rmse, most=0.3 if gatheral else None)
    report("  yardsticks", fit.run.seconds / yardstick(), most=2 if gatheral else None)
    if grid:
        rows = fit.to_frame()
        report(
            "  mean relative error, %",
            100 * (rows["model_vol"] / rows["market_vol"] - 1).abs().mean(),
            most=2.3,
        )
        gaps(
            "distant starts",
            [rp.calibrate(quotes, start=s, **options).model for s in STARTS],
            fit.model,
        )


def recovery() -> None:
    curve = rp.ForwardVariance.piecewise([0.25, 1, 2], [0.04, 0.06, 0.05])
    engine = rp.MonteCarlo(paths=2_000_000, steps=1_024, extrapolate=True, seed=7)
    deltas = [-0.06, -0.12, -0.25, -0.4, 0.45, 0.3, 0.2, 0.12, 0.06]
    for truth in (rp.RoughBergomi(0.07, 1.9, -0.9, curve), rp.RoughBergomi(0.25, 1.2, -0.5, 0.04)):
        surface = rp.surface(truth, [0.05, 0.1, 0.25, 0.5, 1, 2], deltas=deltas, engine=engine)
        quotes = rp.read_quotes(
            surface.to_frame()[["maturity", "strike", "forward", "implied_vol"]]
        )
        gaps(
            f"recovery of H = {truth.hurst}",
            [rp.calibrate(quotes, start=s).model for s in STARTS],
            truth,
        )


def reading() -> None:
    """A full SPX chain has about 25,000 options."""
    costs = []
    for count in (250, 2_500):
        times, strikes = (
            part.ravel()
            for part in np.meshgrid(np.arange(1, 51) / 25, np.linspace(3_000, 5_000, count))
        )
        deviations = 0.3 * np.sqrt(times)
        calls = 4_000 * black(0.0, np.log(strikes / 4_000), deviations, 1)
        sides = {"call_bid": calls - 0.1, "call_ask": calls + 0.1}
        sides |= {
            name.replace("call", "put"): price + strikes - 4_000 for name, price in sides.items()
        }
        text = (
            pd.DataFrame({"years": times, "strike": strikes, **sides}).round(3).to_csv(index=False)
        )
        (seconds,) = warm_seconds(
            partial(lambda text: rp.read_quotes(io.StringIO(text)), text), repeats=1
        )
        tracemalloc.start()
        rp.read_quotes(io.StringIO(text))
        costs.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    for name, small, large in zip(("seconds", "MB"), *costs, strict=True):
        report(
            f"reading 250,000 options over 25,000 ({small:.2g} {name}): times",
            large / small,
            most=12,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # a fit's are printed with it
    yardstick()
    rp.smile(STARTS[0], 1, engine=rp.MonteCarlo(paths=100))
    for argument in sys.argv[1:]:
        if "forwards" not in Path(argument).name:
            fit_file(Path(argument))
    recovery()
    reading()
