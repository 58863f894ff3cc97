"""The marks reach quotes that hold no arbitrage, and say where they gave way to some that do."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.stats import poisson

import roughpricer as rp
from roughpricer.marks.conflicts import QuotedSmile, in_butterfly
from tests.marks.test_surface import QUICK, assert_free_of_arbitrage, chain
from tests.support import BP, black_price


def quick_fit(table, **options):
    return rp.calibrate(rp.read_quotes(table, **options), engine=QUICK, max_evaluations=8)


def mixture_calls(strikes, maturity, masses, forwards, vols):
    """Calls on a mixture of lognormal spots, which hold no arbitrage."""
    parts = zip(masses, forwards, vols, strict=True)
    return sum(mass * black_price(f, strikes, vol**2 * maturity) for mass, f, vol in parts)


def two_humps(jump, vol, days, chance):
    forwards = 100 * (1 + 2 * jump * np.array([1 - chance, -chance]))
    strikes, tables = np.arange(80.0, 121.0), []
    for years in np.array([days, 45, 120]) / 365:
        calls = mixture_calls(strikes, years, [chance, 1 - chance], forwards, [vol, vol])
        for kind, prices in (("call", calls), ("put", calls - 100 + strikes)):
            tables.append(pd.DataFrame({"years": years, "strike": strikes, "price": prices}))
            tables[-1]["type"] = kind
    return pd.concat(tables).query("price > 0.02")


@pytest.mark.parametrize("terms", [(0.12, 0.2, 8, 0.5), (0.1, 0.2, 3, 0.3), (0.07, 0.3, 14, 0.65)])
def test_two_humps_before_an_announcement(terms, tmp_path):
    fit = quick_fit(two_humps(*terms), spot=100)
    fit.save(tmp_path / "fit.json")
    marks = rp.load(tmp_path / "fit.json").marks()
    assert (marks["marked_vol"] - marks["vol"]).abs().max() < 10 * BP
    assert marks["marked_vol"].to_numpy() == pytest.approx(fit.marks()["marked_vol"], rel=1e-12)


@pytest.mark.slow
def test_two_humps_hold_no_arbitrage_between_their_quotes():
    assert_free_of_arbitrage(quick_fit(two_humps(0.15, 0.15, 7, 0.5), spot=100), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("parameters", [(0.1, 1.9, -0.7, 0.04), (0.15, 3.0, -0.3, 0.03)])
def test_a_models_own_smile(parameters):
    times = np.array([0.1, 0.25, 0.6, 1.3])
    logs = 0.2 * np.outer(times**0.5, np.linspace(-4, 1.6, 57))
    engine = rp.MonteCarlo(paths=2**17, steps=128, scheme=rp.Averaged())
    rows = rp.surface(rp.RoughBergomi(*parameters), times, log_strikes=logs, engine=engine)
    marks = quick_fit(rows.to_frame()[["maturity", "strike", "forward", "implied_vol"]]).marks()
    assert (marks["marked_vol"] - marks["vol"]).abs().max() < 1.5 * BP


@pytest.mark.slow
def test_forty_expiries_with_tight_spreads():
    """The smiles have a shoulder and a sharp peak, as an index's do."""
    tables, generator = [], np.random.default_rng(3)
    for years in np.geomspace(0.03, 2, 40):
        scale = 0.18 * years**0.5
        masses = np.array([0.03, 0.17, 0.55, 0.25])
        forwards = np.exp(scale * np.array([-2.2, -1.2, 0.25, 0.45]))
        forwards *= 100 / (masses @ forwards)
        strikes = 100 * np.exp(scale * np.linspace(-3.5, 1.6, 90))
        calls = mixture_calls(strikes, years, masses, forwards, [0.4, 0.13, 0.12, 0.035])
        table = pd.DataFrame({"years": years, "strike": strikes, "type": "call", "price": calls})
        vols = rp.read_quotes(table.assign(forward=100.0), spot=100).to_frame()
        mids = vols["vol"] + generator.uniform(-2 * BP, 2 * BP, len(vols))
        tables.append(
            vols[["maturity", "strike", "forward"]].assign(
                bid_vol=mids - 5 * BP, ask_vol=mids + 5 * BP
            )
        )
    marks = quick_fit(pd.concat(tables)).marks()
    assert len(marks) > 3_400
    assert marks["marked_vol"].between(marks["bid_vol"], marks["ask_vol"]).mean() > 0.98


@pytest.mark.slow
def test_jumps_on_daily_expiries():
    """The far tails of such laws cross, and putting them in order must not move the quotes."""
    rows, jumps = [], np.arange(12)
    for years in np.array([*range(1, 22), *range(28, 120, 14), 180, 365]) / 365:
        masses = poisson.pmf(jumps, 0.6 * years)
        forwards = np.exp(-0.115 * jumps)
        strikes = 100 * np.exp(0.14 * years**0.5 * np.linspace(-3, 2, 25))
        vols = np.sqrt(0.13**2 + jumps * 0.1**2 / years)
        calls = mixture_calls(strikes, years, masses, 100 * forwards / (masses @ forwards), vols)
        rows.append(pd.DataFrame({"years": years, "strike": strikes, "price": calls}))
    mids = rp.read_quotes(pd.concat(rows).assign(type="call", forward=100.0), spot=100).to_frame()
    sides = {"bid_vol": mids["vol"] - 2 * BP, "ask_vol": mids["vol"] + 2 * BP}
    marks = quick_fit(mids[["maturity", "strike", "forward"]].assign(**sides)).marks()
    assert len(marks) > 700 and marks["gave_way"].mean() < 0.02


