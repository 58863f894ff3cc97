import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import roughpricer as rp
from tests.support import BP, PAPER, STEPPED, assert_within, paper

FIXED = rp.MonteCarlo(paths=100_000, steps=64, extrapolate=True)
MARKET = rp.Market(100, 0.04, 0.01)


def test_a_slice_is_the_smile_with_the_same_settings():
    model, rows = paper(xi=STEPPED), [[95, 100], [100], [70, 100, 130]]
    surface = rp.surface(model, [0.3, 0.02, 2], strikes=rows, market=MARKET, engine=FIXED)
    for found, row in zip(surface, rows, strict=True):
        alone = rp.smile(model, found.maturity, strikes=row, market=MARKET, engine=FIXED)
        assert_allclose(found.implied_vols, alone.implied_vols, rtol=1e-10)
        assert_allclose(found.vol_errors, alone.vol_errors, rtol=1e-6)
    assert_array_equal(np.isnan(surface.implied_vols), [[0, 0, 1], [0, 1, 1], [0, 0, 0]])
    assert surface.to_frame()["strike"].tolist() == [95, 100, 100, 70, 100, 130]
    assert len(surface.plot().axes) == 3


@pytest.mark.parametrize("hurst", [0.07, 0.3])
def test_the_skew_follows_its_power_law(hurst):
    maturities = np.geomspace(1e-5, 1e-3, 4)
    surface = rp.surface(paper(hurst=hurst, eta=1), maturities, log_strikes=[0], engine=FIXED)
    assert np.all(surface.atm_skew_errors < 0.02 * -surface.atm_skews)
    slope = np.polyfit(np.log(maturities), np.log(-surface.atm_skews), 1)[0]
    assert slope == pytest.approx(hurst - 0.5, abs=0.01)
    # Fukasawa's limit at short maturities.
    limit = -0.9 * np.sqrt(2 * hurst) / (2 * (hurst + 0.5) * (hurst + 1.5))
    assert surface.atm_skews[0] * maturities[0] ** (0.5 - hurst) == pytest.approx(limit, rel=0.05)


def test_at_the_money_figures_are_the_smiles_level_and_slope():
    surface = rp.surface(PAPER, [0.1, 1.5], log_strikes=[-0.002, 0, 0.002], engine=FIXED)
    vols = surface.implied_vols
    assert_allclose(surface.atm_vols, vols[:, 1], rtol=1e-8)
    assert_allclose(surface.atm_skews, (vols[:, 2] - vols[:, 0]) / 0.004, rtol=2e-3)


def test_no_arbitrage_within_errors():
    strikes = np.linspace(0.8, 1.12, 17)
    surface = rp.surface(paper(xi=STEPPED), [0.1, 0.2, 0.45, 0.5, 2], strikes=strikes)
    assert surface.vol_errors.max() < 5.2 * BP
    for smile in surface:
        assert np.all(np.diff(smile.calls, 2) > -smile.price_errors[1:-1])
    low, high = (surface.implied_vols + sign * 2 * surface.vol_errors for sign in (-1, 1))
    times = surface.maturities[:, None]
    assert np.all((high**2 * times)[1:] > (low**2 * times)[:-1])


def test_deltas_are_met():
    surface = rp.surface(PAPER, [0.05, 2], deltas=[-0.1, -0.25, 0.5, 0.25, 0.1], market=MARKET)
    found = surface.to_frame()["delta"]
    assert_within(found, [0.9, 0.75, 0.5, 0.25, 0.1] * 2, 0, cap=0, slack=0.003)


@pytest.mark.parametrize(
    ("name", "centre"),
    [("hurst", 0.1), ("hurst", 1 / 6 + 0.01), ("eta", 1.5), ("rho", -0.01), ("xi", 0.5)],
)
def test_a_fixed_engine_is_smooth_in_every_parameter(name, centre):
    engine = rp.MonteCarlo(paths=8_192, steps=64, extrapolate=True)
    shifts = np.linspace(-0.004, 0.004, 9)
    vols = [
        rp.surface(
            paper(**{name: centre + h}), [0.5], log_strikes=[-0.1, 0.05], engine=engine
        ).implied_vols
        for h in shifts
    ]
    assert np.abs(np.diff(vols, 3, axis=0)).max() < 0.02 * BP
