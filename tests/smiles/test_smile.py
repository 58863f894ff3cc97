from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import roughpricer as rp
from tests.reference import SMILES
from tests.support import BP, PAPER, STEPPED, assert_mean, assert_within, black_price, paper

STRIKES = [-0.1787, 0, 0.1041]


def smile(model=PAPER, maturity=0.25, log_strikes=STRIKES, market=None, **engine):
    engine = rp.MonteCarlo(**engine)
    return rp.smile(model, maturity, log_strikes=log_strikes, market=market, engine=engine)


@pytest.mark.slow
@pytest.mark.parametrize("maturity", SMILES)
@pytest.mark.parametrize(("estimator", "cap"), [("controlled", 4 * BP), ("plain", 20 * BP)])
def test_reference_smiles_at_500_steps(maturity, estimator, cap):
    strikes, (vols, errors) = SMILES[maturity]["log_strikes"], SMILES[maturity][500]
    found = smile(PAPER, maturity, strikes, paths=600_000, steps=500, estimator=estimator)
    assert_within(found.implied_vols, vols, np.hypot(found.vol_errors, errors), cap=cap)


# McCrickerd and Pakkanen, arXiv 1708.02563, whose vols carry up to 9 bp of noise.
@pytest.mark.parametrize(
    ("rho", "strikes", "vols"),
    [
        (-0.9, STRIKES, [0.2961, 0.2061, 0.1576]),
        (0, [-0.1475, 0, 0.1656], [0.2417, 0.2173, 0.2466]),
    ],
)
def test_published_vols(rho, strikes, vols):
    found = smile(paper(rho=rho), log_strikes=strikes, paths=400_000, steps=312)
    assert_within(found.implied_vols, vols, found.vol_errors, cap=2 * BP, slack=9 * BP)


# Bayer, Ben Hammouda and Tempone, arXiv 1812.08533.
@pytest.mark.parametrize(
    ("model", "strikes", "calls"),
    [
        (PAPER, [1.0], [0.0791]),
        (rp.RoughBergomi(0.02, 0.4, -0.7, 0.1), [0.8, 1.0, 1.2], [0.2412, 0.1246, 0.0570]),
    ],
)
def test_published_prices(model, strikes, calls):
    found = rp.smile(model, 1, strikes=strikes, engine=rp.MonteCarlo(paths=400_000, steps=500))
    assert_within(found.calls, calls, found.price_errors, cap=5e-5, slack=2e-4)


def test_hybrid_agrees_with_exact_and_the_riemann_sum_misses_the_level():
    sizes = {"paths": 400_000, "steps": 100}
    exact = smile(scheme=rp.Exact(), seed=9, **sizes)
    for kappa in (1, 2):
        found = smile(scheme=rp.Hybrid(kappa), seed=kappa, **sizes)
        errors = np.hypot(found.vol_errors, exact.vol_errors)
        assert_within(found.implied_vols, exact.implied_vols, errors, cap=3 * BP)
    for points in ("forward", "optimal"):
        found = smile(scheme=rp.Hybrid(0, points), **sizes)
        assert np.all(found.implied_vols < exact.implied_vols - 0.02)
        assert np.isnan(found.vol_bias).all()


def test_controls_do_not_hide_a_small_level_error():
    options = {"model": paper(hurst=0.45), "scheme": rp.Hybrid(0, "forward"), "steps": 4}
    few = [smile(paths=2_000, seed=seed, **options).implied_vols for seed in range(150)]
    many = smile(paths=4_000_000, seed=999, **options)
    assert_mean(np.array(few), many.implied_vols, cap=2 * BP, slack=0.5 * BP)


@pytest.mark.parametrize("maturity", [1 / 365, 0.29, 10])
@pytest.mark.parametrize("scheme", [rp.Hybrid(), rp.Hybrid(2, "forward"), rp.Exact()], ids=str)
def test_paths_have_the_curve_and_the_forward_as_means(maturity, scheme):
    market, engine = rp.Market(50, 0.04, 0.01), rp.MonteCarlo(paths=60_000, steps=21, scheme=scheme)
    paths = rp.simulate(paper(eta=1.2, xi=STEPPED), maturity, market=market, engine=engine)
    assert_allclose(paths.times, np.linspace(0, maturity, 22))
    assert_mean(paths.variance / STEPPED(paths.times), 1, cap=0.015, slack=1e-6)
    assert_mean(paths.spot / (50 * np.exp(0.03 * paths.times)), 1, cap=0.004, slack=1e-6)


def test_plain_estimator_is_the_mean_payoff_of_simulated_paths():
    settings = {"paths": 5_001, "steps": 33, "estimator": "plain", "dtype": "float64"}
    spots = rp.simulate(PAPER, 0.25, engine=rp.MonteCarlo(**settings)).spot[:, -1]
    payoffs, found = np.maximum(spots - np.exp(0.05), 0), smile(log_strikes=[0.05], **settings)
    assert_allclose(found.calls, payoffs.mean())
    assert_allclose(found.price_errors, payoffs.std(ddof=1) / np.sqrt(5_001))


