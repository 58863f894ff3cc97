"""``roughpricer smile``: price European options at one maturity."""

import roughpricer as rp
from roughpricer.cli import options, parsing
from roughpricer.cli.engine_options import EngineOptions
from roughpricer.cli.output import PlotOptions
from roughpricer.cli.reports import smile_report
from roughpricer.model.market import market_fields, now_of


def command(
    *,
    maturity: options.Maturity = "1y",
    model_options: options.MarkingOptions,
    market_options: options.MarketOptions,
    strike_options: options.StrikeOrDeltaOptions,
    engine_options: EngineOptions,
    output: PlotOptions,
) -> None:
    """Price European options at one maturity; with no flags, the paper's smile to 10 bp."""
    output.check(model_options.model)
    time = parsing.time("--maturity", maturity)
    strikes = strike_options.build()
    market = market_options.build(model_options.saved)
    model = model_options.build(now_of(market))
    with engine_options.opened() as engine:
        smile = rp.smile(
            model_options.priced_in(model),
            time,
            market=market,
            engine=engine,
            progress=True,
            **strikes,
        )
    output.emit(
        smile_report(
            smile,
            model,
            f"forward {smile.forward:.7g}",
            market=market_fields(market),
            **model_options.about,
        )
    )
    output.draw(smile.plot)
