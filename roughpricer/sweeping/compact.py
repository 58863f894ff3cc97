"""A sweep's compact parts: a line for each surface from `implied_vols`, in Parquet or .npz."""

import io
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.curve import ForwardVariance
from roughpricer.model.links import as_link
from roughpricer.model.parameters import CORE, extensions_in_use
from roughpricer.statistics.status import FAILED, IMPRECISE, OK, UNRESOLVED
from roughpricer.surfaces.arguments import aligned_arguments
from roughpricer.surfaces.batch import BatchPricer
from roughpricer.sweeping.folder import damaged
from roughpricer.sweeping.table import Row

Columns = dict[str, NDArray[Any]]

#: The columns that hold a whole surface in each line, by the name of one of their entries.
SURFACE_COLUMNS = {"implied_vol": "implied_vols", "vol_error": "vol_errors"}
_NOT_FINITE = (
    f"{IMPRECISE}: some errors are not finite; use more paths and steps, or nearer strikes"
)


@dataclass(frozen=True, eq=False)
class CompactPricer:
    """Prices rows into the bytes of one compact part. It can be pickled, to run on a worker."""

    maturities: list[float]
    log_strikes: Floats
    engine: MonteCarlo
    file_format: str

    def __call__(self, rows: Sequence[Row]) -> bytes:
        """Return the part for some rows. Those that share a seed and a link are one batch."""
        vols_and_errors = np.full((2, len(rows), *self.log_strikes.shape), np.nan, np.float32)
        status = [FAILED + row.fault for row in rows]
        batches = defaultdict(list)
        for index, row in enumerate(rows):
            if row.model is not None:
                batches[row.seed, row.model.link].append(index)
        waiting = list(batches.values())
        while waiting:
            indexes = waiting.pop()
            try:
                vols_and_errors[:, indexes] = self._surfaces([rows[index] for index in indexes])
            except (ValueError, ArithmeticError) as error:
                status[indexes[0]] = f"{FAILED}{error}"
                waiting += [
                    [index] for index in indexes if len(indexes) > 1
                ]  # to find which failed
                continue
            for index in indexes:
                status[index] = OK if np.isfinite(vols_and_errors[:, index]).all() else _NOT_FINITE
        columns = {"row": np.array([row.number for row in rows])}
        columns |= {name: np.array([row.values[name] for row in rows]) for name in rows[0].values}
        columns["status"] = np.array(status)
        columns |= dict(zip(SURFACE_COLUMNS.values(), vols_and_errors, strict=True))
        return _as_parquet(columns) if self.file_format == "parquet" else _as_npz(columns)

    def _surfaces(self, rows: Sequence[Row]) -> Any:
        """Return the vols and their errors for rows that share a seed and a link."""
        models: list[Any] = [row.model for row in rows]
        first = models[0]
        seed = rows[0].seed
        has_pieces = isinstance(first.xi, ForwardVariance)
        if extensions := [name for model in models for name in extensions_in_use(model)]:
            raise check.InputError(f"a compact sweep cannot model {extensions[0]}; use a CSV one")
        arguments = {name: [getattr(model, name) for model in models] for name in CORE}
        arguments["xi"] = [model.xi.variances if has_pieces else model.xi for model in models]
        layout = {"maturities": self.maturities, "log_strikes": self.log_strikes}
        knots = {"knots": first.xi.times if has_pieces else None}
        engine = self.engine if seed is None else replace(self.engine, seed=seed)
        pricer = BatchPricer(engine, as_link(first.link), with_errors=True, progress=False)
        with check.collecting([]):  # the table has had its warnings, and the status has the rest
            return pricer(aligned_arguments(arguments | layout | knots))[:2]


def _as_npz(columns: Any) -> bytes:
    file = io.BytesIO()
    np.savez_compressed(file, **columns)
    return file.getvalue()


def _as_parquet(columns: Columns) -> bytes:
    import pyarrow as pa
    from pyarrow import parquet

    arrays = {
        name: pa.FixedSizeListArray.from_arrays(values.ravel(), values[0].size)
        if values.ndim > 1
        else pa.array(values)
        for name, values in columns.items()
    }
    file = io.BytesIO()
    parquet.write_table(pa.table(arrays), file, use_dictionary=["status"], write_page_checksum=True)
    return file.getvalue()


def read_columns(part: Path) -> Columns:
    """Return a part's columns. From Parquet, each surface is one flat row."""
    try:
        if part.suffix == ".npz":
            with part.open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        from pyarrow import parquet

        table = parquet.ParquetFile(io.BytesIO(part.read_bytes()), page_checksum_verification=True)
        columns = {name: values.to_numpy() for name, values in table.read().to_pandas().items()}
        return columns | {name: np.stack(columns[name]) for name in SURFACE_COLUMNS.values()}
    except (ValueError, KeyError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
        raise damaged(part) from error


def read_compact_statuses(part: Path, rows: range) -> tuple[list[tuple[int, str]], Counter[str]]:
    """Return a part's failed rows, and its counts of unresolved and imprecise vols."""
    columns = read_columns(part)
    if list(columns.get("row", ())) != list(rows):
        raise damaged(part)
    statuses = columns["status"].astype(str)
    is_failed = np.char.startswith(statuses, FAILED)
    failures = [
        (rows[index], statuses[index].removeprefix(FAILED)) for index in np.flatnonzero(is_failed)
    ]
    vols, errors = (columns[name][~is_failed] for name in SURFACE_COLUMNS.values())
    counts = {UNRESOLVED: int(np.isnan(vols).sum()), IMPRECISE: int(np.isinf(errors).sum())}
    return failures, Counter(counts)
