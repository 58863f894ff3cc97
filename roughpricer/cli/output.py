"""Printing and writing results, the same way for every command."""

import csv
import io
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._files import inert, json_text, writable, write_atomically
from roughpricer.cli.options import flag

#: A mapping from names to columns, or a DataFrame.
Columns = Any

_FORMATS = ("table", "csv", "json")
_PICTURES = (".png", ".svg", ".pdf", ".jpg")
Format = Annotated[
    str | None,
    flag("Output", "table, csv or json. Default: as --out ends, else table.", metavar="NAME"),
]


def _printable(text: str) -> str:
    """Keep a file's text from steering the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def tell(message: str) -> None:
    """Print one line on stderr."""
    print(_printable(message), file=sys.stderr)


def _cell(value: Any, form: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return _printable(format(value, form or (".6g" if isinstance(value, float) else "")))


def _lists(columns: Columns) -> dict[str, list[Any]]:
    return {name: np.asarray(values, dtype=object).tolist() for name, values in columns.items()}


def table(columns: Columns, forms: Mapping[str, str] | None = None) -> str:
    """Align columns. Unlike Rich, this never cuts a number to fit the terminal."""
    aligned = []
    for name, values in _lists(columns).items():
        cells = [name, *(_cell(value, (forms or {}).get(name, "")) for value in values)]
        align = str.ljust if any(isinstance(value, str) for value in values) else str.rjust
        width = max(map(len, cells))
        aligned.append([align(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*aligned, strict=True))


def records(columns: Columns) -> list[dict[str, Any]]:
    """Return columns as a list of rows."""
    rows = zip(*_lists(columns).values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def columns_of(rows: Sequence[Mapping[str, Any]]) -> Columns:
    """Return a list of rows as columns."""
    return {name: [row[name] for row in rows] for name in rows[0]}


def _csv_cell(value: Any) -> Any:
    return "" if isinstance(value, float) and math.isnan(value) else inert(value)


@dataclass(frozen=True)
class Report:
    """A result as text for people, and as a summary and rows for programs."""

    text: str
    summary: dict[str, Any]
    columns: Columns

    def rendered(self, form: str) -> str:
        """Return the report in one of the formats."""
        if form == "table":
            return "".join(f"{_printable(line)}\n" for line in self.text.split("\n"))
        rows = records(self.columns)
        if form == "json":
            return json_text(self.summary | {"rows": rows})
        text = io.StringIO()
        lines = [list(self.columns), *(map(_csv_cell, row.values()) for row in rows)]
        csv.writer(text, lineterminator="\n").writerows(lines)
        return text.getvalue()


def check_targets(targets: Sequence[Path | None], sources: Sequence[Path | None]) -> None:
    """Refuse, before any work, to write where we cannot, or over a file that is in use."""
    taken = [source.resolve() for source in sources if source is not None]
    for target in filter(None, targets):
        if writable(target).resolve() in taken:
            raise check.InputError(
                f"{check.shown(str(target))} is in use by this command, and would be overwritten; "
                "choose another name"
            )
        taken.append(target.resolve())


@dataclass
class OutputOptions:
    """Where a report goes, and in what form."""

    format: Format = None
    out: Annotated[Path | None, flag("Output", "Write to this file, not to the screen.")] = None

    def __post_init__(self) -> None:
        if self.format is not None:
            check.one_of("format", self.format, _FORMATS)

    def check(self, *sources: Path | None) -> None:
        """Check the files that will be written."""
        check_targets([self.out], sources)

    def emit(self, report: Report) -> None:
        """Print or write a report."""
        ending = self.out.suffix[1:].lower() if self.out else ""
        text = report.rendered(self.format or (ending if ending in _FORMATS else "table"))
        if self.out is None:
            encoding = sys.stdout.encoding or "utf-8"
            sys.stdout.write(text.encode(encoding, "replace").decode(encoding))
        else:
            write_atomically(self.out, text)
            tell(f"wrote {self.out}")


@dataclass
class PlotOptions(OutputOptions):
    """Output that may include a picture."""

    plot: Annotated[Path | None, flag("Output", "Save a picture: .png, .svg, .pdf or .jpg.")] = None

    def check(self, *sources: Path | None) -> None:
        """Check the files that will be written."""
        if self.plot is not None:
            check.one_of("the ending of --plot", self.plot.suffix.lower(), _PICTURES)
        check_targets([self.out, self.plot], sources)

    def draw(self, picture: Callable[[], Any]) -> None:
        """Save the axes or figure that `picture` returns, if a plot was asked for."""
        if self.plot is None:
            return
        import matplotlib

        matplotlib.use("Agg")
        content = io.BytesIO()
        picture().figure.savefig(content, format=self.plot.suffix[1:].lower(), dpi=130)
        write_atomically(self.plot, content.getvalue())
        tell(f"wrote {self.plot}")
