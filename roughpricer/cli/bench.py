"""``roughpricer bench``: time this machine's backends, and check that they agree."""

from dataclasses import replace
from importlib.util import find_spec
from itertools import product
from typing import Annotated, Any

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer._progress import Progress
from roughpricer.benchmarking import machine
from roughpricer.cli import parsing
from roughpricer.cli.options import flag
from roughpricer.cli.output import PlotOptions, Report, columns_of, table
from roughpricer.tables.writing import Export

_PARTS = ("sizes", "accuracy", "contract", "calibration", "surfaces", "stages", "paths")
#: The default numbers of paths, which grow with a backend's speed.
_USUAL_PATHS = {"numpy": [10**4, 10**5], "numba": [10**5, 10**6], "cupy": [10**5, 10**6, 10**7]}
_FORMS = {
    "paths": ",",
    "seconds": ".3f",
    "paths_per_second": ",.0f",
    "surfaces_per_second": ",.0f",
    "error_at_the_money_bp": ".1f",
    "peak_host_mb": ".0f",
    "peak_device_mb": ".0f",
    "vol_gap_to_numpy": ".1e",
    "speed_up": ".3g",
    "warm_up_seconds": ".2f",
    "gap_to_numpy_bp": ".1f",
    "milliseconds": ".2f",
    "gb_per_second": ",.0f",
    "share_of_copy": ".0%",
    **dict.fromkeys(("torch_ms", "simulate_ms", "batch_ms"), ".3f"),
    **dict.fromkeys(("simulate_speed_up", "batch_speed_up"), ".3g"),
    "spot_gap_to_torch": ".1e",
}
_LEGENDS = {
    "sizes": "The paper's smile at 21 strikes: the best time after a warm-up, the memory of its "
    "arrays,\nand the largest gap to NumPy's vols on the same 20,000 paths or fewer.",
    "jobs": "The time to a tolerance: the paper's smile at 6 strikes, a monthly barrier, and a fit "
    "to 36\nmade-up quotes. The warm-up, with any compiling, is apart. The gap is to NumPy on "
    "other random\nnumbers. Slow jobs are left out. A speed-up is over this machine's best CPU "
    "backend.",
    "surfaces": "A training set from implied_vols: 8 maturities by 11 strikes, for random "
    "parameters of the\nusual box. The error is a root mean square. The gap is to NumPy on "
    "the same paths.",
    "stages": "Each stage on the device at the last of the sizes, by CUDA events. The bandwidth "
    "counts the\nleast that a stage must read and write.",
    "paths": "The spot and the variance as float32 tensors, from simulate and from batches, beside "
    "a plain\nPyTorch script on the same device. The gap is to that script on the same normals.",
}


def command(
    *,
    only: Annotated[
        str | None,
        flag("Work", f"Any of {', '.join(_PARTS)}.", metavar="LIST"),
    ] = None,
    backend: Annotated[str | None, flag("Work", "Default: all available.", metavar="LIST")] = None,
    repeats: Annotated[int, flag("Work", "Timed runs of each job.")] = 3,
    threads: Annotated[int | None, flag("Work", "Default: one for each core.")] = None,
    paths: Annotated[str | None, flag("Sizes", "Default: by backend.", metavar="LIST")] = None,
    steps: Annotated[str, flag("Sizes", "Time steps.", metavar="LIST")] = "100,500",
    dtype: Annotated[str, flag("Sizes", "float32, float64 or both.", metavar="LIST")] = "float32",
    output: PlotOptions,
) -> None:
    """Time every available backend: at fixed sizes, to an accuracy, and stage by stage on a GPU."""
    from roughpricer.benchmarking import jobs, timing
    from roughpricer.benchmarking.paths import USUAL_SIZES, time_paths
    from roughpricer.benchmarking.surfaces import time_surfaces

    output.check()
    check.whole("repeats", repeats, 1, 1_000)
    usual = [part for part in _PARTS if part != "paths" or find_spec("torch")]
    if output.checked_form() == "csv" and output.out is None:
        usual = usual[:1]  # CSV holds one table
    parts = [check.one_of("--only", part, _PARTS) for part in only.split(",")] if only else usual
    if "paths" in parts and not find_spec("torch"):
        raise check.InputError("--only paths compares with PyTorch; run: pip install torch")
    backends = machine.backends()
    names = (
        backend.split(",") if backend else [row["backend"] for row in backends if row["available"]]
    )
    counts: Any = parsing.series("--paths", paths)
    grids: Any = parsing.series("--steps", steps)
    engines = [
        rp.MonteCarlo(backend=name, dtype=precision, steps=grid, paths=count, threads=threads)
        for name, precision, grid in product(names, dtype.split(","), grids)
        for count in counts or _USUAL_PATHS.get(name.partition(":")[0], _USUAL_PATHS["numba"])
    ]
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in _LEGENDS}
    with Progress(wanted=True) as bar:
        bar.begin("timing", None)
        for engine in engines if "sizes" in parts else ():
            rows["sizes"].append(timing.measure(engine, repeats))
            bar.advance(1)
        last_by_backend = {engine.backend: engine for engine in engines}
        for engine in last_by_backend.values():
            for row in jobs.time_jobs(parts, replace(engine, paths=None, steps=None), repeats):
                rows["jobs"].append(row)
                bar.advance(1)
            if "surfaces" in parts:
                rows["surfaces"].append(time_surfaces(engine, repeats))
            if "stages" in parts:
                rows["stages"] += timing.device_stages(engine)
        # Whole paths may not fit at sizes that were meant for a smile, which keeps none.
        sizes = list(product(counts, grids)) if only and counts else USUAL_SIZES
        # These come last, as PyTorch's threads would disturb the other timings.
        for name, (count, grid) in product(names, sizes) if "paths" in parts else ():
            engine = rp.MonteCarlo(backend=name, paths=count, steps=grid, threads=threads)
            rows["paths"].append(time_paths(engine, repeats))
            bar.advance(1)
    rows["sizes"] = jobs.with_speed_ups(rows["sizes"], ("dtype", "steps"), work="paths")
    rows["surfaces"] = jobs.with_speed_ups(rows["surfaces"], (), work="surfaces")
    rows["jobs"] = jobs.with_speed_ups(rows["jobs"], ("job", "scheme", "tolerance_bp"))
    if not (tables := {name: columns_of(part) for name, part in rows.items() if part}):
        raise check.InputError(
            "--only stages needs a GPU, and none is in use; see: roughpricer info"
        )
    sections = (f"{table(columns, _FORMS)}\n\n{_LEGENDS[name]}" for name, columns in tables.items())
    first = next(iter(tables))
    about = {"host": machine.host(), "backends": backends}
    others = {name: columns for name, columns in tables.items() if name != "sizes"}
    text = "\n\n".join([machine.described(backends), *sections])
    output.emit(Report(text, Export(tables[first], about, others)))
    output.draw(lambda: _picture(rows, backends))


def _picture(rows: dict[str, list[dict[str, Any]]], backends: list[dict[str, Any]]) -> Any:
    from roughpricer.plotting.benchmarks import benchmarks

    devices = dict.fromkeys(row["device"] for row in backends if row["available"])
    return benchmarks(**rows, machine="; ".join(devices))
