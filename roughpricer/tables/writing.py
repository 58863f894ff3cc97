"""Writing a result in the format that its file's ending says, with how it was computed."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from roughpricer._checks import InputError, shown
from roughpricer._files import PathLike, inert, json_text, writable, write_atomically
from roughpricer._version import __version__
from roughpricer.tables.formatting import is_gap, workbook_of

NO_PARQUET = 'Parquet needs an extra; in the project\'s folder run: pip install ".[parquet]"'
#: A mapping from names to columns, or a DataFrame.
Columns = Any

FORMATS = ("csv", "tsv", "json", "xlsx", "parquet")
#: Endings that promise a format which is not written here. Any other says nothing.
_FOREIGN = """xls xlsm xlsb ods numbers pdf doc docx html htm xml yaml yml toml jsonl ndjson feather
    arrow orc avro pq h5 hdf hdf5 nc mat npy npz pkl pickle rds dta db sqlite zip gz bz2 xz zst tar
    png jpg jpeg svg""".split()  # noqa: SIM905
#: A CSV file has no place for a summary, which goes in a file beside it with this ending added.
ABOUT_ENDING = ".about.json"


def column_lists(columns: Columns) -> dict[str, list[Any]]:
    """Return columns as lists of plain values."""
    return {name: np.asarray(values, dtype=object).tolist() for name, values in columns.items()}


def records(columns: Columns) -> list[dict[str, Any]]:
    """Return columns as a list of rows."""
    rows = zip(*column_lists(columns).values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def lead_order(names: Sequence[str], leading: Sequence[str]) -> list[int]:
    """Return the indexes that put the `leading` names first, and keep the rest in order."""
    ranks = {name: rank for rank, name in enumerate(leading)}
    return sorted(range(len(names)), key=lambda index: ranks.get(names[index], len(ranks)))


def with_rows_leading(columns: Columns, leading: Sequence[str]) -> Columns:
    """Return a table with the `leading` rows first. A row's name is in its first column."""
    lists = column_lists(columns)
    order = lead_order(next(iter(lists.values())), leading)
    return {name: [values[index] for index in order] for name, values in lists.items()}


@dataclass(frozen=True)
class Export:
    """A result's rows, what they were computed from, and any smaller tables that go with them."""

    columns: Columns
    about: Mapping[str, Any]
    tables: Mapping[str, Columns] = field(default_factory=dict)
    name: str = "rows"
    #: What the columns of these names are measured in.
    units: Mapping[str, str] = field(default_factory=dict)
    #: The names that come first in a workbook, among the columns and among the rows of "totals".
    leading: tuple[str, ...] = ()

    def facts(self) -> dict[str, Any]:
        """Return the version, the valuation date and the rest of `about`."""
        date = self.about.get("market", {}).get("date")
        return {"version": __version__, "date": date, **self.about}

    def summary(self) -> dict[str, Any]:
        """Return everything but the rows."""
        return self.facts() | {name: records(table) for name, table in self.tables.items()}

    def text(self, form: str) -> str:
        """Return JSON, or the rows as CSV or TSV."""
        rows = records(self.columns)
        if form == "json":
            return json_text(self.summary() | {"rows": rows})
        text = io.StringIO()
        lines = [map(inert, self.columns), *(map(_csv_cell, row.values()) for row in rows)]
        delimiter = "\t" if form == "tsv" else ","
        csv.writer(text, lineterminator="\n", delimiter=delimiter).writerows(lines)
        return text.getvalue()


def format_of(path: PathLike) -> str | None:
    """Return the format that a path's ending names, or None. Refuse one that is not supported."""
    ending = Path(path).suffix[1:].lower()
    if ending in _FOREIGN:
        raise InputError(
            f"cannot write {shown(str(path))} as .{ending}; end it in .{', .'.join(FORMATS)} or "
            ".txt"
        )
    if ending == "parquet" and find_spec("pyarrow") is None:
        raise InputError(NO_PARQUET)
    return ending if ending in FORMATS else None


def export(path: PathLike, content: Export, form: str | None = None) -> list[Path]:
    """Write a result, and return the files that were written."""
    target = writable(path)
    form = form or format_of(path)
    if form is None:
        raise InputError(f"{shown(str(path))} names no format; end it in .{', .'.join(FORMATS)}")
    binary = {"xlsx": _workbook, "parquet": _parquet}
    write_atomically(target, binary[form](content) if form in binary else content.text(form))
    if form not in ("csv", "tsv") or not target.is_file() or target.is_symlink():
        return [target]
    # More lines or columns in the file itself would break the programs that read it.
    beside = target.with_name(target.name + ABOUT_ENDING)
    write_atomically(beside, json_text(content.summary()))
    return [target, beside]


def _csv_cell(value: Any) -> Any:
    return "" if is_gap(value) else inert(value)


def _workbook(content: Export) -> bytes:
    names = list(content.columns)
    columns = {
        names[index]: content.columns[names[index]] for index in lead_order(names, content.leading)
    }
    tables = {content.name: columns, **content.tables}
    if content.leading and "totals" in tables:
        tables["totals"] = with_rows_leading(tables["totals"], content.leading)
    return workbook_of(
        {name: column_lists(table) for name, table in tables.items()},
        content.facts(),
        content.units,
    )


def _parquet(content: Export) -> bytes:
    import pyarrow as pa
    from pyarrow import parquet

    columns = column_lists(content.columns)
    arrays = {name: pa.array(values, from_pandas=True) for name, values in columns.items()}
    summary = json_text(content.summary())
    # pandas reads the second key into the DataFrame's `attrs`.
    table = pa.table(arrays, metadata={"roughpricer": summary, "PANDAS_ATTRS": summary})
    file = io.BytesIO()
    parquet.write_table(table, file)
    return file.getvalue()
