"""Smiles and fits with links, for the quote files given; a VIX one is fitted with the first."""

import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import roughpricer as rp
from benchmarks.calibration import reading_options
from benchmarks.harness import report, report_time, warm_seconds, yardstick

LINKED = rp.RoughBergomi(0.22, 3.28, -0.83, 0.04, 0.76, rp.links.Hyperbolic(-1.6, 1.09, 0.94))

if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    yardstick()
    for scheme, paths, steps in ((rp.Averaged(), 2**14, 128), (rp.Hybrid(), 200_000, 500)):
        job = partial(
            rp.smile, maturity=1, engine=rp.MonteCarlo(paths=paths, steps=steps, scheme=scheme)
        )
        linked, plain = warm_seconds(partial(job, LINKED), partial(job, replace(LINKED, link=None)))
        report(
            f"a smile by the {scheme.name} scheme: times one with no link", linked / plain, most=2.5
        )
    files = [
        (path, rp.read_quotes(path, **reading_options(path))) for path in map(Path, sys.argv[1:])
    ]
    for path, quotes in files:
        print(path.name)
        if "vix" in path.name:
            fit = rp.calibrate(files[0][1], vix=quotes, max_maturity=1.1)
            report("  the index's rmse, vol points", 100 * fit.rmse, most=0.4)
            report("  the VIX's", 100 * fit.vix_rmse, most=7)
            report("  the futures', index points", (fit.future_misses**2).mean() ** 0.5, most=0.25)
            report_time("  the fit", fit.run.seconds, most=4)
            continue
        for link in (None, "hyperbolic", "mixed", "quintic"):
            fit = rp.calibrate(quotes, fit_decay=True, link=link)
            print(f"  {link}: {100 * fit.rmse:.4f} vol points in {fit.run.seconds:.2g} s")
