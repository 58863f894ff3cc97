"""A book's gain between two fits: its parts against formulas, and its cash against sums by hand."""

import io
import json
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from roughpricer.cli import run
from tests.books.days import SMALL, Day, closes, fit_of
from tests.support import ROOT, assert_within, black_price

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PARTS = ["time", "spot", "rates", "vols", "model"]
MONDAY = Day("2027-01-04")
FRIDAY = Day("2027-01-08", spot=96, level=0.23, skew=-0.06, rate=0.035, eta=1.3)
#: From the Monday before, 28 December.
HISTORY = closes("2026-12-28", 101, 95, 94, 99, 100, 100, 103, 106, 97, 96)
JUNE = "2027-06-18"
MIXED = f"""id,type,quantity,strike,start,maturity,fixings,barrier,coupon
put,put,-30,90,,{JUNE},,,
asian,asian call,20,100,2026-12-29,{JUNE},2026-12-30;2027-01-06;2027-03-19;{JUNE},,
barrier,down-and-out call,10,100,,{JUNE},2027-01-07;2027-03-19;{JUNE},90,
note,autocallable,500,104,,,2027-01-05;2027-04-05;2027-07-05,,2%
stock,stock,-5,,,,,,
"""


def explained(text, before=MONDAY, after=FRIDAY, **keywords):
    keywords = {"history": HISTORY, "engine": SMALL} | keywords
    return rp.explain(fit_of(before), fit_of(after), io.StringIO(text), **keywords)


def rows_of(*arguments, **keywords):
    return explained(*arguments, **keywords).to_frame(details=True).set_index("id")


@pytest.fixture(scope="module")
def mixed():
    return explained(MIXED)


@pytest.mark.parametrize(("kind", "strike"), [("put", 88.0), ("call", 100.0), ("call", 112.0)])
def test_a_listed_options_parts_are_blacks(kind, strike):
    row = rows_of(f"id,type,quantity,strike,maturity\nA,{kind},10,{strike},{JUNE}").loc["A"]
    still = MONDAY._replace(date=FRIDAY.date)
    moved = still._replace(spot=FRIDAY.spot)

    def value(day):  # with Monday's smile, at the strike that had this moneyness once time passed
        vol = MONDAY.vol(strike * still.forward(JUNE) / day.forward(JUNE), JUNE)
        return day.black(strike, JUNE, vol, sign)

    sign = 1 if kind == "call" else -1
    start, end = (day.black(strike, JUNE, day.vol(strike, JUNE), sign) for day in (MONDAY, FRIDAY))
    steps = 10 * np.array([start, value(still), value(moved), value(FRIDAY), end])
    # The marks pass within about 1 bp of each quote, and all but the last step share that miss.
    assert_allclose(row[["start", "end"]].tolist(), steps[[0, -1]], atol=0.03)
    misses = np.abs(row[PARTS[:4]].to_numpy(float) - np.diff(steps))
    assert (misses < [0.001, 0.02, 0.002, 0.04]).all()
    assert row["model"] == row["cash"] == row["pnl_error"] == 0


@pytest.mark.slow
def test_the_parts_add_up_between_the_two_books(mixed):
    rows = mixed.to_frame()
    assert list(rows) == ["id", "start", *PARTS, "cash", "end"]
    assert_allclose(rows[PARTS].sum(axis=1), rows.eval("end + cash - start"), atol=1e-10)
    for name, day in {"start": MONDAY, "end": FRIDAY}.items():
        book = rp.book(fit_of(day), io.StringIO(MIXED), history=HISTORY, engine=SMALL)
        assert_allclose(rows[name], book.to_frame()["value"], rtol=1e-9)
    totals = {name: price.value for name, price in mixed.totals.items()}
    assert totals.pop("pnl") == pytest.approx(rows[PARTS].sum().sum())
    assert totals == pytest.approx(rows.drop(columns="id").sum().to_dict())
    assert (rows["model"] != 0).tolist() == [False, True, True, True, False]
    assert pickle.loads(pickle.dumps(mixed)).to_frame().equals(rows)


def test_nothing_changes_between_a_fit_and_itself_at_a_tolerance():
    text = "\n".join(MIXED.splitlines()[:3])
    rows = rows_of(text, after=MONDAY, engine=None)
    book = rp.book(fit_of(MONDAY), io.StringIO(text), history=HISTORY)
    assert_allclose(rows["start"], book.to_frame()["value"], rtol=1e-12)
    assert_allclose(rows[[*PARTS, "cash"]], 0, atol=1e-5)


