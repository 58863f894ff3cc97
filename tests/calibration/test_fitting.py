import numpy as np
import pytest

import roughpricer as rp
from tests.support import BP, ROOT

CHAIN = ROOT / "tests" / "data" / "model_chain.csv"
TRUTH = {"hurst": 0.1, "eta": 1.8, "rho": -0.8}
QUICK = {"max_maturity": 0.3, "engine": rp.MonteCarlo(paths=40_000, steps=64)}
pytestmark = pytest.mark.filterwarnings(
    "ignore:a time-step bias", "ignore:the quotes' skew", "ignore:.*own strip"
)


@pytest.fixture(scope="module")
def quotes():
    return rp.read_quotes(CHAIN)


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [rp.RoughBergomi(0.45, 0.5, -0.1, 0.2), rp.RoughBergomi(0.03, 3.5, -0.98, 0.01)],
    ids=str,
)
def test_known_parameters_come_back_from_distant_starts(quotes, start):
    fit = rp.calibrate(quotes, start=start)
    for (name, value), bound in zip(TRUTH.items(), (0.01, 0.05, 0.02), strict=True):
        assert getattr(fit.model, name) == pytest.approx(value, abs=bound)
    vols = np.sqrt(fit.model.xi.variances)
    assert vols == pytest.approx([0.16, 0.17, 0.19, 0.21, 0.22, 0.23], abs=0.004)
    assert fit.converged and not fit.messages
    assert fit.rmse < 5 * BP and fit.inside_spread > 0.9


@pytest.mark.slow
def test_a_fit_is_reproducible_and_its_report_is_a_fresh_finer_run(quotes):
    fit, again = (rp.calibrate(quotes, **QUICK) for _ in range(2))
    assert fit.model == again.model
    assert (fit.run.steps, fit.run.seed) == (128, 1)
    rows = fit.to_frame().query("maturity > 0.2")
    engine = rp.MonteCarlo(paths=40_000, steps=128, seed=1, extrapolate=True)
    smile = rp.smile(fit.model, 91 / 365, strikes=rows["strike"], market=fit.market, engine=engine)
    assert rows["model_vol"].to_numpy() == pytest.approx(smile.implied_vols, abs=0.01 * BP)
    by_expiry = fit.by_expiry()
    assert np.average(by_expiry["rmse"] ** 2, weights=by_expiry["quotes"]) == pytest.approx(
        fit.rmse**2
    )
    assert len(fit.plot().axes) == 3 + 1 + 3  # the summaries, a colour bar and the expiries


def test_fixed_values_hold_and_a_bound_is_reported(quotes):
    with pytest.warns(UserWarning, match="on its .* bound"):
        fit = rp.calibrate(
            quotes, fixed={"hurst": 0.2, "xi": 0.03}, bounds={"eta": (0.5, 1.2)}, **QUICK
        )
    assert "eta is on its upper bound, 1.2" in fit.messages
    assert (fit.model.hurst, fit.model.xi) == (0.2, 0.03)
    assert fit.model.eta == pytest.approx(1.2, abs=1e-3)


@pytest.mark.filterwarnings("ignore:the quotes do not determine")
def test_running_out_of_evaluations_is_reported(quotes):
    far = rp.RoughBergomi(0.3, 1.0, -0.4, 0.06)
    with pytest.warns(UserWarning, match="did not converge"):
        assert not rp.calibrate(quotes, start=far, max_evaluations=2, **QUICK).converged


def test_yesterdays_fit_is_a_short_cut(quotes, tmp_path):
    fit = rp.calibrate(quotes, **QUICK)
    fit.save(tmp_path / "fit.json")
    again = rp.calibrate(quotes, start=tmp_path / "fit.json", max_evaluations=15, **QUICK)
    assert again.converged and again.model.hurst == pytest.approx(fit.model.hurst, abs=0.005)


def test_weights_steer_the_fit(quotes):
    frame, options = quotes.to_frame(), {"fixed": TRUTH | {"rho": -0.3}, **QUICK}
    misses = []
    for weights in ("equal", np.where(frame["kind"] == "put", 1, 0.01)):
        rows = rp.calibrate(quotes, weights=weights, **options).to_frame().query("kind == 'put'")
        misses.append((rows["model_vol"] - rows["market_vol"]).abs().mean())
    assert misses[1] < 0.7 * misses[0]
    for name in ("spread", "vega"):
        rows = rp.calibrate(quotes, weights=name, fixed=TRUTH | {"xi": 0.03}, **QUICK).to_frame()
        first = rows[rows["maturity"] == rows["maturity"][0]]
        assert 0 < first["weight"].argmax() < len(first) - 1


def test_a_far_strike_neither_derails_nor_leaves_the_fit(quotes):
    frame = quotes.to_frame()[["maturity", "strike", "forward", "vol"]].rename(
        columns={"vol": "iv"}
    )
    frame.loc[len(frame)] = [frame["maturity"][0], 8000, frame["forward"][0], 0.35]
    with pytest.warns(UserWarning, match="too far out for the model"):
        fit = rp.calibrate(rp.read_quotes(frame), min_delta=0, **QUICK)
    assert fit.to_frame().query("strike == 8000")["status"].item().startswith("unresolved")
    assert fit.model.rho == pytest.approx(-0.8, abs=0.1)
    assert fit.model.hurst == pytest.approx(0.1, abs=0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_maturity": 5}, "none of the 90 quotes passes"),
        ({"min_delta": 5}, "min_delta .* got 5"),
        ({"fixed": {"H": 0.1}}, "a key of fixed .* got 'H'"),
        ({"fixed": {"hurst": 0.7}}, "hurst .* got 0.7"),
        ({"bounds": {"eta": (2, 1)}}, "low < high"),
        ({"fixed": {"eta": 1}, "bounds": {"eta": (1, 2)}}, "both fixed and bounded"),
        ({"fixed": {"decay": 1}, "fit_decay": True}, "decay is fixed"),
        ({"bounds": {"decay": (-1, 2)}}, "bounds of decay"),
        ({"weights": [1, 2]}, "same length"),
        ({"engine": rp.MonteCarlo(vol_tolerance=1e-3)}, "does not apply to a fit"),
    ],
)
def test_bad_input_is_named(quotes, options, message):
    with pytest.raises(ValueError, match=message):
        rp.calibrate(quotes, **options)
