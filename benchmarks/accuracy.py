"""The cost of accuracy and of surfaces. It redraws docs/images/error_against_time.png."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import FixedLocator

import roughpricer as rp
from benchmarks.harness import BP, MODEL, report, warm_seconds, yardstick

STRIKES = [-0.1787, 0, 0.1041]
#: The continuous-time vols at T = 0.25, from a separate implementation; good to about 1 bp.
REFERENCE = np.array([0.29672, 0.20634, 0.15484])


def three_months(**settings: object) -> rp.Smile:
    return rp.smile(MODEL, 0.25, log_strikes=STRIKES, engine=rp.MonteCarlo(**settings))


def costs() -> None:
    unit = yardstick()
    three_months(paths=100)
    runs = [three_months(vol_tolerance=5 * BP, seed=seed) for seed in range(20)]
    report(
        "5 bp at three strikes, worst of 20 seeds: yardsticks",
        max(r.run.seconds for r in runs) / unit,
        most=0.25,
    )
    report("  their worst miss, bp", np.abs([r.implied_vols - REFERENCE for r in runs]).max() / BP)

    maturities, engine = np.geomspace(1 / 52, 2, 20), rp.MonteCarlo(paths=200_000, steps=500)
    surface, smile = partial(rp.surface, MODEL, maturities), partial(rp.smile, MODEL, 1)
    many, one = warm_seconds(partial(surface, engine=engine), partial(smile, engine=engine))
    report("20 maturities of 21 strikes: single smiles", many / one, most=10)

    tiny, hursts = rp.MonteCarlo(paths=1_024, steps=64), iter(np.linspace(0.05, 0.2, 500))

    def new_model(times: object) -> None:
        rp.surface(rp.RoughBergomi(next(hursts), 1.9, -0.9, 0.05), times, engine=tiny)

    many, one = warm_seconds(partial(new_model, maturities), partial(new_model, [1.0]), repeats=50)
    report("overhead, a new H, 20 maturities: ms a smile", 1e3 * many / 20, most=5)
    report("overhead, a new H, one maturity: ms", 1e3 * one, most=5)


def picture() -> None:
    plain = {"estimator": "plain", "steps": 500}
    series = {
        "the paper's estimator, 500 steps": [plain | {"paths": p} for p in (1e4, 1e5, 1e6, 4e6)],
        "the paper's estimator, steps grown with paths": [
            plain | {"paths": p, "steps": n} for p, n in ((1e4, 125), (1e5, 500), (1e6, 2_000))
        ],
        "roughpricer, to a tolerance": [{"vol_tolerance": bp * BP} for bp in (20, 7, 4, 2)],
    }
    _, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    three_months(estimator="plain", paths=100)
    for label, settings in series.items():
        points = []
        for setting in settings:
            runs = [three_months(seed=seed, **setting) for seed in range(8)]
            worst = [np.abs(run.implied_vols - REFERENCE).max() for run in runs]
            points.append((np.median([r.run.seconds for r in runs]), np.mean(worst) / BP))
        print(label, np.round(points, 2).tolist())
        ax.loglog(*np.transpose(points), "o-", label=label)
    ax.set(xlabel="seconds, all on the same backend", ylabel="largest miss of three vols, bp")
    ax.set_title("Error against the continuous-time model, T = 0.25")
    ax.grid(alpha=0.3, which="both")
    ax.yaxis.set_major_locator(FixedLocator([1, 2, 5, 10, 20, 50]))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    ax.legend()
    plt.savefig("docs/images/error_against_time.png", dpi=110)


if __name__ == "__main__":
    costs()
    picture()
