"""``roughpricer price``: price one contract, optionally with its Greeks and its hedge."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer._times import in_years
from roughpricer.cli import options, parsing
from roughpricer.cli.engine_options import EngineOptions
from roughpricer.cli.hedge import HedgeOptions
from roughpricer.cli.output import OutputOptions, Report, table
from roughpricer.cli.reports import (
    DELTAS,
    PRICE_FORMS,
    PRICE_LEGEND,
    delta_legend,
    market_line,
    run_line,
)
from roughpricer.model.bergomi import model_fields
from roughpricer.model.market import market_fields, now_of
from roughpricer.tables.writing import Export, with_rows_leading

_NAMES = (
    "european, digital, asian, barrier, lookback, forward-start, cliquet, variance-swap, "
    "volatility-swap, autocallable, bermudan or american."
)
_USUAL_MATURITY = 1.0


def _flag(text: str, metavar: str | None = None) -> Any:
    return options.flag("Contract", text, metavar=metavar)


@dataclass
class ContractOptions:
    """A contract's name and terms."""

    contract: Annotated[str, typer.Argument(help=_NAMES, metavar="CONTRACT")] = "european"
    strike: Annotated[
        float | None, _flag("Default: at the spot; floating for a lookback; 0 for a swap.")
    ] = None
    maturity: Annotated[str | None, _flag("Years, a tenor or a date. Default: 1y.", "TIME")] = None
    kind: Annotated[str | None, _flag("call or put. Default: call.", "NAME")] = None
    fixings: Annotated[
        str | None,
        _flag(
            "Times, as 1m:1y:12; or daily, weekly, monthly, quarterly or yearly. Default: "
            "continuous.",
            "LIST",
        ),
    ] = None
    average: Annotated[str | None, _flag("Asian: arithmetic or geometric.", "NAME")] = None
    barrier: Annotated[float | None, _flag("Barrier: its level.")] = None
    direction: Annotated[str | None, _flag("Barrier: up or down.", "NAME")] = None
    knock: Annotated[str | None, _flag("Barrier: out or in. Default: out.", "NAME")] = None
    start: Annotated[str | None, _flag("When it began or begins, or a strike is set.", "TIME")] = (
        None
    )
    local_floor: Annotated[float | None, _flag("Cliquet: on each return.")] = None
    local_cap: Annotated[float | None, _flag("Cliquet: on each return.")] = None
    global_floor: Annotated[float | None, _flag("Cliquet: on the sum.")] = None
    global_cap: Annotated[float | None, _flag("Cliquet: on the sum.")] = None
    days_per_year: Annotated[float | None, _flag("Swap: annualise by returns, as 252.")] = None
    call_levels: Annotated[str | None, _flag("Autocallable: shares of the strike.", "LIST")] = None
    coupon: Annotated[float | None, _flag("Autocallable: per fixing, 0.02 for 2%.")] = None
    coupon_levels: Annotated[str | None, _flag("Autocallable: as --call-levels.", "LIST")] = None
    memory: Annotated[
        bool, options.flag("Contract", "Autocallable: pay missed coupons.", "--memory")
    ] = False
    knock_in: Annotated[float | None, _flag("Autocallable: the put's level, as 0.6.")] = None
    knock_in_fixings: Annotated[str | None, _flag("Autocallable: as --fixings.", "LIST")] = None
    exercises: Annotated[str | None, _flag("Bermudan: as --fixings.", "LIST")] = None

    def build(self, market: "rp.Market", holidays: Any) -> Any:
        """Return the contract. A strike defaults to at the money, and a maturity to one year."""
        from roughpricer.books.terms import CONTRACTS, make_contract, terms_of
        from roughpricer.contracts.base import SCHEDULES
        from roughpricer.contracts.schedules import FREQUENCIES, checked_holidays

        terms = options.given(**vars(self) | {"memory": self.memory or None})
        name = check.one_of("the contract", terms.pop("contract").lower(), CONTRACTS)
        for term, text in terms.items():
            flag = f"--{term.replace('_', '-')}"
            if term in ("maturity", "start"):
                terms[term] = parsing.time(flag, text)
            elif term in SCHEDULES and text not in FREQUENCIES:
                terms[term] = parsing.series(flag, text, parsing.time)
            elif term.endswith("_levels"):
                terms[term] = parsing.series(flag, text, parsing.share)
        needed = terms_of(name)
        if needed.get("strike"):
            usual = {"lookback": None, "forward-start": 1.0}
            terms.setdefault("strike", usual.get(name, market.spot))
        if "maturity" not in terms and ("maturity" in needed or self.fixings in FREQUENCIES):
            terms["maturity"] = _USUAL_MATURITY
            _warn_of_early_end(terms.get("fixings") or terms.get("exercises"), market)
        return make_contract(name, terms, now_of(market), checked_holidays(holidays), as_flags=True)


