"""Extrapolation, the bias estimate and the tolerance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import roughpricer as rp
from tests.reference import SMILES
from tests.smiles.test_smile import smile
from tests.support import BP, PAPER, assert_within, black_price, paper

schemes = pytest.mark.parametrize("scheme", [rp.Hybrid(), rp.Averaged()], ids=str)


@pytest.mark.slow
@schemes
@pytest.mark.parametrize("maturity", SMILES)
@pytest.mark.parametrize("tolerance", [None, 5 * BP])
def test_continuous_time_references_hold_within_the_tolerance(maturity, tolerance, scheme):
    strikes, (vols, errors) = SMILES[maturity]["log_strikes"], SMILES[maturity]["continuous"]
    found = smile(PAPER, maturity, strikes, vol_tolerance=tolerance, scheme=scheme)
    bound = tolerance or 10 * BP
    assert set(found.status) == {"ok"}
    # The averaged scheme puts a part of its bias estimate down to noise.
    bias = np.abs(found.vol_bias) if scheme == rp.Hybrid() else 0
    assert np.all(2 * found.vol_errors + bias < 1.02 * bound)
    assert np.all(np.abs(found.implied_vols - vols) < bound + BP + np.array(errors))


def test_bias_estimate_of_a_plain_run_is_the_references_gap():
    case = SMILES[0.25]
    found = smile(PAPER, 0.25, case["log_strikes"], paths=500_000, steps=500)
    gaps = np.subtract(case[500][0], case["continuous"][0])
    assert_allclose(found.vol_bias, gaps, atol=4 * BP, rtol=0.1)


@pytest.mark.slow
def test_extrapolation_removes_most_of_the_bias_and_keeps_prices_consistent():
    plain, found = (
        smile(log_strikes=[0.1041], paths=1_000_000, steps=256, extrapolate=wanted)
        for wanted in (False, True)
    )
    assert plain.implied_vols[0] > 0.15484 + 25 * BP
    assert_within(found.implied_vols, 0.15484, found.vol_errors, cap=2 * BP, slack=3 * BP)
    assert_allclose(found.calls, black_price(1, found.strikes, found.implied_vols**2 * 0.25))


@pytest.mark.slow
@pytest.mark.parametrize(("hurst", "order"), [(0.07, 0.71), (0.3, 1.0)])
def test_order_of_convergence(hurst, order):
    grids = np.array([256, 512, 1_024])
    runs = [
        smile(paper(hurst=hurst), log_strikes=[0.1041], paths=1_000_000, steps=n) for n in grids
    ]
    assert max(run.vol_errors[0] for run in runs) < 1.2 * BP
    # Each bias is one fixed multiple of the gap to half the steps, on the same paths.
    gaps = [run.vol_bias[0] for run in runs]
    assert -np.polyfit(np.log(grids), np.log(gaps), 1)[0] == pytest.approx(order, abs=0.1)


@schemes
def test_a_tolerance_is_deterministic_whatever_the_threads(scheme):
    one, three = (
        smile(seed=4, threads=threads, scheme=scheme, backend="numba") for threads in (1, 3)
    )
    assert np.isfinite(one.implied_vols).all()
    assert_array_equal(one.implied_vols, three.implied_vols)
    assert (one.run.paths, one.run.steps) == (three.run.paths, three.run.steps)


@schemes
@pytest.mark.usefixtures("no_second_pricing")
def test_a_hopeless_strike_is_marked_and_costs_little(scheme):
    found = smile(PAPER, 7 / 365, [0, 0.08, -2], vol_tolerance=10 * BP, scheme=scheme)
    assert found.status[0] == "ok"
    assert found.status[1].startswith("imprecise: within ") and np.isfinite(found.implied_vols[1])
    assert found.status[2].startswith("unresolved") and np.isnan(found.implied_vols[2])
    assert found.run.paths * found.run.steps < scheme.policy.budget(1) / 5
