"""A file's own options, booked on its saved fit, come back at the file's own prices."""

import datetime
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from roughpricer.cli import run
from tests.quotes.test_crosschecks import american, american_chain
from tests.support import ROOT, black_price, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TODAY, RATE, VOL = pd.Timestamp("2027-02-02"), 0.04, 0.3
SMALL = rp.MonteCarlo(paths=2**13, steps=32)


def black(level, strike, years, sign, rate=RATE):
    forward = level * np.exp(rate * years)
    return np.exp(-rate * years) * black_price(forward, strike, VOL**2 * years, sign)


def listed(expiries, level=100.0, spot=100.0, rate=RATE):
    """Return quotes that are 4 bp wide, from rows of a root, a count of days and the true years."""
    parts = []
    for root, days, years in expiries:
        day, strikes = TODAY + pd.Timedelta(days=days), np.arange(97.0, 104)
        for kind, sign in (("C", 1), ("P", -1)):
            mids = black(level, strikes, years, sign, rate)
            symbols = [f"{root}{day:%y%m%d}{kind}{1000 * strike:08.0f}" for strike in strikes]
            columns = {"symbol": symbols, "root": root, "expiry": day, "type": kind}
            quotes = {"strike": strikes, "bid": mids - 0.002, "ask": mids + 0.002}
            parts.append(pd.DataFrame(columns | quotes))
    return pd.concat(parts, ignore_index=True).assign(date=TODAY, spot=spot).query("bid > 0.01")


def prices(model, rows, **options):
    return rp.book(model, rows.assign(quantity=1), **options).to_frame()["price"].to_numpy()


def assert_inside(fit, chain, *layouts):
    for layout in layouts:
        rows = chain[layout] if isinstance(layout, list) else layout
        found = prices(fit, rows.reset_index(drop=True))
        assert ((chain["bid"] <= found) & (found <= chain["ask"])).all()


MORNING = 6.5 / 24
INDEX = listed(
    [("SPX", 3, (3 - MORNING) / 365), ("SPXW", 3, 3 / 365), ("SPX", 38, (38 - MORNING) / 365)],
    spot=99.7,
)


@pytest.fixture(scope="module")
def index_fit(tmp_path_factory):
    with pytest.warns(UserWarning, match="99.7, looks stale"):
        quotes = rp.read_quotes(INDEX)
    return quick_fit(quotes, tmp_path_factory.mktemp("index"))


@pytest.mark.slow
def test_morning_and_evening_options_by_symbol_root_settlement_or_time(index_fit):
    terms, is_morning = INDEX[["type", "strike", "expiry"]], INDEX["root"] == "SPX"
    hours = pd.to_timedelta(np.where(is_morning, 9.5, 16), "h")
    assert_inside(
        index_fit,
        INDEX,
        ["symbol"],
        terms.assign(underlying=INDEX["root"]),
        terms.assign(settlement=np.where(is_morning, "AM", "PM")),
        terms.assign(expiry=INDEX["expiry"] + hours),
    )


@pytest.mark.parametrize(
    ("symbol", "days"),
    [("SPX270219C100", 17 - MORNING), ("SPXW270219C100", 17), ("SPXW270312C100", 38)],
)
def test_an_option_that_is_not_quoted_settles_as_its_root_does(index_fit, symbol, days):
    row = pd.DataFrame({"symbol": [symbol]})
    right = rp.price(index_fit, rp.European(100, days / 365)).value
    assert_allclose(prices(index_fit, row), right, rtol=1e-9)


def test_the_settlement_follows_the_market_to_a_bare_model_and_to_a_later_day(index_fit):
    flat, later = rp.RoughBergomi(0.1, 0, 0, VOL**2), index_fit.market.rolled("2027-02-04")
    found = prices(flat, pd.DataFrame({"symbol": ["SPX270205C100"]}), market=later)
    assert found == pytest.approx(black(later.spot, 100, (1 - MORNING) / 365, 1), abs=2e-4)


def test_symbols_that_hold_the_saturday_after(tmp_path):
    chain = listed([("ZED", 3, 3 / 365), ("ZED", 38, 38 / 365)])
    chain["symbol"] = chain["symbol"].str.replace("0205", "0206").str.replace("0312", "0313")
    assert_inside(quick_fit(rp.read_quotes(chain), tmp_path), chain, ["symbol"])


