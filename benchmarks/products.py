"""Contracts, Greeks, VIX and semistationary paths."""

from functools import partial

import numpy as np

import roughpricer as rp
from benchmarks.harness import BP, MODEL, peak_megabytes, report, warm_seconds, yardstick

ENGINE = rp.MonteCarlo(paths=1_000_000, steps=500, backend="numba")
DOWN, WEEKS = {"barrier": 0.8, "direction": "down"}, np.arange(1, 53) / 52
CONTRACTS = {
    "Asian, continuous": rp.Asian(1, 1),
    "Asian, weekly": rp.Asian(1, 1, fixings=WEEKS),
    "barrier, continuous": rp.Barrier(1, 1, **DOWN),
    "barrier, weekly": rp.Barrier(1, 1, **DOWN, fixings=WEEKS),
    "lookback, continuous": rp.Lookback(None, 1),
}


def contracts() -> None:
    jobs = (partial(rp.price, MODEL, contract, engine=ENGINE) for contract in CONTRACTS.values())
    smile, *times = warm_seconds(partial(rp.smile, MODEL, 1, engine=ENGINE), *jobs, repeats=3)
    for name, seconds in zip(CONTRACTS, times, strict=True):
        report(f"{name}: smiles", seconds / smile, most=None if "lookback" in name else 4)
    for pieces in (0, 4, 20):
        times = np.arange(1, pieces + 1) / max(pieces, 1)
        xi = rp.ForwardVariance.piecewise(times, 0.04 + times / 50) if pieces else 0.04
        arguments = (rp.RoughBergomi(0.07, 1.9, -0.9, xi), rp.European(1, 1))
        greeks, price = warm_seconds(
            *(partial(f, *arguments, engine=ENGINE) for f in (rp.greeks, rp.price)), repeats=3
        )
        report(f"a European's Greeks, with {pieces} bucket vegas: prices", greeks / price, most=8)


def vix() -> None:
    engine = rp.MonteCarlo(vol_tolerance=2 * BP)
    times = warm_seconds(
        *(partial(rp.vix_smile, MODEL, time, engine=engine) for time in (1 / 12, 0.25, 1))
    )
    report(
        "a VIX smile to 2 bp, worst of 1m, 3m and 1y: yardsticks",
        max(times) / yardstick(),
        most=0.1,
    )


def semistationary() -> None:
    for backend in ("numba", "numpy"):
        keywords = {"steps": 500, "paths": 10_000, "backend": backend}
        kernel = rp.bss.GammaKernel(-0.43, 1.0)
        (seconds,) = warm_seconds(partial(rp.bss.simulate, kernel, **keywords), repeats=2)
        report(f"10,000 stationary paths on {backend}: yardsticks", seconds / yardstick(), most=2)
        report(
            "  peak MB of the process",
            peak_megabytes(f"rp.bss.simulate(rp.bss.{kernel}, **{keywords})"),
            most=500,
        )


if __name__ == "__main__":
    yardstick()
    contracts()
    vix()
    semistationary()
