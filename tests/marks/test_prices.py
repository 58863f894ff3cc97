from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid

import roughpricer as rp
from roughpricer.cli import run
from tests.support import ROOT

MONTHS = np.arange(1, 10) / 12
ASIAN = rp.Asian(5100, 0.75, fixings=MONTHS)
NOTE = rp.Autocallable([0.25, 0.5, 0.75], coupon=0.02, coupon_levels=0.8, knock_in=0.8)


@pytest.mark.slow
def test_marks_bring_contracts_nearer_to_another_models_prices():
    market = rp.RoughBergomi(0.1, 1.9, -0.9, 0.04)
    engine = rp.MonteCarlo(paths=2**17, steps=288, scheme=rp.Averaged())
    deltas = [-0.01, -0.025, -0.05, -0.1, -0.17, -0.25, -0.35, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02]
    quotes = rp.surface(market, MONTHS[[0, 1, 2, 5, 8]], deltas=deltas, engine=engine).to_frame()
    quotes = rp.read_quotes(quotes[["maturity", "strike", "forward", "implied_vol"]])
    fit = rp.calibrate(quotes, fixed={"hurst": 0.4})
    for contracts, share in (
        ([rp.Digital(strike, 0.75) for strike in (0.8, 0.92, 1.04, 1.16)], 0.1),
        ([rp.Asian(k, 0.75, "put", fixings=MONTHS) for k in (0.84, 0.94, 1.04, 1.12)], 0.6),
        ([replace(NOTE, knock_in=level) for level in (0.7, 0.8, 0.9)], 0.6),
    ):
        truth, bare, marked = (
            np.array([price.value for price in rp.price(model, contracts, engine=engine)])
            for model in (market, fit.model, fit)
        )
        assert np.linalg.norm(marked - truth) < share * np.linalg.norm(bare - truth)


def test_a_european_and_a_digital_come_from_the_smile(fit):
    smile = rp.smile(fit, 0.6, strikes=[4799.9, 4800, 4800.1])
    put, digital = rp.price(fit, [rp.European(4800, 0.6, "put"), rp.Digital(4800, 0.6, "put")])
    assert (put.value, put.error) == (pytest.approx(smile.puts[1], rel=1e-12), 0)
    assert digital.value == pytest.approx((smile.puts[2] - smile.puts[0]) / 0.2, rel=1e-5)


def test_a_price_is_the_models_plus_a_mark(fit):
    marked, bare = rp.price(fit, ASIAN), rp.price(fit.model, ASIAN, market=fit.market)
    assert marked.details["model_price"] == pytest.approx(bare.value)
    assert marked.value == pytest.approx(bare.value + marked.details["mark"])
    assert 0.9 < marked.details["explained"] < 1
    assert bare.hedge is None


@pytest.mark.parametrize("paths", [2**12, 2**18])
def test_a_custom_call_is_marked_in_full_however_many_paths_there_are(fit, paths):
    call = rp.Custom(lambda p: np.maximum(p.spot[:, -1] - 4400, 0), 0.75, fixings=[0.75])
    found = rp.price(fit, call, engine=rp.MonteCarlo(paths=paths, steps=64, scheme=rp.Averaged()))
    assert abs(found.value - rp.price(fit, rp.European(4400, 0.75)).value) < 4 * found.error + 0.3
    assert found.error < 1e3 / paths**0.5 * 0.2
    assert found.details["mark"] < -2


def test_knock_in_plus_knock_out_is_the_marked_vanilla(fit):
    terms = {"barrier": 4300, "direction": "down", "fixings": MONTHS}
    pair = rp.price(fit, [rp.Barrier(4900, 0.75, "put", knock=k, **terms) for k in ("in", "out")])
    error = sum(p.error for p in pair)
    vanilla = rp.price(fit, rp.European(4900, 0.75, "put")).value
    assert abs(sum(p.value for p in pair) - vanilla) < 3 * error < 3


def test_a_variance_swap_is_the_marked_strip(fit):
    logs = np.linspace(-6, 2, 2_000)
    smile = rp.smile(fit, 0.5, log_strikes=logs, market=rp.Market())
    strip = 4 * trapezoid(np.minimum(smile.calls, smile.puts) * np.exp(-logs), logs)
    found = rp.price(fit, rp.VarianceSwap(0.5), market=rp.Market())
    assert abs(found.value - strip) < 0.2 * abs(found.details["mark"])