def _warn_of_early_end(times: Any, market: "rp.Market") -> None:
    if not isinstance(times, list):
        return
    if (last := in_years("a fixing", times[-1], now_of(market))) < _USUAL_MATURITY - 1e-9:
        check.warn(
            f"the fixings end at {last:.4g} years, but the maturity is at its default of 1 year; "
            "give --maturity"
        )


def _described(terms: dict[str, Any]) -> str:
    """Return a contract's terms in one line, with a count in place of each longer list."""
    return ", ".join(
        f"{len(term)} {name}"
        if isinstance(term, tuple) and len(term) > 1
        else f"{name} {term[0] if isinstance(term, tuple) else term}"
        for name, term in options.given(**terms).items()
    )


def command(
    *,
    contract_options: ContractOptions,
    greek_options: options.GreekOptions,
    hedge_options: HedgeOptions,
    model_options: options.MarkingOptions,
    market_options: options.MarketOptions,
    past_options: options.PastOptions,
    engine_options: EngineOptions,
    output: OutputOptions,
) -> None:
    """Price a contract, by default to 2 bp of its size."""
    from roughpricer.valuation.greeks import greek_columns, price_columns
    from roughpricer.valuation.hedge import hedge_tables
    from roughpricer.valuation.results import details_text

    output.check(model_options.model, *past_options.sources)
    hedge_options.check(model_options.fit, output.out, *past_options.sources)
    market = market_options.build(model_options.saved)
    model = model_options.build(now_of(market))
    contract = contract_options.build(market, parsing.dates_or_file(past_options.holidays))
    keywords: dict[str, Any] = {"market": market, "history": past_options.closes, "progress": True}
    with_greeks = greek_options.greeks or greek_options.which
    with engine_options.opened() as engine:
        if with_greeks:
            greeks = rp.greeks(
                model_options.priced_in(model),
                contract,
                which=greek_options.names(),
                intraday=greek_options.intraday,
                engine=engine,
                **keywords,
            )
            price = greeks.price
            columns = greek_columns(greeks)
        else:
            price = rp.price(model_options.priced_in(model), contract, engine=engine, **keywords)
            columns = price_columns({"price": price})

    terms = {"type": contract_options.contract.lower()} | asdict(contract)
    heading = [f"{model_options.heading(model)}; {market_line(market)}", _described(terms)]
    heading += [run_line(price.run)] if price.run else []
    legend = PRICE_LEGEND
    if with_greeks:
        legend += "\nGreeks are per unit of each input; rho is the correlation's."
    parts = (
        "\n".join(heading),
        table(with_rows_leading(columns, ("price", *DELTAS)), PRICE_FORMS),
        details_text(price),
        hedge_options.text(price.hedge),
        legend + delta_legend(columns["quantity"]),
    )
    about = {
        "model": model_fields(model),
        **model_options.about,
        "market": market_fields(market),
        "contract": terms,
        "run": asdict(price.run) if price.run else {"seed": engine.seed, "paths": 0, "steps": 0},
        "details": dict(price.details),
    }
    tables = hedge_tables(price.hedge) if price.hedge else {}
    output.emit(Report("\n\n".join(filter(None, parts)), Export(columns, about, tables)))
    hedge_options.draw(price.hedge)
