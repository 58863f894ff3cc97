"""``roughpricer bench``."""

from itertools import product
from typing import Annotated, Any

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer._progress import Progress
from roughpricer.cli import machine, parsing
from roughpricer.cli.measuring import measure
from roughpricer.cli.options import flag
from roughpricer.cli.output import OutputOptions, Report, columns_of, table

_USUAL_PATHS = {"numpy": [10**4, 10**5], "numba": [10**5, 10**6], "cupy": [10**5, 10**6, 10**7]}
_FORMS = {
    "paths": ",",
    "seconds": ".3f",
    "paths_per_second": ",.0f",
    "peak_host_mb": ".0f",
    "peak_device_mb": ".0f",
    "vol_gap_to_numpy": ".1e",
}
_LEGEND = (
    "The paper's smile at 21 strikes: the best time after a warm-up, the memory of its arrays,\n"
    "and the largest gap to NumPy's vols on the same 20,000 paths or fewer."
)


def command(
    *,
    backend: Annotated[str | None, flag("Sweep", "Default: all available.", metavar="LIST")] = None,
    paths: Annotated[str | None, flag("Sweep", "Default: to suit each.", metavar="LIST")] = None,
    steps: Annotated[str, flag("Sweep", "Time steps.", metavar="LIST")] = "100,500",
    dtype: Annotated[str, flag("Sweep", "float32, float64 or both.", metavar="LIST")] = "float32",
    repeats: Annotated[int, flag("Sweep", "Timed runs of each.")] = 3,
    threads: Annotated[int | None, flag("Sweep", "Default: one for each core.")] = None,
    output: OutputOptions,
) -> None:
    """Time every available backend over a sweep of paths and steps."""
    output.check()
    check.whole("repeats", repeats, 1, 1_000)
    found = machine.backends()
    names = backend.split(",") if backend else [row["backend"] for row in found if row["available"]]
    counts: Any = parsing.series("--paths", paths)
    grids: Any = parsing.series("--steps", steps)
    engines = [
        rp.MonteCarlo(backend=name, dtype=precision, steps=grid, paths=count, threads=threads)
        for name, precision, grid in product(names, dtype.split(","), grids)
        for count in counts or _USUAL_PATHS.get(name.partition(":")[0], _USUAL_PATHS["numba"])
    ]
    rows = []
    with Progress(wanted=True) as bar:
        bar.begin("timing", len(engines))
        for engine in engines:
            rows.append(measure(engine, repeats))
            bar.advance(1)
    columns = columns_of(rows)
    text = f"{machine.described(found)}\n\n{table(columns, _FORMS)}\n\n{_LEGEND}"
    output.emit(Report(text, {"host": machine.host(), "backends": found}, columns))
