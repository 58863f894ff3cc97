import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from roughpricer import Exact, Hybrid, bss

#: J summed in 30-digit arithmetic, for the schemes below.
J = {
    -0.43: [4.659001, 4.072530, 7.542713e-3, 2.219328e-3],
    -0.10: [3.010987e-2, 1.609393e-2, 6.618292e-4, 2.981210e-4],
    0.45: [8.131872e-1, 2.190955e-1, 1.684040e-1, 1.573615e-1],
}
SCHEMES = [Hybrid(0, "forward"), Hybrid(0), Hybrid(1), Hybrid(2)]


@pytest.mark.parametrize("alpha", J)
def test_j_matches_the_table(alpha):
    assert_allclose([bss.asymptotic_mse(alpha, s) for s in SCHEMES], J[alpha], rtol=1e-6)


def test_j_does_not_cancel_near_zero():
    scaled = bss.asymptotic_mse([1e-12, -1e-6]) / np.array([1e-24, 1e-12])
    assert scaled[0] == pytest.approx(scaled[1], rel=1e-4)
    assert bss.asymptotic_mse(0) == bss.asymptotic_mse(-0.3, Exact()) == 0


def test_the_papers_reductions_in_rmse():
    alphas = np.linspace(0.001, 0.499, 40)
    assert bss.rmse_reduction(-alphas, Hybrid(1)).min() > 0.8
    assert bss.rmse_reduction(alphas, Hybrid(1)).min() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [-0.43, -0.1])
@pytest.mark.parametrize("scheme", SCHEMES[:2], ids=str)
def test_simulated_mean_square_error_follows_the_main_theorem(alpha, scheme):
    kernel, settings = bss.PowerKernel(alpha), {"horizon": 0.5, "steps": 128, "paths": 20_000}
    found, nearly_exact = (bss.simulate(kernel, scheme=s, **settings) for s in (scheme, Hybrid(32)))
    squares = (found.values[:, -1] - nearly_exact.values[:, -1]) ** 2 * 256 ** (2 * alpha + 1)
    error = squares.std() / np.sqrt(len(squares))
    assert error < 0.011 * squares.mean()
    assert abs(squares.mean() - bss.asymptotic_mse(alpha, scheme)) < 4 * error


@pytest.mark.parametrize("alpha", [-0.43, 0.2])
@pytest.mark.parametrize("kappa", [1, 2])
def test_hybrid_mean_square_error_tends_to_the_main_theorem(alpha, kappa):
    """By Ito's isometry the error is an integral of the kernel less the scheme's version of it."""
    kernel, ratios = bss.GammaKernel(alpha, 1.0), []
    nodes, weights = np.polynomial.legendre.leggauss(10)
    for n in (100, 200_000):
        steps = Hybrid(kappa).truncated_filter(kernel, n, 1 / n).weights * np.sqrt(n)
        values = kernel((np.arange(kappa, n)[:, None] + (nodes + 1) / 2) / n)
        mse = ((values - steps[kappa:, None]) ** 2 @ weights).sum() / 2 / n
        ratios.append(mse * n ** (2 * alpha + 1) / bss.asymptotic_mse(alpha, Hybrid(kappa)))
    assert abs(ratios[1] - 1) < min(0.02, abs(ratios[0] - 1))


KERNELS = [
    bss.GammaKernel(-0.4, 1.5),
    bss.GammaKernel(0.3, 0.5),
    bss.PowerLawKernel(-0.2, -0.8),
    bss.CustomKernel(0.1, lambda x: 1 / (1 + x * x)),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
def test_moments_match_adaptive_quadrature(kernel):
    def covariance(lag):
        pieces = ((0, 1), (1, np.inf))
        return sum(
            quad(lambda x: kernel(x) * kernel(x + lag), *ends, limit=200)[0] for ends in pieces
        )

    expected = np.array([covariance(lag) for lag in (0, 0.01, 2)])
    assert kernel.variance() == pytest.approx(expected[0], rel=1e-7)
    assert_allclose(kernel.autocovariance([0, 0.01, -2]), expected, rtol=1e-7)
    assert_allclose(kernel.variogram([0.01, 2]), 2 * (expected[0] - expected[1:]), rtol=1e-4)


@pytest.mark.parametrize("alpha", [-0.3, 0.2])
def test_the_power_kernel_is_the_limit_of_slow_decay(alpha):
    kernel = bss.PowerKernel(alpha)
    assert kernel.variogram(0.7) == pytest.approx(
        bss.GammaKernel(alpha, 1e-9).variogram(0.7), rel=1e-4
    )
    assert kernel.variance(0.7) == pytest.approx(bss.GammaKernel(alpha, 1e-9).variance(0.7))
    with pytest.raises(ValueError, match="no stationary process"):
        kernel.autocovariance(1)
