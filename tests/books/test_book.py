import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from tests.support import PAPER, STEPPED, assert_within, black_price, paper

MARKET = rp.Market(100, 0.03, 0.01, date="2027-01-04")
SMALL = rp.MonteCarlo(paths=2**12, steps=32, scheme=rp.Averaged())
HISTORY = {"2026-11-04": 97.0, "2026-12-04": 104.0}
TABLE = """id,type,kind,quantity,strike,start,maturity,fixings,barrier,direction,local_cap
007,european,put,1500,95.5,,2027-06-18,,,,
A2,asian,call,-20,100,2026-11-04,2027-05-04,monthly,,,
B3,barrier,put,30,100,,6m,1m;3m;6m,80,down,
C4,cliquet,,1000,,2026-11-04,2027-05-04,monthly,,,0.02
"""
RESPELLED = """Book of 4 January
Trade ID;Product;Buy/Sell;Qty;Strike (EUR);Start Date;EXPIRY;Frequency;Barrier Level;Local Cap %
007;Put;Buy;1.500;95,50;;18.06.2027;;;

A2;Asian Call;SELL;20;100;04.11.2026;04-May-2027;Monthly;;
B3;Down-and-Out Put;long;30;100;n/a;6M;1m | 3m | 6m;80;
C4;CLIQUET;B;1.000;;4 Nov 2026;04.05.2027;monthly;;2
Total;;;2.510
"""
MONTHS = rp.schedule("2026-11-04", "2027-05-04")
CONTRACTS = [
    rp.European(95.5, "2027-06-18", "put"),
    rp.Asian(100, "2027-05-04", fixings=MONTHS),
    rp.Barrier(100, 0.5, "put", barrier=80, direction="down", fixings=["1m", "3m", "6m"]),
    rp.Cliquet(MONTHS, start="2026-11-04", local_cap=0.02),
]
QUANTITIES = np.array([1500, -20, 30, 1000])


def value(trades, model=PAPER, **keywords):
    source = io.StringIO(trades) if isinstance(trades, str) else trades
    return rp.book(
        model, source, **{"market": MARKET, "engine": SMALL, "history": HISTORY} | keywords
    )


def as_frame():
    frame = pd.read_csv(io.StringIO(TABLE), dtype={"id": str}, parse_dates=["start"])
    frame["fixings"] = [None, "monthly", ["1m", "3m", 0.5], list(MONTHS)]
    return frame.set_index("id")


@pytest.mark.parametrize("trades", [TABLE, RESPELLED, as_frame()], ids=["csv", "other", "frame"])
def test_each_row_is_its_contracts_price(trades):
    expected = rp.price(PAPER, CONTRACTS, market=MARKET, engine=SMALL, history=HISTORY)
    found = value(trades)
    rows = found.to_frame()
    assert rows["id"].tolist() == ["007", "A2", "B3", "C4"] and found.value.status == "ok"
    assert_allclose(rows["value"], QUANTITIES * [price.value for price in expected], rtol=1e-12)
    assert found.value.value == pytest.approx(rows["value"].sum())


@pytest.mark.slow
def test_the_totals_error_allows_for_shared_paths():
    trades = pd.DataFrame(
        {"type": "asian call", "strike": [100, 101], "maturity": 0.5, "fixings": "3m;6m"}
    ).assign(quantity=[1, -1])
    engines = (rp.MonteCarlo(paths=2_048, steps=8, seed=seed) for seed in range(60))
    books = [value(trades, engine=engine) for engine in engines]
    values, errors = np.array([found.value for found in books]).T
    assert 0.75 < values.std(ddof=1) / errors.mean() < 1.33
    assert errors.mean() < np.hypot(*books[0].to_frame()["error"]) / 3


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("X,swaption,,1,100,,1y,,,,", "'swaption' is not understood"),
        ("X,european,call,1,abc,,1y,,,,", "strike is 'abc', which is not a number"),
        ("X,cliquet,,1,,,1y,monthly,,,#REF!", "local_cap is the spreadsheet's error"),
        ("X,european,call,,100,,1y,,,,", "quantity is missing"),
        ("X,european,call,1,100,,soon,,,,", "maturity must be a date"),
        ("X,european,call,1,100,,01/02/2028,,,,", "day or the month first"),
        ("X,european,call,1,100,,1y,,90,,", "barrier does not apply to european"),
        ("X,european,call,1,95%,,1y,,,,", "give the level itself"),
        ("X,european put,call,1,100,,1y,,,,", "both put and call"),
        ("X,barrier,call,1,100,,1y,,,up,", "barrier needs barrier"),
        ("X,asian,call,1,100,,1y,1m,2m,3m,4m,5m", "12 cells under 11 headings"),
        ("X,asian,call,1,100,2026-09-04,2027-05-04,monthly,,,", "no close for 2026-10-05"),
    ],
)
def test_a_bad_row_is_reported_and_stops_nothing(row, reason):
    good = "\n".join(TABLE.splitlines()[:2])
    with pytest.warns(UserWarning, match="1 of 2 trades could not be valued.*'X'"):
        found = value(f"{good}\n{row}\n")
    rows = found.to_frame()
    assert found.failures[0][0] == "X" and reason in found.failures[0][1]
    assert rows["status"][1].startswith("failed: ") and np.isnan(rows["value"][1])
    assert found.value.value == rows["value"][0] and found.value.status.startswith("incomplete")


