"""``roughpricer price``."""

from dataclasses import MISSING, asdict, dataclass, fields
from typing import Annotated, Any

import typer

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer.cli import options, parsing
from roughpricer.cli.output import OutputOptions, Report, table
from roughpricer.cli.reports import model_line
from roughpricer.model.market import market_fields

_CONTRACTS = (
    *("european", "digital", "asian", "barrier", "lookback", "forward-start", "cliquet"),
    *("variance-swap", "volatility-swap"),
)


def _flag(text: str, metavar: str | None = None) -> Any:
    return options.flag("Contract", text, metavar=metavar)


@dataclass
class ContractOptions:
    """A contract's name and terms."""

    contract: Annotated[str, typer.Argument(help=f"{', '.join(_CONTRACTS)}.")] = "european"
    strike: Annotated[
        float | None, _flag("Default: at the spot; floating for a lookback; 0 for a swap.")
    ] = None
    maturity: Annotated[str | None, _flag("Years, or a tenor such as 3m. Default: 1y.", "TIME")] = (
        None
    )
    kind: Annotated[str | None, _flag("call or put. Default: call.", "NAME")] = None
    fixings: Annotated[str | None, _flag("Such as 1m:1y:12. Default: continuous.", "LIST")] = None
    average: Annotated[str | None, _flag("Asian: arithmetic or geometric.", "NAME")] = None
    barrier: Annotated[float | None, _flag("Barrier: its level.")] = None
    direction: Annotated[str | None, _flag("Barrier: up or down.", "NAME")] = None
    knock: Annotated[str | None, _flag("Barrier: out or in. Default: out.", "NAME")] = None
    start: Annotated[str | None, _flag("Forward start: when the strike is set.", "TIME")] = None
    local_floor: Annotated[float | None, _flag("Cliquet: on each return.")] = None
    local_cap: Annotated[float | None, _flag("Cliquet: on each return.")] = None
    global_floor: Annotated[float | None, _flag("Cliquet: on the sum.")] = None
    global_cap: Annotated[float | None, _flag("Cliquet: on the sum.")] = None

    def build(self, spot: float) -> Any:
        """Return the contract."""
        terms = options.given(**vars(self))
        name = check.one_of("the contract", terms.pop("contract").lower(), _CONTRACTS)
        kind = getattr(rp, name.title().replace("-", ""))
        known = {field.name: field.default for field in fields(kind) if field.init}
        if foreign := [term.replace("_", "-") for term in terms if term not in known]:
            raise check.InputError(f"--{foreign[0]} does not apply to {name}; leave it out")
        for term in terms.keys() & {"maturity", "start"}:
            terms[term] = parsing.years(f"--{term}", terms[term])
        if self.fixings is not None:
            terms["fixings"] = parsing.series("--fixings", self.fixings, times=True)
        usual = {
            "maturity": 1.0,
            "strike": {"lookback": None, "forward-start": 1.0}.get(name, spot),
        }
        needed = [term for term, default in known.items() if default is MISSING]
        if lacking := [f"--{term}" for term in needed if term not in terms | usual]:
            raise check.InputError(f"{name} needs {' and '.join(lacking)}")
        return kind(**{term: usual[term] for term in needed if term in usual} | terms)


def command(
    *,
    contract_options: ContractOptions,
    greeks: Annotated[bool, typer.Option("--greeks", help="Give the sensitivities too.")] = False,
    model_options: options.ModelOptions,
    market_options: options.MarketOptions,
    engine_options: options.EngineOptions,
    output: OutputOptions,
) -> None:
    """Price a contract, by default with 200,000 paths of 500 steps."""
    from roughpricer.pricing.sensitivities import greek_columns, price_columns

    output.check(model_options.model)
    model, market = model_options.build(), market_options.build(model_options.fit)
    contract = contract_options.build(market.spot)
    with engine_options.opened() as engine:
        keywords: dict[str, Any] = {"market": market, "engine": engine, "progress": True}
        if greeks:
            columns = greek_columns(rp.greeks(model, contract, **keywords))
        else:
            columns = price_columns({"price": rp.price(model, contract, **keywords)})

    terms = {"type": contract_options.contract.lower()} | asdict(contract)
    listed = ", ".join(
        f"{len(term)} {name}" if name == "fixings" else f"{name} {term}"
        for name, term in options.given(**terms).items()
    )
    heading = f"{model_line(model)}; spot {market.spot:.7g}\n{listed}"
    parts = (heading, table(columns, {"error": ".1e"}), "Errors are one standard error.")
    summary = {"model": asdict(model), "market": market_fields(market), "contract": terms}
    output.emit(Report("\n\n".join(parts), summary, columns))
