"""What some jobs ask of a GPU, counted with real CuPy on a driver that does nothing.

`bytes` is the size of all arrays that are made. The values that steer each job come from Numba.
With `--json` it prints one object.
"""

import json
import sys
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

import roughpricer as rp
from benchmarks.counting_driver import COUNTS, install
from roughpricer.benchmarking.surfaces import LOG_STRIKES, MATURITIES, box_parameters
from roughpricer.engine import runner
from roughpricer.model.bergomi import PAPER
from roughpricer.smiles.projected import sampler
from roughpricer.valuation import training
from roughpricer.valuation.marking import learning


def jobs():
    deltas = [-0.06, -0.12, -0.25, -0.4, 0.45, 0.3, 0.2, 0.12, 0.06]
    rows = rp.surface(PAPER, np.geomspace(0.05, 2, 24), deltas=deltas).to_frame()
    quotes = rp.read_quotes(rows[["maturity", "strike", "forward", "implied_vol"]])
    note = rp.Autocallable([0.25, 0.5, 0.75, 1], coupon=0.02, coupon_levels=0.7, knock_in=0.6)
    long_note = replace(note, fixings=np.arange(1, 21) / 4)
    days = np.arange(1, 253) / 252
    barrier = rp.Barrier(1, 1, "put", barrier=0.8, direction="down", fixings=days)
    fit = rp.calibrate(rp.read_quotes("tests/data/model_chain.csv"), fit_decay=True)
    book = partial(rp.book, fit, "examples/trades.csv", history="examples/closes.csv")
    return {
        "smile": lambda: rp.smile(PAPER, 1.0),
        "fit": lambda: rp.calibrate(quotes),
        "greeks": lambda: rp.greeks(PAPER, note),
        "daily_barrier": lambda: rp.price(PAPER, barrier),
        "american": lambda: rp.price(PAPER, rp.American(1, 1, "put"), market=rp.Market(rate=0.05)),
        "book": book,
        "book_greeks": partial(book, greeks=True),
        "long_greeks": lambda: rp.greeks(PAPER, long_note),
        "surfaces": lambda: rp.implied_vols(
            MATURITIES, LOG_STRIKES, **box_parameters(1_000), engine=rp.MonteCarlo(threads=2)
        ),
    }


def counted(names=None):
    """Return each job's counts, and the seconds that the host spent in queueing its work."""
    from roughpricer.backends.cupy.backend import CupyBackend
    from roughpricer.backends.cupy.device import Device

    gpu, cpu = CupyBackend("cupy", Device(0)), runner.get_backend("numba")
    seconds = {}

    def on_both(function, at):
        """Run a function with each backend as its argument `at`, and keep the CPU's result."""

        def run(*given):
            started = time.perf_counter()
            list(function(*given[:at], gpu, *given[at + 1 :]))
            seconds[name] = seconds.get(name, 0) + time.perf_counter() - started
            return function(*given)

        return run

    runner.get_backend = lambda *_, **__: cpu
    made, found = jobs(), {}
    runner._local_sums = on_both(runner._local_sums, 3)
    training._rows_on = on_both(training._rows_on, 0)
    learning.computed = on_both(learning.computed, 0)
    sampler.get_backend = lambda *_: gpu  # no value steers that job
    for name in names or made:
        COUNTS.clear()
        started = time.perf_counter()
        made[name]()
        seconds.setdefault(name, time.perf_counter() - started)
        found[name] = {key: COUNTS[key] for key in ("launches", "uploads", "syncs", "bytes")}
    return found, seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    install()
    counts, queueing = counted()
    if "--json" in sys.argv:
        print(json.dumps(counts))
    else:
        for job, found in counts.items():
            print(
                job,
                *(f"{count:,} {name}" for name, count in found.items()),
                f"{queueing[job]:.2g} s on the host",
                sep="; ",
            )