def test_a_slip_is_noted_against_its_trade_and_an_unknown_column_is_named():
    with pytest.warns(UserWarning) as caught:
        found = value("id,type,strike,maturity,quantity,rebate\nP,call,1.05,1y,1,2\n")
    assert "rebate" in str(caught[0].message) and "'P'" in str(caught[1].message)
    assert (
        "105% of the spot" in found.to_frame()["note"][0] and found.to_frame()["rebate"][0] == "2"
    )


def test_greeks_are_each_trades_and_add_up():
    model, which = paper(xi=STEPPED), ["delta", "vega", "bucket_vegas"]
    keywords = {"market": MARKET, "engine": SMALL, "history": HISTORY}
    expected = rp.greeks(model, CONTRACTS[:2], which=which, **keywords)
    found = value("\n".join(TABLE.splitlines()[:3]), model, greeks=which)
    deltas = QUANTITIES[:2] * [greeks.delta.value for greeks in expected]
    assert_allclose(found.to_frame()["delta"], deltas)
    assert found.totals["delta"].value == pytest.approx(deltas.sum())
    buckets = sum(found.totals[f"bucket_vegas[{at}]"].value for at in range(3))
    assert buckets == pytest.approx(found.totals["vega"].value, rel=0.03)


@pytest.mark.slow
def test_the_ladder_is_blacks_with_no_vol_of_vol():
    trades = "type,strike,maturity,quantity\ncall,105,0.5,10\nput,90,1.5,-4\n"
    shifts = {"spot_shifts": [-0.1, 0, 0.05], "vol_shifts": [-0.05, 0, 0.1]}
    found = value(trades, paper(eta=0.0, xi=0.04), engine=None, **shifts)
    rows = found.ladder()

    def worth(spot, vol):
        return sum(
            held * np.exp(-0.03 * t) * black_price(spot * np.exp(0.02 * t), k, vol**2 * t, sign)
            for held, k, t, sign in ((10, 105, 0.5, 1), (-4, 90, 1.5, -1))
        )

    expected = worth(rows["spot"], 0.2 + rows["vol_shift"]) - worth(100, 0.2)
    assert_within(rows["change"], expected.to_numpy(), rows["error"], cap=0.02, slack=1e-3)
    assert len(found.plot().get_legend().get_texts()) == 3


def test_the_ladder_shares_its_random_numbers_and_knocks_barriers_out():
    trades = "type,strike,maturity,quantity,barrier\ndown-and-out call,100,0.5,1,90\n"
    engine = rp.MonteCarlo(paths=4_096, steps=16)
    found = value(trades, engine=engine, history=None, spot_shifts=[-0.15, 0, 0.001])
    dead, still, nudged = (row for _, row in found.ladder().iterrows())
    assert dead["value"] == pytest.approx(0, abs=1e-12) and still["change"] == 0
    assert 0.04 < nudged["change"] < 0.1 and nudged["error"] < found.value.error / 20


def test_every_format_keeps_ids_as_text_and_says_how_it_was_made(tmp_path):
    found = value(TABLE.replace("A2", "=1+1"), spot_shifts=[0.01])
    for ending in ("xlsx", "csv", "json", "parquet"):
        found.save(tmp_path / f"risk.{ending}")
    workbook = openpyxl.load_workbook(tmp_path / "risk.xlsx")
    assert workbook.sheetnames == ["trades", "totals", "ladder", "ladder_grid", "about"]
    ids = workbook["trades"]["A"][1:3]
    assert [(cell.value, cell.data_type) for cell in ids] == [("007", "s"), ("=1+1", "s")]
    about = {row[0]: row[1] for row in workbook["about"].values}
    assert (about["version"], about["date"]) == (rp.__version__, "2027-01-04")
    assert (about["model.hurst"], about["run.seed"], about["run.paths"]) == (0.07, 0, 4_096)
    assert "\n'=1+1," in (tmp_path / "risk.csv").read_text()
    parquet = pd.read_parquet(tmp_path / "risk.parquet")
    assert_allclose(parquet["value"], found.to_frame()["value"])
    texts = [(tmp_path / name).read_text() for name in ("risk.json", "risk.csv.about.json")]
    for facts in (*map(json.loads, texts), parquet.attrs):
        assert facts["date"] == "2027-01-04" and facts["totals"][0]["value"] == found.value.value
    with pytest.raises(ValueError, match=r"cannot write .* as \.xls"):
        found.save(tmp_path / "risk.xls")
