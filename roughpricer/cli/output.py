"""Printing and writing results, the same way for every command."""

import io
import math
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from roughpricer import _checks as check
from roughpricer._files import writable, write_atomically
from roughpricer.cli.options import flag
from roughpricer.tables.writing import Columns, Export, column_lists, export, format_of

_SCREEN_FORMATS = ("table", "csv", "json")
_PICTURES = (".png", ".svg", ".pdf", ".jpg")
Format = Annotated[
    str | None,
    flag("Output", "table, csv or json. Default: as --out ends, else table.", metavar="NAME"),
]


def _printable(text: str) -> str:
    """Blank out control characters, so that text from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def tell(message: str) -> None:
    """Print one line on stderr."""
    print(_printable(message), file=sys.stderr)


def _cell(value: Any, form: str) -> str:
    """Format one value. A form with separators is for money, which never gets an exponent."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    text = _printable(format(value, form or (".6g" if isinstance(value, float) else "")))
    if "," in form and isinstance(value, float) and "e" in text:
        return format(value, form.partition(".")[0] + (".0f" if abs(value) > 1 else ".8f"))
    return text


def table(columns: Columns, forms: Mapping[str, str] | None = None) -> str:
    """Return columns as aligned text, with `forms` as their format specifications by name.

    Unlike Rich, this never cuts a number to fit the terminal.
    """
    aligned = []
    for name, values in column_lists(columns).items():
        cells = [name, *(_cell(value, (forms or {}).get(name, "")) for value in values)]
        align = str.ljust if any(isinstance(value, str) for value in values) else str.rjust
        width = max(map(len, cells))
        aligned.append([align(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*aligned, strict=True))


def columns_of(rows: Sequence[Mapping[str, Any]]) -> Columns:
    """Return a list of rows as columns."""
    return {name: [row[name] for row in rows] for name in rows[0]}


class Report(NamedTuple):
    """A result as text for people, and as tables for programs."""

    text: str
    content: Export

    def rendered(self, form: str) -> str:
        """Return the report as text, in the format "table", "csv" or "json"."""
        if form != "table":
            return self.content.text(form)
        return "".join(f"{_printable(line)}\n" for line in self.text.split("\n"))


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
    out: Annotated[
        Path | None,
        flag("Output", "Write a file: .csv, .tsv, .json, .xlsx, .parquet or .txt.", metavar="FILE"),
    ] = None

    def __post_init__(self) -> None:
        if self.format is not None:
            check.one_of("format", self.format, _SCREEN_FORMATS)

    def checked_form(self) -> str:
        """Return the format that the report will have, if it can be written where it goes."""
        by_ending = format_of(self.out) if self.out else None
        if by_ending and self.format not in (None, by_ending):
            raise check.InputError(
                f"--format {self.format} contradicts the ending of --out, .{by_ending}; leave out "
                "--format"
            )
        return by_ending or self.format or "table"

    def check(self, *sources: Path | None) -> None:
        """Refuse, before any work, an output that cannot be written or is one of the `sources`."""
        check_targets([self.out], sources)
        self.checked_form()

    def emit(self, report: Report) -> None:
        """Print or write a report."""
        if self.out is None:
            encoding = sys.stdout.encoding or "utf-8"
            text = report.rendered(self.checked_form())
            sys.stdout.write(text.encode(encoding, "replace").decode(encoding))
            return
        self.save(partial(_write, report, self.checked_form()), report)
        if not (self.format or format_of(self.out) or self.out.suffix.lower() in ("", ".txt")):
            check.warn(
                f"the ending {self.out.suffix} names no format, so the file has the table as text; "
                "for data, end it in .csv, .json, .xlsx or .parquet"
            )

    def emit_and_show(self, report: Report) -> None:
        """Emit a report, and print it too if it went to a file, so that failures are seen."""
        self.emit(report)
        if self.out is not None:
            replace(self, out=None, format=None).emit(report)

    def save(self, write: Callable[[Path], object], report: Report) -> None:
        """Call `write` on the --out path.

        If that fails, print the report and try a temporary folder before raising, to save the work.
        """
        assert self.out is not None
        try:
            write(self.out)
        except (OSError, check.InputError):
            replace(self, out=None).emit(report)
            with suppress(OSError, check.InputError):
                write(Path(tempfile.mkdtemp(prefix="roughpricer-"), self.out.name))
            raise


def _write(report: Report, form: str, path: Path) -> None:
    if form != "table":
        tell(f"wrote {' and '.join(map(str, export(path, report.content, form)))}")
        return
    facts = report.content.facts()
    day = f", valuation date {facts['date']}" if facts["date"] else ""
    write_atomically(path, report.rendered("table") + f"\nroughpricer {facts['version']}{day}\n")
    tell(f"wrote {path}")


@dataclass
class PlotOptions(OutputOptions):
    """The output flags, and --plot for a picture."""

    plot: Annotated[
        Path | None, flag("Output", "Save a picture: .png, .svg, .pdf or .jpg.", metavar="FILE")
    ] = None

    def check(self, *sources: Path | None) -> None:
        """Check the picture's file as well as the report's."""
        if self.plot is not None:
            check.one_of("the ending of --plot", self.plot.suffix.lower(), _PICTURES)
        check_targets([self.out, self.plot], sources)
        self.checked_form()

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
