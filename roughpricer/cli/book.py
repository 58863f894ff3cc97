"""``roughpricer book``: value a table of trades. `explain` shares its flags for reading one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer.cli import options, parsing
from roughpricer.cli.engine_options import EngineOptions
from roughpricer.cli.hedge import HedgeOptions
from roughpricer.cli.options import flag
from roughpricer.cli.output import PlotOptions, Report, table
from roughpricer.cli.reports import DELTAS, PRICE_LEGEND, delta_legend, market_line, remarks
from roughpricer.model.market import now_of
from roughpricer.tables.writing import Export, with_rows_leading

#: The exit status under --strict, if a row is left out.
_INCOMPLETE = 1
_USUAL_SPOT_SHIFTS = "-20%:20%:9"
_USUAL_VOL_SHIFTS = "-5%,0,5%"
_SHOWN = (
    "id",
    "type",
    "fixings",
    "quantity",
    "price",
    "bid",
    "ask",
    "implied_vol",
    "value",
    "error",
)
_IMPLIED = ("vega_implied_point", "theta_implied_day")
#: The Greeks that the screen can show. It shows those that were named, or else the main ones.
_GREEKS = (*DELTAS, "gamma", *_IMPLIED, "vega", "theta")
_MAIN_GREEKS = ("min_variance_delta", "gamma", *_IMPLIED)
_FORMS = {"quantity": ",.10g", "error": ",.4g", "bias": "+,.4g", "gamma": ",.3g"}
_FORMS |= {"implied_vol": ".2%"} | dict.fromkeys(("value", "vega", "theta"), ",.7g")
_FORMS |= dict.fromkeys((*DELTAS, *_IMPLIED), ",.5g")


@dataclass
class TradeOptions:
    """The file of trades, and the flags for reading it."""

    file: Annotated[
        Path, typer.Argument(help="Trades, with id, type, terms and quantity.", metavar="FILE")
    ]
    day_first: Annotated[
        bool | None, flag("Reading", "How to read 01/02/2027.", "--day-first/--month-first")
    ] = None
    decimal: Annotated[str | None, flag("Reading", "The decimal mark: . or ,", metavar="MARK")] = (
        None
    )
    column: Annotated[
        list[str] | None,
        flag("Reading", "Such as contracts=Pos or symbol=1. Repeatable.", metavar="ROLE=HEADING"),
    ] = None
    underlying: Annotated[
        str | None, flag("Reading", "The underlying to value, of several.", metavar="NAME")
    ] = None
    strict: Annotated[
        bool, flag("Reading", "Exit with status 1 if a row is left out.", "--strict")
    ] = False

    def build(self) -> dict[str, Any]:
        """Return the keywords of `book` and `explain` for reading the file."""
        columns: dict[str, list[str]] = {}
        for text in self.column or []:
            role, heading = parsing.pair("--column", text, "contracts=Pos")
            columns.setdefault(role, []).append(heading)
        names = ("day_first", "decimal", "underlying")
        return {name: getattr(self, name) for name in names} | {"columns": columns}

    def finish(self, *results: Any) -> None:
        """Exit with status 1 if --strict was given and any result left a row out."""
        if self.strict and any(result and result.failures for result in results):
            raise typer.Exit(_INCOMPLETE)


@dataclass
class LadderOptions:
    """The flags for the ladder: the moves of the spot and the vol that a book is valued under."""

    ladder: Annotated[
        bool, flag("Ladder", "Move the spot up to 20% and the vol 5 points.", "--ladder")
    ] = False
    spot_shifts: Annotated[
        str | None, flag("Ladder", "Such as -10%:10%:5, or -0.1,0.1.", metavar="LIST")
    ] = None
    vol_shifts: Annotated[
        str | None, flag("Ladder", "Added to the forward vol: -2%,0,2%.", metavar="LIST")
    ] = None

    def build(self, *, for_plot: bool) -> dict[str, Any]:
        """Return the shifts as keywords of `book`. A plot with no shifts gets the usual ones."""
        spots = self.spot_shifts
        vols = self.vol_shifts
        if self.ladder or (for_plot and spots is None and vols is None):
            spots = spots or _USUAL_SPOT_SHIFTS
            vols = vols or _USUAL_VOL_SHIFTS
        return {
            "spot_shifts": parsing.series("--spot-shifts", spots, parsing.share),
            "vol_shifts": parsing.series("--vol-shifts", vols, parsing.share),
        }


def command(
    *,
    trade_options: TradeOptions,
    greek_options: options.GreekOptions,
    ladder_options: LadderOptions,
    hedge_options: HedgeOptions,
    model_options: options.MarkingOptions,
    market_options: options.MarketOptions,
    past_options: options.PastOptions,
    engine_options: EngineOptions,
    output: PlotOptions,
    before: Annotated[
        Path | None, flag("Model", "An earlier fit, to explain the P&L since.", metavar="FILE")
    ] = None,
) -> None:
    """Value a table of trades, with totals, Greeks and a ladder of shifts."""
    output.check(trade_options.file, model_options.model, before, *past_options.sources)
    hedge_options.check(
        model_options.fit, output.out, output.plot, trade_options.file, *past_options.sources
    )
    market = market_options.build(model_options.saved)
    model = model_options.build(now_of(market))
    if before is not None and (model_options.fit is None or options.given(**vars(market_options))):
        raise check.InputError(
            "--before explains the P&L up to another fit, in that one's own market; give --fit "
            "FILE, and no flag such as --spot"
        )
    keywords = trade_options.build() | past_options.build()
    keywords["progress"] = True
    file = trade_options.file
    priced_in = model_options.priced_in(model)
    explained = None
    with engine_options.opened() as engine:
        if before is not None and model_options.saved is not None:
            earlier = rp.load(before)
            explained = rp.explain(earlier, model_options.saved, file, engine=engine, **keywords)
        valued = rp.book(
            priced_in,
            file,
            market=market,
            engine=engine,
            greeks=greek_options.names() or greek_options.greeks,
            intraday=greek_options.intraday,
            **keywords,
            **ladder_options.build(for_plot=output.plot is not None),
        )
    content = valued._export(explained)
    text = _text(content, greek_options.names(), hedge_options.text(valued.hedge))
    report = Report(f"{model_options.heading(model)}; {market_line(market)}\n{text}", content)
    output.emit_and_show(report)
    output.draw(valued.plot)
    hedge_options.draw(valued.hedge)
    trade_options.finish(valued, explained)


def _text(content: Export, named: list[str] | None, hedge: str) -> str:
    """Return the report for the screen: the trades, the totals, and any ladder, P&L and hedge."""
    trades = content.columns
    run = content.about["run"]
    greeks = [name for name in _GREEKS if name in (named or _MAIN_GREEKS)]
    shown = trades[[name for name in (*_SHOWN, *greeks) if name in trades]]
    totals = with_rows_leading(content.tables["totals"], ("value", *_GREEKS))
    parts = [
        f"up to {run['paths']:,} paths and {run['steps']:,} steps, seed {run['seed']}, on "
        f"{run['backend'] or 'no backend'} in {run['seconds']:.2f} s",
        table(shown.assign(status=trades["status"].str.partition(":")[0]), _FORMS),
        remarks(trades[["id", "status", "details", "note"]]),
        total_table(totals),
    ]
    if (grid := content.tables.get("ladder_grid")) is not None:
        grid = grid.rename(columns={"spot_shift": "change, by spot"})
        grid["change, by spot"] = [f"{100 * shift:+g}%" for shift in grid["change, by spot"]]
        parts.append(table(grid, dict.fromkeys(grid.columns[1:], ",.6g")))
    if (explained := content.tables.get("explain_totals")) is not None:
        parts.append(f"The P&L since the earlier fit:\n{total_table(explained)}")
    return "\n\n".join(filter(None, [*parts, hedge, PRICE_LEGEND + delta_legend(trades.columns)]))


def total_table(totals: dict[str, Any]) -> str:
    """Return named totals as a table."""
    named = {"total" if name == "quantity" else name: column for name, column in totals.items()}
    return table(named, _FORMS)