@pytest.mark.parametrize("clock", ["17:30", "00:00"])
def test_a_chain_that_is_counted_by_the_clock(tmp_path, clock):
    now = pd.Timestamp(f"2027-02-02 {clock}Z")
    hours = 8 - now.hour - now.minute / 60
    chain = listed([("ETH", days, (days + hours / 24) / 365) for days in (1, 24)], rate=0)
    names = chain["expiry"].dt.strftime("ETH-%d%b%y-") + chain["strike"].map("{:g}-".format)
    chain = chain.assign(symbol=names + chain["type"], date=now)
    fit = quick_fit(rp.read_quotes(chain.drop(columns="expiry")), tmp_path)
    terms = chain[["type", "strike", "expiry"]]
    in_tokyo = terms.assign(expiry=chain["expiry"].dt.strftime("%Y-%m-%dT17:00+09:00"))
    assert_inside(fit, chain, ["symbol"], terms, in_tokyo)
    unquoted = prices(fit, pd.DataFrame({"symbol": ["ETH-04FEB27-100-C"]}))
    assert unquoted == pytest.approx(black(100, 100, (2 + hours / 24) / 365, 1, 0), abs=0.01)
    assert rp.smile(fit, "2027-02-03").maturity == pytest.approx((1 + hours / 24) / 365)
    earlier = rp.price(fit, rp.European(100, "2027-02-03T05:00Z")).value
    assert earlier == pytest.approx(black(100, 100, (1 + (hours - 3) / 24) / 365, 1, 0), abs=0.01)


@pytest.mark.parametrize("given", ["12:00", " 12:00:00", datetime.time(12)])
def test_a_time_of_day_may_be_text(given):
    market = rp.Market(100, 0.365, date="2027-02-02", time_of_day=given)
    assert market.discount("2027-02-02 18:00") == pytest.approx(np.exp(-0.00025))
    with pytest.raises(TypeError, match="such as '16:00', got 'noon'"):
        rp.Market(time_of_day="noon")


def barrier(level, **terms):
    return rp.Barrier(105, "2027-03-12", "put", barrier=level, direction="up", **terms)


def test_fixings_see_the_files_close_until_the_spot_is_moved(index_fit):
    market, watched = index_fit.market, barrier(99.9, fixings=["2027-02-02"])
    assert (market.close, market.spot) == (99.7, pytest.approx(100, abs=0.005))
    vanilla = rp.price(index_fit, rp.European(105, "2027-03-12", "put")).value
    for intraday in (False, True):
        found = rp.greeks(index_fit, watched, which=[], intraday=intraday, engine=SMALL).price
        assert found.value == pytest.approx(vanilla, abs=0.05)
    assert rp.price(index_fit, rp.European(105, "2027-02-02", "put")).value == pytest.approx(5.3)
    for moved in (market.shifted(spot=1e-4), replace(market, spot=99.95)):
        assert rp.price(index_fit, watched, market=moved).status.startswith("knocked out")
    assert market.shifted(rate=0.01).close == 99.7


def test_a_continuous_barrier_between_the_close_and_the_spot_is_alive(index_fit):
    with pytest.warns(UserWarning, match="not hit at the close of 99.7"):
        found = rp.price(index_fit, list(map(barrier, (99.6, 99.9, 100.1, 100.5))), engine=SMALL)
    assert found[0].status == "knocked out: today, at a spot of 99.7"
    assert (np.diff([price.value for price in found]) > 0).all()
    assert ["barrier_taken_at" in price.details for price in found] == [False, True, True, False]


