"""A sweep's parts in CSV: a line for each option, from `surface`."""

import io
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.market import Market
from roughpricer.smiles.pricing import surface
from roughpricer.smiles.results import COLUMNS, smile_columns
from roughpricer.statistics.status import FAILED
from roughpricer.sweeping.folder import damaged
from roughpricer.sweeping.table import Row


@dataclass(frozen=True, eq=False)
class LinePricer:
    """Prices one row into lines of CSV. It can be pickled, to run on a worker."""

    maturities: list[float]
    strikes: dict[str, Any]
    market: Market
    engine: MonteCarlo

    def __call__(self, row: Row) -> str:
        """Return the row's lines, or one with the reason that it failed."""
        engine = self.engine if row.seed is None else replace(self.engine, seed=row.seed)
        columns: dict[str, Any] = {"status": [FAILED + row.fault]}
        if row.model is not None:
            try:
                smiles = surface(
                    row.model, self.maturities, market=self.market, engine=engine, **self.strikes
                )
                columns = smile_columns(smiles)
            except (ValueError, ArithmeticError) as error:
                columns = {"status": [f"{FAILED}{error}"]}
        frame = pd.DataFrame({"row": row.number, **row.values, **dict.fromkeys(COLUMNS), **columns})
        return frame.to_csv(header=False, index=False, lineterminator="\n")


def read_statuses(
    part: Path, rows: range, *, lines_per_row: int
) -> tuple[list[tuple[int, str]], Counter[str]]:
    """Return a part's failed rows and its count of each status, if it has every line in full."""
    content = part.read_bytes()
    try:
        frame = pd.read_csv(io.BytesIO(content), usecols=["row", "status"], dtype={"status": str})
        failed = frame[frame["status"].str.startswith(FAILED, na=False)]
        failed_rows = set(failed["row"])  # each of these has one line
        expected = [row for row in rows for _ in range(1 if row in failed_rows else lines_per_row)]
        whole = (
            content.endswith(b"\n")
            and frame["row"].tolist() == expected
            and frame["status"].notna().all()
        )
    except ValueError:
        whole = False
    if not whole:
        raise damaged(part)
    failures = list(zip(failed["row"], failed["status"].str.removeprefix(FAILED), strict=True))
    return failures, Counter(status.partition(":")[0] for status in frame["status"])
