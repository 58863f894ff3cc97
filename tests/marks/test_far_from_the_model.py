"""Marked prices where the gap is large: under a week, at a contract's bounds, and in the hedge."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid

import roughpricer as rp
from tests.marks.test_surface import QUICK
from tests.support import BP, ROOT, assert_within

FLAT = rp.Market(100)


@pytest.fixture(scope="module", params=[0.12, 0.34], ids=["a holiday", "an event"])
def short_fit(request):
    """The fit leaves out the expiry of four days, whose vol is far from the later ones'."""
    rows = [
        (days / 365, 100 * np.exp(depth * vol * (days / 365) ** 0.5), vol * shape)
        for days, vol in ((4, request.param), (30, 0.21), (90, 0.22), (240, 0.23))
        for depth in np.linspace(-4, 2.5, 27)
        for shape in [np.sqrt(0.7 - 0.2 * depth + 0.3 * np.hypot(depth, 1))]
    ]
    table = pd.DataFrame(rows, columns=["years", "strike", "vol"]).assign(forward=100.0)
    return rp.calibrate(rp.read_quotes(table, spot=100), fit_decay=True, engine=QUICK)


def strip(fit, maturity):
    logs = np.linspace(-12, 4, 1_999) * maturity**0.5
    smile = rp.smile(fit, maturity, log_strikes=logs, market=rp.Market())
    return 2 * trapezoid(np.minimum(smile.calls, smile.puts) * np.exp(-logs), logs)


@pytest.mark.slow
@pytest.mark.parametrize("days", [1, 4, 6])
def test_swaps_under_a_week_are_the_marked_strips(short_fit, days):
    maturity, fixings = days / 365, np.arange(1, days + 1) / 365
    swaps = [
        kind(maturity, fixings=times)
        for times in (None, fixings)
        for kind in (rp.VarianceSwap, rp.VolatilitySwap)
    ]
    prices = rp.price(short_fit, swaps, market=FLAT)
    variance, vol, daily_variance, daily_vol = (price.details["fair_vol"] for price in prices)
    expected = (strip(short_fit, maturity) / maturity) ** 0.5
    assert variance == pytest.approx(expected, abs=2 * BP)
    assert daily_variance == pytest.approx(expected, rel=0.01)
    assert 0.93 * variance < vol <= variance and daily_vol < daily_variance
    bare = rp.price(short_fit.model, swaps[1], market=FLAT)
    assert prices[1].details["model_price"] == pytest.approx(bare.value)


def test_a_vol_swap_on_one_return_is_its_strip_of_options(short_fit):
    maturity, logs = 4 / 365, np.linspace(-0.5, 0.3, 1_601)
    puts = rp.smile(short_fit, maturity, log_strikes=logs, market=rp.Market()).puts
    chances = np.diff(np.diff(puts) / np.diff(np.exp(logs)))
    found = rp.price(short_fit, rp.VolatilitySwap(maturity, fixings=[maturity]), market=FLAT)
    expected = chances @ np.abs(logs[1:-1]) / maturity**0.5
    assert_within(found.value, expected, found.error, cap=2 * BP, slack=0.004 * expected)


@pytest.mark.slow
def test_a_variance_swap_that_starts_later_is_the_difference_of_two_strips(fit):
    expected = (strip(fit, 0.9) - strip(fit, 0.3)) / 0.6
    daily = np.linspace(0.3, 0.9, 151)[1:]
    swaps = [rp.VarianceSwap(0.9, start=0.3, fixings=times) for times in (None, daily)]
    continuous, discrete = rp.price(fit, swaps, market=rp.Market())
    assert_within(continuous.value, expected, continuous.error, cap=5e-5)
    assert_within(discrete.value, expected, discrete.error, cap=1e-4, slack=0.02 * expected)


