import io
import math
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.special import ndtr

import roughpricer as rp
from roughpricer.cli import run
from roughpricer.model.curve import cell_variances
from roughpricer.model.sliding import slid_variances
from roughpricer.valuation import pathless
from tests.support import assert_within

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODEL = rp.RoughBergomi(0.2, 1.5, -0.7, 0.04)
MARKET = rp.Market(80, 0.04, 0.01, date="2027-02-01")
QUICK = rp.MonteCarlo(paths=2**14, steps=32, scheme=rp.Averaged())
RAGGED = rp.ForwardVariance.piecewise(
    np.arange(2, 42) / 104, 0.06 + 0.03 * np.cos(np.arange(40) ** 2)
)


def valued(text, model=MODEL, **options):
    return rp.book(model, io.StringIO(text), **{"market": MARKET, "engine": QUICK} | options)


@pytest.mark.slow
def test_theta_on_a_ragged_curve_is_that_of_rolling_it():
    model, step = replace(MODEL, xi=RAGGED), 0.008
    engine = rp.MonteCarlo(paths=2**17, steps=512, scheme=rp.Averaged())
    first, last = (
        rp.price(
            replace(model, xi=RAGGED.rolled(gone)),
            rp.European(0.95, 0.35 - gone, "put"),
            engine=engine,
        ).value
        for gone in (0, 2 * step)
    )
    middle = replace(model, xi=RAGGED.rolled(0.001))
    for steps in (96, 200):
        theta = rp.greeks(
            middle,
            rp.European(0.95, 0.349, "put"),
            which="theta",
            engine=replace(QUICK, steps=steps),
        ).theta
        assert theta.value == pytest.approx((last - first) / (2 * step), rel=0.03)
        assert theta.error < 0.005 * abs(theta.value)


#: As a fit to daily expiries leaves it: quiet weekends, and a few loud days.
WEEKENDS = rp.ForwardVariance.piecewise(
    np.array([7, 9, 12, 16, 19, 22, 23, 26, 27, 30, 33, 37, 90, 365]) / 365,
    (np.array([14, 19, 12, 20, 11, 21, 30, 11, 37, 19, 13, 28, 19, 24]) / 100) ** 2,
)


@pytest.mark.slow
def test_theta_does_not_depend_on_which_cells_hold_the_curves_jumps():
    def model(gone):
        return rp.RoughBergomi(0.3, 2.2, -0.74, WEEKENDS.rolled(gone), decay=1.1)

    fine, step = rp.MonteCarlo(paths=2**16, steps=1_024, scheme=rp.Averaged()), 0.004
    first, last = (
        rp.price(model(gone), rp.European(1, 1 - gone), engine=fine).value for gone in (0, 2 * step)
    )
    for steps in (88, 96, 104, 128):
        engine = replace(fine, steps=steps)
        theta = rp.greeks(model(step), rp.European(1, 1 - step), which="theta", engine=engine).theta
        # The slack is 1% of an at-the-money option's theta in Black's model.
        assert_within(theta.value, (last - first) / (2 * step), theta.error, cap=1e-4, slack=4.5e-4)


@pytest.mark.parametrize("slide", [5e-4, 0.01, 0.04])
@pytest.mark.parametrize("cells", [9, 20])
def test_sliding_cells_keep_their_total_variance_and_stay_positive(cells, slide):
    before, after = (np.linspace(start, 0.1, cells + 1) for start in (0, slide))
    variances = slid_variances(WEEKENDS, before, after)
    assert variances.min() > 0
    assert variances.sum() == pytest.approx(cell_variances(WEEKENDS, after).sum(), rel=1e-9)


def test_stock_futures_and_forwards_are_exact():
    text = """type,strike,maturity,quantity
stock,,,3
forward,78,0.5,2
future,78,0.5,1
future,,0.5,1
"""
    book = valued(text, greeks=True, spot_shifts=[0.1])
    rows, forward, discount = book.to_frame(), 80 * math.exp(0.015), math.exp(-0.02)
    assert rows["value"].tolist() == pytest.approx(
        [240, 2 * discount * (forward - 78), forward - 78, 0], abs=1e-9
    )
    deltas = [3, 2 * discount * forward / 80, forward / 80, forward / 80]
    for name in ("delta", "min_variance_delta", "sticky_strike_delta"):
        assert rows[name].tolist() == pytest.approx(deltas)
    assert rows[["vega", "gamma"]].abs().max().max() < 1e-6 and set(rows["status"]) == {"ok"}
    assert book.ladder()["change"].item() == pytest.approx(8 * sum(deltas))


