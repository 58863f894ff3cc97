"""Trades that have begun, each against the fresh trade or the formula that it comes to."""

import datetime

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from tests.support import PAPER, assert_within, black_price, paper

TODAY = datetime.date(2027, 1, 4)
MARKET = rp.Market(100, 0.03, 0.01, date=TODAY)
PAST = {"2026-10-05": 96.0, "2026-11-04": 112.0, "2026-12-04": 104.0}
AHEAD = ["2027-02-04", "2027-04-05", "2027-06-04"]
FIXINGS, END, YEARS = [*PAST, *AHEAD], AHEAD[-1], 151 / 365
DISCOUNT = np.exp(-0.03 * YEARS)
FIXED = rp.MonteCarlo(paths=2**13, steps=24, scheme=rp.Averaged(), dtype="float64")
FLAT = paper(eta=0.0, xi=0.04)


def live(contract, model=PAPER, history=PAST, engine=FIXED):
    return rp.price(model, contract, market=MARKET, history=history, engine=engine)


def test_an_asian_half_way_is_half_an_asian_at_another_strike():
    rest = live(rp.Asian(2 * 101 - 104, END, fixings=AHEAD))
    found = live(rp.Asian(101, END, fixings=FIXINGS))
    assert_within(found.value, rest.value / 2, found.error, cap=0.02)


def test_an_asian_that_is_sure_to_pay_is_worth_its_forwards():
    found = live(rp.Asian(50, END, fixings=FIXINGS))
    expected = DISCOUNT * ((312 + MARKET.forward(AHEAD).sum()) / 6 - 50)
    assert_within(found.value, expected, found.error, cap=1e-4, slack=1e-4)


def test_a_barrier_that_was_hit_is_dead_or_plain():
    terms = {"barrier": 110, "direction": "up", "fixings": FIXINGS}
    assert live(rp.Barrier(100, END, **terms)) == (0, 0)
    knocked_in = live(rp.Barrier(100, END, knock="in", **terms), FLAT)
    expected = DISCOUNT * black_price(MARKET.forward(END), 100, 0.04 * YEARS)
    assert_within(knocked_in.value, expected, knocked_in.error, cap=0.01, slack=1e-4)


def test_today_counts_only_if_it_is_a_fixing():
    terms = {"kind": "put", "barrier": 99, "direction": "up"}
    found = live(rp.Barrier(99, END, fixings=[END], **terms), FLAT, None)
    expected = DISCOUNT * black_price(MARKET.forward(END), 99, 0.04 * YEARS, -1)
    assert_within(found.value, expected, found.error, cap=0.01, slack=1e-4)
    assert live(rp.Barrier(99, END, fixings=[TODAY, END], **terms), FLAT, None) == (0, 0)


def test_a_lookback_keeps_its_extreme():
    found, rest = (
        live(rp.Lookback(100, END, fixings=FIXINGS)),
        live(rp.Lookback(112, END, fixings=AHEAD)),
    )
    assert_within(
        found.value, 12 * DISCOUNT + rest.value, np.hypot(found.error, rest.error), cap=0.03
    )


def test_a_cliquet_keeps_its_locked_returns():
    found = live(rp.Cliquet([*PAST, END], local_floor=-0.05, local_cap=0.03), FLAT)
    calls = black_price(MARKET.forward(END) / 104, np.array([0.95, 1.03]), 0.04 * YEARS)
    expected = DISCOUNT * (0.03 - 0.05 + (-0.05 + calls[0] - calls[1]))
    assert_within(found.value, expected, found.error, cap=2e-4)


def test_a_swap_counts_what_is_realised_and_annualises_by_days():
    found = live(rp.VarianceSwap(END, fixings=[*PAST, END], days_per_year=12), FLAT)
    mean = np.log(MARKET.forward(END) / 104) - 0.02 * YEARS
    squares = np.sum(np.diff(np.log([96, 112, 104])) ** 2) + mean**2 + 0.04 * YEARS
    assert_within(found.value, DISCOUNT * squares * 12 / 3, found.error, cap=3e-4, slack=1e-7)
    assert found.details["fair_vol"] == pytest.approx((squares * 4) ** 0.5, rel=2e-3)


def test_a_swap_and_a_cliquet_can_start_forward():
    model = paper(xi=rp.ForwardVariance.piecewise([0.5, 2], [0.09, 0.04]))
    swap = rp.price(model, rp.VarianceSwap(1.5, start=0.5), engine=FIXED)
    assert_within(swap.value, 0.04, swap.error, cap=1e-3, slack=1e-5)
    flat = paper(eta=0.0, xi=model.xi)
    cliquet = rp.price(flat, rp.Cliquet([1.25], start=0.5, local_floor=0), engine=FIXED)
    assert_within(cliquet.value, black_price(1, 1, 0.03), cliquet.error, cap=3e-4)


def test_a_continuous_barrier_sees_every_close_from_its_start():
    closes = pd.Series(100.0, pd.bdate_range("2026-11-02", "2027-01-01"))
    closes["2026-11-10"] = 89.0
    engine = rp.MonteCarlo(paths=2_000, steps=16)
    early, late = (
        live(rp.Barrier(100, END, barrier=90, direction="down", start=start), PAPER, closes, engine)
        for start in ("2026-11-09", "2026-11-11")
    )
    assert early.value == 0 and late.value > 3


def test_histories_of_every_form_agree(tmp_path):
    series = pd.Series(list(PAST.values()), pd.to_datetime(list(PAST)).tz_localize("UTC"))
    (tmp_path / "closes.csv").write_text(
        "Datum;Adj Close;Close\n05.10.2026;1;96,0\n04.11.2026;1;112,0\n04.12.2026;1;104,0\n"
    )
    forms = (PAST, series, series.rename("Close").to_frame(), tmp_path / "closes.csv")
    assert len({live(rp.Asian(101, END, fixings=FIXINGS), history=form) for form in forms}) == 1


def test_a_missing_close_names_its_date():
    with pytest.raises(ValueError, match="no close for 2026-11-04"):
        live(rp.Asian(101, END, fixings=FIXINGS), history=PAST | {"2026-11-04": np.nan})


def test_an_expired_trade_is_worth_nothing_and_says_so():
    with pytest.warns(UserWarning, match="worth 0, as it has expired"):
        found = rp.greeks(PAPER, rp.European(90, "2026-12-18"), market=MARKET)
    assert found.price == found.delta == (0, 0) and found.price.status.startswith("expired")


def test_the_greeks_of_a_live_trade_hold_its_past_still():
    keywords = {"which": "delta", "market": MARKET, "history": PAST, "engine": FIXED}
    delta = rp.greeks(PAPER, rp.Asian(50, END, fixings=FIXINGS), **keywords).delta
    expected = DISCOUNT * MARKET.forward(AHEAD).sum() / 600
    assert_within(delta.value, expected, delta.error, cap=1e-3, slack=1e-5)
