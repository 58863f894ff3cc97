"""``roughpricer sweep``: price a surface for each row of a table of parameters, into a folder."""

from pathlib import Path
from typing import Annotated

import typer

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer.cli import options, parsing
from roughpricer.cli.engine_options import EngineOptions
from roughpricer.cli.output import Format, OutputOptions, Report, table
from roughpricer.tables.writing import Export, format_of


def command(
    *,
    file: Annotated[
        Path, typer.Argument(help="A table with columns hurst, eta, rho and xi.", metavar="FILE")
    ],
    maturities: options.Maturities = options.USUAL_MATURITIES,
    market_options: options.MarketOptions,
    strike_options: options.StrikeOrDeltaOptions,
    engine_options: EngineOptions,
    out: Annotated[
        Path, options.flag("Output", "The folder for the results, or to resume.", metavar="FOLDER")
    ],
    file_format: Annotated[
        str,
        options.flag("Output", "csv; or parquet or npz, with a line a surface.", metavar="KIND"),
    ] = "csv",
    format: Format = None,
) -> None:
    """Price a surface for each row of a table. Run it again to resume."""
    output = OutputOptions(format)
    market = market_options.build()
    strikes = strike_options.build()
    if file_format == "csv" and not out.is_dir() and format_of(out):
        raise check.InputError(
            f"--out is a folder of CSV parts here, got {check.shown(str(out))}; leave off its "
            "ending, or give --file-format"
        )
    times = parsing.series("--maturities", maturities, parsing.time) or []
    with engine_options.opened() as engine:
        done = rp.sweep(
            file,
            times,
            out,
            market=market,
            engine=engine,
            progress=True,
            file_format=file_format,
            **strikes,
        )
    failures = {
        "row": [row for row, _ in done.failures],
        "reason": [why for _, why in done.failures],
    }
    text = (
        f"{done.rows:,} rows are in {len(done.parts):,} parts under {out}: {done.priced:,} done "
        f"now, {done.rows - done.priced:,} before; {len(done.failures):,} failed\n"
        f"{done.unresolved:,} vols are unresolved, and {done.imprecise:,} are imprecise"
    )
    summary = {"out": str(out), "table_rows": done.rows, "priced": done.priced}
    summary |= {"unresolved": done.unresolved, "imprecise": done.imprecise}
    output.emit(
        Report(f"{text}\n\n{table(failures)}" if done.failures else text, Export(failures, summary))
    )
