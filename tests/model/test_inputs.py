import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest

import roughpricer as rp
from tests.support import PAPER, STEPPED, paper

SMALL = rp.MonteCarlo(paths=64, steps=8)
NAN = float("nan")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: paper(hurst=0), r"hurst must be a number in \(0, 0.5\], got 0"),
        (lambda: paper(hurst=NAN), "hurst .* got nan"),
        (lambda: paper(hurst="0.1"), "hurst .* got '0.1'"),
        (lambda: paper(eta=-1), "eta .* >= 0, got -1"),
        (lambda: paper(eta=True), "eta .* got True"),
        (lambda: paper(rho=-1.01), r"rho .* \[-1, 1\], got -1.01"),
        (lambda: paper(xi=-0.04), "xi .* > 0, got -0.04"),
        (lambda: rp.ForwardVariance.piecewise([1, 2], [0.04, -0.01]), r"variances\[1\] .* -0.01"),
        (lambda: rp.ForwardVariance.piecewise([2, 1], [0.04, 0.04]), "strictly increasing"),
        (lambda: rp.ForwardVariance.piecewise([1], [0.04, 0.04]), "same length, got 1 and 2"),
        (lambda: rp.ForwardVariance.from_variance_swaps([1, 2], [0.3, 0.1]), r"vols\[1\] = 0.1"),
        (lambda: rp.smile(paper(xi=lambda t: 0.04 - t), 1, engine=SMALL), r"xi\(0\.99"),
        (lambda: rp.Market(spot=0), "spot .* got 0"),
        (lambda: rp.Market.from_forwards(1, [1], [1], [95]), r"discounts\[0\] .* got 95"),
        (lambda: rp.Hybrid(33), "kappa .* 0 to 32, got 33"),
        (lambda: rp.Hybrid(1, "middle"), "points .* got 'middle'"),
        (lambda: rp.MonteCarlo(paths=0), "paths .* got 0"),
        (lambda: rp.MonteCarlo(paths=2.5), "paths .* got 2.5"),
        (lambda: rp.MonteCarlo(steps=10**9), "steps .* 65,536"),
        (lambda: rp.MonteCarlo(steps=5_000, scheme=rp.Exact()), "Exact .* 4,096, got 5000"),
        (lambda: rp.MonteCarlo(backend="gpu"), "backend .* got 'gpu'"),
        (lambda: rp.MonteCarlo(dtype="float16"), "dtype .* got 'float16'"),
        (lambda: rp.MonteCarlo(seed=-1), "seed .* got -1"),
        (lambda: rp.MonteCarlo(executor="cluster"), "executor .* got 'cluster'"),
        (lambda: rp.MonteCarlo(vol_tolerance=5), "5 bp is 5e-4"),
        (lambda: rp.MonteCarlo(vol_tolerance=1e-3, paths=10), "contradicts paths = 10"),
        (lambda: rp.MonteCarlo(vol_tolerance=1e-3, extrapolate=False), "contradicts extrapolate"),
        (lambda: rp.MonteCarlo(vol_tolerance=1e-3, scheme=rp.Hybrid(0)), "cannot see the bias"),
        (lambda: rp.MonteCarlo(extrapolate=True, steps=4), "at least 16"),
        (lambda: rp.smile(PAPER, 0), "maturity .* got 0"),
        (lambda: rp.smile(PAPER, 1, strikes=[1, -1]), r"strikes\[1\] .* got -1"),
        (lambda: rp.smile(PAPER, 1, log_strikes=[0, NAN]), r"log_strikes\[1\] .* got nan"),
        (lambda: rp.smile(PAPER, 1, log_strikes=[]), "from 1 to 2,000 values, got 0"),
        (lambda: rp.smile(PAPER, 1, strikes=[1], deltas=[0.5]), "only one of strikes and deltas"),
        (lambda: rp.smile(PAPER, 1, deltas=[25]), r"deltas\[0\] .* got 25"),
        (lambda: rp.smile("paper", 1), "model must be a RoughBergomi"),
        (lambda: rp.surface(PAPER, [1, 2], log_strikes=[[0]] * 3), "3 rows for 2 maturities"),
        (lambda: rp.simulate(PAPER, 1, engine=rp.MonteCarlo(paths=10**11)), "GB, over the limit"),
        (lambda: rp.simulate(PAPER, 1, engine=rp.MonteCarlo(vol_tolerance=1e-3)), "no meaning"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: paper(xi=23.5), "xi = 23.5 is a vol of 485%"),
        (lambda: paper(eta=190), "190% is 1.9"),
        (lambda: paper(rho=0.3), "not a martingale"),
        (lambda: rp.Market(rate=5), "5% is 0.05"),
        (lambda: rp.smile(PAPER, 30, engine=SMALL), "30 days is 30/365"),
        (lambda: rp.smile(PAPER, 1, strikes=[4000], engine=SMALL), "far from the forward"),
    ],
)
def test_slips_of_units_warn_at_the_callers_line(make, message):
    with pytest.warns(UserWarning, match=message) as caught:
        make()
    assert "roughpricer/model" not in caught[0].filename


def test_objects_are_immutable_and_pickle():
    model, market = paper(xi=STEPPED), rp.Market.from_forwards(10, [1], [11], [0.9])
    for item in (model, market, SMALL, rp.Asian(1, 1, fixings=[0.5, 1])):
        assert pickle.loads(pickle.dumps(item)) == item
    with pytest.raises(FrozenInstanceError):
        model.eta = 1
    smile = rp.smile(model, 0.5, engine=SMALL)
    copy = pickle.loads(pickle.dumps(smile))
    np.testing.assert_array_equal(copy.calls, smile.calls)
    with pytest.raises(ValueError, match="read-only"):
        copy.calls[0] = 0
