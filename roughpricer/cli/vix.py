"""``roughpricer vix``: price the VIX future and a smile of VIX options."""

from typing import Annotated

import roughpricer as rp
from roughpricer.cli import options, parsing
from roughpricer.cli.engine_options import EngineOptions
from roughpricer.cli.output import PlotOptions
from roughpricer.cli.reports import smile_report
from roughpricer.model.market import now_of


def command(
    *,
    maturity: options.Maturity = "1m",
    window: Annotated[str, options.flag("Options", "The VIX's window.", metavar="TIME")] = "30d",
    date: options.ValuationDate = None,
    model_options: options.ModelOptions,
    strike_options: options.StrikeOptions,
    engine_options: EngineOptions,
    output: PlotOptions,
) -> None:
    """Price the VIX future and options on it. A VIX of 20 is 0.2."""
    output.check(model_options.model)
    time = parsing.time("--maturity", maturity)
    span = parsing.time("--window", window)
    market = options.MarketOptions(date=date).build(model_options.saved)
    model = model_options.build(now_of(market))
    strikes = strike_options.build()
    with engine_options.opened() as engine:
        smile = rp.vix_smile(
            model, time, window=span, market=market, engine=engine, progress=True, **strikes
        )
    future = f"VIX future {smile.forward:.6f} with error {smile.forward_error:.1e}"
    facts = {"date": market.date, "window": span, "forward_error": smile.forward_error}
    output.emit(smile_report(smile, model, future, **facts))
    output.draw(smile.plot)
