"""Dates, schedules, shifts and the warnings for slips."""

import datetime
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import roughpricer as rp
from tests.support import PAPER, ROOT, STEPPED

TODAY = datetime.date(2027, 1, 4)
MARKET = rp.Market(100, 0.03, 0.01, date=TODAY)
QUOTED = rp.Market.from_forwards(100, ["3m", "2028-01-04"], [99, 104], [0.99, 0.95], date=TODAY)
SMALL = rp.MonteCarlo(paths=2_000, steps=8)


@pytest.mark.parametrize(
    "time",
    [
        "91d",
        "13w",
        "2027-04-05",
        datetime.date(2027, 4, 5),
        datetime.datetime(2027, 4, 5, 16),
        datetime.timedelta(91),
        np.datetime64("2027-04-05"),
        np.timedelta64(91, "D"),
        pd.Timestamp("2027-04-05"),
        pd.Timedelta(days=91),
    ],
    ids=repr,
)
def test_every_kind_of_time_is_taken_everywhere(time):
    def results(when):
        keywords = {"market": MARKET, "engine": SMALL}
        return [
            MARKET.forward(when),
            rp.smile(PAPER, when, log_strikes=0, **keywords).calls[0],
            rp.surface(PAPER, [when, 1.0], log_strikes=0, **keywords)[0].calls[0],
            rp.vix_smile(PAPER, when, log_strikes=0, **keywords).forward,
            rp.simulate(PAPER, when, **keywords).times[-1],
            rp.price(PAPER, rp.Asian(100, when, fixings=[0.1, when]), **keywords).value,
            rp.price(PAPER, rp.ForwardStart(1, 1.0, start=when), **keywords).value,
            rp.ForwardVariance.piecewise([when], [0.04], date=TODAY).times[0],
        ]

    assert_allclose(results(time), results(91 / 365), rtol=1e-12, equal_nan=False)


def test_a_date_needs_a_valuation_date():
    with pytest.raises(ValueError, match=r"2027-04-05 is a date, but there is no valuation date"):
        rp.price(PAPER, rp.European(1, "2027-04-05"))
    with pytest.raises(ValueError, match="must be after the valuation date"):
        rp.smile(PAPER, "2026-04-05", market=MARKET)


def test_a_saved_fits_market_has_its_date():
    fit = rp.load(ROOT / "tests" / "data" / "fit_v1.json")
    assert fit.market.date == fit.date == datetime.date(2026, 1, 16)


@given(
    st.dates(datetime.date(2020, 1, 1), datetime.date(2030, 1, 1)),
    st.integers(10, 800),
    st.sampled_from(["daily", "weekly", "monthly", "quarterly", "yearly"]),
    st.lists(st.integers(0, 800), max_size=4),
)
def test_schedules_rise_through_business_days(start, days, every, offsets):
    end, holidays = (
        start + datetime.timedelta(days),
        [start + datetime.timedelta(o) for o in offsets],
    )
    open_days = pd.bdate_range(start, end, freq="C", holidays=holidays).date
    open_days = [day for day in open_days if day > start]
    found = list(rp.schedule(start, end, every, holidays=holidays))
    assert found == sorted(set(found) & set(open_days)) and found[-1] == open_days[-1]
    spacing = {"daily": 1, "weekly": 7, "monthly": 30.4, "quarterly": 91.3, "yearly": 365}[every]
    assert found == open_days if every == "daily" else abs(len(found) - days / spacing) < 1.5


def test_holidays_come_from_a_file(tmp_path):
    (tmp_path / "holidays.csv").write_text("name;date\nKing;18.01.2027\n")
    found = rp.schedule("2027-01-14", "2027-01-19", "daily", holidays=tmp_path / "holidays.csv")
    assert [day.day for day in found] == [15, 19]


