"""Smiles by the averaged scheme: limits, order, errors and when it is chosen."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import roughpricer as rp
from roughpricer.model.curve import total_variance
from roughpricer.model.kernels import volterra_kernel
from roughpricer.schemes.averaged import formulas
from roughpricer.schemes.averaged.levels import averaged_levels
from tests.reference import PRECISE_SMILES
from tests.smiles.test_smile import smile
from tests.support import BP, PAPER, STEPPED, assert_within, paper


def averaged(model=PAPER, maturity=0.25, log_strikes=(-0.18, 0, 0.1), **settings):
    return smile(model, maturity, log_strikes, scheme=rp.Averaged(), **settings)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["one year", "three months"])
def test_precise_references_hold_to_two_basis_points(case):
    parameters, maturity, strikes, vols = PRECISE_SMILES[case]
    found = smile(rp.RoughBergomi(*parameters[:4]), maturity, strikes, vol_tolerance=2 * BP)
    assert found.run.scheme == "averaged" and set(found.status) == {"ok"}
    assert_within(found.implied_vols, vols, found.vol_errors, cap=BP, sigmas=3, slack=BP)


@pytest.mark.slow
def test_one_basis_point_holds():
    parameters, maturity, strikes, vols = PRECISE_SMILES["three months"]
    found = smile(rp.RoughBergomi(*parameters), maturity, strikes, vol_tolerance=BP)
    assert set(found.status) == {"ok"}
    assert_within(found.implied_vols, vols, found.vol_errors, cap=BP / 2, sigmas=3, slack=BP / 2)


@pytest.mark.parametrize("quiet", [False, True])
def test_the_levels_cancel_a_bias_in_proportion_to_a_cell(quiet):
    levels = averaged_levels(256, quiet=quiet)
    strides = np.array(levels.strides)
    assert (0.2 + 0.01 * strides) @ levels.weights == pytest.approx(0.2)
    assert_allclose(levels.bias_weights @ (0.2 + 0.01 * strides), 0, atol=1e-15)
    left = strides**1.5 @ levels.weights
    assert 1 < levels.bias_weights[0] @ strides**1.5 / left < 1.5


@pytest.mark.parametrize("decay", [0, 0.4, 30])
@pytest.mark.parametrize("hurst", [0.02, 0.3, 0.5])
def test_the_plans_integrals_match_quadrature(hurst, decay):
    kernel, alpha, maturity = volterra_kernel(hurst, decay), hurst - 0.5, np.array([2.0])
    times, rate = np.array([1e-3, 0.4, 1.0]), decay * 2.0

    def integrals(power):
        weight = {"weight": "alg", "wvar": (power * alpha, 0)}
        return [quad(lambda t: np.exp(-power * rate * t), 0, end, **weight)[0] for end in times]

    found = formulas.kernel_integral(kernel, maturity, times)[0] / np.sqrt(2 * hurst)
    assert_allclose(found, integrals(1), rtol=1e-8)
    found = formulas.true_variance(kernel, maturity, times)[0] / (2 * hurst)
    assert_allclose(found, integrals(2), rtol=1e-8)


@pytest.mark.parametrize("lag", [1e-4, 0.099, 0.101, 0.6])
@pytest.mark.parametrize("hurst", [0.02, 0.3, 0.5])
def test_the_covariance_matches_quadrature_at_short_and_long_lags(hurst, lag):
    alpha = hurst - 0.5
    integral = quad(lambda u: (u + lag) ** alpha, 0, 0.4, weight="alg", wvar=(alpha, 0))[0]
    found = formulas._power_covariances(alpha, np.array(0.4), np.array(lag))
    assert found == pytest.approx(2 * hurst * integral, rel=1e-7)


EDGES = {
    "no correlation": (paper(rho=0), 0.5),
    "full correlation": (paper(rho=-1), 0.5),
    "H = 0.02": (paper(hurst=0.02, eta=1.2), 0.5),
    "H = 0.5": (paper(hurst=0.5), 0.5),
    "one day": (PAPER, 1 / 365),
    "ten years": (paper(eta=1.2), 10.0),
    "knots off the grid": (paper(xi=STEPPED), 0.77),
}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "maturity"), EDGES.values(), ids=EDGES)
def test_it_agrees_with_the_hybrid_scheme_on_a_fine_grid(model, maturity):
    strikes = np.array([-1, 0, 0.5]) * total_variance(model.xi, maturity) ** 0.5
    found = averaged(model, maturity, strikes, vol_tolerance=3 * BP)
    fine = smile(model, maturity, strikes, paths=400_000, steps=2_048, extrapolate=True)
    assert set(found.status) == {"ok"} and fine.run.scheme == "hybrid"
    errors = np.hypot(found.vol_errors, fine.vol_errors)
    assert_within(found.implied_vols, fine.implied_vols, errors, cap=4 * BP, sigmas=3, slack=BP)


@pytest.mark.parametrize("rho", [0, -0.7, -1])
def test_with_no_vol_of_vol_the_smile_is_flat(rho):
    found = averaged(paper(eta=0, rho=rho, xi=STEPPED), 0.77)
    level = np.sqrt(total_variance(STEPPED, 0.77) / 0.77)
    assert_within(found.implied_vols, level, found.vol_errors, cap=2 * BP, slack=0.05 * BP)


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [0.07, 0.3])
def test_the_order_of_convergence_is_one(hurst):
    grids = np.array([32, 64, 128, 256])
    runs = [averaged(paper(hurst=hurst), paths=2**19, steps=n, extrapolate=False) for n in grids]
    assert max(run.vol_errors[2] for run in runs) < 0.5 * BP
    gaps = [abs(run.vol_bias[2]) for run in runs]  # each is the gap to half the steps
    assert -np.polyfit(np.log(grids), np.log(gaps), 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_seeds():
    runs = [averaged(paths=2**14, steps=32, seed=seed) for seed in range(200)]
    spread = np.std([run.implied_vols for run in runs], axis=0, ddof=1)
    ratios = spread / np.sqrt(np.mean([run.vol_errors**2 for run in runs], axis=0))
    assert np.all((ratios > 0.8) & (ratios < 1.25)), ratios


@pytest.mark.parametrize("name", ["hurst", "eta", "rho", "xi"])
def test_at_fixed_sizes_it_is_smooth(name):
    shifts = np.linspace(-0.02, 0.02, 15)
    models = (paper(**{name: getattr(PAPER, name) * (1 + shift)}) for shift in shifts)
    vols = np.array([averaged(model, paths=4_096, steps=32).implied_vols for model in models])
    curve = np.vander(shifts, 4) @ np.polyfit(shifts, vols, 3)
    assert np.ptp(vols, axis=0).max() > BP
    assert_allclose(vols, curve, atol=0.02 * BP, equal_nan=False)


@pytest.mark.usefixtures("no_second_pricing")
def test_a_negative_corrected_price_is_never_given_a_vol():
    found = averaged(paper(eta=3.5, hurst=0.3), 1.0, np.linspace(0, 1, 21), paths=2**16, steps=8)
    coarse = np.array(["too coarse" in status for status in found.status])
    assert coarse.any() and np.isnan(found.implied_vols[coarse]).all()
    assert (found.calls >= 0).all()


@pytest.mark.parametrize(
    ("settings", "scheme"),
    [
        ({}, "averaged"),
        ({"vol_tolerance": 50 * BP}, "averaged"),
        ({"extrapolate": True}, "averaged"),
        ({"vol_tolerance": 50 * BP, "scheme": rp.Hybrid()}, "hybrid"),
        ({"vol_tolerance": 50 * BP, "scheme": rp.Exact()}, "exact"),
        ({"vol_tolerance": 50 * BP, "estimator": "plain"}, "hybrid"),
        ({"paths": 1_000}, "hybrid"),
        ({"steps": 16}, "hybrid"),
        ({"paths": 1_000, "scheme": rp.Averaged()}, "averaged"),
    ],
)
def test_which_scheme_runs(settings, scheme):
    engine = pickle.loads(pickle.dumps(replace(rp.MonteCarlo(**settings), seed=1)))
    assert rp.smile(PAPER, 0.5, log_strikes=[0], engine=engine).run.scheme == scheme


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="gives no paths"):
        rp.MonteCarlo(scheme=rp.Averaged(), estimator="plain")
    with pytest.raises(ValueError, match="from 8 to 2,048, got 4096"):
        rp.MonteCarlo(scheme=rp.Averaged(), steps=4_096)
    with pytest.raises(ValueError, match="which give paths"):
        rp.simulate(PAPER, 0.5, engine=rp.MonteCarlo(scheme=rp.Averaged()))
