"""Groups of flags that commands share, and what the library makes of them."""

import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property, wraps
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer.cli import parsing

PAPER = {"hurst": 0.07, "eta": 1.9, "rho": -0.9, "xi": 0.235**2}
_CONNECT_SECONDS = 10


def flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    """Declare an option, under a heading of the help."""
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass argument as its fields, and pass the command the dataclass."""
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


def curve(flag_name: str, text: str) -> "float | rp.ForwardVariance":
    """Read a flat forward variance, or a piecewise one."""
    if "=" not in text:
        return parsing.number(flag_name, text)
    return rp.ForwardVariance.piecewise(*parsing.by_time(flag_name, text, "3m=0.04,1y=0.05"))


Maturity = Annotated[str, flag("Options", "Years, or a tenor such as 3m.", metavar="TIME")]
Maturities = Annotated[str, flag("Options", "Years or tenors.", metavar="LIST")]
USUAL_MATURITIES = "1w,1m,3m,6m,1y,2y"


@dataclass
class ModelOptions:
    """The model: the paper's or a saved one, with any parameter replaced."""

    model: Annotated[Path | None, flag("Model", "A saved fit, with its market.")] = None
    hurst: Annotated[float | None, flag("Model", "H, in (0, 0.5]. Default: 0.07.")] = None
    eta: Annotated[float | None, flag("Model", "Volatility of variance. Default: 1.9.")] = None
    rho: Annotated[float | None, flag("Model", "Spot-vol correlation. Default: -0.9.")] = None
    xi: Annotated[
        str | None,
        flag(
            "Model",
            "Forward variance, or pieces: 3m=0.04,1y=0.05. Default: 0.235^2.",
            metavar="CURVE",
        ),
    ] = None

    decay: Annotated[float | None, flag("Model", "The kernel's decay, per year. Default: 0.")] = (
        None
    )

    @cached_property
    def fit(self) -> "rp.Fit | None":
        """The saved fit, if one was named."""
        return None if self.model is None else rp.load(self.model)

    def build(self) -> "rp.RoughBergomi":
        """Return the model."""
        xi = None if self.xi is None else curve("--xi", self.xi)
        changes = given(hurst=self.hurst, eta=self.eta, rho=self.rho, xi=xi, decay=self.decay)
        return rp.RoughBergomi(**((vars(self.fit.model) if self.fit else PAPER) | changes))


@dataclass
class MarketOptions:
    """The market: the default or a saved fit's, with any part replaced."""

    spot: Annotated[float | None, flag("Market", "Default: 1, or the saved fit's.")] = None
    rate: Annotated[float | None, flag("Market", "Continuous: 0.05 for 5%.")] = None
    dividend: Annotated[float | None, flag("Market", "Continuous yield.")] = None
    forwards: Annotated[
        str | None, flag("Market", "In place of a dividend: 3m=101,1y=103.", metavar="CURVE")
    ] = None

    def build(self, fit: "rp.Fit | None" = None) -> "rp.Market":
        """Return the market."""
        base = fit.market if fit else rp.Market()
        flat = replace(base, **given(spot=self.spot, rate=self.rate, dividend=self.dividend))
        if self.forwards is not None:
            if self.dividend is not None:
                raise check.InputError("--forwards implies the dividend; leave out --dividend")
            times, forwards = parsing.by_time("--forwards", self.forwards, "3m=101,1y=103")
            discounts = (base if self.rate is None else flat).discount(times)
            return rp.Market.from_forwards(flat.spot, times, forwards, discounts)
        if base.maturities and self.rate is None and self.dividend is None:
            scaled = np.multiply(base.forwards, flat.spot / base.spot)
            return rp.Market.from_forwards(flat.spot, base.maturities, scaled, base.discounts)
        return flat


