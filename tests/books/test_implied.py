"""The Greeks in implied vols, against Black's formula and the strip; and what reports lead with."""

import io

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import roughpricer as rp
from roughpricer.cli import run
from roughpricer.marks.moved import MovedMarks
from tests.books.days import SMALL, Day, fit_of
from tests.support import assert_within

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DAY, JUNE, NAMES = Day("2027-01-04"), "2027-06-18", ["vega_implied_point", "theta_implied_day"]
TRADES = f"""id,type,quantity,strike,maturity,fixings
put,put,10,92,{JUNE},
like it,asian put,10,92,{JUNE},{JUNE}
digital,digital call,100,105,{JUNE},
swap,variance swap,1000,0,{JUNE},
stock,stock,3,,,
"""


def slopes(value):
    """Return the changes for one vol point and for one day, in a value of a day and a rise."""
    later, earlier = (value(DAY._replace(date=date), 0) for date in ("2027-01-05", "2027-01-03"))
    return [(value(DAY, 1e-4) - value(DAY, -1e-4)) * 50, (later - earlier) / 2]


def option(day, rise, strikes, sign):
    return day.black(strikes, JUNE, DAY.vol(strikes, JUNE) + rise, sign)


def swap(day, rise):
    logs = np.linspace(-3, 2, 20_001)
    strikes = day.forward(JUNE) * np.exp(logs)
    prices = option(day, rise, strikes, np.where(logs < 0, -1, 1))
    return 2_000 * np.trapezoid(prices / strikes, logs) / DAY.years(JUNE)


@pytest.fixture(scope="module")
def book():
    return rp.book(fit_of(DAY), io.StringIO(TRADES), greeks=["vega", "theta"], engine=SMALL)


def test_they_are_the_slopes_of_what_the_implied_vols_price(book):
    rows = book.to_frame().set_index("id")
    put = slopes(lambda *move: 10 * option(*move, 92, -1))
    digital = slopes(lambda *move: 5_000 * (option(*move, 104.99, 1) - option(*move, 105.01, 1)))
    assert_allclose(rows.loc["put", NAMES].tolist(), put, rtol=2e-3)
    assert_allclose(rows.loc["digital", NAMES].tolist(), digital, rtol=0.02)
    assert_allclose(rows.loc["swap", NAMES].tolist(), slopes(swap), rtol=0.01)
    found, errors = (rows.loc["like it", [n + e for n in NAMES]].tolist() for e in ("", "_error"))
    assert_within(found, put, errors, cap=0.02 * np.abs(put), slack=0.005 * np.abs(put))
    assert rows.loc["stock", NAMES].tolist() == [0, 0]
    assert rows.loc["put", "vega_point"] < 0.98 * put[0]


def test_a_bare_model_has_them_too():
    model, market = rp.RoughBergomi(0.1, 1.8, -0.8, 0.04), fit_of(DAY).market
    trades = io.StringIO("\n".join(TRADES.splitlines()[:3]))
    engine = rp.MonteCarlo(paths=16_384, steps=32, scheme=rp.Averaged())
    book = rp.book(model, trades, market=market, greeks=NAMES, engine=engine)
    (vol,) = rp.smile(model, JUNE, strikes=[92], market=market).implied_vols
    put = slopes(lambda day, rise: 10 * day.black(92, JUNE, vol + rise, -1))
    rows = book.to_frame()
    errors = rows[[f"{name}_error" for name in NAMES]].to_numpy()
    assert_within(rows[NAMES], put, errors, cap=0.02 * np.abs(put), slack=0.005 * np.abs(put))
    assert [book.totals[name].value for name in NAMES] == pytest.approx(rows[NAMES].sum().tolist())


def test_an_american_that_is_sure_to_be_exercised_has_no_vega():
    fit = fit_of(DAY, exercise="american", cash_dividends=(("2027-01-05", 4.0),))
    trades = io.StringIO(
        "type,quantity,strike,maturity\n"
        + "".join(f"american call,1,{strike},2027-02-19\n" for strike in range(74, 86, 2))
    )
    rows = rp.book(fit, trades, greeks=NAMES, engine=SMALL).to_frame()
    assert_allclose(rows["vega_implied_point"], 0, atol=1e-3)
    assert_allclose(rows["theta_implied_day"], rows["theta_day"], atol=1e-3, equal_nan=False)


@pytest.mark.parametrize("years", [0.004, 0.1, 0.44])
def test_moved_marks_keep_each_strikes_vol_and_are_one_law(years):
    marks = fit_of(DAY).marked_surface
    moved = MovedMarks.of(marks, elapsed=0.45 - years, forward_move=-0.002, vol_shift=0.01)
    logs = np.linspace(-2, 1.5, 7_001) * years**0.5
    prices, scores, vols = moved.read(years, logs)
    assert_allclose(vols, marks.read(0.45, logs - 0.002).vols + 0.01, atol=1e-9)
    strikes, puts = np.exp(logs), prices + np.maximum(np.expm1(logs), 0)
    assert_allclose(ndtr(scores)[1:-1], np.gradient(puts, strikes)[1:-1], atol=1e-4)
    strip = 2 * np.trapezoid(prices / strikes, logs)
    assert moved.strips(np.array([years])) == pytest.approx(strip, rel=2e-3)


def test_a_workbook_leads_with_the_terms_and_one_vega(book, tmp_path):
    book.save(tmp_path / "risk.xlsx")
    book.save(tmp_path / "risk.csv")
    workbook, frame = openpyxl.load_workbook(tmp_path / "risk.xlsx"), book.to_frame()
    headings, put, *_ = workbook["trades"].values
    assert headings[:5] == ("id", "type", "kind", "strike", "maturity")
    assert put[:5] == ("put", "european", "put", 92, JUNE)
    assert [name for name in headings[:16] if "vega" in name] == NAMES[:1]
    assert sorted(headings) == sorted(frame)
    totals = {row[0]: row[1] for row in list(workbook["totals"].values)[1:]}
    assert list(totals) == ["value", *NAMES, "vega", "theta"]
    assert totals[NAMES[0]] == pytest.approx(frame[NAMES[0]].sum())
    assert (tmp_path / "risk.csv").read_text().startswith(",".join(frame) + "\n")


def test_reports_lead_with_the_delta_to_hedge_with(tmp_path, capsys):
    (trades := tmp_path / "trades.csv").write_text("type,strike,maturity,quantity\nput,1,0.5,1")
    sizes = ["--greeks", "--scheme", "averaged", "--paths", "512", "--steps", "16"]
    for command in (["book", str(trades)], ["price"]):
        assert run([*command, *sizes]) == 0
        text = capsys.readouterr().out
        assert next(word for word in text.split() if "delta" in word) == "min_variance_delta"
        assert "\ndelta holds the smile fixed in moneyness." in text
