"""Fits of so many expiries that a few anchors stand for the rest."""

import numpy as np
import pytest

import roughpricer as rp
from tests.support import BP, assert_within

CURVE = rp.ForwardVariance.piecewise([0.1, 0.12, 0.6, 2], [0.03, 0.09, 0.04, 0.05])
TRUTH = rp.RoughBergomi(0.2, 1.9, -0.75, CURVE, decay=1.0)
MATURITIES = np.geomspace(0.03, 2, 20)
pytestmark = pytest.mark.filterwarnings("ignore:.*own strip")


@pytest.fixture(scope="module")
def surface():
    engine = rp.MonteCarlo(scheme=rp.Averaged(), paths=2**18, steps=128, seed=9)
    deltas = [-0.07, -0.15, -0.3, 0.5, 0.3, 0.15, 0.07]
    frame = rp.surface(TRUTH, MATURITIES, deltas=deltas, engine=engine).to_frame()
    return frame.sort_values(["maturity", "strike"])


def quotes_of(surface, factor=1.0):
    vols = factor * surface["implied_vol"]
    return rp.read_quotes(surface[["maturity", "strike", "forward"]].assign(vol=vols))


@pytest.mark.slow
def test_the_reported_vols_match_a_full_run_of_every_expiry(surface):
    rows = rp.calibrate(quotes_of(surface), fixed=vars(TRUTH)).to_frame()
    errors = np.hypot(rows["vol_error"].to_numpy(), surface["vol_error"].to_numpy())
    found, expected = rows["model_vol"].to_numpy(), surface["implied_vol"].to_numpy()
    assert_within(found, expected, errors, cap=6 * BP, slack=BP)
    assert np.sqrt(np.mean((found - expected) ** 2)) < 2.5 * BP


def test_given_paths_check_every_expiry_in_full(surface):
    sizes = {"scheme": rp.Averaged(), "paths": 8_192}
    engine = rp.MonteCarlo(**sizes, steps=32)
    rows = rp.calibrate(quotes_of(surface), fixed=vars(TRUTH), engine=engine).to_frame()
    rows, engine = rows[7:14], rp.MonteCarlo(**sizes, steps=64, seed=1)  # between two anchors
    smile = rp.smile(TRUTH, MATURITIES[1], strikes=rows["strike"], engine=engine)
    assert rows["model_vol"].to_numpy() == pytest.approx(smile.implied_vols, abs=0.01 * BP)


def test_a_strike_out_of_reach_is_still_marked(surface):
    far = surface.copy()
    far.iloc[13, far.columns.get_loc("strike")] = 3.0
    with pytest.warns(UserWarning, match="1 of the quotes are too far out"):
        fit = rp.calibrate(quotes_of(far), fixed=vars(TRUTH), min_delta=0)
    assert np.flatnonzero(fit.to_frame()["status"] != "ok").tolist() == [13]


@pytest.mark.slow
def test_a_refit_is_as_good_as_a_cold_fit_in_two_evaluations(surface):
    fit, moved = rp.calibrate(quotes_of(surface), fit_decay=True), quotes_of(surface, 1.015)
    for name, bound in {"hurst": 0.01, "eta": 0.05, "rho": 0.02, "decay": 0.1}.items():
        assert getattr(fit.model, name) == pytest.approx(getattr(TRUTH, name), abs=bound)
    again = rp.calibrate(moved, fit_decay=True, start=fit, max_evaluations=2)
    assert again.converged and again.rmse < rp.calibrate(moved, fit_decay=True).rmse + 0.3 * BP


@pytest.mark.slow
def test_threads_do_not_change_a_fit(surface):
    quotes = quotes_of(surface, 1.015)
    one, two = (
        rp.calibrate(quotes, fit_decay=True, start=TRUTH, engine=rp.MonteCarlo(threads=threads))
        for threads in (1, 2)
    )
    assert one.model == two.model and one.rmse == two.rmse
