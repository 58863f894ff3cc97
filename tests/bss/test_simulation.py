import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from roughpricer import Exact, Hybrid, bss
from tests.support import assert_mean

GAMMA = bss.GammaKernel(-0.3, 1.0)


@pytest.mark.parametrize("scheme", [Hybrid(1), Hybrid(3), Exact()], ids=str)
@pytest.mark.parametrize(
    "kernel", [GAMMA, bss.GammaKernel(0.3, 1), bss.PowerLawKernel(-0.1, -3)], ids=str
)
def test_stationary_covariances_match_theory(kernel, scheme):
    paths = bss.simulate(kernel, horizon=0.5, steps=50, paths=20_000, scheme=scheme, sigma=2)
    scale, at = 4 * kernel.variance(), [0, 1, 10, 50]
    expected = 4 * kernel.autocovariance(paths.times[at]) / scale
    assert_mean(paths.values[:, :1] * paths.values[:, at] / scale, expected, cap=0.011, slack=0.01)
    assert_mean(paths.values[:, -1] ** 2 / scale, 1, cap=0.011, slack=0.01)


@pytest.mark.parametrize("scheme", [Hybrid(1), Exact()], ids=str)
@pytest.mark.parametrize("kernel", [bss.PowerKernel(-0.4), bss.PowerKernel(0.3), GAMMA], ids=str)
def test_the_truncated_process_starts_at_zero_with_the_right_variance(kernel, scheme):
    paths = bss.simulate(
        kernel, horizon=2, steps=400, paths=10_000, scheme=scheme, stationary=False
    )
    assert not paths.values[:, 0].any()
    variances = [kernel.variance(time) for time in paths.times[[1, 40, 400]]]
    assert_mean(paths.values[:, [1, 40, 400]] ** 2 / variances, 1, cap=0.015, slack=0.01)


def test_schemes_share_innovations():
    one, two, exact = (
        bss.simulate(GAMMA, steps=50, paths=20, scheme=scheme, stationary=False).values
        for scheme in (Hybrid(1), Hybrid(2), Exact())
    )
    assert np.corrcoef([one.ravel(), two.ravel(), exact.ravel()]).min() > 0.995


def test_with_a_flat_kernel_the_process_is_the_ito_integral_of_sigma():
    seen = []

    def sigma(times, dw, dw_perp):
        values = 1 + times + np.cumsum(dw + dw_perp, axis=1) - dw - dw_perp
        seen.append((values * dw).cumsum(axis=1))
        return values

    paths = bss.simulate(bss.PowerKernel(0), horizon=2, steps=30, paths=7, sigma=sigma)
    assert_allclose(paths.values[:, 1:], seen[0], atol=1e-9)


@pytest.mark.slow
def test_sigma_that_follows_w_skews_the_stationary_process():
    def sigma(rho):
        def function(times, dw, dw_perp):
            moves = (rho * dw + np.sqrt(1 - rho**2) * dw_perp) * (times >= 0)
            return np.exp(np.cumsum(moves, axis=1) - moves - np.maximum(times, 0)) * (times >= 0)

        return function

    kernel = bss.GammaKernel(0, 1)
    ends = [
        bss.simulate(kernel, horizon=0.3, steps=30, paths=20_000, sigma=sigma(r)).values[:, -1]
        for r in (0, -0.9)
    ]
    for values in ends:
        assert_mean(values**2, kernel.variance(0.3), cap=0.005)
    assert_mean(ends[0] ** 3, 0, cap=0.01)
    assert np.mean(ends[1] ** 3) < -0.08


def test_an_array_is_sigma_at_the_start_of_each_cell():
    settings = {"steps": 10, "paths": 40, "truncation": 33}
    plain = bss.simulate(GAMMA, **settings).values
    rows = np.arange(40.0)[:, None] * np.ones(43)
    assert_allclose(
        bss.simulate(GAMMA, sigma=rows, **settings).values, rows[:, :1] * plain, atol=1e-9
    )
    jump = bss.simulate(GAMMA, sigma=1 + (np.arange(-33, 11) >= 4), **settings).values
    assert_allclose(jump[:, :5], plain[:, :5], atol=1e-9)
    assert np.abs(jump[:, 5] - plain[:, 5]).min() > 1e-4


