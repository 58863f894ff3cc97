import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

import roughpricer as rp
from roughpricer.model.kernels import volterra_kernel
from roughpricer.schemes.hybrid.covariance import residual_factor
from roughpricer.schemes.hybrid.euler import volterra_filter
from roughpricer.schemes.hybrid.exponentials import fit_exponentials
from roughpricer.schemes.hybrid.filters import optimal_points


def cell_integral(alpha, j, k, n):
    """Integrate the product of entries j and k, with the singular factor as the weight."""
    smooth = [entry for entry in (j, k) if entry > 1]
    power = alpha * [j, k].count(1)

    def integrand(s):
        return np.prod([(entry / n - s) ** alpha for entry in smooth])

    return quad(integrand, 0, 1 / n, weight="alg", wvar=(0, power))[0]


@pytest.mark.parametrize("alpha", [-0.499, -0.43, -0.1, 0.0, 0.3])
def test_cell_covariance_matches_quadrature(alpha):
    expected = [[cell_integral(alpha, j, k, 37) for k in range(5)] for j in range(5)]
    assert_allclose(rp.bss.cell_covariance(alpha, 4, 37), expected, rtol=1e-9)


@given(st.floats(-0.499, 0.499), st.integers(1, 32))
def test_the_factor_restores_even_a_singular_covariance(alpha, kappa):
    covariance, factor = rp.bss.cell_covariance(alpha, kappa, 1), residual_factor(alpha, kappa)
    restored = np.outer(covariance[0, 1:], covariance[0, 1:]) + factor.T @ factor
    assert_allclose(restored, covariance[1:, 1:], atol=1e-8)


@given(st.floats(-0.49, 0.49).filter(lambda alpha: abs(alpha) > 1e-3))
def test_optimal_points_are_the_papers(alpha):
    k = np.arange(1.0, 30)
    expected = ((k ** (alpha + 1) - (k - 1) ** (alpha + 1)) / (alpha + 1)) ** (1 / alpha)
    assert_allclose(optimal_points(alpha, k), expected, rtol=1e-8)


@pytest.mark.parametrize("hurst", [0.001, 0.07, 0.3])
def test_the_exact_filter_has_the_volterra_covariance(hurst):
    process, alpha = volterra_filter(volterra_kernel(hurst), rp.Exact(), 12), hurst - 0.5
    assert_allclose(process.variances, np.arange(1, 13) ** (2 * hurst) / (2 * hurst), rtol=1e-9)
    found = process.weights[:4] @ process.weights[7:11] + process.dense[3] @ process.dense[10]
    expected = quad(lambda s: (11 - s) ** alpha, 0, 4, weight="alg", wvar=(0, alpha))[0]
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("dtype", "bound"), [("float32", 2e-4), ("float64", 1e-8)])
@pytest.mark.parametrize("steps", [3, 500, 2_048, 65_536])
@pytest.mark.parametrize("hurst", [0.001, 0.07, 0.5])
def test_exponentials_reproduce_the_weights(dtype, bound, steps, hurst):
    process = volterra_filter(volterra_kernel(hurst), rp.Hybrid(), steps)
    fit = fit_exponentials(process, dtype)
    tail = fit.decays ** np.arange(steps - len(fit.head))[:, None] @ fit.gains
    miss = np.concatenate([fit.head, tail]) - process.weights
    assert np.linalg.norm(miss) < bound * np.linalg.norm(process.weights)