@pytest.mark.parametrize("rho", [-1, -0.6, 0])
def test_no_vol_of_vol_is_black_scholes(rho):
    market = rp.Market(100, 0.05, 0.02)
    found = smile(paper(eta=0, rho=rho, xi=STEPPED), 0.7, market=market, paths=200_000, steps=9)
    variance, forward = 0.009 + 0.0105 + 0.015, 100 * np.exp(0.021)
    expected = np.exp(-0.035) * black_price(forward, found.strikes, variance)
    assert_within(found.calls, expected, found.price_errors, cap=0.005, slack=1e-5)
    assert_within(
        found.implied_vols, (variance / 0.7) ** 0.5, found.vol_errors, cap=2 * BP, slack=1e-6
    )


@settings(max_examples=25)
@given(
    st.floats(0.001, 0.5),
    st.floats(0, 4.5),
    st.floats(-1, 0),
    st.floats(1 / 365, 10),
    st.integers(1, 40),
)
def test_parity_bounds_and_reasons_hold_for_any_model(hurst, eta, rho, maturity, steps):
    model, market = rp.RoughBergomi(hurst, eta, rho, 0.04), rp.Market(80, 0.03, 0.01)
    found = smile(model, maturity, None, market, paths=3_001, steps=steps)
    discount = np.exp(-0.03 * maturity)
    assert_allclose(found.calls - found.puts, discount * (found.forward - found.strikes), atol=1e-9)
    assert np.all((found.calls >= 0) & (found.calls <= discount * found.forward))
    assert_array_equal(np.isfinite(found.implied_vols), found.status == "ok")


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_precisions_differ_by_under_half_a_basis_point(backend):
    single, double = (
        smile(PAPER, 0.7, None, paths=20_000, steps=500, dtype=dtype, backend=backend).implied_vols
        for dtype in ("float32", "float64")
    )
    assert np.abs(single - double).max() < 0.5 * BP


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"estimator": "plain"}, {"extrapolate": True}, {"model": paper(rho=0)}],
    ids=str,
)
def test_reported_errors_match_the_spread_over_seeds(settings):
    runs = [smile(paths=10_000, steps=32, seed=seed, **settings) for seed in range(200)]
    spread = np.std([run.implied_vols for run in runs], axis=0, ddof=1)
    ratios = spread / np.mean([run.vol_errors for run in runs], axis=0)
    assert np.all((ratios > 0.8) & (ratios < 1.25)), ratios


@pytest.mark.parametrize(
    ("changes", "maturity", "settings"),
    [
        *(({}, maturity, {}) for maturity in (1 / 365, 0.29, 10)),
        *(({"hurst": hurst}, 0.5, {}) for hurst in (0.001, 0.5)),
        *(({"rho": rho}, 0.5, {}) for rho in (-1, 0)),
        ({"eta": 4.5}, 0.5, {}),
        ({}, 0.5, {"scheme": rp.Hybrid(9)}),
    ],
)
def test_corners_agree_with_the_plain_estimator(changes, maturity, settings):
    strikes = np.array([-0.15, 0, 0.05]) * maturity**0.5
    controlled, plain = (
        smile(paper(**changes), maturity, strikes, paths=200_001, steps=51, **settings, **choice)
        for choice in ({}, {"estimator": "plain", "seed": 1})
    )
    errors = np.hypot(controlled.vol_errors, plain.vol_errors)
    assert_within(controlled.implied_vols, plain.implied_vols, errors, cap=15 * BP)


def test_positive_correlation_tilts_the_smile_up():
    with pytest.warns(UserWarning, match="martingale"):
        found = smile(paper(rho=0.5), paths=50_000, steps=50)
    assert found.implied_vols[2] > found.implied_vols[1] + 0.01


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["controlled", "plain"])
@pytest.mark.usefixtures("no_second_pricing")
def test_far_strikes_get_a_reason_and_never_a_wrong_vol(estimator):
    strikes = np.linspace(-0.5, 0.5, 21)
    found = smile(PAPER, 7 / 365, strikes, paths=30_000, steps=50, estimator=estimator)
    finer = smile(PAPER, 7 / 365, strikes, paths=3_000_000, steps=50, seed=1)
    ok = found.status == "ok"
    assert ok[9:12].all()
    assert all(status.startswith("unresolved: ") for status in found.status[[0, -1]])
    assert np.isnan(found.implied_vols[~ok]).all()
    assert_within(found.implied_vols[ok], finer.implied_vols[ok], found.vol_errors[ok], cap=0.02)


@pytest.mark.usefixtures("no_second_pricing")
def test_one_path_gives_reasons():
    assert all("unresolved" in status for status in smile(paths=1, steps=1).status)


def test_calls_from_several_threads_give_the_same_bits():
    def job(number):
        return smile(paper(hurst=0.05 + number % 4 / 10), paths=20_000, steps=40).implied_vols

    with ThreadPoolExecutor(6) as pool:
        assert_array_equal(list(pool.map(job, range(12))), list(map(job, range(12))))


def test_table_and_plot_show_the_result():
    found = smile(paths=10_000, steps=20)
    assert_array_equal(found.to_frame()["implied_vol"], found.implied_vols)
    assert_allclose(found.plot().lines[0].get_ydata(), 100 * found.implied_vols)
