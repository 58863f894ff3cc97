"""The kernel with decay, in every scheme."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import roughpricer as rp
from roughpricer.model import black
from roughpricer.model.kernels import volterra_kernel
from roughpricer.schemes.hybrid.euler import volterra_filter
from roughpricer.schemes.hybrid.exponentials import fit_exponentials
from tests.reference import PRECISE_SMILES
from tests.smiles.test_smile import smile
from tests.support import BP, assert_mean, assert_within, paper


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"vol_tolerance": 2 * BP}, {"paths": 1_000_000, "steps": 1_024, "extrapolate": True}],
    ids=["averaged", "hybrid"],
)
def test_both_schemes_reach_the_precise_reference(settings):
    parameters, maturity, strikes, vols = PRECISE_SMILES["decay"]
    found = smile(rp.RoughBergomi(*parameters), maturity, strikes, **settings)
    assert_within(found.implied_vols, vols, found.vol_errors, cap=BP, slack=0.7 * BP)


@pytest.mark.slow
def test_at_one_half_it_is_the_one_factor_bergomi_model():
    eta, rho, xi, decay, maturity, steps = 1.5, -0.6, 0.05, 3.0, 0.8, 400
    strikes, dt, rng = np.array([-0.2, 0, 0.15]), maturity / steps, np.random.default_rng(1)
    factor, noise, variance = np.zeros((3, 100_000))
    for step in range(steps):  # an Ornstein-Uhlenbeck factor, by its own recursion
        v = xi * np.exp(eta * factor + eta**2 * np.expm1(-2 * decay * step * dt) / (4 * decay))
        shocks = np.sqrt(dt) * np.outer([1, -1], rng.standard_normal(50_000)).ravel()
        noise, variance = noise + np.sqrt(v) * shocks, variance + v * dt
        factor = factor * np.exp(-decay * dt) + shocks * np.exp(-decay * dt / 2)
    law = rho * noise - rho**2 * variance / 2, strikes[:, None], np.sqrt((1 - rho**2) * variance)
    pairs = black.black(*law, black.otm_sign(strikes)[:, None]).reshape(3, 2, -1).mean(axis=1)
    found = smile(
        rp.RoughBergomi(0.5, eta, rho, xi, decay), maturity, strikes, vol_tolerance=3 * BP
    )
    assert_mean(pairs.T, np.minimum(found.calls, found.puts), cap=1.5e-4, slack=3e-5)


@pytest.mark.slow
def test_levels_that_agree_by_accident_do_not_fool_the_tolerance():
    model, strikes = rp.RoughBergomi(0.5, 8, -0.7, 0.04, decay=10), [0.3]
    fine = smile(model, 2.0, strikes, scheme=rp.Averaged(), paths=2**19, steps=512)
    coarse = smile(model, 2.0, strikes, scheme=rp.Averaged(), paths=2**20, steps=64)
    assert abs(coarse.implied_vols - fine.implied_vols) > 12 * BP > 3 * abs(coarse.vol_bias)
    found = smile(model, 2.0, strikes, vol_tolerance=10 * BP)
    assert found.status[0] == "ok" and found.run.steps > 64 and fine.vol_errors[0] < BP
    assert abs(found.implied_vols - fine.implied_vols) < 10 * BP


@pytest.mark.parametrize("scheme", [rp.Hybrid(), rp.Hybrid(3), rp.Exact()], ids=str)
def test_paths_have_the_models_variance(scheme, backend_name):
    model, engine = (
        paper(decay=6.0),
        rp.MonteCarlo(paths=8_000, steps=12, scheme=scheme, backend=backend_name),
    )
    logs = np.log(rp.simulate(model, 1.5, engine=engine).variance[:, -1] / model.xi)
    variance = (
        1.9**2 * 0.14 * quad(lambda t: np.exp(-12 * t), 0, 1.5, weight="alg", wvar=(-0.86, 0))[0]
    )
    assert_mean(logs, -variance / 2, cap=0.02)
    assert_mean((logs + variance / 2) ** 2, variance, cap=0.05)


@pytest.mark.parametrize("decay", [1e-9, 1e-3, 0.3, 5, 300])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-4), ("float64", 1e-8)])
def test_exponentials_reproduce_decaying_weights(decay, dtype, tolerance):
    process = volterra_filter(volterra_kernel(0.1, decay), rp.Hybrid(), 500)
    fit = fit_exponentials(process, dtype)
    tail = fit.decays ** np.arange(499)[:, None] @ fit.gains
    assert_allclose(tail, process.weights[1:], atol=tolerance * process.weights[0])


@pytest.mark.parametrize("scheme", [rp.Hybrid(), rp.Averaged()], ids=str)
def test_a_tiny_decay_is_none_and_a_surface_is_its_smiles(scheme):
    def surface(decay, maturities):
        engine = rp.MonteCarlo(paths=4_096, steps=32, scheme=scheme)
        return rp.surface(
            paper(decay=decay), maturities, log_strikes=[0, 0.1], engine=engine
        ).implied_vols

    assert_allclose(surface(1e-7, [0.3, 2]), surface(0, [0.3, 2]), atol=0.02 * BP, equal_nan=False)
    assert_allclose(surface(2, [0.3, 2])[1:], surface(2, [2]), atol=0.02 * BP, equal_nan=False)


def test_the_vix_of_a_one_factor_model_is_a_quadrature():
    eta, decay, maturity, window = 2.0, 4.0, 0.4, 30 / 365
    normals, weights = np.polynomial.hermite_e.hermegauss(40)
    loadings = eta * np.exp(-decay * window * (np.arange(500) + 0.5) / 500)
    loadings *= np.sqrt(-np.expm1(-2 * decay * maturity) / (2 * decay))
    vix = np.sqrt(0.04 * np.exp(np.outer(normals, loadings) - loadings**2 / 2).mean(axis=1))
    found = rp.vix_smile(rp.RoughBergomi(0.5, eta, -0.9, 0.04, decay), maturity)
    assert_within(
        found.forward, vix @ weights / weights.sum(), found.forward_error, cap=1e-6, slack=1e-7
    )
