"""``roughpricer calibrate``: fit the model to one day's quotes, and report or save the fit."""

import datetime
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer.cli import parsing
from roughpricer.cli.engine_options import EngineOptions
from roughpricer.cli.options import curve, flag
from roughpricer.cli.output import PlotOptions, Report, table, tell
from roughpricer.cli.quotes import FileOptions, quotes_summary
from roughpricer.cli.reports import run_line
from roughpricer.model.bergomi import model_fields, model_line
from roughpricer.tables.writing import Export, format_of

_FORMS = {"rmse": ".3%", "inside_spread": ".0%", "atm_miss": "+.3%", "future_miss": "+.2f"}
_FORMS |= dict.fromkeys(("forward_vol", "swap_vol", "strip_vol"), ".2%")
_SUMMARY = ("rmse", "inside_spread", "marked_inside_spread", "errors", "converged", "messages")
#: The screen lists at most this many of the quotes that gave way to remove arbitrage.
_MOST_NAMED = 5


@dataclass
class FitOptions:
    """The flags for the keywords of `calibrate`, which `calibrate-days` shares."""

    min_maturity: Annotated[str, flag("Fit", "Leave out shorter expiries.", metavar="TIME")] = "7d"
    max_maturity: Annotated[
        str | None, flag("Fit", "Leave out longer expiries.", metavar="TIME")
    ] = None
    min_delta: Annotated[float, flag("Fit", "Leave out options further out of the money.")] = 0.05
    fit_decay: Annotated[bool, flag("Fit", "Fit the kernel's decay too.", "--fit-decay")] = False
    link: Annotated[
        str | None,
        flag("Fit", "Fit hyperbolic, mixed or quintic; or hold NAME:LIST.", metavar="NAME"),
    ] = None
    vix: Annotated[
        Path | None, flag("Fit", "VIX options, to fit with their futures.", metavar="FILE")
    ] = None
    vix_weights: Annotated[
        str | None, flag("Fit", "By default vols=0.04,futures=0.5.", metavar="LIST")
    ] = None
    fixed: Annotated[
        list[str] | None,
        flag(
            "Fit",
            "Such as hurst=0.1, or xi=strip for the quotes' own curve. Repeatable.",
            metavar="NAME=VALUE",
        ),
    ] = None
    bounds: Annotated[
        list[str] | None, flag("Fit", "Such as eta=1:3. Repeatable.", metavar="NAME=LOW:HIGH")
    ] = None
    weights: Annotated[str, flag("Fit", "equal, spread or vega.", metavar="NAME")] = "equal"
    start: Annotated[Path | None, flag("Fit", "A saved fit to start from.", metavar="FILE")] = None
    pull: Annotated[
        str | None, flag("Fit", "The pull towards the previous fit: 3bp, or 0.0003.", metavar="VOL")
    ] = None
    max_evaluations: Annotated[int, flag("Fit", "The optimiser's most trial points.")] = 200

    def build(self, today: datetime.date | None) -> dict[str, Any]:
        """Return the keywords of `calibrate`. The caller must resolve xi=strip."""
        fixed = dict(parsing.pair("--fixed", text, "hurst=0.1") for text in self.fixed or [])
        bounds = dict(parsing.pair("--bounds", text, "eta=1:3") for text in self.bounds or [])
        longest = self.max_maturity
        weights = self.vix_weights and [
            parsing.pair("--vix-weights", text, "vols=0.05") for text in self.vix_weights.split(",")
        ]
        keywords = {name: value for name, value in vars(self).items() if name != "pull"}
        if self.pull is not None:
            keywords["pull"] = parsing.vol("--pull", self.pull)
        return keywords | {
            "vix_weights": {name: parsing.number("--vix-weights", text) for name, text in weights}
            if weights
            else None,
            "min_maturity": parsing.time("--min-maturity", self.min_maturity),
            "max_maturity": None if longest is None else parsing.time("--max-maturity", longest),
            "fixed": {
                name: text if (name, text) == ("xi", "strip") else curve("--fixed", text, today)
                for name, text in fixed.items()
            },
            "bounds": {
                name: [parsing.number("--bounds", end) for end in text.split(":")]
                for name, text in bounds.items()
            },
        }