@pytest.mark.slow
def test_a_geometric_asians_parts_are_the_closed_forms():
    before, after = (day._replace(skew=0, eta=0) for day in (MONDAY, FRIDAY))
    fixings = ["2027-02-19", "2027-04-16", JUNE]

    def value(day):
        times = np.array([day.years(date) for date in fixings])
        variance = day.level**2 * np.minimum.outer(times, times).mean()
        mean = np.log(day.spot) + (day.rate - 0.01 - day.level**2 / 2) * times.mean()
        return np.exp(-day.rate * times[-1]) * black_price(
            np.exp(mean + variance / 2), 98, variance
        )

    days = [before]
    for name in ("date", "spot", "rate", "level"):
        days.append(days[-1]._replace(**{name: getattr(after, name)}))
    text = f"id,type,strike,maturity,fixings\nA,geometric asian call,98,{JUNE},{';'.join(fixings)}"
    row = rows_of(text, before, after).loc["A"]
    found, errors = (row[[name + end for name in PARTS]].to_numpy(float) for end in ("", "_error"))
    assert_within(found, [*np.diff(list(map(value, days))), 0], errors, cap=0.008, slack=0.002)


def test_what_expires_between_is_paid_in_cash():
    text = """id,type,quantity,strike,start,maturity,fixings,barrier,local_cap,days_per_year
    call,call,10,100,,2027-01-06,,,,
    today,put,-10,104,,2027-01-04,,,,
    tenor,call,10,100,,1d,,,,
    digital,digital put,50,98,,2027-01-07,,,,
    forward,forward,-3,101,,2027-01-05,,,,
    asian,asian call,6,90,,2027-01-06,2026-12-29;2027-01-04;2027-01-06,,,
    alive,up-and-out call,1,90,,2027-01-07,daily,107,,
    knocked,up-and-out call,1,90,,2027-01-07,daily,105,,
    lookback,lookback put,1,,,2027-01-07,daily,,,
    cliquet,cliquet,100,,,2027-01-07,daily,,2%,
    swap,variance swap,100,0.04,,2027-01-06,daily,,,252
    reset,forward-start put,1,1,2027-01-06,2027-01-07,,,,
    gone,call,10,50,,2026-12-30,,,,
    """
    returns = np.log([103 / 100, 106 / 103])
    paid = {"call": 60, "today": -40, "tenor": 30, "digital": 50, "forward": -6}
    paid |= {"asian": 2 * (95 + 100 + 106) - 540, "alive": 7, "knocked": 0, "lookback": 9}
    paid |= {"cliquet": 4 + 100 * (97 / 106 - 1), "swap": 12_600 * returns @ returns - 4}
    rows = rows_of(text)
    assert rows["cash"].to_dict() == pytest.approx(paid | {"reset": 9, "gone": 0}, abs=1e-4)
    assert (rows[["rates", "vols", "model", "end"]] == 0).all(axis=None)
    # With the spot still at 100, the call would have lapsed.
    assert rows.loc["call", ["time", "spot"]].tolist() == [-rows.loc["call", "start"], 60]


def test_a_payment_on_the_later_day_is_still_in_its_value_and_is_the_next_days_cash():
    text = "id,type,quantity,strike,maturity\nA,put,10,100,2027-01-08"
    first, second = (
        rows_of(text, *days).loc["A"]
        for days in ((MONDAY, FRIDAY), (FRIDAY, FRIDAY._replace(date="2027-01-11", spot=90)))
    )
    assert (first["cash"], first["end"]) == (0, 40)
    assert second[["start", "cash", "end", "pnl"]].tolist() == [40, 40, 0, 0]


@pytest.mark.slow
def test_coupons_and_calls_are_cash():
    text = """id,type,quantity,strike,fixings,coupon,coupon_levels,memory
    called,autocallable,100,105,2027-01-05;2027-01-06;2027-01-07;2027-06-18,2%,95%,no
    owed,autocallable,100,110,2026-12-29;2026-12-30;2027-01-05;2027-01-07;2027-06-18,2%,92%,yes
    forgotten,autocallable,100,110,2026-12-29;2026-12-30;2027-01-05;2027-06-18,2%,92%,no
    matured,autocallable,100,110,2027-01-04;2027-01-07,2%,90%,no
    struck today,autocallable,100,,2027-01-05;2027-06-18,3%,,no
    """
    rows = rows_of(text)
    assert rows["cash"].tolist() == pytest.approx([104, 6, 2, 102, 103])
    assert (rows["end"] > 90).tolist() == [False, True, True, False, False]


