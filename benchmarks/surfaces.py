"""`implied_vols`: its speed, the cost of a gradient, its memory, and its error over the box.

Name some of `speed`, `gradients`, `memory` and `errors` to run only those. The last takes minutes.
"""

import sys
from functools import partial
from itertools import product

import numpy as np

import roughpricer as rp
from benchmarks.harness import BP, peak_megabytes, report, report_time, warm_seconds
from roughpricer.benchmarking.surfaces import BOX, LOG_STRIKES, MATURITIES, box_parameters

surfaces = partial(rp.implied_vols, MATURITIES, LOG_STRIKES)
LINK = rp.links.Hyperbolic(-1.6, 1.09, 0.94)
#: Columns of the grid of strikes.
ZONES = {"puts to 0.8": slice(0, 4), "0.9 to 1.1": slice(4, 7), "calls from 1.2": slice(7, 11)}


def speed() -> None:
    many, some = box_parameters(1_000), box_parameters(50)
    one = {name: values[0] for name, values in many.items()}
    usual, half, near, plans = warm_seconds(
        lambda: surfaces(**many),
        lambda: surfaces(**many, engine=rp.MonteCarlo(paths=4_096)),
        lambda: rp.implied_vols(MATURITIES, LOG_STRIKES[3:8], **many),
        lambda: surfaces(**many, engine=rp.MonteCarlo(paths=128)),
        repeats=2,
    )
    report_time("1,000 surfaces", usual, most=3)
    report_time("  with 4,096 paths", half)
    report_time("  with only the five strikes from 0.8 to 1.2", near, most=3)
    report_time("  with 128 paths, which leaves little but the plans", plans)
    plain, decayed, linked = warm_seconds(
        *(partial(surfaces, **some, **more) for more in ({}, {"decay": 1}, {"link": LINK})),
        repeats=2,
    )
    report("with decay, times as long", decayed / plain)
    report("with a link", linked / plain)

    def loop() -> None:
        for row in zip(*some.values(), strict=True):
            rp.surface(rp.RoughBergomi(*row), MATURITIES, log_strikes=LOG_STRIKES)

    report("a loop over surface, to 10 bp", warm_seconds(loop, repeats=1)[0] / plain)
    report("one surface, ms", 1e3 * warm_seconds(lambda: surfaces(**one), repeats=30)[0])


def gradients() -> None:
    import torch

    def run(rows: int, levels: int, link: object, *, backward: bool) -> None:
        values = box_parameters(rows) | {"decay": np.full(rows, 0.5)}
        values["xi"] = np.outer(values["xi"], np.ones(levels))
        tensors = {name: torch.tensor(x, requires_grad=backward) for name, x in values.items()}
        vols = surfaces(**tensors, knots=np.linspace(0, 2, levels + 1)[1:], link=link)
        if backward:
            vols.sum().backward()

    for (rows, link), levels in product(((1, None), (64, None), (1, LINK)), (1, 8, 40)):
        jobs = (partial(run, rows, levels, link, backward=flag) for flag in (False, True))
        value, both = warm_seconds(*jobs, repeats=20 if rows == 1 and not link else 3)
        name = f"{rows} surfaces, {levels} levels and 4 parameters: value and gradient, in values"
        report(name + (", with a link" if link else ""), both / value, most=5)


def memory() -> None:
    for rows in (1_000, 20_000):
        code = (
            "from roughpricer.benchmarking.surfaces import *\n"
            f"rp.implied_vols(MATURITIES, LOG_STRIKES, **box_parameters({rows}), "
            "engine=rp.MonteCarlo(paths=1024))"
        )
        report(f"peak MB less the output, {rows:,} rows", peak_megabytes(code) - 88 * 8e-6 * rows)


def errors() -> None:
    hursts = (0.025, 0.07, 0.15, 0.5)
    corners = np.array(list(product(hursts, [4.0], BOX["rho"], BOX["xi"]))).T
    for name, parameters, steps, paths in (
        ("128 random points", box_parameters(128, seed=1), 256, 2**18),
        ("16 corners with eta = 4", dict(zip(BOX, corners, strict=True)), 1_024, 2**18),
    ):
        run = partial(surfaces, **parameters, errors=True)
        truth, truth_errors = run(engine=rp.MonteCarlo(paths=paths, steps=steps, seed=1))
        vols, vol_errors = run()
        quiet, _ = run(engine=rp.MonteCarlo(paths=paths, seed=1))
        print(f"\n{name}, against {steps} steps and {paths:,} paths; bp")
        is_rough = parameters["hurst"] < 0.15
        for (kind, rows), (zone, columns) in product(
            {"hurst from 0.15": ~is_rough, "hurst under 0.15": is_rough}.items(), ZONES.items()
        ):
            miss, error, bias, unsure = (
                np.abs(array[rows][..., columns]) / BP
                for array in (vols - truth, vol_errors, quiet - truth, truth_errors)
            )
            print(
                f"{kind:<17}{zone:<15} miss: rms {np.sqrt(np.mean(miss**2)):4.1f}, most "
                f"{miss.max():3.0f}, most less two errors {(miss - 2 * error).max():3.0f}; error: "
                f"median {np.median(error):4.1f}, most {error.max():3.0f}; bias: most "
                f"{bias.max():3.0f}; the reference's error: most {unsure.max():2.0f}"
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("speed", "gradients", "memory", "errors"):
        globals()[part]()
