"""Contracts, Greeks, VIX and semistationary paths."""

import warnings
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

import roughpricer as rp
from benchmarks.harness import (
    BP,
    MODEL,
    peak_megabytes,
    report,
    report_time,
    warm_seconds,
    yardstick,
)

ENGINE = rp.MonteCarlo(paths=500_000, steps=500)
MONTHS, DAYS = np.arange(1, 13) / 12, np.arange(1, 253) / 252
DOWN = {"kind": "put", "barrier": 0.8, "direction": "down"}
#: Continuous-time values from a separate implementation of the averaged scheme, good to 1 bp.
REFERENCES = {
    "call at 1.2": (rp.European(1.2, 1), 0.009338),
    "monthly Asian call at 1.1": (rp.Asian(1.1, 1, fixings=MONTHS), 0.010270),
    "monthly cliquet": (
        rp.Cliquet(MONTHS, local_floor=-0.05, local_cap=0.02, global_floor=0),
        0.025058,
    ),
    "monthly up-and-out call": (
        rp.Barrier(1, 1, barrier=1.2, direction="up", fixings=MONTHS),
        0.036849,
    ),
    "monthly down-and-out put": (rp.Barrier(1, 1, **DOWN, fixings=MONTHS), 0.013878),
}
OTHERS = {
    "daily down-and-out put": rp.Barrier(1, 1, **DOWN, fixings=DAYS),
    "continuous down-and-out put": rp.Barrier(1, 1, **DOWN),
    "quarterly autocallable": rp.Autocallable(MONTHS[2::3], coupon=0.02, knock_in=0.7),
    "continuous lookback": rp.Lookback(None, 1),
    "daily cliquet": rp.Cliquet(DAYS, local_floor=-0.01, local_cap=0.01, global_floor=0),
}


def contracts() -> None:
    for name, (contract, expected) in REFERENCES.items():
        runs = [rp.price(MODEL, contract, engine=rp.MonteCarlo(seed=seed)) for seed in range(5)]
        report_time(
            f"{name}, median of 5 seeds", np.median([p.run.seconds for p in runs]), most=0.25
        )
        report("  the largest miss, bp", max(abs(p.value - expected) for p in runs) / BP, most=2)
    for name, contract in OTHERS.items():
        rp.price(MODEL, contract, engine=rp.MonteCarlo(price_tolerance=0.1))
        found = rp.price(MODEL, contract)
        report_time(f"{name}: {found.value:.4f}, {found.status[:31]}", found.run.seconds)
    # With no interest, a put is never exercised early, and is priced as a European.
    put = rp.Bermudan(1, 1, "put", exercises=MONTHS)
    (seconds,) = warm_seconds(partial(rp.price, MODEL, put, market=rp.Market(rate=0.05)), repeats=1)
    report_time("monthly Bermudan put, at a rate of 5%", seconds)
    lookback, smile = warm_seconds(
        partial(rp.price, MODEL, rp.Lookback(None, 1), engine=ENGINE),
        partial(rp.smile, MODEL, 1, engine=ENGINE),
        repeats=3,
    )
    report("a continuous lookback at fixed sizes: smiles", lookback / smile, most=5)


def greeks() -> None:
    times = np.arange(1, 41) / 40
    smooth = replace(MODEL, xi=rp.ForwardVariance.piecewise(times, 0.04 + times / 50))
    uneven = np.random.default_rng(0).uniform(0.03, 0.08, len(times))
    ragged = replace(MODEL, xi=rp.ForwardVariance.piecewise(times, uneven))
    cases = {
        "a European": (smooth, rp.European(1, 1), 6),
        "on a ragged curve, a European": (ragged, rp.European(1, 1), 6),
        "  and struck at 1.1, a European": (ragged, rp.European(1.1, 1), 6),
        "a monthly barrier": (smooth, REFERENCES["monthly down-and-out put"][0], 15),
        "a daily barrier": (smooth, OTHERS["daily down-and-out put"], 15),
        "a continuous barrier": (smooth, OTHERS["continuous down-and-out put"], 15),
    }
    note = rp.Autocallable(np.arange(1, 21) / 4, coupon=0.02, coupon_levels=0.7, knock_in=0.6)
    barrier = REFERENCES["monthly down-and-out put"][0]
    for name, contract in {"a monthly barrier": barrier, "a five-year autocallable": note}.items():
        job = partial(rp.greeks, MODEL, contract)
        report_time(f"all Greeks of {name}", *warm_seconds(job, repeats=2))
    engines = {"by default": None, "at fixed sizes": replace(ENGINE, paths=100_000)}
    for (name, (model, contract, most)), (how, engine) in product(cases.items(), engines.items()):
        jobs = (partial(task, model, contract, engine=engine) for task in (rp.greeks, rp.price))
        every, price = warm_seconds(*jobs, repeats=3)
        report(
            f"{name}'s Greeks with 40 buckets, {how}, {every:.2f} s: prices",
            every / price,
            most=most,
        )


def vix() -> None:
    engine = rp.MonteCarlo(vol_tolerance=2 * BP)
    times = warm_seconds(
        *(partial(rp.vix_smile, MODEL, time, engine=engine) for time in (1 / 12, 0.25, 1))
    )
    report_time("a VIX smile to 2 bp, worst of 1m, 3m and 1y", max(times), most=0.1)


def semistationary() -> None:
    for backend in ("numba", "numpy"):
        keywords = {"steps": 500, "paths": 10_000, "backend": backend}
        kernel = rp.bss.GammaKernel(-0.43, 1.0)
        (seconds,) = warm_seconds(partial(rp.bss.simulate, kernel, **keywords), repeats=2)
        report_time(f"10,000 stationary paths on {backend}", seconds, most=2)
        report(
            "  peak MB of the process",
            peak_megabytes(f"rp.bss.simulate(rp.bss.{kernel}, **{keywords})"),
            most=500,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # each status is printed
    yardstick()
    contracts()
    greeks()
    vix()
    semistationary()
