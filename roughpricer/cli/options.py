"""Groups of flags that commands share. Each is a dataclass that builds the library's arguments."""

import datetime
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, make_dataclass, replace
from functools import cached_property, wraps
from pathlib import Path
from typing import Annotated, Any

import typer

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer._times import all_in_years
from roughpricer.cli import parsing
from roughpricer.model.bergomi import PAPER, model_line
from roughpricer.model.links import link_from_text
from roughpricer.model.market import now_of, pure_yield, with_close_of
from roughpricer.model.parameters import CURVE, PARAMETERS, SHAPE, Parameter


def flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    """Declare an option, under a heading of the help."""
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that each field of a dataclass argument becomes a flag.

    Typer reads flags from a flat signature. The wrapper has one, and rebuilds the dataclasses.
    """
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: group(**{field.name: values.pop(field.name) for field in fields(group)})
            for name, group in groups.items()
        }
        command(**values, **built)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def given(**values: Any) -> dict[str, Any]:
    """Keep the values that were set, so that the library's defaults hold for the rest."""
    return {name: value for name, value in values.items() if value is not None}


def curve(flag_name: str, text: str, today: datetime.date | None) -> "float | rp.ForwardVariance":
    """Read a flat forward variance, or a piecewise one."""
    if "=" not in text:
        return parsing.number(flag_name, text)
    return rp.ForwardVariance.piecewise(
        *parsing.by_time(flag_name, text, "3m=0.04,1y=0.05"), date=today
    )


Maturity = Annotated[str, flag("Options", "Years, a tenor such as 3m, or a date.", metavar="TIME")]
Maturities = Annotated[str, flag("Options", "Years, tenors or dates.", metavar="LIST")]
ValuationDate = Annotated[
    str | None, flag("Market", "The valuation date. Default: the saved fit's.", metavar="DATE")
]
USUAL_MATURITIES = "1w,1m,3m,6m,1y,2y"


def _parameter_flag(parameter: Parameter) -> tuple[str, Any, None]:
    """Return the name, the annotation and the default of the field for a model's parameter."""
    text = f"{parameter.meaning}. Default: {getattr(PAPER, parameter.name):g}."
    if parameter is CURVE:
        return parameter.name, Annotated[str | None, flag("Model", text, metavar="CURVE")], None
    return parameter.name, Annotated[float | None, flag("Model", text)], None


_ParameterFlags: Any = make_dataclass("_ParameterFlags", map(_parameter_flag, PARAMETERS.values()))


@dataclass
class ModelOptions(_ParameterFlags):  # type: ignore[misc]
    """The flags for the model: the paper's or a saved one, with any parameter replaced."""

    model: Annotated[
        Path | None, flag("Model", "A saved fit, with its market.", metavar="FILE")
    ] = None

    link: Annotated[
        str | None,
        flag("Model", "Such as hyperbolic:-1.6,1.09,0.94, or none.", metavar="NAME:LIST"),
    ] = None

    @cached_property
    def saved(self) -> "rp.Fit | None":
        """The saved fit, if one was named."""
        return None if self.model is None else rp.load(self.model)

    def build(self, today: datetime.date | None) -> "rp.RoughBergomi":
        """Return the model. Any dates in --xi count from `today`."""
        xi = None if self.xi is None else curve("--xi", self.xi, today)
        changes = given(xi=xi, **{name: getattr(self, name) for name in SHAPE})
        if self.link is not None:
            changes["link"] = None if self.link == "none" else link_from_text(self.link)
        return rp.RoughBergomi(**(vars(self.saved.model if self.saved else PAPER) | changes))


@dataclass
class MarkingOptions(ModelOptions):
    """The flags for the model, and --fit, which marks prices to a saved fit's quotes instead."""

    fit: Annotated[
        Path | None, flag("Model", "A saved fit, to mark to its quotes.", metavar="FILE")
    ] = None

    def __post_init__(self) -> None:
        others = [name for name in given(**vars(self)) if name != "fit"]
        if self.fit is not None and others:
            raise check.InputError(
                f"--fit marks to a fit as it is, so it contradicts --{others[0]}; leave one out, "
                "or change the bare model with --model"
            )
        self.model = self.model or self.fit

    def priced_in(self, model: "rp.RoughBergomi") -> "rp.RoughBergomi | rp.Fit":
        """Return the first argument of a pricing function: the fit under --fit, or else `model`."""
        return self.saved if self.fit and self.saved else model

    @property
    def about(self) -> dict[str, bool]:
        """The entry of an export's summary that says that its prices are marked, if they are."""
        return {"marked": True} if self.fit else {}

    def heading(self, model: "rp.RoughBergomi") -> str:
        """Return a report's first line: the model's parameters, and whether prices are marked."""
        return f"marked; {model_line(model)}" if self.fit else model_line(model)