def test_a_variance_swaps_hedge_costs_the_strip(fit):
    rows = rp.price(fit, rp.VarianceSwap(0.5), market=FLAT).hedge.to_frame()
    assert rows["quantity"] @ rows["price"] == pytest.approx(strip(fit, 0.5) / 0.5, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("days", [3, 18])
def test_no_price_leaves_its_bounds(short_fit, days):
    maturity = days / 365
    fixings, move = maturity * np.arange(1, 5) / 4, 0.2 * maturity**0.5

    def value(contract):
        return rp.price(short_fit, contract, market=FLAT, engine=QUICK).value

    for kind, depth in (("call", 0), ("call", 2), ("put", -2.5)):
        strike = 100 * (1 + depth * move)
        european = value(rp.European(strike, maturity, kind))
        for direction, distance in (("down", -1.8), ("down", -3), ("up", 1.5), ("up", 2.5)):
            terms = {"barrier": 100 * (1 + distance * move), "direction": direction}
            for knock in ("in", "out"):
                option = rp.Barrier(strike, maturity, kind, knock=knock, fixings=fixings, **terms)
                assert 0 <= value(option) <= european + 1e-12
        assert value(rp.Lookback(strike, maturity, kind, fixings=fixings)) >= european - 1e-12
        assert 0 <= value(rp.Asian(strike, maturity, kind, fixings=fixings)) <= european + 1e-12
    far = rp.Custom(lambda p: p.spot.max(axis=1) > 100 * (1 + 3 * move), maturity, fixings=fixings)
    assert 0 <= value(far) <= 1


@pytest.mark.slow
def test_bounds_hold_in_a_model_whose_prices_are_known():
    """The bare model has no arbitrage, so a bound that it breaks is no bound."""
    from roughpricer._progress import Progress
    from roughpricer.valuation.valuer import Valuer

    model, market = rp.RoughBergomi(0.3, 0.0, 0.0, 0.09), rp.Market(100, 0.08, 0.02)
    valuer, times = Valuer(model, market, None, None, Progress(False)), [0, 0.3, 0.8]

    def value_of(contract):
        return rp.price(model, contract, market=market).value / market.discount(contract.maturity)

    contracts = [rp.VolatilitySwap(0.8, strike=0.25, fixings=times[1:])]
    for kind in ("call", "put"):
        contracts += [
            *(
                rp.Asian(98, 0.8, kind, fixings=times, average=a)
                for a in ("arithmetic", "geometric")
            ),
            *(rp.Lookback(strike, 0.8, kind, fixings=times) for strike in (None, 90, 110)),
            rp.ForwardStart(0.8, 0.8, kind, start=0.3),
            rp.Bermudan(130, 0.8, "put", exercises=times),
        ]
        for barrier, direction in ((85, "down"), (115, "up")):
            out = rp.Barrier(100, 0.8, kind, barrier=barrier, direction=direction, fixings=times)
            contracts += [out, replace(out, knock="in")]
    for contract in contracts:
        least, most = valuer.trade(contract).live.bounds(valuer.base.market, value_of)
        assert least - 0.03 <= value_of(contract) <= most + 0.03, contract
        assert np.isfinite(least)


@pytest.mark.slow
@pytest.mark.parametrize("fixings", [None, [0.25, 0.5, 0.75]])
def test_the_hedges_grid_is_within_the_stated_bias(fit, monkeypatch, fixings):
    swap, engine = rp.VolatilitySwap(0.75, fixings=fixings), replace(QUICK, paths=2**16, steps=192)
    usual = rp.price(fit, swap, engine=engine)
    monkeypatch.setattr("roughpricer.valuation.marking.learning._STEPS", 512)
    fine = rp.price(fit, swap, engine=engine)
    noise = np.hypot(usual.details["hedge_error"], fine.details["hedge_error"])
    assert_within(usual.value, fine.value, noise, cap=2 * BP, sigmas=2, slack=abs(usual.bias))


def test_the_mark_is_discounted(fit):
    market = rp.Market(100, 0.9, 0.9)
    call = rp.Custom(lambda paths: np.maximum(paths.spot[:, -1] - 86, 0), 0.75, fixings=[0.75])
    found = rp.price(fit, call, market=market, engine=replace(QUICK, paths=2**18, steps=64))
    expected = rp.price(fit, rp.European(86, 0.75), market=market).value
    assert_within(found.value, expected, found.error, cap=0.002, slack=0.002)
    assert abs(found.details["mark"]) > 0.02


def test_the_buckets_share_the_marks_vega_as_they_share_an_implied_vols(fit):
    asian, which = rp.Asian(4400, 0.75, "put", fixings=[0.5, 0.75]), ["vega", "bucket_vegas"]
    marked, bare = (
        rp.greeks(model, asian, market=fit.market, engine=QUICK, which=which)
        for model in (fit, fit.model)
    )
    changes = np.array(marked.bucket_vegas)[:, 0] - np.array(bare.bucket_vegas)[:, 0]
    # Black's vol is the root of the mean of xi, and this is its slope in each piece's vol.
    slopes = np.diff(np.minimum([0, *fit.model.xi.times], 0.75)) * np.sqrt(fit.model.xi.variances)
    change = marked.vega.value - bare.vega.value
    assert changes == pytest.approx(change * slopes / slopes.sum(), rel=1e-3, abs=1e-6)
    assert abs(change) > 1


@pytest.mark.slow
@pytest.mark.parametrize("days", [2, 4])
def test_a_greeks_error_covers_the_noise_of_learning_its_hedges(short_fit, days):
    """With a rate this small, early exercise is worth next to nothing."""
    maturity, market = days / 365, rp.Market(100, 0.002)
    puts = [rp.European(100, maturity, "put"), rp.American(100, maturity, "put")]
    european, american = rp.greeks(short_fit, puts, market=market, which=["delta", "theta"])
    for name, cap in (("delta", 0.02), ("theta", 20)):
        expected, found = getattr(european, name).value, getattr(american, name)
        assert_within(found.value, expected, found.error, cap=cap, slack=0.05 * abs(expected))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_quotes_are_marked_where_the_link_is_too_sharp_for_the_averaged_scheme():
    quotes = rp.read_quotes(ROOT / "examples" / "synthetic_chain.csv")
    held = {"hurst": 0.153, "eta": 4.4, "rho": -0.744}
    link = rp.links.Mixed(0.342, 0.297)
    fit = rp.calibrate(quotes, fixed=held, link=link, max_maturity=1, engine=QUICK)
    last = quotes.to_frame()["maturity"].max()
    with pytest.raises(ValueError, match="too sharply"):
        rp.smile(fit.model, last, engine=rp.MonteCarlo(paths=8_192, steps=32, scheme=rp.Averaged()))
    rows = fit.marks().query("maturity == @last")
    vols = rp.smile(fit, last, log_strikes=rows["log_strike"]).implied_vols
    assert len(rows) > 10
    assert ((rows["bid_vol"] <= vols) & (vols <= rows["ask_vol"])).all()