@dataclass
class FitOutputOptions(PlotOptions):
    """The output flags of `calibrate`: --out saves the fit, and the report goes to the screen."""

    out: Annotated[
        Path | None, flag("Output", "Save the fit as .json, for --fit or --model.", metavar="FILE")
    ] = None

    def checked_form(self) -> str:
        """Return the format on the screen, if the file's ending suits a fit."""
        if self.out is not None and format_of(self.out) not in (None, "json"):
            raise check.InputError(
                f"--out saves the fit, which is JSON, got {check.shown(str(self.out))}; end it in "
                ".json, and for the fitted quotes use: --format csv > FILE"
            )
        return self.format or "table"


def command(
    *,
    file_options: FileOptions,
    fit_options: FitOptions,
    engine_options: EngineOptions,
    output: FitOutputOptions,
) -> None:
    """Fit the model to a quote file."""
    output.check(*file_options.sources, fit_options.vix)
    with engine_options.opened() as engine:
        quotes = file_options.read()
        keywords = fit_options.build(quotes.date)
        keywords["vix"] = fit_options.vix and rp.read_quotes(fit_options.vix, date=quotes.date)
        if keywords["fixed"].get("xi") == "strip":
            keywords["fixed"]["xi"] = quotes.forward_variance()
        fit = rp.calibrate(quotes, engine=engine, progress=True, **keywords)

    def save(path: Path) -> None:
        fit.save(path)
        tell(f"wrote {path}")

    report = _report(quotes, fit)
    if output.out is not None:
        output.save(save, report)
    replace(output, out=None).emit(report)
    output.draw(fit.plot)


def _report(quotes: "rp.Quotes", fit: "rp.Fit") -> Report:
    rows = fit.to_frame()
    by_expiry = fit.by_expiry()
    inside = ""
    if fit.inside_spread is not None:
        inside = f", {fit.inside_spread:.0%} inside the spread"
    if fit.marked_inside_spread is not None:
        inside += f"; marked, {fit.marked_inside_spread:.0%}"
    errors = ", ".join(
        f"{name} {error:.2g}" for name, error in fit.errors.items() if "xi[" not in name
    )
    tables = {"by_maturity": by_expiry}
    marks_line = f"not marked: {fit._why_no_marks}"
    if not fit._why_no_marks:
        marks = fit.marks()
        tables["gave_way"] = marks[marks["gave_way"]].drop(columns="gave_way")
        marks_line = _marks_line(len(marks), tables["gave_way"])
    lines = [
        model_line(fit.model),
        *([f"standard errors: {errors}"] if errors else []),
        f"rmse {fit.rmse:.3%} on {len(rows):,} quotes{inside}",
        *_vix_lines(fit),
        f"{'converged' if fit.converged else 'NOT converged'}; checked with {run_line(fit.run)}",
        *fit.messages,
        marks_line,
    ]
    summary = {
        "model": model_fields(fit.model),
        **quotes_summary(quotes),
        **{name: getattr(fit, name) for name in _SUMMARY},
        **({} if fit.vix_rmse is None else {"vix_rmse": fit.vix_rmse}),
        "run": asdict(fit.run),
    }
    text = f"{quotes}\n\n{table(by_expiry, _FORMS)}\n\n" + "\n".join(lines)
    return Report(text, Export(rows, summary, tables))


def _vix_lines(fit: "rp.Fit") -> list[str]:
    if (misses := fit.future_misses) is None:
        return []
    return [
        f"VIX rmse {fit.vix_rmse:.2%}, and {(misses**2).mean() ** 0.5:.2f} points for its futures"
    ]


def _marks_line(count: int, gave_way: Any) -> str:
    """Return the report's line on the marked surface, with the quotes that it moved the most."""
    line = f"marked to all {count:,} usable quotes, free of arbitrage; {len(gave_way):,} gave way"
    misses = (gave_way["marked_vol"] - gave_way["vol"]).abs()
    worst = gave_way.loc[misses.nlargest(_MOST_NAMED).index]
    names = [
        f"\n  {row.expiry or format(row.maturity, '.4g')} {row.strike:g} {row.kind}: quoted at "
        f"{row.vol:.2%}, marked at {row.marked_vol:.2%}"
        for row in worst.itertuples()
    ]
    if len(gave_way) > len(names):
        names.append("\n  and more, which --format json lists")
    return line + "".join(names)
