"""Running a sweep."""

from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd

from roughpricer import _checks as check
from roughpricer._files import PathLike, write_atomically
from roughpricer._parallel import Pieces, on_executor, on_threads, thread_count
from roughpricer._progress import Progress
from roughpricer.engine.settings import MonteCarlo, checked_engine, tolerance_of, with_scheme_chosen
from roughpricer.model.market import Market, checked_market, market_fields
from roughpricer.schemes.hybrid.scheme import Hybrid
from roughpricer.smiles.pricing import checked_layout, surface
from roughpricer.smiles.results import COLUMNS, smile_columns
from roughpricer.smiles.strikes import DEFAULT_STRIKES
from roughpricer.sweeping.folder import (
    FAILED,
    open_folder,
    part_path,
    read_statuses,
    saved_settings,
    write_labels,
)
from roughpricer.sweeping.result import Sweep
from roughpricer.sweeping.table import SINCE_VERSION, Row, digest, read_rows

#: Parts are about this many, so that an interruption wastes little, and hold at most these rows.
_PARTS, _MOST_ROWS = 256, 64


@dataclass(frozen=True, eq=False)
class _Pricer:
    """Turns a row into lines of CSV. It travels to workers."""

    maturities: list[float]
    strikes: dict[str, Any]
    market: Market
    engine: MonteCarlo

    def __call__(self, row: Row) -> str:
        engine = self.engine if row.seed is None else replace(self.engine, seed=row.seed)
        columns: dict[str, Any] = {"status": [FAILED + row.fault]}
        if row.model is not None:
            try:
                found = surface(
                    row.model, self.maturities, market=self.market, engine=engine, **self.strikes
                )
                columns = smile_columns(found)
            except (ValueError, ArithmeticError) as error:
                columns = {"status": [f"{FAILED}{error}"]}
        frame = pd.DataFrame({"row": row.number, **row.values, **dict.fromkeys(COLUMNS), **columns})
        return frame.to_csv(header=False, index=False, lineterminator="\n")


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
    out : path
        A new or empty folder, or one to resume.
    log_strikes, strikes, deltas, market, progress
        As for `surface`.
    engine : MonteCarlo, optional
        With an executor, each row is one task. The backend, the threads and the executor may
        change between runs.

    Returns
    -------
    Sweep
    """
    market, engine = checked_market(market), checked_engine(engine)
    times, way, by_maturity = checked_layout(
        maturities, market, log_strikes=log_strikes, strikes=strikes, deltas=deltas
    )
    saved = saved_settings(out) or {}
    rows, labels = read_rows(
        table, version=saved["version"] if saved.get("version") in (1, 2) else 3
    )
    # A sweep that was begun on the hybrid scheme stays on it, unless another is named.
    begun_on_hybrid = saved.get("scheme") == asdict(Hybrid())
    to_tolerance = tolerance_of(engine) is not None
    engine = with_scheme_chosen(engine, to_tolerance=to_tolerance and not begun_on_hybrid)
    parts = Pieces(range(len(rows)), min(max(len(rows) // _PARTS, 1), _MOST_ROWS))
    settings = {"rows": len(rows), "table": digest(rows), "rows_per_part": len(parts[0])}
    ways = dict.fromkeys(("log_strikes", "strikes", "deltas")) | ({way: by_maturity} if way else {})
    settings |= {
        "maturities": times,
        **ways,
        "market": {name: part for name, part in market_fields(market).items() if name != "date"},
        **_result_settings(engine),
    }
    # It takes the oldest version that has its columns, so that older releases can resume it.
    version = max(SINCE_VERSION.get(name, 1) for name in rows[0].values)
    folder = open_folder(out, settings, version=version, date=market.date)
    write_labels(folder, labels)
    paths = [part_path(folder, index) for index in range(len(parts))]
    missing = {path: part for path, part in zip(paths, parts, strict=True) if not path.exists()}
    tasks = [rows[number] for part in missing.values() for number in part]

    if engine.executor is None:
        threads = thread_count(engine.threads)
        pricer = _Pricer(times, ways, market, replace(engine, threads=-(-threads // len(rows))))
        results = on_threads(pricer, tasks, threads)
    else:
        worker = replace(engine, executor=None, threads=engine.threads or 1)
        results = on_executor(engine.executor, _Pricer(times, ways, market, worker), tasks)
    header = ",".join(["row", *rows[0].values, *COLUMNS]) + "\n"
    with Progress(progress) as bar, closing(results):
        bar.begin(f"{len(tasks):,} surfaces", len(tasks))
        for path, part in missing.items():
            write_atomically(path, header + "".join(islice(results, len(part))))
            bar.advance(len(part))

    strike_counts = tuple(map(len, by_maturity)) or (DEFAULT_STRIKES,) * len(times)
    statuses = list(map(partial(read_statuses, lines_per_row=sum(strike_counts)), paths, parts))
    failures = [failure for failed, _ in statuses for failure in failed]
    if failures:
        check.warn(
            f"{len(failures):,} of {len(rows):,} rows failed; the first is row {failures[0][0]}: "
            f"{failures[0][1]}"
        )
    return Sweep(
        tuple(paths),
        len(rows),
        len(tasks),
        tuple(failures),
        unresolved=sum(counts["unresolved"] for _, counts in statuses),
        imprecise=sum(counts["imprecise"] for _, counts in statuses),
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
