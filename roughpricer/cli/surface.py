"""``roughpricer surface``: price smiles at many maturities."""

from dataclasses import asdict

import roughpricer as rp
from roughpricer.cli import options, parsing
from roughpricer.cli.engine_options import EngineOptions
from roughpricer.cli.output import PlotOptions, Report, table
from roughpricer.cli.reports import LEGEND, run_line, smile_table
from roughpricer.model.bergomi import model_fields
from roughpricer.model.market import market_fields, now_of
from roughpricer.tables.writing import Export

_FORMS = {"atm_vol": ".3%", "atm_vol_error": ".3%", "atm_skew": ".4f", "atm_skew_error": ".4f"}


def command(
    *,
    maturities: options.Maturities = options.USUAL_MATURITIES,
    model_options: options.MarkingOptions,
    market_options: options.MarketOptions,
    strike_options: options.StrikeOrDeltaOptions,
    engine_options: EngineOptions,
    output: PlotOptions,
) -> None:
    """Price smiles at many maturities, with the at-the-money vol and skew of each."""
    output.check(model_options.model)
    times = parsing.series("--maturities", maturities, parsing.time) or []
    market = market_options.build(model_options.saved)
    model = model_options.build(now_of(market))
    strikes = strike_options.build()
    with engine_options.opened() as engine:
        surface = rp.surface(
            model_options.priced_in(model),
            times,
            market=market,
            engine=engine,
            progress=True,
            **strikes,
        )

    by_maturity = {
        "maturity": surface.maturities,
        "forward": [smile.forward for smile in surface],
        **{name: getattr(surface, f"{name}s") for name in _FORMS},
        "paths": [smile.run.paths for smile in surface],
        "steps": [smile.run.steps for smile in surface],
    }
    text, columns = smile_table(surface)
    run = surface[0].run
    place = f"seed {run.seed}, on {run.backend} in {run.seconds:.2f} s"
    how = f"{run.scheme} scheme, {place}" if run.paths else run_line(run)
    heading = f"{model_options.heading(model)}\n{how}"
    summary = {
        "model": model_fields(model),
        **model_options.about,
        "market": market_fields(market),
        "run": asdict(run) | {size: max(by_maturity[size]) for size in ("paths", "steps")},
    }
    parts = (heading, text, table(by_maturity, _FORMS), LEGEND)
    output.emit(Report("\n\n".join(parts), Export(columns, summary, {"by_maturity": by_maturity})))
    output.draw(surface.plot)
