import numpy as np
import pytest

import roughpricer as rp

MODEL = rp.RoughBergomi(0.15, 1.6, -0.7, 0.04)
ENGINE = rp.MonteCarlo(paths=2**15, steps=64, scheme=rp.Averaged())


def quotes_of(maturities, noise=0.0, seed=0):
    deltas = [-0.07, -0.15, -0.3, 0.5, 0.3, 0.15, 0.07]
    rows = rp.surface(MODEL, maturities, deltas=deltas, engine=ENGINE).to_frame()
    rows["implied_vol"] += noise * np.random.default_rng(seed).standard_normal(len(rows))
    return rp.read_quotes(rows[["maturity", "strike", "forward", "implied_vol"]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_errors_match_the_scatter_over_noisy_markets():
    fits = [
        rp.calibrate(quotes_of([0.1, 0.3, 0.8, 2], 0.0015, seed), engine=ENGINE)
        for seed in range(12)
    ]
    for name in ("hurst", "eta", "rho"):
        misses = [(getattr(f.model, name) - getattr(MODEL, name)) / f.errors[name] for f in fits]
        assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.7, name
    assert max(fit.errors["hurst"] for fit in fits) < 0.02


def test_one_expiry_does_not_determine_the_roughness():
    with pytest.warns(UserWarning, match="do not determine hurst"):
        rp.calibrate(quotes_of([0.5]), engine=ENGINE)
    fit = rp.calibrate(quotes_of([0.5]), fixed={"hurst": 0.15}, engine=ENGINE)
    assert list(fit.errors) == ["eta", "rho", "xi[0]"]


@pytest.mark.slow
def test_many_expiries_are_fitted_through_a_few():
    fit = rp.calibrate(quotes_of(np.geomspace(0.05, 2, 30)))
    assert fit.rmse < 6e-4
    assert [fit.model.hurst, fit.model.eta, fit.model.rho] == pytest.approx(
        [0.15, 1.6, -0.7], rel=0.03
    )
