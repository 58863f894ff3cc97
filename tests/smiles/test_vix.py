import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import hyp2f1

import roughpricer as rp
from roughpricer.backends.selection import get_backend
from roughpricer.model.dynamics import Dynamics
from roughpricer.schemes.blocks import Block, Formula
from roughpricer.smiles.vix_sums import Vix
from tests.support import BP, PAPER, STEPPED, assert_mean, assert_within, black_price, paper


def test_published_future_and_call():
    # From the notebook vix_mlmc.ipynb of fbourgey/rough-bergomi, which states no error.
    model = rp.RoughBergomi(0.1, 0.3, -0.9, 0.235**2)
    found = rp.vix_smile(model, 0.5, log_strikes=[0], window=1 / 12)
    errors = [found.forward_error, found.price_errors[0]]
    assert_within(
        [found.forward, found.calls[0]],
        [0.234023, 0.008538],
        errors,
        cap=1e-6,
        sigmas=0,
        slack=2e-5,
    )


@pytest.mark.parametrize(("maturity", "mean"), [(0.05, 0.06), (0.42, 0.051), (3, 0.06)])
def test_the_mean_square_is_the_curves_mean_over_the_window(maturity, mean):
    vix = Vix.of(Dynamics.of(paper(eta=1.5, xi=STEPPED)), maturity, 0.1, rp.MonteCarlo())
    squares = Formula(lambda b: [(vix.level * vix.future_variables(b)[-1]) ** 2], averages=True)
    block = Block(paths_per_sample=2).on(get_backend("numba"), range(200_000), {})
    assert_mean(squares(block)[0], mean, cap=2e-4)


@pytest.mark.slow
def test_rough_options_match_a_dense_simulation():
    hurst, eta, maturity, window, alpha = 0.07, 1.9, 0.25, 30 / 365, -0.43
    edges = window * np.linspace(0, 1, 61) ** 3
    offsets = (edges[1:] + edges[:-1]) / 2
    near, gap = np.minimum.outer(offsets, offsets), np.abs(np.subtract.outer(offsets, offsets))

    def primitive(x):
        series = hyp2f1(-alpha, alpha + 1, alpha + 2, -x / np.where(gap > 0, gap, 1))
        apart = x ** (alpha + 1) * np.where(gap > 0, gap, 1) ** alpha * series / (alpha + 1)
        return np.where(gap > 0, 2 * hurst * apart, x ** (2 * hurst))

    covariance = eta**2 * (primitive(near + maturity) - primitive(near))
    logs = np.random.default_rng(0).multivariate_normal(
        -np.diag(covariance) / 2, covariance, 400_000, method="eigh"
    )
    vix = 0.235 * np.sqrt(np.exp(logs) @ np.diff(edges) / window)
    found = rp.vix_smile(PAPER, maturity, strikes=[0.15, 0.22, 0.35])
    assert_mean(vix, found.forward, cap=2e-4)
    assert_mean(np.maximum(vix[:, None] - found.strikes, 0), found.calls, cap=2e-4)
    assert_allclose(
        found.calls, black_price(found.forward, found.strikes, found.implied_vols**2 * maturity)
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["controlled", "plain"])
def test_errors_match_the_spread_over_seeds(estimator):
    engines = [rp.MonteCarlo(paths=10_000, seed=seed, estimator=estimator) for seed in range(150)]
    runs = [rp.vix_smile(PAPER, 0.25, strikes=[0.15, 0.3], engine=engine) for engine in engines]
    spread = np.std([[run.forward, *run.implied_vols] for run in runs], axis=0)
    ratios = spread / np.mean([[run.forward_error, *run.vol_errors] for run in runs], axis=0)
    assert np.all((ratios > 0.8) & (ratios < 1.25)), ratios


def test_a_tolerance_is_met_and_the_smile_is_nearly_flat():
    found = rp.vix_smile(PAPER, 0.25, engine=rp.MonteCarlo(vol_tolerance=2 * BP))
    assert set(found.status) == {"ok"} and found.vol_errors.max() < 1.03 * BP
    assert np.ptp(found.implied_vols) < 0.04 * found.implied_vols.mean()


def test_backends_agree(backend_name):
    found, expected = (
        rp.vix_smile(PAPER, 0.1, engine=rp.MonteCarlo(paths=5_001, backend=name))
        for name in (backend_name, "numpy")
    )
    assert_allclose(found.implied_vols, expected.implied_vols, atol=0.1 * BP, equal_nan=False)


def test_no_vol_of_vol_gives_intrinsic_values_and_a_reason():
    found = rp.vix_smile(paper(eta=0), 0.5, strikes=[0.2, 0.3])
    assert_allclose([found.forward, *found.calls], [0.235, 0.035, 0], atol=1e-12)
    assert "eta = 0" in found.status[0]


def test_a_future_that_the_sample_cannot_see_warns():
    with pytest.warns(UserWarning, match="paths too rare"):
        rp.vix_smile(paper(hurst=0.4, eta=4.5), 10, engine=rp.MonteCarlo(paths=1_000))


def test_slips_of_units():
    with pytest.raises(ValueError, match=r"window \(in years\) .* got 30"):
        rp.vix_smile(PAPER, 0.5, window=30)
    with pytest.warns(UserWarning, match="a VIX of 20 is 0.2"):
        rp.vix_smile(PAPER, 0.5, strikes=[20], engine=rp.MonteCarlo(paths=1_000))