def test_vix_rows_are_those_of_the_vix_smile():
    model = replace(MODEL, xi=rp.ForwardVariance.piecewise([0.2, 0.4, 0.6], [0.04, 0.05, 0.06]))
    text = "type,strike,maturity,quantity\nvix future,20,0.38,1\nvix call,25,0.38,1\n"
    rows = valued(text, model, greeks=["delta", "vega", "bucket_vegas"]).to_frame()
    base, up = (
        rp.vix_smile(replace(model, xi=model.xi.shifted(h)), 0.38, strikes=[0.25])
        for h in (0, 0.001)
    )
    assert rows["value"].tolist() == pytest.approx(
        [100 * base.forward - 20, 100 * base.calls[0] * math.exp(-0.04 * 0.38)], abs=0.005
    )
    assert rows["error"].max() < 0.002 and rows["delta"].abs().max() < 1e-9
    assert rows["vega"][0] == pytest.approx(1e5 * (up.forward - base.forward), rel=0.01)
    assert rows.filter(regex=r"bucket.*\]$").sum(axis=1).tolist() == pytest.approx(
        rows["vega"].tolist(), rel=0.01
    )


VIX_CALL = pd.DataFrame({"type": ["vix call"], "strike": 25, "maturity": 0.4, "quantity": 1})


def vix_call(strike=25, **settings):
    book = rp.book(MODEL, VIX_CALL.assign(strike=strike), engine=rp.MonteCarlo(**settings))
    return book.to_frame().iloc[0]


@pytest.mark.parametrize(
    ("settings", "cap"),
    [({"paths": 2_048}, 0.01), ({"paths": 100_000}, 4e-4), ({"price_tolerance": 6e-5}, 3e-5)],
)
def test_vix_rows_follow_the_engine(settings, cap):
    exact = rp.vix_smile(MODEL, 0.4, strikes=[0.25], engine=rp.MonteCarlo(paths=100_000))
    row = vix_call(**settings)
    error = math.hypot(row["error"], 100 * exact.price_errors[0])
    assert_within(row["price"], 100 * exact.calls[0], error, cap=1.5 * cap)
    assert row["status"] == "ok" and row["error"] < cap
    assert row["paths"] == settings["paths"] if "paths" in settings else row["paths"] > 2**15


def test_vix_rows_say_when_they_fall_short(monkeypatch):
    monkeypatch.setattr(pathless, "_SAMPLE_COST", 1e7)  # so that the budget is soon spent
    with pytest.warns(UserWarning, match="imprecise"):
        assert vix_call(price_tolerance=1e-6)["status"].startswith("imprecise")
    with pytest.warns(UserWarning, match="too few paths"):
        assert vix_call(strike=500, paths=2_048)["status"].startswith("unresolved")


@pytest.mark.slow
def test_an_american_put_is_the_published_one():
    # Longstaff and Schwartz's first case, whose limit is 4.4867.
    found = rp.price(
        rp.RoughBergomi(0.1, 0, 0, 0.04), rp.American(40, 1, "put"), market=rp.Market(36, 0.06)
    )
    assert -0.02 < found.value - 4.4867 < 3 * found.error < 0.015


def test_the_sticky_strike_delta_is_blacks_at_the_implied_vol():
    text = "type,strike,maturity,fixings,quantity\ncall,84,0.5,,1\nasian call,84,0.5,0.5,1\n"
    book = valued(text, greeks="sticky_strike_delta")
    rows, deviation = (
        book.to_frame(),
        rp.smile(MODEL, 0.5, strikes=[84], market=MARKET).implied_vols[0] * 0.5**0.5,
    )
    black = math.exp(-0.005) * ndtr((math.log(80 / 84) + 0.015) / deviation + deviation / 2)
    assert rows["sticky_strike_delta"].tolist() == pytest.approx([black, black], abs=0.006)
    assert rows["delta"][0] > black + 0.05
    assert book.totals["sticky_strike_delta"].value == pytest.approx(
        rows["sticky_strike_delta"].sum()
    )


def test_rolling_holds_each_dates_values():
    market = rp.Market.from_forwards(
        80,
        ["2027-02-03", "2027-03-19", "2027-09-17"],
        [80.1, 80.2, 82],
        [1, 0.995, 0.97],
        date="2027-02-01",
        cash_dividends={"2027-02-04": 0.1, "2027-05-03": 0.5},
    )
    later = market.rolled("2027-02-08")
    for day in ("2027-03-19", "2027-06-01", "2027-09-17"):
        assert later.forward(day) == pytest.approx(market.forward(day), rel=1e-5)
        assert later.discount(day) * market.discount("2027-02-08") == pytest.approx(
            market.discount(day)
        )
    assert MARKET.rolled("2027-03-01").forward("2027-09-17") == pytest.approx(
        MARKET.forward("2027-09-17")
    )
    assert RAGGED.rolled("2027-03-01", date="2027-02-01")(0.1) == RAGGED(0.1 + 28 / 365)
    with pytest.raises(ValueError, match="years to the new date"):
        market.rolled("2027-01-01")


