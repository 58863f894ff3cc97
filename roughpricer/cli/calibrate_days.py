"""``roughpricer calibrate-days``: fit many days' quotes in order, and tabulate the parameters."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer.cli.calibrate import FitOptions
from roughpricer.cli.engine_options import EngineOptions
from roughpricer.cli.options import flag
from roughpricer.cli.output import PlotOptions, Report, table, tell
from roughpricer.cli.quotes import ReadingOptions
from roughpricer.cli.reports import remarks
from roughpricer.model.parameters import SHAPE

_FORMS = {"swap_vol": ".2%", "rmse": ".3%", "vix_rmse": ".2%", "quotes": ".0f", "spot": ".7g"}
_FORMS |= dict.fromkeys(SHAPE, ".4f") | {f"{name}_error": ".4f" for name in SHAPE}


@dataclass
class DayOptions:
    """The files of quotes, the range of days to fit, and the folder for their fits."""

    files: Annotated[
        list[Path],
        typer.Argument(help="A table of many days; or files, or a folder.", metavar="FILE..."),
    ]
    first: Annotated[str | None, flag("Days", "Leave out earlier days.", metavar="DATE")] = None
    last: Annotated[str | None, flag("Days", "Leave out later days.", metavar="DATE")] = None
    fits: Annotated[
        Path | None, flag("Output", "Save each day's fit here, as DATE.json.", metavar="FOLDER")
    ] = None


def command(
    *,
    day_options: DayOptions,
    reading_options: ReadingOptions,
    fit_options: FitOptions,
    engine_options: EngineOptions,
    output: PlotOptions,
) -> None:
    """Fit each day from the one before, by default with a pull of 3 bp."""
    files = day_options.files
    folder = day_options.fits
    output.check(*files, fit_options.vix, fit_options.start)
    keywords = reading_options.build() | fit_options.build(None)
    if keywords["fixed"].get("xi") == "strip":
        raise check.InputError("xi=strip is one day's curve; leave it out, or use calibrate")
    with engine_options.opened() as engine:
        days = rp.calibrate_days(
            files[0] if len(files) == 1 else files,
            first=day_options.first,
            last=day_options.last,
            fits=folder,
            engine=engine,
            **keywords,
        )
    content = days._export()
    rows = content.columns
    shown = rows.drop(columns="note").assign(status=rows["status"].str.partition(":")[0])
    parts = table(shown, _FORMS), remarks(rows[["date", "status", "note"]])
    output.emit(Report("\n\n".join(filter(None, parts)), content))
    output.draw(days.plot)
    if folder is not None:
        tell(f"wrote {len(days):,} fits to {folder}")