@pytest.mark.parametrize(("gap", "given"), [(0.0015, {}), (-0.0005, {}), (0.01, {"spot": 100})])
def test_a_gap_to_the_forwards_is_no_carry(tmp_path, gap, given):
    level = 100 * (1 + gap)
    chain = listed([("ZED", days, days / 365) for days in (11, 39, 193)], level)
    fit = quick_fit(rp.read_quotes(chain, **given), tmp_path)
    assert fit.market.spot == fit.market.forward(0) == 100
    assert fit.market.forward("2d") == pytest.approx(level * np.exp(RATE * 2 / 365), rel=1e-5)
    flat, put = rp.RoughBergomi(0.1, 0, 0, VOL**2), rp.European(100, 193 / 365, "put")
    right = np.diff(black(level, 100, np.array([193.5, 192.5]) / 365, -1))
    exact = rp.MonteCarlo(dtype="float64")
    theta = rp.greeks(flat, put, market=fit.market, which="theta", engine=exact).theta
    assert theta.value / 365 == pytest.approx(right.item(), rel=0.001)
    paths = rp.simulate(flat, "1m", market=fit.market, engine=rp.MonteCarlo(paths=4, steps=4))
    assert_allclose(paths.spot[:, 0], 100, rtol=1e-6)


def test_a_curve_that_bends_over_months_has_no_gap():
    grid = pd.DataFrame({"tenor": ["3m", "1y"], "90%": 22.0, "100%": 20.0})
    market = rp.read_quotes(grid, spot=100, forwards=[101, 103]).market
    assert market.forward(1 / 8) == pytest.approx((100 * 101) ** 0.5)


CASH = {25 / 365: 2.0}


@pytest.fixture(scope="module")
def shares(tmp_path_factory):
    chain = american_chain(CASH).assign(root="ZED")
    quotes = rp.read_quotes(chain, rate=RATE, exercise="american", cash_dividends={"2027-02-27": 2})
    folder = tmp_path_factory.mktemp("shares")
    return chain, quick_fit(quotes, folder), folder / "fit.json"


@pytest.mark.slow
def test_american_options_in_and_out_of_the_money(shares):
    chain, fit, _ = shares
    assert_inside(fit, chain, ["type", "strike", "expiry"])
    assert np.diff(fit.market.forward(["24d", "26d"])) == pytest.approx(-2, abs=0.03)
    rows = pd.DataFrame({"type": ["call", "vanilla call", "european call", "digital call"]})
    rows = rp.book(fit, rows.assign(strike=90, expiry="2027-03-13", quantity=1)).to_frame()
    assert rows["type"].tolist() == ["american", "american", "european", "digital"]
    assert rows["price"][2] < rows["bid"][0] - 1 < rows["price"][0] - 1 < rows["ask"][0] - 1


@pytest.mark.parametrize(("strike", "sign"), [(95, 1), (100, -1), (115, -1)])
def test_a_quoted_americans_greeks_are_a_fine_trees(shares, strike, sign):
    # With no vol of vol the bumps leave the flat smile flat, as the tree's is.
    fit = replace(shares[1], model=rp.RoughBergomi(0.2, 0, 0, VOL**2))
    row = pd.DataFrame({"type": ["call" if sign > 0 else "put"], "strike": strike, "qty": 1})
    found = rp.book(fit, row.assign(maturity="102d"), greeks=True).to_frame().iloc[0]

    def tree(spot=100.0, gone=0):
        scale, cash = spot / 100, {(25 - gone) / 365: 2 * 100 / spot}
        args = np.array([strike / scale]), sign, (102 - gone) / 365, RATE, cash
        return scale * np.mean([american(*args, steps=steps) for steps in (1_020, 1_021)])

    down, level, up = map(tree, (98.0, 100.0, 102.0))
    assert found["delta"] == pytest.approx((up - down) / 4, abs=0.004)
    assert found["sticky_strike_delta"] == pytest.approx((up - down) / 4, abs=0.006)
    assert found["gamma"] == pytest.approx((up - 2 * level + down) / 4, rel=0.06)
    assert found["theta_day"] == pytest.approx((tree(gone=3) - tree(gone=-3)) / 6, abs=0.0015)


def test_the_command_line_keeps_the_dividends_under_another_rate(shares, capsys):
    line = ["price", "forward", "--strike", "100", "--maturity", "39d", "--format", "json"]
    assert run([*line, "--fit", str(shares[2]), "--rate", "0"]) == 0
    assert json.loads(capsys.readouterr().out)["rows"][0]["value"] == pytest.approx(-2, abs=0.02)


