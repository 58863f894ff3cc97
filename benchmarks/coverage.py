"""How often a vol marked "ok" is within the default tolerance of a much finer run."""

import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import qmc

import roughpricer as rp
from benchmarks.harness import BP, report

TOLERANCE = 10 * BP
STEPPED = rp.ForwardVariance.piecewise([0.02, 0.3, 1.5, 5], [0.09, 0.03, 0.07, 0.05])
#: The reference has this many times the steps and the paths, or at least these.
FINER, LEAST_STEPS, LEAST_PATHS = 4, 4_096, 500_000


def cases(count: int) -> Iterator[tuple[str, rp.RoughBergomi, float]]:
    """Spread cases over the whole range, and half as many again where convergence is slowest."""
    for region, size, least_eta, shortest in (
        ("whole range", count, 0.5, 1 / 365),
        ("eta >= 2.3, T >= 1.5", count // 2, 2.3, 1.5),
    ):
        low, high = (
            [np.log(0.03), least_eta, -0.95, np.log(shortest)],
            [np.log(0.4), 3, 0, np.log(5)],
        )
        for at, (log_hurst, eta, rho, log_time) in enumerate(
            qmc.scale(qmc.Halton(4, seed=1).random(size), low, high)
        ):
            curve = STEPPED if at % 2 else 0.235**2
            yield region, rp.RoughBergomi(np.exp(log_hurst), eta, rho, curve), np.exp(log_time)


def main(count: int) -> None:
    frames = []
    for seed, (region, model, maturity) in enumerate(cases(count)):
        found = rp.smile(
            model,
            maturity,
            deltas=[-0.05, -0.15, -0.3, 0.5, 0.3, 0.15, 0.05],
            engine=rp.MonteCarlo(seed=seed),
        )
        steps = min(max(FINER * found.run.steps, LEAST_STEPS), 65_536)
        engine = rp.MonteCarlo(
            steps=steps, paths=max(FINER * found.run.paths, LEAST_PATHS), extrapolate=True
        )
        fine = rp.smile(
            model,
            maturity,
            log_strikes=found.log_strikes,
            engine=replace(engine, seed=10_000 + seed),
        )
        misses, ok = np.abs(found.implied_vols - fine.implied_vols), found.status == "ok"
        frames.append(
            pd.DataFrame({"region": region, "ok": ok, "miss": misses, "noise": fine.vol_errors})
        )
        print(
            f"H {model.hurst:.3f} eta {model.eta:.2f} rho {model.rho:+.2f} T {maturity:.3f}: "
            f"{found.run.steps} steps, {found.run.seconds:.1f} s, {ok.sum()} ok, "
            f"worst {np.max(misses, where=ok, initial=0) / BP:.1f} bp",
            flush=True,
        )
    table = pd.concat(frames)
    for region, part in [*table.groupby("region"), ("all", table)]:
        ok = part[part["ok"]]
        name = f"{region}: {len(ok)} of {len(part)} ok; % of those within"
        report(name, 100 * (ok["miss"] <= TOLERANCE).mean(), least=93)
    report(
        "the references' own noise, which counts as a miss: median bp", table["noise"].median() / BP
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 32)