@dataclass
class StrikeOptions:
    """At most one way of giving strikes."""

    log_strikes: Annotated[
        str | None,
        flag(
            "Strikes", "log(K/F): -0.2,0,0.2 or -0.5:0.3:21. Default: 21 that suit.", metavar="LIST"
        ),
    ] = None
    strikes: Annotated[str | None, flag("Strikes", "Absolute strikes.", metavar="LIST")] = None

    def build(self) -> dict[str, Any]:
        """Return the keywords for the library."""
        return {
            name: parsing.series(f"--{name.replace('_', '-')}", text)
            for name, text in vars(self).items()
        }


@dataclass
class StrikeOrDeltaOptions(StrikeOptions):
    """Strikes that may also be deltas."""

    deltas: Annotated[
        str | None, flag("Strikes", "Forward deltas; a put's is negative.", metavar="LIST")
    ] = None


@dataclass
class EngineOptions:
    """The settings of `MonteCarlo`."""

    vol_tolerance: Annotated[
        float | None,
        flag("Engine", "Bound on noise and bias: 5e-4 for 5 bp. Smiles default to 10 bp."),
    ] = None
    price_tolerance: Annotated[
        float | None,
        flag("Engine", "The same for a price, in its own units. Default: 2 bp of its size."),
    ] = None
    paths: Annotated[float | None, flag("Engine", "A fixed number, such as 1e6.", metavar="N")] = (
        None
    )
    steps: Annotated[int | None, flag("Engine", "Fixed steps to each maturity.", metavar="N")] = (
        None
    )
    extrapolate: Annotated[bool | None, flag("Engine", "Remove the leading time-step bias.")] = None
    scheme: Annotated[
        str | None,
        flag(
            "Engine",
            "averaged, hybrid or exact. Default: averaged to a tolerance, else hybrid.",
            metavar="NAME",
        ),
    ] = None
    kappa: Annotated[int | None, flag("Engine", "Exact cells of the hybrid. Default: 1.")] = None
    points: Annotated[str | None, flag("Engine", "optimal or forward.", metavar="NAME")] = None
    estimator: Annotated[str, flag("Engine", "controlled or plain.", metavar="NAME")] = "controlled"
    backend: Annotated[
        str, flag("Engine", "auto, cupy, cupy:1, numba or numpy.", metavar="NAME")
    ] = "auto"
    dtype: Annotated[str, flag("Engine", "float32 or float64.", metavar="NAME")] = "float32"
    seed: Annotated[int, flag("Engine", "The same seed gives the same result.")] = 0
    threads: Annotated[int | None, flag("Engine", "Default: one for each core.")] = None
    scheduler: Annotated[
        str | None, flag("Engine", "A Dask scheduler to run on.", metavar="ADDRESS")
    ] = None

    @contextmanager
    def opened(self) -> Iterator["rp.MonteCarlo"]:
        """Yield the engine, connected to its scheduler if it has one."""
        settings = vars(self).copy()
        hybrid = given(kappa=settings.pop("kappa"), points=settings.pop("points"))
        if (name := settings.pop("scheme")) is not None or hybrid:
            settings["scheme"] = _scheme("hybrid" if name is None else name, hybrid)
        address = settings.pop("scheduler")
        engine = rp.MonteCarlo(**settings)
        with ExitStack() as stack:
            if address is not None:
                engine = replace(engine, executor=stack.enter_context(_client(address)))
            yield engine


def _scheme(name: str, hybrid: dict[str, Any]) -> "rp.Averaged | rp.Hybrid | rp.Exact":
    if check.one_of("scheme", name, ("averaged", "hybrid", "exact")) == "hybrid":
        return rp.Hybrid(**hybrid)
    if hybrid:
        raise check.InputError(f"--{next(iter(hybrid))} is for --scheme hybrid; leave it out")
    return rp.Exact() if name == "exact" else rp.Averaged()


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise check.InputError(
            '--scheduler needs Dask; in the project\'s folder run: pip install ".[dask]"'
        ) from error
    # Dask would log a traceback for each connection that it loses; we say it in one line.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise check.InputError(
            f"--scheduler {check.shown(address)} cannot be reached ({error}); give the address "
            "that `dask scheduler` prints"
        ) from error