@pytest.mark.slow
def test_errors_cover_the_spread_over_seeds(fit):
    truth = rp.price(fit, ASIAN, engine=rp.MonteCarlo(price_tolerance=0.4, seed=99))
    prices = [rp.price(fit, ASIAN, engine=rp.MonteCarlo(seed=seed)) for seed in range(12)]
    misses = np.array([(p.value - truth.value) / p.error for p in prices])
    assert 0.5 < np.sqrt(np.mean(misses**2)) < 1.6
    assert max(abs(p.value - truth.value) for p in prices) < 3e-4 * 5000
    assert max(p.error for p in prices) < 0.7


def test_a_europeans_delta_and_gamma_are_those_of_the_marked_smile(fit):
    put = rp.European(4700, 0.6, "put")
    low, mid, high = (
        rp.price(fit, put, market=fit.market.shifted(spot=h)).value for h in (-0.005, 0, 0.005)
    )
    found = rp.greeks(fit, put, which=["delta", "gamma"])
    assert found.delta.value == pytest.approx((high - low) / 50, rel=2e-3)
    assert found.gamma.value == pytest.approx((high - 2 * mid + low) / 25**2, rel=0.02)


def test_a_replicated_contract_has_the_europeans_greeks(fit):
    which = ["delta", "vega", "theta", "eta", "interest_rate"]
    exact, found = rp.greeks(
        fit, [rp.European(5500, 0.5), rp.Asian(5500, 0.5, fixings=[0.5])], which=which
    )
    for name in which:
        one, other = getattr(exact, name), getattr(found, name)
        assert abs(one.value - other.value) < 4 * (one.error + other.error) + 0.03 * abs(
            one.value
        ), name
        assert other.error < 0.05 * abs(one.value), name


def test_a_book_has_listings_a_hedge_and_a_ladder_that_holds_the_gap(fit, tmp_path):
    trades = pd.DataFrame(
        {
            "type": ["european put", "european call", "asian call"],
            "quantity": [-3, 2, 5],
            "strike": [4500, 4700, 5000],
            "maturity": "2026-06-19",
            "fixings": [None, None, "monthly"],
        }
    )
    book = rp.book(fit, trades, spot_shifts=[-0.1, 0], vol_shifts=[0])
    rows = book.to_frame()
    assert ((rows["bid"] <= rows["price"]) & (rows["price"] <= rows["ask"])).tolist() == [
        True,
        True,
        False,
    ]
    assert rows["implied_vol"][0] == pytest.approx(
        rp.smile(fit, "2026-06-19", strikes=[4500]).implied_vols[0]
    )
    moved = rp.book(fit, trades, market=fit.market.shifted(spot=-0.1))
    change = book.ladder().query("spot_shift < 0").iloc[0]
    assert (
        abs(change["change"] - (moved.value.value - book.value.value))
        < 4 * (change["error"] + book.value.error + moved.value.error)
        < 30
    )
    hedge = book.hedge.to_frame()
    assert hedge.query("strike == 4500 and kind == 'put'")["quantity"].tolist() == [
        pytest.approx(-3)
    ]
    assert book.hedge.vegas().to_numpy().sum() == pytest.approx(hedge["vega"].sum())
    book.save(tmp_path / "book.xlsx")
    assert {"hedge", "vega"} <= set(
        pd.read_excel(tmp_path / "book.xlsx", sheet_name=None, engine="openpyxl")
    )


def test_the_hedge_of_a_call_on_one_fixing_is_that_call(fit):
    rows = rp.price(fit, rp.Asian(5500, 0.5, fixings=[0.5])).hedge.to_frame()
    held = rows[rows["quantity"].abs() > 0.02]
    assert held[["strike", "kind"]].to_numpy().tolist() == [[pytest.approx(5500), "call"]]
    assert held["quantity"].item() == pytest.approx(1, abs=0.02)


def test_the_command_line_marks_with_fit_and_not_with_model(fit, tmp_path, capsys):
    path, picture = str(ROOT / "tests" / "data" / "fit_v3.json"), tmp_path / "vega.png"
    command = ["price", "european", "--strike", "5500", "--maturity", "0.5"]
    marked = f"{rp.price(fit, rp.European(5500, 0.5)).value:.2f}"[:-1]
    assert run([*command, "--fit", path, "--hedge", "--hedge-plot", str(picture)]) == 0
    assert marked in capsys.readouterr().out
    assert picture.stat().st_size > 5_000
    assert run([*command, "--model", path]) == 0
    assert marked not in capsys.readouterr().out
    assert run([*command, "--model", path, "--hedge"]) == 2
