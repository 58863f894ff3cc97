"""The paper's job on every backend, against the baseline and, if it is installed, pfhedge."""

from functools import partial
from importlib.util import find_spec

import numpy as np

import roughpricer as rp
from benchmarks.baseline import baseline_calls
from benchmarks.harness import MODEL, peak_megabytes, report, warm_seconds, yardstick
from roughpricer.benchmarking import machine
from roughpricer.benchmarking.timing import measure, papers_smile

TARGETS = {"numba": 60, "numpy": 4}
#: McCrickerd and Pakkanen (arXiv 1708.02563): strikes, and their least errors at 1,000 paths.
THEIRS = {
    -0.9: ([-0.1787, 0, 0.1041], [0.0055, 0.0027, 0.0026], 3),
    0.0: ([-0.1475, 0, 0.1656], [0.0026, 0.0015, 0.0028], 20),
}


def backends() -> None:
    baseline = 10 * yardstick()
    report("baseline, seconds for 1,000,000 paths, scaled up", baseline)
    report("baseline's at-the-money call (0.079 is right)", baseline_calls(np.ones(1), 20_000)[0])
    for name in (row["backend"] for row in machine.backends() if row["available"]):
        for dtype in ("float32", "float64"):
            engine = rp.MonteCarlo(paths=1_000_000, steps=500, backend=name, dtype=dtype)
            seconds = measure(engine, repeats=2 if name == "numpy" else 7)["seconds"]
            target = TARGETS.get(name) if dtype == "float32" else None
            report(
                f"{name} {dtype}, {seconds:.2f} s: times the baseline",
                baseline / seconds,
                least=target,
            )
    if find_spec("pfhedge"):
        from pfhedge.stochastic import generate_rough_bergomi

        job = partial(
            generate_rough_bergomi,
            10_000,
            501,
            alpha=-0.43,
            rho=-0.9,
            eta=1.9,
            xi=0.235**2,
            dt=1 / 500,
        )
        engine = rp.MonteCarlo(paths=10_000, steps=500)
        ours = partial(rp.simulate, MODEL, 1.0, engine=engine, library="torch")
        their_seconds, our_seconds = warm_seconds(job, ours)
        report(
            f"10,000 paths: pfhedge's {their_seconds:.3g} s over simulate's {our_seconds:.3g} s",
            their_seconds / our_seconds,
        )


def variance() -> None:
    for rho, (strikes, errors, target) in THEIRS.items():
        model = rp.RoughBergomi(0.07, 1.9, rho, 0.235**2)
        engines = (rp.MonteCarlo(paths=1_000, steps=312, seed=seed) for seed in range(1_000))
        vols = [rp.smile(model, 0.25, log_strikes=strikes, engine=e).implied_vols for e in engines]
        ratio = np.square(errors).sum() / np.nanvar(vols, axis=0).sum()
        name = f"rho {rho:g}: their variance over ours ({np.isnan(vols).sum()} of 3,000 unresolved)"
        report(name, ratio, least=target)


def scaling() -> None:
    sizes = [(10**6, 500), (10**7, 500), (10**6, 250), (10**6, 2_000)]
    jobs = (partial(papers_smile, rp.MonteCarlo(paths=p, steps=n)) for p, n in sizes)
    base, more_paths, few_steps, more_steps = warm_seconds(*jobs, repeats=2)
    report("10 times the paths: times as long", more_paths / base, most=11)
    bound = 8 * np.log(2_000) / np.log(250)
    report("2,000 steps over 250: times as long", more_steps / few_steps, most=round(bound, 1))
    for backend, paths in (("numba", 10**6), ("numba", 10**7), ("numpy", 10**6)):
        engine = f"rp.MonteCarlo(paths={paths}, steps=500, backend={backend!r})"
        peak = peak_megabytes(f"rp.smile(rp.{MODEL}, 1.0, engine={engine})")
        report(f"{backend}, {paths:,} paths: peak MB of the process", peak, most=400)


if __name__ == "__main__":
    backends()
    variance()
    scaling()
