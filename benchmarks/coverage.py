"""How often a vol marked "ok" is within its tolerance of a much finer run."""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.stats import qmc

import roughpricer as rp
from benchmarks.harness import BP, report

TOLERANCES, DELTAS = (10, 2), [-0.05, -0.15, -0.3, 0.5, 0.3, 0.15, 0.05]
STEPPED = rp.ForwardVariance.piecewise([0.02, 0.3, 1.5, 5], [0.09, 0.03, 0.07, 0.05])
#: The bounds on the reference's sizes.
LEAST_STEPS, MOST_STEPS, LEAST_PATHS, MOST_PATHS = 512, 1_024, 2**20, 2**22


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


def reference(model: rp.RoughBergomi, maturity: float, found: rp.Smile) -> rp.Smile:
    """Price the same strikes on other points, with finer steps and more paths."""
    engine = rp.MonteCarlo(
        scheme=rp.Averaged(),
        steps=min(max(2 * found.run.steps, LEAST_STEPS), MOST_STEPS),
        paths=min(max(4 * found.run.paths, LEAST_PATHS), MOST_PATHS),
        seed=10_000 + found.run.seed,
    )
    return rp.smile(model, maturity, log_strikes=found.log_strikes, engine=engine)


def main(count: int) -> pd.DataFrame:
    frames = []
    for seed, (region, model, maturity) in enumerate(cases(count)):
        strikes = rp.smile(model, maturity, deltas=DELTAS).log_strikes
        engines = [rp.MonteCarlo(vol_tolerance=bp * BP, seed=seed) for bp in TOLERANCES]
        runs = [rp.smile(model, maturity, log_strikes=strikes, engine=e) for e in engines]
        fine = reference(model, maturity, runs[-1])
        print(
            f"H {model.hurst:.3f} eta {model.eta:.2f} rho {model.rho:+.2f} T {maturity:.3f}", end=""
        )
        for bp, found in zip(TOLERANCES, runs, strict=True):
            misses, ok = np.abs(found.implied_vols - fine.implied_vols) / BP, found.status == "ok"
            columns = {"region": region, "bp": bp, "ok": ok, "miss": misses, "case": seed}
            frames.append(pd.DataFrame(columns | {"noise": fine.vol_errors / BP}))
            worst = np.max(misses, where=ok, initial=0)
            sizes = f"{found.run.steps} steps, {found.run.seconds:.1f} s"
            print(f"; {sizes}, {ok.sum()} ok, worst {worst:.1f}", end="")
        print(flush=True)
    table = pd.concat(frames)
    for bp, rows in table.groupby("bp"):
        for region, part in [*rows.groupby("region"), ("all", rows)]:
            ok = part[part["ok"]]
            report(f"{bp} bp, {region}: % of {len(part)} strikes ok", 100 * len(ok) / len(part))
            report("  % of those within the tolerance", 100 * (ok["miss"] <= bp).mean())
    report("the references' own noise, which counts as a miss: median bp", table["noise"].median())
    return table


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 32)
