"""Whole processes: the first smile, a warm one, the help, and the answer to Ctrl-C."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial

from benchmarks.harness import report, warm_seconds, yardstick
from roughpricer.benchmarking.timing import best_seconds

COMMAND = [sys.executable, "-m", "roughpricer"]


def stopping_seconds(delay: float, environment: dict[str, str]) -> float:
    arguments = [*COMMAND, "smile", "--paths", "1e10"]
    with subprocess.Popen(arguments, env=environment, stderr=subprocess.DEVNULL) as process:
        time.sleep(delay)
        process.send_signal(signal.SIGINT)
        return best_seconds(process.wait, 1)


def main() -> None:
    yardstick()
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        run = partial(subprocess.run, env=environment, capture_output=True, check=True)
        stops = [stopping_seconds(delay, environment) for delay in (0.7, 1.5, 2.5)]
        environment["NUMBA_CACHE_DIR"] = os.path.join(cache, "empty")
        report("first smile, seconds", best_seconds(lambda: run([*COMMAND, "smile"]), 1), most=15)
        imports = [sys.executable, "-c", "import numba, scipy.special"]
        warm, bare = warm_seconds(
            partial(run, [*COMMAND, "smile"]), partial(run, imports), repeats=9
        )
        report(f"warm smile, {warm:.2f} s: times importing Numba and SciPy", warm / bare, most=1.5)
        report("help, seconds", best_seconds(lambda: run([*COMMAND, "--help"])))
        stops.append(stopping_seconds(4, environment))
    report("Ctrl-C while importing, compiling or running: worst seconds", max(stops), most=1)


if __name__ == "__main__":
    main()
