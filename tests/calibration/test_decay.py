"""Fits with decay, and what a fit says about where it is wrong."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from roughpricer.model.curve import swap_vol
from tests.support import BP

CURVE = rp.ForwardVariance.piecewise([0.25, 1, 3], [0.04, 0.06, 0.05])
TRUTH = rp.RoughBergomi(0.25, 2.0, -0.75, CURVE, decay=1.2)
MATURITIES = [0.05, 0.25, 0.5, 1, 2, 3]


def quotes_of(model, deltas):
    surface = rp.surface(
        model, MATURITIES, deltas=deltas, engine=rp.MonteCarlo(vol_tolerance=3 * BP, seed=9)
    )
    return rp.read_quotes(surface.to_frame()[["maturity", "strike", "forward", "implied_vol"]])


@pytest.fixture(scope="module")
def quotes():
    return quotes_of(TRUTH, [-0.06, -0.12, -0.25, -0.4, 0.45, 0.3, 0.2, 0.12, 0.06])


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [rp.RoughBergomi(0.45, 0.5, -0.1, 0.2, 8.0), rp.RoughBergomi(0.03, 3.5, -0.98, 0.01)],
    ids=["smooth", "rough"],
)
def test_known_parameters_come_back_from_distant_starts(quotes, start, tmp_path):
    fit = rp.calibrate(quotes, fit_decay=True, start=start)
    for name, bound in {"hurst": 0.01, "eta": 0.05, "rho": 0.02, "decay": 0.08}.items():
        assert getattr(fit.model, name) == pytest.approx(getattr(TRUTH, name), abs=bound)
    assert fit.converged and fit.rmse < 3 * BP and not fit.messages
    fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 3
    assert rp.load(tmp_path / "fit.json").model == fit.model


@pytest.mark.slow
def test_a_plain_fit_says_where_it_is_wrong(quotes, tmp_path):
    with pytest.warns(UserWarning) as caught:
        fit = rp.calibrate(quotes, start=TRUTH)
    assert fit.model.decay == 0 and "this fit has none" in str(caught[0].message)
    assert "try fit_decay=True" in fit.messages[-1]
    table, rows = fit.by_expiry(), fit.to_frame().query("maturity == 3")
    misses = rows["model_vol"] - rows["market_vol"]
    assert table["atm_miss"].iloc[-1] == pytest.approx(np.interp(0, rows["log_strike"], misses))
    assert table["swap_vol"].iloc[-1] == pytest.approx(swap_vol(fit.model.xi, 3))
    fit.save(tmp_path / "fit.json")
    saved = json.loads((tmp_path / "fit.json").read_text())
    assert saved["version"] == 7  # the first that holds the kinds of messages
    assert rp.load(tmp_path / "fit.json").messages == fit.messages


def test_swaps_far_from_the_strip_get_a_message(quotes):
    with pytest.warns(UserWarning, match="at 6 of 6 expiries .* own strip: at .* 30.0% against"):
        rp.calibrate(quotes, fixed=vars(TRUTH) | {"xi": 0.09})


@pytest.mark.slow
def test_decay_can_be_fixed_or_bounded(quotes):
    assert rp.calibrate(quotes, fixed={"decay": 1.2}).rmse < 3 * BP
    with pytest.warns(UserWarning, match="decay is on its lower bound, 2"):
        assert rp.calibrate(quotes, bounds={"decay": (2, 3)}).model.decay == pytest.approx(2)


def test_a_narrow_strip_is_low_and_says_so(quotes):
    with pytest.warns(UserWarning, match="6 of 6 expiries the strikes are narrow"):
        curve = quotes.forward_variance()
    assert swap_vol(curve, 3) < swap_vol(CURVE, 3) - 50 * BP


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*strikes are narrow")
def test_a_wide_strip_gives_the_models_variance_swaps():
    model = rp.RoughBergomi(0.25, 1.0, -0.5, CURVE, decay=1.2)
    tails = np.geomspace(0.001, 0.48, 14)
    quotes = quotes_of(model, [*-tails, *tails])
    curve = quotes.forward_variance()
    for maturity in MATURITIES:
        assert swap_vol(curve, maturity) == pytest.approx(swap_vol(CURVE, maturity), abs=8 * BP)
    fit = rp.calibrate(quotes, fit_decay=True, fixed={"xi": curve})
    assert fit.model.xi == curve and fit.rmse < 10 * BP
    assert len(quotes.plot().axes) == 1 + len(MATURITIES)


@pytest.mark.filterwarnings("ignore:.*strikes are narrow")
def test_a_strip_whose_variance_falls_is_pooled():
    frame = pd.DataFrame(
        {"years": [0.5, 0.6, 1.0], "strike": 1.0, "forward": 1.0, "iv": [0.3, 0.25, 0.3]}
    )
    curve = rp.read_quotes(frame).forward_variance()
    assert curve.times == pytest.approx((0.55, 1.0)) and swap_vol(curve, 1.0) == pytest.approx(0.3)


@pytest.mark.parametrize(
    "task",
    [
        lambda model, time, **more: rp.smile(model, time, **more),
        lambda model, time, **more: rp.price(model, rp.VarianceSwap(time), **more),
        lambda model, time, **more: rp.simulate(model, time, **more),
    ],
    ids=["smile", "price", "simulate"],
)
def test_pricing_past_the_last_expiry_says_so(quotes, task):
    model, engine = (
        rp.calibrate(quotes, fixed=vars(TRUTH)).model,
        rp.MonteCarlo(paths=4_000, steps=8),
    )
    with pytest.warns(UserWarning, match="maturity 4 is past the fit's last expiry, 3"):
        task(model, 4, engine=engine)
    with warnings.catch_warnings(action="error"):
        task(model, 3, engine=engine)
        task(TRUTH, 4, engine=engine)
