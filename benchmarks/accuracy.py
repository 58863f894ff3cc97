"""The cost of accuracy and of surfaces. It redraws docs/images/error_against_time.png."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import FixedLocator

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
from roughpricer.benchmarking.jobs import LOG_STRIKES

SEEDS = 9
TARGETS = {10: 0.02, 2: 0.25, 1: 0.3}
#: Models on which a run to a tolerance is slowest.
HARD = [(0.0445, 2.98, -0.739, 0.0544), (0.0329, 3.26, -0.156, 0.0993)]


def one_year(**settings: object) -> rp.Smile:
    return rp.smile(MODEL, 1.0, log_strikes=LOG_STRIKES, engine=rp.MonteCarlo(**settings))


def largest_miss(smile: rp.Smile, reference: rp.Smile) -> float:
    return np.abs(smile.implied_vols - reference.implied_vols).max() / BP


def tolerances(reference: rp.Smile) -> None:
    for bp, most in TARGETS.items():
        runs = [one_year(vol_tolerance=bp * BP, seed=seed) for seed in range(SEEDS)]
        seconds = [smile.run.seconds for smile in runs]
        report_time(f"{bp} bp, median of {SEEDS} seeds", np.median(seconds), most=most)
        report_time("  the slowest seed", max(seconds), most=most)
        report("  the largest miss, bp", max(largest_miss(smile, reference) for smile in runs))
        report("  strikes that are not ok", sum((smile.status != "ok").sum() for smile in runs))
    one_year(backend="numpy")
    seconds = [one_year(backend="numpy", seed=seed).run.seconds for seed in range(SEEDS)]
    report_time(f"10 bp on numpy, median of {SEEDS} seeds", np.median(seconds), most=0.2)
    for paths in (2**20, 2**24):
        engine = f"rp.MonteCarlo(paths={paths}, scheme=rp.Averaged())"
        peak = peak_megabytes(f"rp.smile(rp.{MODEL}, 1.0, engine={engine})")
        report(f"{paths:,} paths: peak MB of the process", peak, most=400)


def surfaces() -> None:
    maturities = [0.1, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2]
    for parameters in HARD:
        job = partial(
            rp.surface, rp.RoughBergomi(*parameters), maturities, strikes=np.linspace(0.5, 1.5, 11)
        )
        report_time(f"a default surface of {parameters}", *warm_seconds(job, repeats=2), most=1)
        report("  strikes of 88 that are ok", (job().to_frame()["status"] == "ok").sum())

    maturities, engine = np.geomspace(1 / 52, 2, 20), rp.MonteCarlo(paths=200_000, steps=500)
    surface, smile = partial(rp.surface, MODEL, maturities), partial(rp.smile, MODEL, 1)
    many, one = warm_seconds(partial(surface, engine=engine), partial(smile, engine=engine))
    report("the hybrid scheme, 20 maturities of 21 strikes: single smiles", many / one, most=10)


def picture(reference: rp.Smile) -> None:
    growing = [(1e4, 125), (1e5, 500), (5e5, 2_000)]
    series = {
        "hybrid scheme, plain mean (the paper)": [
            {"estimator": "plain", "paths": paths, "steps": steps} for paths, steps in growing
        ],
        "hybrid scheme, controlled and extrapolated": [
            {"scheme": rp.Hybrid(), "vol_tolerance": bp * BP} for bp in (40, 15, 7)
        ],
        "averaged scheme (the default)": [{"vol_tolerance": bp * BP} for bp in (10, 4, 2, 1)],
    }
    _, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    one_year(estimator="plain", paths=100)
    for label, settings in series.items():
        points = []
        for setting in settings:
            runs = [one_year(seed=seed, **setting) for seed in range(6)]
            misses = [largest_miss(smile, reference) for smile in runs]
            points.append((np.median([smile.run.seconds for smile in runs]), np.mean(misses)))
        print(label, np.round(points, 2).tolist())
        ax.loglog(*np.transpose(points), "o-", label=label)
    ax.set(xlabel="seconds on two CPU cores", ylabel="largest miss of six vols, bp")
    ax.set_title("The paper's smile at one year, against the continuous-time model")
    ax.grid(alpha=0.3)
    ax.yaxis.set_major_locator(FixedLocator([0.2, 0.5, 1, 2, 5, 10, 20, 50, 100]))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    ax.set_ylim(bottom=0.1)
    ax.legend(loc="lower left", fontsize="small")
    plt.savefig("docs/images/error_against_time.png", dpi=110)


if __name__ == "__main__":
    yardstick()
    fine = one_year(scheme=rp.Averaged(), steps=512, paths=2**24, seed=1_000)
    print(
        "the reference:", fine.implied_vols.round(5), "errors, bp:", (fine.vol_errors / BP).round(2)
    )
    tolerances(fine)
    surfaces()
    picture(fine)
