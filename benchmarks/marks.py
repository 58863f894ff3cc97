"""The marked surfaces of quote files, whose paths are the arguments; then marked prices' cost."""

import sys
import warnings
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
from scipy.special import ndtr

import roughpricer as rp
from benchmarks.calibration import reading_options
from benchmarks.harness import report, report_time, warm_seconds, yardstick
from roughpricer.calibration.marking import build_marks


def mark_file(path: Path) -> None:
    fit = rp.calibrate(rp.read_quotes(path, **reading_options(path)), fit_decay=True)
    rows = fit.marks()
    total_vols = rows["vol"] * rows["maturity"] ** 0.5
    deltas = ndtr(
        np.where(rows["log_strike"] < 0, -1, 1) * (total_vols / 2 - rows["log_strike"] / total_vols)
    )
    every = 1 - rows["gave_way"].mean()
    rows = rows[(deltas > 0.01) & (rows["maturity"] >= 7 / 365)]
    print(f"{path.name}: bare {fit.inside_spread}")
    report("  share that did not give way", 1 - rows["gave_way"].mean())
    report("  the same of all quotes, however short or far", every)
    report("  rms miss, vol points", 100 * np.mean((rows["marked_vol"] - rows["vol"]) ** 2) ** 0.5)
    building, reading = warm_seconds(
        partial(build_marks, fit.model, fit.marked_surface.quotes, 0),
        partial(rp.surface, fit, np.linspace(0.1, 1, 10), log_strikes=np.linspace(-0.3, 0.2, 100)),
    )
    report_time("  building", building, most=0.2)
    report_time("  1,000 vols", reading, most=0.005)


def costs() -> None:
    fit, months = rp.load("tests/data/fit_v3.json"), np.arange(1, 13) / 12
    seeds = count(1)
    for contract in (
        rp.Asian(5100, 1, fixings=months),
        rp.Barrier(
            5000,
            1,
            "put",
            barrier=3800,
            direction="down",
            knock="in",
            fixings=np.arange(1, 53) / 52,
        ),
        rp.Lookback(None, 1, "put", fixings=months),
        rp.Cliquet(months, local_floor=-0.05, local_cap=0.02, global_floor=0),
        rp.Autocallable(np.arange(1, 9) / 4, coupon=0.02, coupon_levels=0.7, knock_in=0.6),
        rp.Bermudan(5000, 1, "put", exercises=months),
        rp.VarianceSwap(0.5, fixings=np.arange(1, 127) / 252),
    ):

        def afresh(model, contract=contract):
            rp.price(model, contract, market=fit.market, engine=rp.MonteCarlo(seed=next(seeds)))

        again = partial(rp.price, contract=contract, market=fit.market)
        jobs = [partial(job, model) for job in (afresh, again) for model in (fit.model, fit)]
        bare_first, first, bare, later = warm_seconds(*jobs, repeats=3)
        print(f"{type(contract).__name__}: bare {bare:.2g} s")
        report("  marked, on new dates: times", first / bare_first, most=1.5)
        report("  marked, on dates already met: times", later / bare, most=1.5)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    yardstick()
    for argument in sys.argv[1:]:
        mark_file(Path(argument))
    costs()