@pytest.mark.parametrize("flags", [["--rate", "0.04"], ["--forwards", "1y=104"], ["--spot", "99"]])
def test_the_command_line_keeps_the_close_unless_it_is_given_a_spot(capsys, flags):
    line = ["price", "--kind", "put", "--strike", "105", "--maturity", "2027-02-02", *flags]
    saved = str(ROOT / "tests" / "data" / "fit_v6.json")
    assert run([*line, "--fit", saved, "--format", "json"]) == 0
    value = json.loads(capsys.readouterr().out)["rows"][0]["value"]
    assert value == pytest.approx(6 if "--spot" in flags else 5.3)


def test_a_marked_vix_options_theta_holds_the_gap_in_vol():
    fit, years = rp.load(ROOT / "tests" / "data" / "fit_v6.json"), (43 - MORNING) / 365
    row = pd.DataFrame({"type": ["vix call"], "strike": 27, "maturity": "2027-03-17", "qty": 1})
    theta = rp.book(fit, row, greeks="theta").to_frame()["theta_day"].item()
    ends, engine = years + np.array([1, 0, -1]) / 365, rp.MonteCarlo(paths=2**16)
    smiles = [rp.vix_smile(fit.model, end, log_strikes=[-0.03], engine=engine) for end in ends]
    futures, vols = np.array([(smile.forward, smile.implied_vols[0]) for smile in smiles]).T
    variances = (0.8 + vols - vols[1]) ** 2 * ends
    values = np.exp(-RATE * ends) * black_price(27.86 * futures / futures[1], 27, variances, 1)
    assert theta == pytest.approx((values[2] - values[0]) / 2, rel=0.03)


def vix_chain():
    rows = pd.MultiIndex.from_product(
        [[8, 43, 71], np.arange(24.0, 42, 3)], names=["days", "strike"]
    ).to_frame(index=False)
    futures, vols = 27 + rows["days"] / 50, 0.8 + np.log(rows["strike"] / 27) / 2
    mids = black_price(futures, rows["strike"], vols**2 * (rows["days"] - MORNING) / 365, 1)
    codes = (TODAY + pd.to_timedelta(rows["days"], "D")).dt.strftime("VIX%y%m%dC")
    symbols = codes + rows["strike"].map("{:g}".format)
    quotes = {"forward": futures, "bid": 0.99 * mids, "ask": 1.01 * mids, "date": TODAY}
    return pd.DataFrame({"symbol": symbols} | quotes)


@pytest.mark.slow
def test_the_vix_is_marked_to_its_own_quotes(tmp_path):
    vix, index = vix_chain(), listed([("SPXW", days, days / 365) for days in (43, 108)], rate=0)
    options = {
        "vix": rp.read_quotes(vix),
        "link": rp.links.Mixed(1, 1),
        "bounds": {"decay": (1, 2)},
    }
    fit = quick_fit(rp.read_quotes(index), tmp_path, max_evaluations=2, **options)
    assert np.abs(fit.future_misses).min() > 0.1
    assert_inside(fit, vix, ["symbol"])
    ends = ["2027-02-10", "2027-03-17", "2027-04-14", "2027-03-31", "2027-06-16"]
    futures = pd.DataFrame({"type": "vix future", "maturity": ends, "quantity": 1})
    rows = rp.book(fit, futures).to_frame()
    assert_allclose(rows["price"][:3], [27.16, 27.86, 28.42], atol=1e-3)
    assert rows["price"][3] == pytest.approx(28.14, abs=0.05)
    assert rows["status"].str[:5].tolist() == ["ok"] * 4 + ["extra"]


def test_with_no_vix_quotes_its_future_is_said_to_be_the_models(index_fit):
    row = pd.DataFrame({"type": ["vix future"], "maturity": "1w", "quantity": 1})
    book = rp.book(index_fit, row)
    assert "no VIX quotes, so this is the model's" in book.to_frame()["note"][0]
    assert book.value.status.startswith("extrapolated")


def test_an_older_joint_fit_marks_its_futures_too():
    path = ROOT / "tests" / "data" / "fit_v4.json"
    saved = pd.DataFrame(json.loads(path.read_text())["vix_quotes"]).query("kind == 'future'")
    rows = saved[["maturity"]].assign(type="vix future").reset_index(drop=True)
    assert_allclose(prices(rp.load(path), rows), 100 * saved["market_vol"], atol=1e-3)