def test_between_expiries_the_variance_grows_as_the_curve_does():
    curve = rp.ForwardVariance.piecewise([0.1, 0.6, 2.0], [0.04, 0.1, 0.02])
    variances = {0.1: 0.004, 0.35: 0.029, 0.6: 0.054, 1.2: 0.066, 2.0: 0.082}
    table = pd.DataFrame(
        (years, 100 * np.exp(depth * variances[years] ** 0.5), (variances[years] / years) ** 0.5)
        for years in (0.1, 2.0)
        for depth in np.linspace(-2.5, 2.5, 11)
    ).set_axis(["years", "strike", "vol"], axis=1)
    held = {"hurst": 0.3, "eta": 0.01, "rho": 0.0, "xi": curve}
    fit = rp.calibrate(rp.read_quotes(table.assign(forward=100.0)), fixed=held, engine=QUICK)
    found = rp.surface(fit, list(variances), log_strikes=[0]).implied_vols[:, 0]
    assert found == pytest.approx([(w / t) ** 0.5 for t, w in variances.items()], abs=15 * BP)


@pytest.mark.slow
@pytest.mark.parametrize(("at", "factor"), [(3, 0.7), (3, 1.5), (7, 1.3), (8, 0.75)])
def test_a_stale_expiry_gives_way_alone_and_says_so(at, factor):
    quotes = rp.read_quotes(chain()).to_frame()
    quotes = quotes[["maturity", "strike", "forward", "bid_vol", "ask_vol"]]
    times = quotes["maturity"].unique()
    quotes.loc[quotes["maturity"] == times[at], ["bid_vol", "ask_vol"]] *= factor
    fit = quick_fit(quotes)
    marks = fit.marks()
    assert set(marks.query("gave_way")["maturity"]) == {times[at]}
    assert "left out of the fit as stale" in " ".join(fit.messages)
    # So the curve is not bent, and the blend is near what the expiry should have been.
    blend, clean = (
        rp.smile(each, times[at], log_strikes=[0]).implied_vols
        for each in (fit, quick_fit(chain()))
    )
    assert blend == pytest.approx(clean, abs=0.003)

    stale, sound = (
        [
            rp.price(fit, rp.European(5000, time)).status,
            rp.greeks(fit, rp.European(5000, time), which="delta").delta.status,
            rp.price(fit, rp.Asian(5000, time, fixings=[0.9 * time, time])).status,
            rp.smile(fit, 0.95 * time if time == times[at] else time, strikes=[4900]).status[0],
        ]
        for time in (times[at], times[at - 1])
    )
    assert all(status.startswith("imprecise: the marks gave way") for status in stale)
    assert sound == ["ok"] * 4


@pytest.mark.slow
def test_only_the_strikes_beside_a_bad_quote_say_that_it_gave_way():
    rows = chain()
    bad = rows.eval("expiry == '2026-06-19' and strike == 4500 and type == 'put'")
    rows.loc[bad, ["bid", "ask"]] *= 0.95
    statuses = rp.smile(quick_fit(rows), "2026-06-19", strikes=[4400, 4450, 4500, 4600]).status
    assert [status == "ok" for status in statuses] == [True, False, False, True]


@given(st.integers(0, 10_000))
def test_butterflies_are_found_just_when_no_convex_prices_fit(seed):
    generator = np.random.default_rng(seed)
    logs = np.sort(generator.uniform(-0.3, 0.2, 7))
    mids = 0.2 - 0.2 * logs + generator.normal(0, 0.003, 7)
    smile = QuotedSmile(0.5, logs, mids - 0.002, mids + 0.002)
    widths = np.diff(np.exp(logs), prepend=0)
    slopes = (np.eye(7) - np.eye(7, k=-1)) / widths[:, None]
    program = linprog(
        np.zeros(7),
        A_ub=np.vstack([-np.diff(slopes, axis=0), slopes[-1]]),
        b_ub=[0] * 6 + [1],
        bounds=list(zip(smile.puts(smile.bids), smile.puts(smile.asks), strict=True)),
    )
    assert in_butterfly(smile).any() != program.success


@pytest.mark.slow
def test_past_the_last_expiry_the_gap_fades():
    fit = rp.calibrate(rp.read_quotes(chain()), fit_decay=True, engine=QUICK)
    marked, bare = (rp.surface(m, [2.2, 2.6, 4, 8], log_strikes=[0]) for m in (fit, fit.model))
    assert marked.implied_vols == pytest.approx(bare.implied_vols, abs=30 * BP)
