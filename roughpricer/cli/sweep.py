"""``roughpricer sweep``."""

from pathlib import Path
from typing import Annotated

import typer

import roughpricer as rp
from roughpricer.cli import options, parsing
from roughpricer.cli.output import Format, OutputOptions, Report, table


def command(
    *,
    file: Annotated[
        Path, typer.Argument(help="A table with columns hurst, eta, rho and xi.", metavar="FILE")
    ],
    maturities: options.Maturities = options.USUAL_MATURITIES,
    market_options: options.MarketOptions,
    strike_options: options.StrikeOrDeltaOptions,
    engine_options: options.EngineOptions,
    out: Annotated[Path, options.flag("Output", "The folder for the results, or to resume.")],
    format: Format = None,
) -> None:
    """Price a surface for each row of a table. Run it again to resume."""
    output, market, strikes = OutputOptions(format), market_options.build(), strike_options.build()
    times = parsing.series("--maturities", maturities, times=True) or []
    with engine_options.opened() as engine:
        done = rp.sweep(file, times, out, market=market, engine=engine, progress=True, **strikes)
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
        Report(f"{text}\n\n{table(failures)}" if done.failures else text, summary, failures)
    )
