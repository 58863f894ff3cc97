"""``roughpricer explain``: attribute a book's P&L between two saved fits to its causes."""

from pathlib import Path
from typing import Annotated

import typer

import roughpricer as rp
from roughpricer.cli.book import TradeOptions, total_table
from roughpricer.cli.engine_options import EngineOptions
from roughpricer.cli.options import PastOptions
from roughpricer.cli.output import PlotOptions, Report, table
from roughpricer.cli.reports import PRICE_LEGEND, market_line, remarks


def command(
    *,
    before: Annotated[Path, typer.Argument(help="The earlier fit.", metavar="BEFORE")],
    after: Annotated[Path, typer.Argument(help="The later fit.", metavar="AFTER")],
    trade_options: TradeOptions,
    past_options: PastOptions,
    engine_options: EngineOptions,
    output: PlotOptions,
) -> None:
    """Split a book's P&L between two fits into time, spot, rates, vols and model."""
    output.check(before, after, trade_options.file, *past_options.sources)
    fits = rp.load(before), rp.load(after)
    keywords = trade_options.build() | past_options.build()
    with engine_options.opened() as engine:
        explained = rp.explain(*fits, trade_options.file, engine=engine, progress=True, **keywords)
    content = explained._export()
    shown = content.columns.loc[:, :"pnl"]
    # All amounts get the places that show the largest part to five digits, and at least cents.
    largest = shown.drop(columns=["id", "start", "cash", "end"]).abs().max().max()
    places = next((count for count in range(2, 8) if not largest < 10.0 ** (4 - count)), 8)
    parts = (
        "from " + " to ".join(market_line(fit.market) for fit in fits),
        table(shown, dict.fromkeys(shown.columns[1:], f"z,.{places}f")),
        remarks(content.columns[["id", "status", "note"]]),
        total_table(content.tables["totals"]),
        f"{PRICE_LEGEND}\npnl is end + cash - start, and the sum of the five parts.",
    )
    output.emit_and_show(Report("\n\n".join(filter(None, parts)), content))
    output.draw(explained.plot)
    trade_options.finish(explained)
