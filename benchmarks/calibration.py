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
from benchmarks.harness import report, report_time, warm_seconds, yardstick
from roughpricer.calibration.anchors import MANY_EXPIRIES
from roughpricer.model.black import black

STARTS = [rp.RoughBergomi(0.4, 0.6, -0.2, 0.1), rp.RoughBergomi(0.03, 3.5, -0.95, 0.02)]
SHAPE = {"hurst": 0.01, "eta": 0.05, "rho": 0.02, "decay": 0.1}
#: The most error in vol points and the most yardsticks, by the file and whether decay is fitted.
TARGETS = {
    ("gatheral_spx_i", False): (0.28, 0.4),
    ("gatheral_spx_i", True): (0.174, 0.25),
    ("cboe_spx_quote", True): (0.349, 0.25),
    ("grid_spx_money", True): (0.21, 1.5),
}


def reading_options(path: Path) -> dict[str, Any]:
    forwards = path.with_name("grid_spx_2023-01-23_forwards.csv")
    return {
        "grid_spx_moneyness_2023-01-23": {"spot": 4019.81, "forwards": forwards},
        "grid_spx_tenor_strike_2025-03": {"spot": 5768.7},
        "deribit_btc_eth_snapshot_2025-12-30": {"underlying": "BTC"},
        # The file has no spot. This one is its deepest one-day call plus that call's strike.
        "semicolon_spx_2022-02": {"spot": 4522.45, "kind": "call", "expiry_unit": "days"},
    }.get(path.stem, {})


def fit_file(path: Path) -> None:
    quotes = rp.read_quotes(path, **reading_options(path))
    print(path.name)
    for fit_decay in (False, True):
        most_error, most_time = TARGETS.get((path.stem[:14], fit_decay), (None, 1.5))
        fits = [rp.calibrate(quotes, fit_decay=fit_decay) for _ in range(2)]
        fit, seconds = fits[0], min(fit.run.seconds for fit in fits)
        print(f"  {fit}", *(message[:90] for message in fit.messages), sep="\n    ")
        report("    rmse, vol points", 100 * fit.rmse, most=most_error)
        report_time("    the fit", seconds, most=most_time)
        last = fit.by_expiry().iloc[-1]
        print(f"    last swap vol {last['swap_vol']:.1%}, and the strip's {last['strip_vol']:.1%}")
        if fit_decay and len(fit.by_expiry()) > 2 * MANY_EXPIRIES:
            job = partial(rp.calibrate, risen(quotes), fit_decay=True)
            warm = partial(job, start=fit)
            report_time("    a refit after vols rise by 1.5%", *warm_seconds(warm), most=0.08)
            growth = 100 * (warm().rmse - job().rmse)
            report("    its rmse over a cold fit's, vol points", growth, most=0.003)


def risen(quotes: rp.Quotes) -> rp.Quotes:
    frame = quotes.to_frame()
    return rp.read_quotes(frame[["maturity", "strike", "forward"]].assign(vol=1.015 * frame["vol"]))


def recovery() -> None:
    curve = rp.ForwardVariance.piecewise([0.25, 1, 2], [0.04, 0.06, 0.05])
    engine = rp.MonteCarlo(vol_tolerance=2e-4, seed=7)
    deltas = [-0.06, -0.12, -0.25, -0.4, 0.45, 0.3, 0.2, 0.12, 0.06]
    for truth in (
        rp.RoughBergomi(0.07, 1.9, -0.9, curve),
        rp.RoughBergomi(0.25, 2.0, -0.7, 0.04, decay=1.0),
    ):
        surface = rp.surface(truth, [0.05, 0.1, 0.25, 0.5, 1, 2], deltas=deltas, engine=engine)
        quotes = rp.read_quotes(
            surface.to_frame()[["maturity", "strike", "forward", "implied_vol"]]
        )
        models = [rp.calibrate(quotes, start=s, fit_decay=truth.decay > 0).model for s in STARTS]
        for parameter, most in SHAPE.items():
            gap = max(
                abs(getattr(model, parameter) - getattr(truth, parameter)) for model in models
            )
            report(
                f"H = {truth.hurst}, from two distant starts: gap in {parameter}", gap, most=most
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
