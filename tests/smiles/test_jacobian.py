"""What users' own loops need: derivatives, and vols with no NaN."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import roughpricer as rp
from roughpricer.model import wings
from tests.support import PAPER, STEPPED

MATURITIES, STRIKES = [0.3, 0.9], [-0.15, 0, 0.08]


def model_of(x):
    return rp.RoughBergomi(*x[:3], rp.ForwardVariance.piecewise(STEPPED.times, x[3:6]), x[6])


@pytest.mark.parametrize(
    "settings", [{"scheme": rp.Averaged()}, {"extrapolate": True}], ids=["averaged", "hybrid"]
)
def test_the_jacobian_is_the_limit_of_differences_in_float64(settings):
    def surface(x, dtype, **more):
        engine = rp.MonteCarlo(paths=8_192, steps=32, dtype=dtype, **settings)
        return rp.surface(model_of(x), MATURITIES, log_strikes=STRIKES, engine=engine, **more)

    x = np.array([0.1, 1.8, -0.8, *STEPPED.variances, 0.7])
    found = surface(x, "float32", jacobian=True)
    assert found.parameters == ("hurst", "eta", "rho", "xi[0]", "xi[1]", "xi[2]", "decay")
    for at, bump in enumerate(1e-5 * np.eye(len(x))):
        up, down = (surface(x + sign * bump, "float64").implied_vols for sign in (1, -1))
        expected = (up - down) / 2e-5
        assert_allclose(
            found.jacobian[..., at], expected, atol=3e-3 * np.abs(expected).max(), equal_nan=False
        )


def test_under_a_tolerance_the_jacobian_has_blacks_limit():
    found = rp.surface(
        rp.RoughBergomi(0.5, 0, -1, 0.04), [0.5, 2], log_strikes=[[0], [0, 0.1]], jacobian=True
    )
    assert found.jacobian[1, :, 3] == pytest.approx(1 / (2 * 0.2), rel=5e-3)
    assert np.isnan(found.jacobian[0, 1]).all() and np.isfinite(found.jacobian[0, 0]).all()


@pytest.mark.slow
def test_a_loop_recovers_the_truth_from_a_start_whose_paths_miss_some_strikes():
    engine = rp.MonteCarlo(paths=8_192, steps=32, scheme=rp.Averaged())

    def surface(x, **more):
        strikes = np.linspace(-0.2, 0.1, 11)
        return rp.surface(
            rp.RoughBergomi(*x), [0.1, 0.5, 1], log_strikes=strikes, engine=engine, **more
        )

    truth, start = [0.1, 1.8, -0.8, 0.04], [0.3, 0.5, -0.9, 0.01]
    market, first = surface(truth).filled_vols, surface(start)
    assert first[0].calls[-1] < 1e-6
    found = least_squares(
        lambda x: (surface(x).filled_vols - market).ravel(),
        start,
        lambda x: surface(x, jacobian=True).jacobian.reshape(-1, 5)[:, :4],
        bounds=([0.01, 0.1, -0.99, 0.005], [0.5, 4, 0, 0.5]),
    )
    assert found.x == pytest.approx(truth, rel=1e-3)


def test_filling_bridges_gaps_extends_wings_and_falls_back_on_the_level():
    strikes, vols = np.array([0.3, -0.2, -0.1, 0, 0.05, 0.1, 2]), np.full(7, np.nan)
    vols[[2, 3, 5]] = 0.25, 0.2, 0.18
    assert_allclose(wings.filled(strikes, vols, 1), [0.14, 0.3, 0.25, 0.2, 0.19, 0.18, 0.09])
    with pytest.warns(UserWarning, match="log_strikes start at 20"):
        assert rp.smile(PAPER, 0.01, log_strikes=[20]).filled_vols == pytest.approx(0.235)