def test_shifts_keep_a_markets_curves():
    times = np.array([0.1, 0.25, 0.6, 3.0])
    for moved in (QUOTED.shifted(spot=0.1), replace(QUOTED, spot=110.0)):
        assert_allclose(moved.forward(times), 1.1 * QUOTED.forward(times))
        assert_allclose(moved.discount(times), QUOTED.discount(times))
    moved = pickle.loads(pickle.dumps(QUOTED)).shifted(rate=0.01, dividend=0.03)
    assert_allclose(moved.forward(times), QUOTED.forward(times) * np.exp(-0.02 * times))
    assert_allclose(moved.discount(times), QUOTED.discount(times) * np.exp(-0.01 * times))
    assert moved.date == TODAY


def test_a_curve_shifts_in_vol():
    assert_allclose(np.sqrt(STEPPED.shifted(0.01).variances), np.sqrt(STEPPED.variances) + 0.01)
    with pytest.raises(ValueError, match="to 0 or below"):
        STEPPED.shifted(-0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rp.European(1.0, 0.5), "100% of the spot is 3900"),
        (lambda: rp.Barrier(3900, 0.5, barrier=80, direction="down"), "80% of the spot is 3120"),
        (lambda: rp.Cliquet([0.25, 0.5], local_cap=2), "2% is 0.02"),
        (lambda: rp.VarianceSwap(0.5, strike=0.2), "a vol of 20% is a strike of 0.04"),
        (lambda: rp.VolatilitySwap(0.5, strike=30), "30% is 0.3"),
        (lambda: rp.Autocallable([0.25, 0.5], coupon=2), "2% is 0.02"),
    ],
)
def test_slips_get_a_warning(make, message):
    with pytest.warns(UserWarning, match=message):
        rp.price(PAPER, make(), market=rp.Market(3900), engine=SMALL)


def test_a_forgotten_market_gets_a_warning():
    with pytest.warns(UserWarning, match="pass market"):
        rp.price(PAPER, rp.European(3900, 0.5, "put"), engine=SMALL)


def test_cash_dividends_point_to_forwards():
    with pytest.raises(TypeError, match="from_forwards"):
        rp.Market(100, dividend=[(0.25, 1.5)])


@pytest.mark.parametrize(
    ("terms", "count", "last_two"),
    [
        (("2026-02-28", "2026-08-31"), 6, ["2026-07-31", "2026-08-31"]),
        (("2026-02-28", "6m"), 6, ["2026-07-31", "2026-08-31"]),
        (("2026-02-27", "2026-10-30"), 8, ["2026-09-30", "2026-10-30"]),
        (("2026-02-28", "2026-08-28"), 6, ["2026-07-28", "2026-08-28"]),
        (("2025-02-28", "2028-02-29", "yearly"), 3, ["2027-02-26", "2028-02-29"]),
        (("2026-01-16", "2027-04-19", "quarterly"), 5, ["2027-01-18", "2027-04-19"]),
        (("2026-01-16", "2027-04-30", "quarterly"), 6, ["2027-04-16", "2027-04-30"]),
        (("2026-01-16", "2026-02-16", "weekly"), 4, ["2026-02-06", "2026-02-16"]),
    ],
)
def test_schedules_keep_to_month_ends_and_merge_stubs(terms, count, last_two):
    found = rp.schedule(*terms)
    assert (len(found), list(map(str, found[-2:]))) == (count, last_two)


def test_histories_from_pandas_may_have_gaps_and_tickers():
    days = pd.to_datetime(["2026-12-01", "2026-12-02"])
    frame = pd.DataFrame({("Open", "^GSPC"): [1, 1], ("Close", "^GSPC"): [104.0, 9.0]}, days)
    contract = rp.Asian(100, TODAY, fixings=[days[0], TODAY])
    for history in (
        pd.Series([104, pd.NA], days, "Float64"),
        frame[:1],
        frame[:1].swaplevel(axis=1),
    ):
        assert rp.price(PAPER, contract, market=MARKET, history=history).value == pytest.approx(2)
    frame["Close", "^NDX"] = 1.0
    with pytest.raises(ValueError, match="several underlyings"):
        rp.price(PAPER, contract, market=MARKET, history=frame)
