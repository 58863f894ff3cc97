"""Daily fits and daily hedges, on a table of quotes of many days: the first argument.

A second argument, "hedges", "pulls" or "refits", runs only that part. The last needs a CSV file
with the columns `date` and `vol`, as decimals.
"""

import io
import sys
import time
import warnings
from itertools import pairwise, product

import numpy as np
import pandas as pd

import roughpricer as rp
from benchmarks.harness import BP, report, report_time, yardstick
from roughpricer.model.black import black, vegas

DELTAS = ("sticky_strike_delta", "delta", "min_variance_delta")
TENORS = {"2m": 61, "3m": 91, "6m": 182, "1y": 365}
#: Strikes, in at-the-money deviations from the forward.
DEPTHS = (-1.0, -0.5, 0.0, 0.5, 1.0)
CLIQUET = rp.Cliquet(np.arange(1, 13) / 12, local_floor=-0.05, local_cap=0.02, global_floor=0)
TRADES = """id,type,quantity,strike,start,maturity,fixings,barrier,local_cap,global_floor,knock_in
put,put,1,{spot},,6m,,,,,
variance swap,variance swap,1,0.04,,6m,,,,,
Asian,asian call,1,{spot},,1y,monthly,,,,
lookback,lookback call,1,{spot},,1y,monthly,,,,
autocallable,autocallable,1,{spot},,2y,quarterly,,,,0.6
barrier,down-and-out put,1,{spot},,1y,weekly,{low},,,
forward start,forward-start call,1,1,6m,1y,,,,,
cliquet,cliquet,1,,,1y,monthly,,0.02,0,
"""
ENGINE = rp.MonteCarlo(paths=2**15, steps=96, scheme=rp.Averaged())


def atm_vol_and_skew(fit: rp.Fit, years: float) -> tuple[float, float]:
    """The skew spans a quarter of a deviation to each side, as a grid's vols are rounded."""
    (vol,) = rp.smile(fit, years, log_strikes=[0]).implied_vols
    step = 0.25 * vol * years**0.5
    down, up = rp.smile(fit, years, log_strikes=[-step, step]).implied_vols
    return vol, (up - down) / (2 * step)


def one_night(before: rp.Fit, after: rp.Fit) -> pd.DataFrame:
    """Return options that are out of the money, with their deltas and their gains on the marks."""
    old, new, days = before.market, after.market, (after.date - before.date).days
    rows, smiles = [], {n: atm_vol_and_skew(before, n / 365) for n in TENORS.values()}
    for (tenor, count), depth in product(TENORS.items(), DEPTHS):
        years, left, (vol, skew) = count / 365, (count - days) / 365, smiles[count]
        strike, sign = old.forward(years) * np.exp(depth * vol * years**0.5), np.sign(depth + 0.1)
        (later_vol,) = rp.smile(after, left, strikes=[strike]).implied_vols
        later = black(np.log(new.forward(left)), np.log(strike), later_vol * left**0.5, sign)
        row = {"tenor": tenor, "depth": depth, "strike": strike, "maturity": years, "skew": skew}
        row |= {"type": "call" if sign > 0 else "put", "later": later * new.discount(left)}
        if not depth:  # by time to maturity, as the ratio is defined
            row["vol_move"] = rp.smile(after, years, log_strikes=[0]).implied_vols[0] - vol
            row["vega"] = old.forward(years) * old.discount(years) * vegas(0.0, vol, years)
        rows.append(row)
    options = pd.DataFrame(rows)
    trades = options[["type", "strike", "maturity"]].assign(quantity=1)
    valued = rp.book(before, trades, greeks=DELTAS).to_frame()
    # The option is financed, and the hedge is a forward to the next day.
    gain = options["later"] - valued["price"] / old.discount(days / 365)
    move = new.spot - old.forward(days / 365)
    errors = {name: (gain - valued[name] * move) / old.spot for name in DELTAS}
    excess = (valued["min_variance_delta"] - valued["delta"]) * old.spot
    return options.assign(
        date=before.date,
        log_move=np.log(new.spot / old.spot),
        expected_slope=excess / options["vega"],  # of the at-the-money vol in the log spot
        **errors,
    )


def hedging_errors(rows: pd.DataFrame) -> dict[str, float]:
    """Return root mean squares: Black-Scholes' in bp of the spot, and the others' over that."""
    sizes = (rows[list(DELTAS)] ** 2).mean() ** 0.5
    ratios = {name: sizes[name] / sizes[DELTAS[0]] for name in DELTAS[1:]}
    return {"days": rows["date"].nunique(), "Black-Scholes, bp": sizes[DELTAS[0]] / BP} | ratios


