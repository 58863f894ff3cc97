"""Where the averaged scheme is weakest, it is within its stated error and bias, or says so."""

from dataclasses import replace

import numpy as np
import pytest

import roughpricer as rp
from tests.support import BP, assert_within

pytestmark = pytest.mark.filterwarnings("ignore:this link gives the variance a heavy tail")
FINE = rp.MonteCarlo(paths=2**18, steps=512, extrapolate=True, seed=5)


def averaged(paths, steps, seed=0):
    return rp.MonteCarlo(paths=paths, steps=steps, seed=seed, scheme=rp.Averaged())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hurst", "maturity", "link"),
    [(0.5, 0.5, (-3, 2.5, 0.05)), (0.4, 0.8, (-3.5, 2.2, 0.02)), (0.5, 1.4, (-2.8, 3, 0.1))],
)
def test_a_link_that_bends_sharply(hurst, maturity, link):
    model = rp.RoughBergomi(hurst, 4, -0.7, 0.04, decay=3, link=rp.links.Hyperbolic(*link))
    found, fine = (
        rp.smile(model, maturity, log_strikes=[-0.15, 0, 0.08], engine=engine)
        for engine in (averaged(2**17, 512), FINE)
    )
    errors = np.hypot(found.vol_errors, fine.vol_errors)
    assert_within(found.implied_vols, fine.implied_vols, errors, cap=4 * BP, slack=5 * BP)


@pytest.mark.filterwarnings("ignore:the price of")
def test_a_price_is_continuous_where_the_link_takes_more_points():
    shifts, engine = np.linspace(-1, -2.6, 33), averaged(2_048, 16)
    models = (
        rp.RoughBergomi(0.5, 4, -0.7, 0.04, 3, rp.links.Hyperbolic(s, 2, 0.05)) for s in shifts
    )
    prices = [
        rp.price(model, rp.European(0.9, 0.5, "put"), engine=engine).value for model in models
    ]
    assert np.abs(np.diff(prices, 3)).max() < 0.2 * BP < 0.1 * np.abs(np.diff(prices)).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the price of")
@pytest.mark.parametrize(
    ("parameters", "maturity"),
    [((0.132, 3.99, -0.852, 0.112), 1.5), ((0.25, 3.1, -0.95, 0.05), 0.7)],
)
def test_far_calls_at_fixed_sizes(parameters, maturity):
    model, strikes = rp.RoughBergomi(*parameters), [0.8, 1.0, 1.05, 1.1, 1.15, 1.2]
    fine, vouched = rp.smile(model, maturity, strikes=strikes, engine=replace(FINE, steps=2_048)), 0
    for steps in (16, 32, 64, 512):
        found = rp.smile(model, maturity, strikes=strikes, engine=averaged(2**14, steps))
        allowed = 3 * np.hypot(found.vol_errors, fine.vol_errors)
        allowed += np.abs(found.vol_bias) + np.abs(fine.vol_bias)
        ok = found.status == "ok"
        assert not (ok & (np.abs(found.implied_vols - fine.implied_vols) > allowed)).any()
        assert all("more" in status for status in found.status[~ok])
        vouched += ok.sum()
        calls = [rp.European(strike, maturity) for strike in strikes]
        prices = rp.price(model, calls, engine=averaged(2**14, steps))
        for price, call, error in zip(prices, fine.calls, fine.price_errors, strict=True):
            allowed = 3 * np.hypot(price.error, error) + abs(price.bias) + 2 * BP
            assert price.status != "ok" or abs(price.value - call) < allowed
    assert vouched >= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameters", "maturity", "log_strike"),
    [((0.3, 3.2, -0.06, 0.03), 1.4, -0.8), ((0.24, 3.2, 0.0, 0.08), 0.9, 0.27)],
)
def test_errors_cover_what_a_heavy_tailed_control_does(parameters, maturity, log_strike):
    """The regression shifts every scrambling alike here, by several times their spread."""

    def smile(paths, seed):
        model, engine = rp.RoughBergomi(*parameters), averaged(paths, 32, seed)
        return rp.smile(model, maturity, log_strikes=[log_strike], engine=engine)

    (truth,) = smile(2**22, 99).implied_vols
    runs = [smile(2**14, seed) for seed in range(60)]
    misses = np.array([(run.implied_vols - truth) / run.vol_errors for run in runs])
    assert 0.6 < np.sqrt(np.mean(misses**2)) < 2
    assert np.mean([run.vol_errors for run in runs]) < 60 * BP


@pytest.mark.slow
def test_errors_cover_a_link_that_rises_on_both_sides():
    """Its variance is light-tailed, but some control variates are not."""
    model = rp.RoughBergomi(0.25, 2.5, -0.8, 0.04, link=lambda y: 0.2 + np.abs(y))
    fine = rp.smile(model, 0.5, log_strikes=[-0.25, 0, 0.15], engine=FINE)
    for seed in range(4):
        found = rp.smile(model, 0.5, log_strikes=fine.log_strikes, engine=rp.MonteCarlo(seed=seed))
        errors = np.hypot(found.vol_errors, fine.vol_errors)
        slack = np.abs(found.vol_bias)
        assert_within(found.implied_vols, fine.implied_vols, errors, cap=6 * BP, slack=slack)


@pytest.mark.parametrize(("hurst", "eta", "maturity"), [(0.4, 3.6, 1.6), (0.1, 4.6, 0.9)])
def test_a_link_that_its_series_cannot_follow_is_refused(hurst, eta, maturity):
    """The averaged scheme would be vol points too high, on every grid."""
    model = rp.RoughBergomi(hurst, eta, -0.5, 0.04, link=rp.links.Mixed(0.44, 1.19))
    with pytest.raises(ValueError, match=r"too sharply.*scheme=Hybrid"):
        rp.smile(model, maturity)
    hybrid = rp.MonteCarlo(paths=20_000, steps=64)
    assert rp.smile(model, maturity, log_strikes=[0], engine=hybrid).status[0] == "ok"