@pytest.mark.slow
def test_backends_agree_and_a_path_ignores_the_others(backend_name):
    found = bss.simulate(
        GAMMA, steps=21, paths=70, scheme=Hybrid(2), backend=backend_name, threads=3
    )
    expected = bss.simulate(GAMMA, steps=21, paths=33, scheme=Hybrid(2), backend="numpy")
    assert_allclose(found.values[:33], expected.values, atol=1e-9)


def test_a_very_long_history_is_drawn_in_small_batches():
    short, long = (
        bss.simulate(GAMMA, steps=4, paths=2, truncation=n).values for n in (200, 300_000)
    )
    assert_allclose(long, short, atol=1e-9)


def test_truncation_warns_with_the_variance_lost():
    kernel = bss.PowerLawKernel(0.0, -0.75)
    with pytest.warns(UserWarning, match="1,000 cells loses 30.2% of the variance"):  # 11**-0.5
        bss.simulate(kernel, steps=100)


def test_sigma_that_looks_ahead_warns():
    with pytest.warns(UserWarning, match="lies ahead"):
        bss.simulate(GAMMA, steps=20, sigma=lambda times, dw, _: np.exp(dw.cumsum(axis=1)))


@pytest.mark.parametrize("alpha", [-0.49, -0.3, -0.1])
def test_the_estimator_is_nearly_unbiased_on_hybrid_paths_but_not_on_riemann_sums(alpha):
    hybrid, riemann = (
        bss.estimate_roughness(
            bss.simulate(
                bss.GammaKernel(alpha, 5), steps=500, paths=2_000, scheme=s, truncation=500
            ).values
        )
        for s in (Hybrid(1), Hybrid(0, "forward"))
    )
    assert_mean(hybrid, alpha, cap=0.002, slack=0.005)
    assert riemann.mean() > alpha + 0.04


@given(st.floats(1e-150, 1e150), st.floats(-10, 10), st.integers(6, 60))
def test_the_estimator_is_the_papers_and_ignores_scale_and_trend(scale, trend, points):
    x = np.random.default_rng(points).standard_normal(points)
    wide = sum((x[k] - 2 * x[k - 2] + x[k - 4]) ** 2 for k in range(5, points))
    narrow = sum((x[k] - 2 * x[k - 1] + x[k - 2]) ** 2 for k in range(3, points))
    found = bss.estimate_roughness([x, scale * (x + trend * np.arange(points))])
    assert_allclose(found, np.log(wide / narrow) / np.log(4) - 0.5, atol=1e-9)
    assert_allclose(bss.estimate_roughness(x), found[0], atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bss.estimate_roughness([1, 2, 4]), "at least 6 points a series, got 3"),
        (lambda: bss.estimate_roughness(np.ones(9)), "constant"),
        (lambda: bss.estimate_roughness([np.sin(np.arange(9)), np.arange(9) / 10]), r"values\[1\]"),
        (lambda: bss.estimate_roughness([1, 2, np.nan, 4, 1, 2]), r"values\[2\] is nan"),
        (lambda: bss.GammaKernel(0.5, 1), "alpha .* got 0.5"),
        (lambda: bss.PowerLawKernel(0.1, -0.5), "beta .* got -0.5"),
        (lambda: bss.CustomKernel(0.1, 3), "slowly_varying must be a function"),
        (lambda: bss.asymptotic_mse(-0.5), "alpha.* got -0.5"),
        (lambda: bss.simulate(bss.PowerKernel(0.1), steps=5, stationary=True), "stationary=False"),
        (lambda: bss.simulate(GAMMA, steps=9, sigma=np.ones(9)), r"shape \(36,\)"),
        (lambda: bss.simulate(GAMMA, steps=9, sigma=lambda *_: np.nan), "holds nan"),
        (lambda: bss.simulate(GAMMA, steps=9, sigma=np.ones(9), scheme=Exact()), "constant sigma"),
        (lambda: bss.simulate(GAMMA, steps=9, truncation=5, stationary=False), "leave it out"),
        (lambda: bss.simulate(GAMMA, steps=500, horizon=1e-4), "set truncation"),
        (lambda: bss.simulate(GAMMA, steps=500, paths=10**10), "GB, over the limit"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