@pytest.mark.slow
def test_terms_that_count_from_today_keep_the_earlier_day():
    loose = """id,type,strike,maturity,fixings,barrier,start
    A,call,100,165d,,,
    B,variance swap,0.04,165d,,,
    C,cliquet,,,46d;165d,,
    D,up-and-out call,100,165d,,105,
    """
    dated = f"""id,type,strike,maturity,fixings,barrier,start
    A,call,100,{JUNE},,,
    B,variance swap,0.04,{JUNE},,,2027-01-04
    C,cliquet,,,2027-02-19;{JUNE},,2027-01-04
    D,up-and-out call,100,{JUNE},,105,2027-01-04
    """
    engine = rp.MonteCarlo(paths=1_024, steps=16)
    found, expected = (rows_of(text, engine=engine) for text in (loose, dated))
    assert_allclose(found[["start", *PARTS, "end"]], expected[["start", *PARTS, "end"]], atol=1e-3)
    assert found.loc["D", "status"].startswith("knocked out: on 2027-01-06")
    assert found.loc["C", "end"] == pytest.approx(-0.04 + 0.025 * 161 / 365, abs=0.003)


def test_a_stocks_dividend_is_cash_and_no_gain():
    dividends = (("2027-01-06", 1.5), ("2027-04-06", 1.5))
    before, after = (fit_of(day, cash_dividends=dividends) for day in (MONDAY, FRIDAY))
    trades = pd.DataFrame({"id": ["S"], "type": "stock", "quantity": 10})
    row = rp.explain(before, after, trades).to_frame().iloc[0]
    assert row[["time", "spot", "cash", "end"]].tolist() == pytest.approx([0, -25, 15, 960])


def test_dividends_that_are_past_or_put_off():
    due, late = ((("2027-01-06", 1.5),), (("2027-01-12", 1.5),))
    trades = pd.DataFrame({"id": ["S"], "type": "stock", "quantity": 10})
    before = fit_of(MONDAY, cash_dividends=due)
    past, put_off = (
        rp.explain(before, fit_of(FRIDAY, cash_dividends=listed), trades).to_frame(details=True)
        for listed in (due, late)
    )
    assert (past["cash"][0], past["note"][0]) == (15, "")
    assert "the later one seems still to expect them" in put_off["note"][0]


def test_a_barrier_that_only_the_fits_spot_knocked_counts_again():
    text = f"id,type,strike,maturity,fixings,barrier\nA,down-and-out call,90,{JUNE},2027-01-04,100"
    history = HISTORY | closes("2027-01-04", 100.2)
    row = rows_of(text, history=history).loc["A"]
    call = FRIDAY.black(90, JUNE, FRIDAY.vol(90, JUNE))
    assert row[["start", "time", "end", "pnl"]].tolist() == pytest.approx([0, 0, call, call], 1e-3)
    assert "no close has, so it counts again" in row["note"]
    assert rows_of(text).loc["A", "status"].startswith("knocked out: on 2027-01-04")


def test_an_expiry_on_a_saturday_gets_fridays_close():
    text = "id,symbol,contracts\nA,ZED270109P00100000,1"
    row = rows_of(text, FRIDAY, FRIDAY._replace(date="2027-01-11", spot=90)).loc["A"]
    assert row["cash"] == 400 and "settled at Friday's close" in row["note"]


def test_a_spot_from_during_the_day_is_no_close():
    table = MONDAY.table().assign(date="2027-01-04 10:00", expiry=lambda t: t["expiry"] + " 16:00")
    held = {"hurst": 0.2, "eta": 1.0, "rho": -0.5, "xi": 0.04}
    morning = rp.calibrate(rp.read_quotes(table), fixed=held, engine=SMALL)
    trades = pd.DataFrame({"type": "call", "strike": 99, "maturity": ["2027-01-04 16:00", JUNE]})
    notes = rp.explain(morning, fit_of(FRIDAY), trades).to_frame(details=True)["note"]
    assert ["stands for that day's close" in note for note in notes] == [True, False]
    with pytest.raises(
        ValueError, match=r"wrong order: before is of 2027-01-04, and after of .*10:"
    ):
        rp.explain(fit_of(MONDAY), morning, trades)


def test_a_change_in_the_forwards_gap_is_no_move_of_the_spot():
    table = FRIDAY.table().eval("forward = 1.004 * forward")
    held = {"hurst": 0.2, "eta": 1.0, "rho": -0.5, "xi": 0.04}
    after = rp.calibrate(rp.read_quotes(table), fixed=held, engine=SMALL)
    assert after.market.forward(1e-9) > 1.003 * after.market.spot
    trades = pd.DataFrame({"type": ["future"], "strike": 100, "maturity": JUNE})
    row = rp.explain(fit_of(MONDAY), after, trades).to_frame().iloc[0]
    assert row["spot"] == pytest.approx(-4 * np.exp(0.02 * FRIDAY.years(JUNE)))


def test_a_workbook_says_if_its_explain_is_of_another_book(mixed, tmp_path):
    other = rp.book(fit_of(FRIDAY), io.StringIO("type,quantity\nstock,1"))
    with pytest.warns(UserWarning, match="the book is worth 96, but its explain ends at"):
        other.save(tmp_path / "risk.xlsx", explain=mixed)


