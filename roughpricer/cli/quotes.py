"""``roughpricer quotes``: read and clean a quote file. The fitting commands share its flags."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import roughpricer as rp
from roughpricer.cli import parsing
from roughpricer.cli.options import flag
from roughpricer.cli.output import PlotOptions, Report
from roughpricer.model.market import market_fields
from roughpricer.tables.writing import Export


def _flag(text: str, *names: str, metavar: str | None = "NAME") -> Any:
    return flag("Reading, where the file leaves it open", text, *names, metavar=metavar)


@dataclass
class ReadingOptions:
    """The keywords of `read_quotes` that may hold for many days."""

    rate: Annotated[float | None, _flag("Continuous: 0.05 for 5%.", metavar=None)] = None
    dividend: Annotated[float | None, _flag("Continuous yield.", metavar=None)] = None
    underlying: Annotated[str | None, _flag("The underlying to read, of several.")] = None
    expiry: Annotated[str | None, _flag("Of all quotes: a date or a tenor.", metavar="DATE")] = None
    kind: Annotated[str | None, _flag("Of all quotes: call or put.")] = None
    values: Annotated[str | None, _flag("prices, vols or coin.")] = None
    expiry_unit: Annotated[str | None, _flag("days, weeks, months or years.")] = None
    strike_unit: Annotated[str | None, _flag("absolute, thousandths, spot, forward or delta.")] = (
        None
    )
    vol_unit: Annotated[str | None, _flag("decimal or percent.")] = None
    day_first: Annotated[
        bool | None, _flag("How to read 01/02/2027.", "--day-first/--month-first", metavar=None)
    ] = None
    decimal: Annotated[str | None, _flag("The decimal mark: . or ,", metavar="MARK")] = None
    column: Annotated[
        list[str] | None, _flag("Such as strike=Px or bid=4. Repeatable.", metavar="ROLE=HEADING")
    ] = None
    sheet: Annotated[str | None, _flag("The workbook's sheet.")] = None
    exercise: Annotated[
        str | None, _flag("european or american. By default, as the file says.")
    ] = None
    cash_dividends: Annotated[
        str | None, _flag("By ex-date or time: 2027-03-19=1.5,9m=1.5.", metavar="LIST")
    ] = None

    def build(self) -> dict[str, Any]:
        """Return the flags as keywords of `read_quotes`."""
        keywords = dict(vars(self))
        if self.cash_dividends is not None:
            dated = parsing.by_time("--cash-dividends", self.cash_dividends, "2027-03-19=1.5")
            keywords["cash_dividends"] = list(zip(*dated, strict=True))
        pairs = [
            parsing.pair("--column", text, "strike=Px") for text in keywords.pop("column") or []
        ]
        columns = {role: int(name) if name.isdecimal() else name for role, name in pairs}
        return keywords | {"columns": columns or None}


@dataclass
class _OneDay:
    """A quote file, and the keywords of `read_quotes` that hold for its day alone."""

    file: Annotated[
        Path,
        typer.Argument(
            help="Quotes: CSV, text, JSON, xlsx or Parquet, packed or not.", metavar="FILE"
        ),
    ]
    date: Annotated[str | None, _flag("Of the quotes: 2026-01-15.", metavar="DATE")] = None
    spot: Annotated[float | None, _flag("The underlying's price.", metavar=None)] = None
    forwards: Annotated[
        str | None, _flag("A file; one for each expiry; or 3m=101,1y=103.", metavar="FILE|LIST")
    ] = None


@dataclass
class FileOptions(ReadingOptions, _OneDay):
    """A quote file, and all the keywords of `read_quotes`."""

    @property
    def sources(self) -> list[Path]:
        """The files that may be read."""
        return [self.file, *([Path(self.forwards)] if self.forwards else [])]

    def read(self) -> "rp.Quotes":
        """Read the file."""
        keywords = self.build() | {"forwards": self._forwards()}
        return rp.read_quotes(keywords.pop("file"), **keywords)

    def _forwards(self) -> Any:
        """Return --forwards as a file's name, a mapping by expiry, or a list of numbers."""
        text = self.forwards
        if text is None or Path(text[:255]).is_file():  # a longer name raises OSError
            return text
        if "=" in text:
            pairs = (parsing.pair("--forwards", item, "3m=101") for item in text.split(","))
            return {key: parsing.number("--forwards", value) for key, value in pairs}
        return text if any(map(str.isalpha, text)) else parsing.series("--forwards", text)


def quotes_summary(quotes: "rp.Quotes") -> dict[str, Any]:
    """Return an export's summary of quotes: their market, and what was dropped and assumed."""
    return {
        "market": market_fields(quotes.market),
        "date": quotes.date and quotes.date.isoformat(),
        "dropped": quotes.dropped,
        "assumptions": quotes.assumptions,
    }


def command(*, file_options: FileOptions, output: PlotOptions) -> None:
    """Read a quote file, and say what was understood. An export holds the clean quotes."""
    output.check(*file_options.sources)
    quotes = file_options.read()
    output.emit(Report(str(quotes), Export(quotes.to_frame(), quotes_summary(quotes))))
    output.draw(quotes.plot)