EXPORTS = {
    "symbols": "Symbol,Qty\nZED   270618C00085000,-2\nZED 19MAR27 75 P,3\nZED,50\n",
    "actions": """Day,Action,Symbol,Quantity,Amount
1,Sell to Open,ZED 06/18/2027 85.00 C,2,$410
2,BUY_TO_OPEN,ZED 03/19/2027 75.00 P,3,-$99
3,Buy,ZED,50,-$4000
4,Interest,,,$3
""",
    "descriptions": """Symbol,Description,Quantity
Options,,
,CALL (ZED) ZED INC JUN 18 27 $85 (100 SHS),-2
,PUT (ZED) ZED INC MAR 19 27 $75 (100 SHS),3
ZED,ZED INC,50
Subtotal,,51
""",
    "misleading": """Type,Code,Contract,Ref,Multiplier,Quantity
Trade,STO,ZED270618C00085000,a,100,2
Trade,BTO,ZED270319P00075000,b,100,3
Trade,Buy,stock,c,1,50
Money Movement,,,d,,0
""",
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_give_the_same_positions(name):
    rows = valued(EXPORTS[name]).to_frame()
    assert rows[["type", "kind", "maturity", "quantity"]].to_numpy().tolist() == [
        ["european", "call", "2027-06-18", -200],
        ["european", "put", "2027-03-19", 300],
        ["stock", "", "", 50],
    ]
    assert rows["strike"][:2].tolist() == [85, 75]
    assert ("assumed to be 100" in rows["note"][0]) == (name in ("symbols", "actions"))


def test_a_row_in_doubt_fails():
    text = """Action,Symbol,Strike,Quantity
Expired,ZED270618C00085000,85,2
Buy,ZED270618C00085000,80,2
"""
    (_, action), (_, strike) = valued(text).failures
    assert "neither a purchase nor a sale" in action and "its symbol says 85" in strike


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("action", ["review", "keep"]),
        ("activity", ["hedging", "client"]),
        ("transaction", ["T-1", "T-2"]),
        ("shares", ["500", "700"]),
        ("Asset Class", ["Equity", "Index derivatives"]),
    ],
)
def test_a_desks_own_labels_under_a_brokers_heading_are_carried_through(heading, cells):
    text = (
        f"type,strike,maturity,quantity,{heading}\ncall,80,1,10,{cells[0]}\nput,70,2,-5,{cells[1]}"
    )
    with pytest.warns(UserWarning, match="are no terms of a trade"):
        rows = valued(text).to_frame()
    assert rows[heading].tolist() == cells
    assert rows[["quantity", "status"]].to_numpy().tolist() == [[10, "ok"], [-5, "ok"]]


def test_a_purchase_with_no_size_fails_but_a_dividend_is_no_trade():
    rows = "Buy,stock,ZED,,\nDividend,,ZED,,12\nSell,stock,ZED,5,400"
    with pytest.warns(UserWarning, match="Amount|fail"):
        book = valued("Action,Type,Symbol,Shares,Amount\n" + rows)
    assert book.failures == (("line 2", "the quantity is missing; give one"),)
    assert book.to_frame()[["Action", "quantity"]].iloc[1].tolist() == ["Sell", -5]


def test_closes_are_found_by_content_or_by_name():
    rows = "".join(f"2027-01-{day},{70 + day},99,60,{71 + day},1000\n" for day in (11, 12, 13))
    for heading in ("Jour,Ouv,Haut,Bas,Clot,Vol", "date,1. open,2. high,3. low,4. close,5. volume"):
        assert rp.read_closes(io.StringIO(f"{heading}\n{rows}")).tolist() == [82, 83, 84]
    spoilt = (
        f"# Exported: 2027-01-14\nJour,Ouv,Haut,Bas,Clot,Vol\n2027-01-08,n/a,99,60,70,1\n{rows}"
    )
    assert rp.read_closes(io.StringIO(spoilt)).tolist() == [70, 82, 83, 84]
    two = "When,A,B\n2027-01-11,1,2\n2027-01-12,3,4\n"
    with pytest.raises(ValueError, match="--history-columns"):
        rp.read_closes(io.StringIO(two))
    assert rp.read_closes(io.StringIO(two), date="When", close="B").tolist() == [2, 4]


def test_the_workbook_is_fit_to_send_and_money_has_no_exponent(tmp_path, capsys):
    trades, out = tmp_path / "trades.csv", tmp_path / "risk.xlsx"
    trades.write_text("id,type,strike,maturity,quantity\na,put,0.9,0.5,-3000000000\n")
    assert run(["book", str(trades), "--which", "vega,theta", "--ladder", "--out", str(out)]) == 0
    assert "e+" not in capsys.readouterr().out
    sheet = openpyxl.load_workbook(out)["trades"]
    cells = {head.value: cell for head, cell in zip(sheet[1], sheet[2], strict=True)}
    assert (cells["kind"].value, cells["strike"].value) == ("put", 0.9)
    assert cells["vega_point"].value == pytest.approx(cells["vega"].value / 100)
    assert cells["theta_day"].value == pytest.approx(cells["theta"].value / 365)
    assert cells["value"].number_format.startswith("#,##0") and sheet.auto_filter.ref
    assert pd.read_excel(out, "ladder_grid", engine="openpyxl").shape == (9, 4)