def stickiness(rows: pd.DataFrame) -> dict[str, float]:
    """Regress the at-the-money vol's move, real and expected, on the skew times the return."""
    cause = rows["skew"] * rows["log_move"]
    realised = cause @ rows["vol_move"] / (cause @ cause)
    error = np.linalg.norm(cause * (rows["vol_move"] - realised * cause)) / (cause @ cause)
    model = cause @ (rows["expected_slope"] * rows["log_move"]) / (cause @ cause)
    return {"realised": realised, "its error": error, "model": model}


def hedges(source: str) -> None:
    started = time.perf_counter()
    fits = rp.calibrate_days(source, fit_decay=True)
    report_time(f"one of {len(fits)} days", (time.perf_counter() - started) / len(fits), most=0.1)
    report("days that failed", len(fits.failures))
    rows = pd.concat([one_night(*pair) for pair in pairwise(fits.values())], ignore_index=True)
    halves = rows["date"].map(lambda day: f"{day.year} H{(day.month + 5) // 6}")
    groups = [("all", rows), *rows.groupby(halves), *rows.groupby("tenor", sort=False)]
    tables = (
        {name: hedging_errors(part) for name, part in [*groups, *rows.groupby("depth")]},
        {name: stickiness(part[part["depth"] == 0]) for name, part in groups},
    )
    for title, table in zip(("hedging error", "skew-stickiness ratio"), tables, strict=True):
        print(f"\n{title}\n{pd.DataFrame(table).T.round(2).to_string()}")


def pulls(source: str) -> None:
    """The cliquet's move is that of the new parameters alone, in the bare model of the day."""
    for pull in (0, 3 * BP, 6 * BP):
        fits = rp.calibrate_days(source, fit_decay=True, pull=pull)
        rows = fits.to_frame().dropna(subset="rmse").set_index("date")
        jumps = [np.nan]
        for before, after in pairwise(fits.values()):
            models = after.model, rp.RoughBergomi(**vars(before.model) | {"xi": after.model.xi})
            new, old = (rp.price(model, CLIQUET, engine=ENGINE).value for model in models)
            jumps.append(abs(new - old) / BP)
        table = {"hurst's move": rows["hurst"].diff().abs(), "cliquet's, bp": jumps}
        table |= {"rmse, points": 100 * rows["rmse"], "warned": rows["note"].str.contains("refit")}
        frame = pd.DataFrame(table)
        by_quarter = frame.groupby(frame.index.to_period("Q").astype(str)).mean()
        by_quarter.loc["all"] = frame.mean()
        print(f"\na pull of {pull / BP:g} bp: means\n{by_quarter.round(4).to_string()}", flush=True)


def refits(source: str) -> None:
    """Set the vegas against a new fit to vols a point up and down, on five days evenly apart."""
    table = pd.read_csv(source)
    dates, ratios = sorted(set(table["date"])), []
    for date in dates[len(dates) // 10 :: max(len(dates) // 5, 1)]:
        rows = table[table["date"] == date]
        fit = rp.calibrate(rp.read_quotes(rows), fit_decay=True)
        spot = fit.market.spot
        trades = pd.read_csv(io.StringIO(TRADES.format(spot=spot, low=0.8 * spot)))
        valued = rp.book(fit, trades, greeks="vega", engine=ENGINE).to_frame().set_index("id")
        risen = (rp.read_quotes(rows.assign(vol=rows["vol"] + rise)) for rise in (-0.01, 0.01))
        fits = (rp.calibrate(quotes, fit_decay=True, start=fit) for quotes in risen)
        down, up = (rp.book(one, trades, engine=ENGINE).to_frame()["value"] for one in fits)
        ratios.append(
            valued[["vega_implied_point", "vega_point"]].div(list((up - down) / 2), axis=0)
        )
    summary = pd.concat(ratios).groupby("id", sort=False).agg(["min", "max"])
    print(f"\nover the refit's vega\n{summary.round(2).to_string()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    yardstick()
    rp.calibrate(rp.read_quotes("examples/synthetic_chain.csv"), fit_decay=True)  # compiles
    for part in (hedges, pulls, refits):
        if sys.argv[2:] in ([], [part.__name__]):
            part(sys.argv[1])
