"""`sweep`: pricing a table of parameters part by part, so that an interrupted run can resume."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._files import PathLike, write_atomically
from roughpricer._parallel import Pieces, on_executor, on_threads, thread_count
from roughpricer._progress import Progress
from roughpricer.engine.settings import MonteCarlo, checked_engine, tolerance_of, with_scheme_chosen
from roughpricer.model.market import Market, checked_market, market_fields
from roughpricer.schemes.hybrid.scheme import Hybrid
from roughpricer.smiles.pricing import checked_layout
from roughpricer.smiles.projected.sampler import with_projected_sizes
from roughpricer.smiles.results import COLUMNS
from roughpricer.smiles.strikes import DEFAULT_STRIKES, to_log_strikes
from roughpricer.statistics.status import IMPRECISE, UNRESOLVED
from roughpricer.sweeping.compact import CompactPricer, read_compact_statuses
from roughpricer.sweeping.folder import (
    FILE_FORMATS,
    open_folder,
    part_path,
    saved_settings,
    write_labels,
)
from roughpricer.sweeping.long_form import LinePricer, read_statuses
from roughpricer.sweeping.result import Sweep
from roughpricer.sweeping.table import SINCE_VERSION, Row, digest, read_rows
from roughpricer.tables.writing import format_of

#: The number of parts to aim for. More would waste less work in an interruption, but add files.
_PARTS = 256
#: The version of the folder that first had compact parts.
_COMPACT_VERSION = 4


@dataclass(frozen=True)
class _Form:
    """What differs between parts in CSV and compact ones."""

    #: The least and the most rows in a part.
    part_rows: tuple[int, int]
    #: The oldest version of the folder that can hold such parts.
    least_version: int
    #: The settings that a resumed sweep must match.
    settings: dict[str, Any]
    pricer: LinePricer | CompactPricer


def _long_form(pricer: LinePricer, saved: dict[str, Any]) -> _Form:
    # A sweep that was begun on the hybrid scheme stays on it, unless another is named.
    begun_on_hybrid = saved.get("scheme") == asdict(Hybrid())
    to_tolerance = tolerance_of(pricer.engine) is not None
    engine = with_scheme_chosen(pricer.engine, to_tolerance=to_tolerance and not begun_on_hybrid)
    return _Form((1, 64), 1, _result_settings(engine), replace(pricer, engine=engine))


def _compact_form(pricer: LinePricer, file_format: str) -> _Form:
    if file_format == "parquet":
        format_of("parts.parquet")  # raises, with advice, if PyArrow is missing
    rows: Sequence[Floats] = pricer.strikes["log_strikes"] or pricer.strikes["strikes"] or ()
    if len(set(map(len, rows))) != 1:
        raise check.InputError(
            f"file_format = {file_format!r} holds one grid for all rows; give log_strikes or "
            "strikes, with as many at each maturity"
        )
    if pricer.strikes["strikes"]:
        rows = list(map(to_log_strikes, rows, pricer.market.forward(pricer.maturities)))
    engine = with_projected_sizes(pricer.engine)
    settings = {name: getattr(engine, name) for name in ("paths", "steps", "seed")}
    compact = CompactPricer(pricer.maturities, np.array(rows), engine, file_format)
    return _Form((64, 1_024), _COMPACT_VERSION, {"file_format": file_format} | settings, compact)


def _contents(
    pricer: LinePricer | CompactPricer, rows: list[Row], parts: Sequence[range]
) -> Generator[str | bytes, None, None]:
    """Yield the content of each part. A task is a row of CSV, or a whole compact part."""
    engine = pricer.engine
    is_compact = isinstance(pricer, CompactPricer)
    by_part = [rows[part.start : part.stop] for part in parts]
    tasks: list[Any] = by_part if is_compact else [row for part in by_part for row in part]
    if engine.executor is None:
        threads = thread_count(engine.threads)
        threads_per_task = -(-threads // max(len(tasks), 1))  # rounded up
        worker: Any = replace(pricer, engine=replace(engine, threads=threads_per_task))
        results: Any = on_threads(worker, tasks, threads)
    else:
        worker = replace(pricer, engine=replace(engine, executor=None, threads=engine.threads or 1))
        results = on_executor(engine.executor, worker, tasks)
    header = ",".join(["row", *rows[0].values, *COLUMNS]) + "\n"
    with closing(results):
        for part in parts:
            yield next(results) if is_compact else header + "".join(islice(results, len(part)))


def sweep(
    table: Any,
    maturities: Any,
    out: PathLike,
    *,
    log_strikes: Any = None,
    strikes: Any = None,
    deltas: Any = None,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    progress: bool = False,
    file_format: str = "csv",
) -> Sweep:
    """Price a surface for each row of a table, and write the results to a folder in parts.

    Run it again after an interruption, and it does only what is missing. It refuses a folder that
    was started with other settings. A bad row is reported, with a warning, and does not stop it.

    Parameters
    ----------
    table : DataFrame, path or open file
        Columns `hurst`, `eta`, `rho`, and `xi` or pieces of a curve named by their ends, such as
        `xi_3m` and `xi_1y`. `decay` and `link` are optional, and so is `seed`, which replaces the
        engine's. A link is one of `links`, or text such as "mixed:0.3,0.5".
        Other columns, and a DataFrame's index, are carried through to the result.
    maturities : array_like
        The maturities of every surface, as for `surface`.
    out : path
        A new or empty folder, or one to resume.
    log_strikes, strikes, deltas, market, progress
        As for `surface`.
    engine : MonteCarlo, optional
        With an executor, each row is one task, or each compact part. The backend, the threads and
        the executor may change between runs.
    file_format : {"csv", "parquet", "npz"}
        CSV has a line for each option, from `surface`. The other two are compact, with a line for
        each surface. They come from `implied_vols`, and take its kind of engine. They need
        `log_strikes` or `strikes`, with as many at each maturity.

    Returns
    -------
    Sweep
    """
    market = checked_market(market)
    engine = checked_engine(engine)
    check.one_of("file_format", file_format, FILE_FORMATS)
    times, way, by_maturity = checked_layout(
        maturities, market, log_strikes=log_strikes, strikes=strikes, deltas=deltas
    )
    saved = saved_settings(out) or {}
    # A sweep that is resumed reads only the columns that its version knew.
    newest = max(*SINCE_VERSION.values(), _COMPACT_VERSION)
    is_older = saved.get("version") in range(1, newest)
    rows, labels = read_rows(table, version=saved["version"] if is_older else newest)
    ways = dict.fromkeys(("log_strikes", "strikes", "deltas")) | ({way: by_maturity} if way else {})
    pricer = LinePricer(times, ways, market, engine)
    form = _long_form(pricer, saved) if file_format == "csv" else _compact_form(pricer, file_format)
    parts = Pieces(range(len(rows)), int(np.clip(len(rows) // _PARTS, *form.part_rows)))
    settings = {"rows": len(rows), "table": digest(rows), "rows_per_part": len(parts[0])}
    settings |= {
        "maturities": times,
        **ways,
        "market": {
            name: part
            for name, part in market_fields(market).items()
            if name not in ("date", "close")
        },
        **form.settings,
    }
    # The folder takes the oldest version that has its columns, so older releases can resume it.
    version = max(SINCE_VERSION.get(name, 1) for name in rows[0].values)
    folder = open_folder(out, settings, version=max(version, form.least_version), date=market.date)
    write_labels(folder, labels, file_format)
    paths = [part_path(folder, index, file_format) for index in range(len(parts))]
    missing = {path: part for path, part in zip(paths, parts, strict=True) if not path.exists()}
    priced = sum(map(len, missing.values()))
    contents = _contents(form.pricer, rows, list(missing.values()))
    with Progress(progress) as bar, closing(contents):
        bar.begin(f"{priced:,} surfaces", priced)
        for (path, part), content in zip(missing.items(), contents, strict=True):
            write_atomically(path, content)
            bar.advance(len(part))

    strike_counts = tuple(map(len, by_maturity)) or (DEFAULT_STRIKES,) * len(times)
    read_lines = partial(read_statuses, lines_per_row=sum(strike_counts))
    statuses = list(
        map(read_lines if file_format == "csv" else read_compact_statuses, paths, parts)
    )
    failures = [failure for failed, _ in statuses for failure in failed]
    if failures:
        check.warn(
            f"{len(failures):,} of {len(rows):,} rows failed; the first is row {failures[0][0]}: "
            f"{failures[0][1]}"
        )
    return Sweep(
        tuple(paths),
        len(rows),
        priced,
        tuple(failures),
        unresolved=sum(counts[UNRESOLVED] for _, counts in statuses),
        imprecise=sum(counts[IMPRECISE] for _, counts in statuses),
        _labels=labels,
        _curves=tuple(row.model.xi if row.model else 0.0 for row in rows),
        _strike_counts=strike_counts,
    )


def _result_settings(engine: MonteCarlo) -> dict[str, Any]:
    """Return the settings that change results by more than rounding."""
    names = ("paths", "steps", "estimator", "dtype", "seed")
    by_default = engine.scheme.extrapolates or tolerance_of(engine) is not None
    return {name: getattr(engine, name) for name in names} | {
        "vol_tolerance": tolerance_of(engine),
        "extrapolate": by_default if engine.extrapolate is None else engine.extrapolate,
        "scheme": vars(engine.scheme) or engine.scheme.name,
    }
