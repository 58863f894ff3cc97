"""The lines, tables and legends that several commands' reports share."""

from collections.abc import Collection, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import roughpricer as rp
from roughpricer.cli.output import Report, table
from roughpricer.model.bergomi import model_fields, model_line
from roughpricer.model.market import now_of
from roughpricer.statistics.status import OK
from roughpricer.tables.writing import Export

if TYPE_CHECKING:
    from roughpricer.engine.runner import Run

VOL_FORMS = {"implied_vol": ".3%", "vol_error": ".3%", "vol_bias": "+.3%", "price_error": ".1e"}
LEGEND = "Errors are one standard error; vol_bias is the estimated time-step bias. 0.010% is 1 bp."
PRICE_FORMS = {"error": ".1e", "bias": "+.1e"}
PRICE_LEGEND = "Errors are one standard error; bias is the estimated time-step bias."
#: The delta to hedge with comes first.
DELTAS = {
    "min_variance_delta": "lets the vols move with the spot, as the model expects; hedge with it",
    "delta": "holds the smile fixed in moneyness",
    "sticky_strike_delta": "holds each strike's implied vol, as Black-Scholes does",
}


def delta_legend(names: Collection[str]) -> str:
    """Return a legend for the deltas among `names`, with a line break before each."""
    return "".join(f"\n{name} {meaning}." for name, meaning in DELTAS.items() if name in names)


def remarks(rows: Any) -> str:
    """Return a line for each status or note that is not empty or ok, named by the first column."""
    return "\n".join(
        f"{name or '-'}: {remark}"
        for name, *texts in rows.itertuples(index=False)
        for remark in texts
        if remark not in ("", OK)
    )


def market_line(market: "rp.Market") -> str:
    """Return a market's spot, with its close if that differs, and its date if it has one."""
    close = f" (close {market.close:.7g})" if market.close != market.spot else ""
    return f"spot {market.spot:.7g}{close}" + (f" on {now_of(market)}" if market.date else "")


def run_line(run: "Run") -> str:
    """Return a run's scheme, sizes, seed, backend and time in one line."""
    if not run.paths:
        return f"read from the marked surface in {run.seconds:.3f} s"
    steps = f" of {run.steps:,} steps" if run.steps else ""
    place = f"seed {run.seed}, on {run.backend} in {run.seconds:.2f} s"
    return f"{run.scheme} scheme, {run.paths:,} paths{steps}, {place}"


def smile_table(smiles: Sequence["rp.Smile"]) -> tuple[str, dict[str, Any]]:
    """Return smiles as a table for people, and all of their columns."""
    from roughpricer.smiles.results import smile_columns

    columns = smile_columns(smiles)
    hidden = ["forward", "delta"]
    if len(smiles) == 1:
        hidden.append("maturity")
    return table({n: c for n, c in columns.items() if n not in hidden}, VOL_FORMS), columns


def smile_report(smile: "rp.Smile", model: "rp.RoughBergomi", forward: str, **more: Any) -> Report:
    """Return one smile's report. `forward` is text for the heading; `more` joins the summary."""
    text, columns = smile_table([smile])
    heading = (
        f"{model_line(model)}; maturity {smile.maturity:.6g}, {forward}\n{run_line(smile.run)}"
    )
    summary = {
        "model": model_fields(model),
        **more,
        "maturity": smile.maturity,
        "forward": smile.forward,
    }
    content = Export(columns, summary | {"run": asdict(smile.run)})
    return Report(f"{heading}\n\n{text}\n\n{LEGEND}", content)
