"""A hundred mixed trades: the example's eleven kinds of live trade, each with other terms.

With a file of quotes and one of trades as its arguments, it times that book's marked risk instead.
"""

import datetime
import sys
import warnings

import numpy as np
import pandas as pd

import roughpricer as rp
from benchmarks.harness import report, report_time, warm_seconds, yardstick

HISTORY = "examples/closes.csv"


def mixed_trades(count: int) -> pd.DataFrame:
    """No two share a maturity and a schedule, so that none shares another's simulation."""
    kinds, rng = pd.read_csv("examples/trades.csv", dtype=str).iloc[:-1], np.random.default_rng(0)
    rows = []
    for number in range(count):
        row = kinds.iloc[number % len(kinds)].copy()
        row["id"] = f"T{number}"
        later = datetime.timedelta(
            7 * (number // len(kinds)) * int(rng.integers(1, 5)) + number % 3
        )
        row["maturity"] = str(datetime.date.fromisoformat(row["maturity"]) + later)
        if float(row["strike"]) > 1:
            row["strike"] = f"{float(row['strike']) * rng.uniform(0.95, 1.05):.0f}"
        rows.append(row)
    return pd.DataFrame(rows).reset_index(drop=True)


def marked_risk(quotes: str, trades: str) -> None:
    fit = rp.calibrate(rp.read_quotes(quotes), fit_decay=True)
    greeks = ["delta", "gamma", "vega", "theta"]
    marked, bare = warm_seconds(
        lambda: rp.book(fit, trades, greeks=greeks),
        lambda: rp.book(fit.model, trades, market=fit.market, greeks=greeks),
        repeats=3,
    )
    report_time("delta, gamma, vega and theta, marked", marked, most=1.5)
    report_time("  in the bare model", bare)


def main() -> None:
    fit = rp.calibrate(rp.read_quotes("tests/data/model_chain.csv"), fit_decay=True)
    trades, found = mixed_trades(100), []

    def value(table: object, **keywords: object) -> None:
        found.append(rp.book(fit.model, table, market=fit.market, history=HISTORY, **keywords))

    report_time("100 mixed trades", *warm_seconds(lambda: value(trades), repeats=1), most=3)
    statuses = found[-1].to_frame()["status"]
    report("  of which ok", (statuses == "ok").sum())
    ladder = {"spot_shifts": np.linspace(-0.2, 0.2, 9), "vol_shifts": [-0.05, 0, 0.05]}
    for name, keywords in {
        "alone": {},
        "with Greeks": {"greeks": True},
        "with a 9 by 3 ladder": ladder,
    }.items():
        (seconds,) = warm_seconds(lambda k=keywords: value("examples/trades.csv", **k), repeats=1)
        report_time(f"the example's 12 trades, {name}", seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    yardstick()
    if sys.argv[1:]:
        marked_risk(*sys.argv[1:])
    else:
        main()
