"""Today's fixings under a shock, payments of today, and times of day."""

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from tests.support import PAPER, assert_within, black_price, paper

TODAY, FLAT = "2026-01-16", paper(eta=0.0, xi=0.0625)
MARKET = rp.Market(100, date=TODAY)
FIXED = rp.MonteCarlo(paths=2**13, steps=48, scheme=rp.Averaged(), dtype="float64")
PAST = {"2026-01-13": 97.0, "2026-01-14": 112.0, "2026-01-15": 103.0}


def ladder(row, shift, **keywords):
    trades = pd.DataFrame([{"quantity": 1, **row}])
    keywords |= {"market": MARKET, "engine": FIXED, "spot_shifts": [shift], "greeks": "delta"}
    book = rp.book(FLAT, trades, **keywords)
    return book.ladder().iloc[0], book.totals["delta"]


SWAP = {"type": "variance swap", "maturity": "2026-02-13", "fixings": "daily", "days_per_year": 252}


@pytest.mark.filterwarnings("ignore:.*have a note")  # a delta of 0 is lost in its noise
@pytest.mark.parametrize(("start", "returns"), [(TODAY, 20), ("2026-01-13", 23)])
def test_a_shock_is_a_new_return_of_a_variance_swap(start, returns):
    found, delta = ladder(SWAP | {"start": start}, -0.2, history=PAST)
    drift = -0.0625 / 2 * 3 / 365  # to Monday
    expected = 252 / returns * (np.log(0.8) ** 2 + 2 * np.log(0.8) * drift)
    assert_within(found["change"], expected, found["error"], cap=1e-4, slack=1e-7)
    assert abs(delta.value) < 2e-4


@pytest.mark.filterwarnings("ignore:.*have a note")
def test_during_the_day_a_shock_moves_todays_fixing():
    found, _ = ladder(SWAP | {"start": "2026-01-13"}, 0.03, history=PAST, intraday=True)
    assert found["change"] == pytest.approx(-252 / 23 * np.log(1.03) ** 2, abs=1e-7)


def test_a_forward_start_struck_today_has_a_vanillas_risk():
    contracts = [rp.ForwardStart(1.05, 0.4, start=TODAY), rp.European(105, 0.4)]
    struck, vanilla = rp.greeks(FLAT, contracts, which=["delta", "gamma"], market=MARKET)
    assert_within(struck.delta.value, vanilla.delta.value, struck.delta.error, cap=2e-3)
    assert_within(struck.gamma.value, vanilla.gamma.value, struck.gamma.error, cap=2e-3)
    during = rp.greeks(FLAT, contracts[0], which="delta", market=MARKET, intraday=True)
    assert during.delta.value == pytest.approx(during.price.value / 100, rel=0.01)


DAYS = [*PAST, TODAY]
PAYMENTS = [
    (rp.European(90, TODAY), 10),
    (rp.European(90, TODAY, "put"), 0),
    (rp.Digital(99, TODAY), 1),
    (rp.Digital(100, TODAY), 0),
    (rp.Asian(100, TODAY, fixings=DAYS), 3),
    (rp.Barrier(90, TODAY, barrier=115, direction="up", start=DAYS[0]), 10),
    (rp.Barrier(90, TODAY, barrier=110, direction="up", knock="in", fixings=DAYS), 10),
    (rp.Lookback(None, TODAY, "put", start=DAYS[0]), 12),
    (rp.ForwardStart(1, TODAY, start=DAYS[0]), 3),
    (rp.Cliquet(DAYS, local_floor=0), 15 / 97),
    (rp.VarianceSwap(TODAY, fixings=DAYS[2:], days_per_year=252), 252 * np.log(1.03) ** 2),
    (rp.Autocallable(DAYS, strike=125, knock_in=0.8), 0.8),
    (rp.Autocallable(DAYS[2:], strike=99, call_levels=[2, 1], coupon=0.02), 1.02),
    (rp.Bermudan(110, TODAY, "put", exercises=DAYS), 10),
    (rp.Custom(lambda paths: paths.spot.max(axis=1), TODAY, fixings=DAYS), 112),
]


@pytest.mark.parametrize(("contract", "payment"), PAYMENTS, ids=lambda term: type(term).__name__)
def test_a_trade_that_pays_today_is_worth_its_payment(contract, payment):
    found = rp.greeks(PAPER, contract, market=MARKET, history=PAST)
    assert found.price == pytest.approx((payment, 0), abs=1e-9) and found.price.status == "ok"
    assert found.delta == found.vega == found.theta == (0, 0)


def test_on_its_last_day_an_option_has_risk_only_before_the_close():
    row = {"type": "call", "strike": 90, "maturity": TODAY}
    for intraday in (False, True):
        found, delta = ladder(row, 0.05, intraday=intraday)
        assert [found["value"], delta.value] == pytest.approx([10 + 5 * intraday, int(intraday)])


@pytest.mark.parametrize(
    ("now", "expiry", "hours"),
    [
        ("2026-01-16 16:00", "2026-01-17 09:30", 17.5),
        (pd.Timestamp("2026-01-16 10:00"), np.datetime64("2026-01-16T16:00"), 6),
        ("2026-01-16 15:00+00:00", pd.Timestamp("2026-01-16 16:00", tz="America/New_York"), 6),
    ],
)
def test_times_of_day_count(now, expiry, hours):
    market = rp.Market(100, date=now).shifted(rate=0.0)
    expected = black_price(100, 100, 0.0625 * hours / 24 / 365)
    trades = pd.DataFrame([{"type": "call", "strike": 100, "maturity": expiry, "quantity": 1}])
    found = [
        rp.price(FLAT, rp.European(100, expiry), market=market).value,
        rp.smile(FLAT, expiry, strikes=[100], market=market).calls[0],
        rp.book(FLAT, trades, market=market).value.value,
    ]
    assert found == pytest.approx([expected] * 3, rel=1e-3)
    assert str(market.date) == TODAY


def test_an_expiry_earlier_today_is_over_and_a_lone_time_of_day_gets_a_warning():
    contract = rp.European(90, "2026-01-16 09:30")
    with pytest.warns(UserWarning, match="expired"):
        assert rp.price(FLAT, contract, market=rp.Market(100, date="2026-01-16 10:00")) == (0, 0)
    with pytest.warns(UserWarning, match="only one of .* has a time of day"):
        assert rp.price(FLAT, contract, market=MARKET) == (10, 0)


def test_old_closes_never_knock_a_barrier_with_no_start():
    keywords = {"market": MARKET, "engine": rp.MonteCarlo(paths=2_000, steps=8)}
    for contract in (rp.Barrier(95, 0.3, barrier=110, direction="up"), rp.Lookback(100, 0.3)):
        with pytest.warns(UserWarning, match="no start, so it begins today"):
            found = rp.price(FLAT, contract, history=PAST, **keywords)
        assert found == rp.price(FLAT, contract, **keywords) and found.value > 1


def test_a_knocked_trade_says_so():
    terms = {"barrier": 110, "direction": "up", "start": DAYS[0]}
    contracts = [rp.Barrier(95, 0.3, knock=knock, **terms) for knock in ("out", "in")]
    contracts.append(rp.Autocallable([0.3], strike=200, knock_in=0.5, knock_in_fixings=DAYS))
    out, knocked_in, note = rp.price(FLAT, contracts, market=MARKET, history=PAST)
    assert out.status == "knocked out: on 2026-01-14, at a spot of 112"
    assert knocked_in.details["knocked_in"] == "on 2026-01-14, at a spot of 112"
    assert note.details["knocked_in"] == "on 2026-01-13"
