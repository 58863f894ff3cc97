"""Paths for learners: speed beside a PyTorch script, memory, and the bias of a coarse grid."""

import tracemalloc
from dataclasses import replace
from itertools import count

import numpy as np
import torch

import roughpricer as rp
from benchmarks.harness import BP, MODEL, report, warm_seconds
from roughpricer.benchmarking.paths import USUAL_SIZES, time_paths, torch_script

LEAST_SPEED_UPS = (1, 3, 5, 5)


def speed() -> None:
    for (paths, steps), least in zip(USUAL_SIZES, LEAST_SPEED_UPS, strict=True):
        engine = rp.MonteCarlo(paths=paths, steps=steps, backend="numba")
        row, name = time_paths(engine, repeats=10), f"{paths:,} x {steps}"
        print(f"{name}: the script takes {row['torch_ms']:.3g} ms")
        report("  simulate, times as fast", row["simulate_speed_up"], least=least)
        report("  a batch", row["batch_speed_up"], least=least)
        other_jobs(engine)


def other_jobs(engine: rp.MonteCarlo) -> None:
    script, numbers = torch_script(engine.steps, "cpu"), count()
    hurst = torch.tensor(MODEL.hurst, requires_grad=True)

    def draw():
        return torch.randn(3, engine.paths, engine.steps)

    def new_model():
        model = replace(MODEL, hurst=MODEL.hurst + 1e-6 * next(numbers))
        return rp.simulate(model, 1.0, engine=engine, library="torch")

    def with_gradient():
        paths = rp.paths_from(draw(), 1.0, hurst=hurst, eta=MODEL.eta, rho=MODEL.rho, xi=MODEL.xi)
        paths.spot[:, -1].square().mean().backward()

    plain, planned, derived = warm_seconds(lambda: script(draw()), new_model, with_gradient)
    report("  simulate with a new hurst each time", plain / planned)
    report("  paths_from and a backward pass", plain / derived)
    for call in ("with a new plan", "again"):
        tracemalloc.start()
        paths = rp.simulate(MODEL, 1.0, engine=engine, library="torch")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        report(f"  peak memory over the output, {call}", peak / (2 * paths.spot.nbytes), most=1.5)


def grid_bias() -> None:
    print(
        "\nthe grid's implied vols less the continuous model's, in bp, at a put, the money, a call"
    )
    for maturity, strikes in ((1 / 12, [-0.08, 0, 0.05]), (1.0, [-0.25, 0, 0.15])):

        def smile(maturity=maturity, strikes=strikes, **settings):
            return rp.smile(MODEL, maturity, log_strikes=strikes, engine=rp.MonteCarlo(**settings))

        true = smile(vol_tolerance=2 * BP)
        print(f"{maturity:.3g} years, log-strikes {strikes}, vols {true.implied_vols.round(4)}")
        for steps in (10, 30, 120, 500, 2_000):
            found = smile(paths=4_000_000, steps=steps)
            misses = np.rint((found.implied_vols - true.implied_vols) / BP)
            print(f"{steps:>6} steps {misses}, error at most {found.vol_errors.max() / BP:.1f}")


if __name__ == "__main__":
    speed()
    grid_bias()