def test_the_vixs_quotes_are_held_as_time_passes():
    before = rp.load(ROOT / "tests" / "data" / "fit_v6.json")
    marks = before.vix_marks.after(0.01)
    for time in np.unique(before.vix_marks.quotes["maturity"]):
        (*_, then), (*_, now) = next(before.vix_marks.around(time)), next(marks.around(time - 0.01))
        assert (then["vol"] == now["vol"]).all() and (then["forward"] == now["forward"]).all()
    assert before.vix_marks.after(10) is None


def test_a_bad_row_stops_nothing_else():
    text = f"""id,type,quantity,strike,maturity
    good,put,1,90,{JUNE}
    bad,swaption,1,90,{JUNE}
    vix,vix call,1,20,2027-01-06
    """
    with pytest.warns(UserWarning, match="2 of 3 trades could not be valued"):
        found = explained(text)
    rows = found.to_frame()
    assert rows["end"].isna().tolist() == [False, True, True]
    assert "the VIX's settlement is not known" in dict(found.failures)["vix"]
    assert found.totals["end"].value == rows["end"][0]
    assert found.totals["pnl"].status == "incomplete: 2 of 3 trades are left out"


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        (FRIDAY, MONDAY, "wrong order: before is of 2027-01-08, and after of 2027-01-04; swap"),
        (MONDAY._replace(underlying="SPX"), FRIDAY._replace(underlying="NDX"), "s, SPX and NDX"),
        (MONDAY, FRIDAY._replace(spot=960), "from 100 to 960, so .* of different underlyings"),
    ],
)
def test_fits_that_do_not_belong_together(before, after, message):
    with pytest.raises(ValueError, match=message):
        explained(MIXED, before, after)


def test_a_bare_model_is_no_fit():
    with pytest.raises(TypeError, match="after must be a Fit, from calibrate or load, got Rough"):
        rp.explain(fit_of(MONDAY), fit_of(FRIDAY).model, io.StringIO(MIXED))


@pytest.mark.parametrize(
    "terms",
    ["call,100,2027-01-06,,", f"asian call,100,{JUNE},daily,", f"up-and-in call,90,{JUNE},,130"],
)
def test_a_close_that_is_needed_between_the_fits_must_be_there(terms):
    text = f"id,type,strike,maturity,fixings,barrier\nA,{terms}"
    gapped = {day: close for day, close in HISTORY.items() if day.day != 6}
    message = "closes are missing between .* 2027-01-04 and 2027-01-08: .* 'A', .* for 2027-01-06"
    with pytest.raises(ValueError, match=message):
        explained(text, history=gapped, engine=None)


def test_holidays_and_trades_that_watch_nothing_need_no_close():
    text = f"id,type,strike,maturity\nA,call,100,{JUNE}\nB,variance swap,0.04,{JUNE}"
    holidays = ["2027-01-05", "2027-01-06", "2027-01-07"]
    assert explained(text, history=None, holidays=holidays).failures == ()


def test_the_files_and_the_waterfall(mixed, tmp_path):
    mixed.save(tmp_path / "pnl.json")
    saved = json.loads((tmp_path / "pnl.json").read_text())
    assert (saved["before"]["market"]["date"], saved["date"]) == (MONDAY.date, FRIDAY.date)
    assert [row["vols"] for row in saved["rows"]] == mixed.to_frame()["vols"].tolist()
    bars = mixed.plot().patches
    heights = [mixed.totals[name].value for name in (*PARTS, "pnl")]
    assert [bar.get_height() for bar in bars] == pytest.approx(heights)
    assert [bar.get_y() for bar in bars] == pytest.approx([0, *np.cumsum(heights[:4]), 0])


@pytest.mark.slow
def test_the_commands(mixed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit_of(MONDAY).save("monday.json")
    fit_of(FRIDAY).save("friday.json")
    (tmp_path / "trades.csv").write_text(MIXED)
    pd.Series(HISTORY, name="close").rename_axis("date").to_csv("closes.csv")
    rest = "trades.csv --history closes.csv --scheme averaged --paths 4096 --steps 16"
    assert run(f"explain monday.json friday.json {rest} --out pnl.csv".split()) == 0
    assert_allclose(pd.read_csv("pnl.csv")[PARTS], mixed.to_frame()[PARTS], atol=1e-9)
    assert run(f"book {rest} --fit friday.json --before monday.json --out risk.xlsx".split()) == 0
    headings, *rows = openpyxl.load_workbook("risk.xlsx")["explain"].values
    assert_allclose(pd.DataFrame(rows, columns=headings)[PARTS], mixed.to_frame()[PARTS], atol=1e-9)
    assert run(f"explain friday.json monday.json {rest}".split()) == 2
    assert run(f"book {rest} --fit friday.json --before monday.json --spot 90".split()) == 2
    errors = capsys.readouterr().err
    assert "wrong order" in errors and "no flag such as --spot" in errors