@dataclass
class MarketOptions:
    """The flags for the market: the default or a saved fit's, with any part replaced."""

    spot: Annotated[float | None, flag("Market", "Default: 1, or the saved fit's.")] = None
    rate: Annotated[float | None, flag("Market", "Continuous: 0.05 for 5%.")] = None
    dividend: Annotated[float | None, flag("Market", "Continuous yield.")] = None
    forwards: Annotated[
        str | None, flag("Market", "In place of a dividend: 3m=101,1y=103.", metavar="CURVE")
    ] = None
    cash_dividends: Annotated[
        str | None, flag("Market", "By ex-date or time: 2027-03-19=1.5,9m=1.5.", metavar="LIST")
    ] = None
    date: ValuationDate = None

    def build(self, fit: "rp.Fit | None" = None) -> "rp.Market":
        """Return the market. --rate, --dividend and --forwards replace a fit's curves."""
        base = fit.market if fit else rp.Market()
        changes = given(spot=self.spot, rate=self.rate, dividend=self.dividend, date=self.date)
        if self.cash_dividends is not None:
            pairs = parsing.by_time(
                "--cash-dividends", self.cash_dividends, "2027-03-19=1.5,9m=1.5"
            )
            changes["cash_dividends"] = list(zip(*pairs, strict=True))
        terms = base.spot, base.rate, pure_yield(base), now_of(base), base.cash_dividends
        flat = replace(rp.Market(*terms), **changes)
        moved = replace(base, **{k: v for k, v in changes.items() if k not in ("rate", "dividend")})
        if base.date and flat.date != base.date:
            check.warn(
                f"the fit is of {base.date}, and is moved to {flat.date} with its curves held by "
                "time to maturity; calibrate to that day's quotes if you have them"
            )
        if self.forwards is not None:
            if self.dividend is not None:
                raise check.InputError("--forwards implies the dividend; leave out --dividend")
            ends, forwards = parsing.by_time("--forwards", self.forwards, "3m=101,1y=103")
            times = all_in_years("--forwards", ends, now_of(flat))
            discounts = (base if self.rate is None else flat).discount(times)
            curved = rp.Market.from_forwards(
                flat.spot,
                times,
                forwards,
                discounts,
                date=now_of(flat),
                cash_dividends=flat.cash_dividends,
            )
            return with_close_of(moved, curved, with_gap=False)
        flattening = [f"--{name}" for name in ("rate", "dividend") if name in changes]
        if base.maturities and flattening:
            check.warn(
                f"{flattening[0]} flattens the fit's forward and discount curves, to a rate of "
                f"{flat.rate:.4g} and a dividend of {flat.dividend:.4g}; leave it out to keep them"
            )
        return with_close_of(moved, flat, with_gap=True) if flattening else moved


@dataclass
class PastOptions:
    """The flags for past closes, which trades that have begun need, and for holidays."""

    history: Annotated[Path | None, flag("Market", "Past closes, by date.", metavar="FILE")] = None
    history_columns: Annotated[
        str | None, flag("Market", "The history's headings, if unusual.", metavar="DATE,CLOSE")
    ] = None
    holidays: Annotated[
        str | None, flag("Market", "Dates that schedules skip.", metavar="FILE|LIST")
    ] = None

    @property
    def closes(self) -> Any:
        """The `history` argument of the library: the file, or its closes if columns were named."""
        if self.history_columns is None:
            return self.history
        date, _, close = self.history_columns.partition(",")
        if not (self.history and close):
            raise check.InputError(
                "--history-columns takes two headings, as in Day,Px, of --history"
            )
        return rp.read_closes(self.history, date=date, close=close)

    def build(self) -> dict[str, Any]:
        """Return the keywords for a table of trades."""
        return {"history": self.closes, "holidays": parsing.dates_or_file(self.holidays)}

    @property
    def sources(self) -> list[Path | None]:
        """The files that may be read."""
        holidays = parsing.dates_or_file(self.holidays)
        return [self.history, holidays if isinstance(holidays, Path) else None]


@dataclass
class GreekOptions:
    """The flags that ask for Greeks."""

    greeks: Annotated[bool, flag("Greeks", "Give the sensitivities too.", "--greeks")] = False
    which: Annotated[
        str | None, flag("Greeks", "Only these, such as delta,vega.", metavar="LIST")
    ] = None
    intraday: Annotated[
        bool, flag("Greeks", "Let bumps and shifts move today's fixings too.", "--intraday")
    ] = False

    def names(self) -> list[str] | None:
        """Return the Greeks that --which lists, or None without it."""
        return None if self.which is None else self.which.replace("-", "_").split(",")


@dataclass
class StrikeOptions:
    """The flags for strikes, of which at most one may be given."""

    log_strikes: Annotated[
        str | None,
        flag(
            "Strikes", "log(K/F): -0.2,0,0.2 or -0.5:0.3:21. Default: 21 that suit.", metavar="LIST"
        ),
    ] = None
    strikes: Annotated[str | None, flag("Strikes", "Absolute strikes.", metavar="LIST")] = None

    def build(self) -> dict[str, Any]:
        """Return each flag's list of numbers, or None, as keywords for a smile."""
        return {
            name: parsing.series(f"--{name.replace('_', '-')}", text)
            for name, text in vars(self).items()
        }


@dataclass
class StrikeOrDeltaOptions(StrikeOptions):
    """The flags for strikes, which may also be given as deltas."""

    deltas: Annotated[
        str | None, flag("Strikes", "Forward deltas; a put's is negative.", metavar="LIST")
    ] = None
