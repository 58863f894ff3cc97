import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from tests.closed_forms import BlackScholes
from tests.support import BP, PAPER, STEPPED, assert_mean, assert_within, paper

T, FLAT, MARKET = 0.7, paper(eta=0, rho=-0.5, xi=0.25**2), rp.Market(100, 0.05, 0.02)
OFF_GRID = np.array([0.013, 0.02, 0.31, 0.333, 0.7])
DOWN, UP = {"barrier": 85, "direction": "down"}, {"barrier": 125, "direction": "up"}
#: Contracts with their Black-Scholes values.
CASES = [
    (rp.European(105, T), lambda b: b.european(105)),
    (rp.European(90, T, "put"), lambda b: b.european(90, -1)),
    (rp.Digital(105, T), lambda b: b.digital(105)),
    (rp.Digital(90, T, "put"), lambda b: b.digital(90, -1)),
    (
        rp.Asian(98, T, fixings=OFF_GRID, average="geometric"),
        lambda b: b.geometric_asian(98, OFF_GRID),
    ),
    (rp.Asian(98, T, fixings=[0.31]), lambda b: b.geometric_asian(98, [0.31])),
    (rp.Barrier(100, T, **DOWN), lambda b: b.knock_out(100, 1, 85)),
    (rp.Barrier(100, T, barrier=99.5, direction="down"), lambda b: b.knock_out(100, 1, 99.5)),
    (rp.Barrier(100, T, **UP), lambda b: b.knock_out(100, 1, 125)),
    (
        rp.Barrier(105, T, "put", **DOWN, knock="in"),
        lambda b: b.european(105, -1) - b.knock_out(105, -1, 85),
    ),
    (
        rp.Barrier(100, T, **UP, fixings=[T]),
        lambda b: b.european(100) - b.european(125) - 25 * b.digital(125),
    ),
    (rp.Lookback(110, T), lambda b: b.on_extreme(110, 1)),
    (rp.Lookback(95, T, "put"), lambda b: b.on_extreme(95, -1)),
    (rp.Lookback(None, T), lambda b: b.floating_call()),
    (rp.Lookback(None, T, "put", fixings=[0, T]), lambda b: b.european(b.spot, -1)),
    (rp.ForwardStart(1.05, T, start=0.31), lambda b: b.forward_start(1.05, 0.31)),
    (
        rp.Cliquet(OFF_GRID, local_floor=-0.02, local_cap=0.05),
        lambda b: b.cliquet(OFF_GRID, -0.02, 0.05),
    ),
    (rp.VarianceSwap(T, fixings=OFF_GRID), lambda b: b.sampled_variance(OFF_GRID)),
    (rp.VolatilitySwap(T, strike=0.2), lambda b: b.discount * (b.vol - 0.2)),
    (rp.Custom(lambda paths: np.maximum(paths.spot[:, -1] - 105, 0), T), lambda b: b.european(105)),
]
cases = pytest.mark.parametrize(
    ("contract", "formula"),
    CASES,
    ids=[f"{type(c).__name__}{at}" for at, (c, _) in enumerate(CASES)],
)


def price(contract, model=PAPER, market=MARKET, **settings):
    engine = rp.MonteCarlo(**{"paths": 100_000, "steps": 20} | settings)
    return rp.price(model, contract, market=market, engine=engine)


@pytest.mark.slow
@cases
@pytest.mark.parametrize("estimator", ["controlled", "plain"])
def test_no_vol_of_vol_is_black_scholes(contract, formula, estimator):
    found, expected = (
        price(contract, FLAT, paths=400_000, estimator=estimator),
        formula(BlackScholes()),
    )
    assert_within(found.value, expected, found.error, cap=0.015 * expected, slack=1e-6 * expected)


def test_continuous_average_matches_its_closed_form():
    found = price(rp.Asian(98, T, average="geometric"), FLAT, steps=100)
    expected = BlackScholes().geometric_asian(98, (np.arange(2_000) + 0.5) * T / 2_000)
    assert_within(found.value, expected, found.error, cap=0.015)


def test_rough_prices_match_payoffs_on_simulated_paths():
    model = paper(xi=STEPPED)
    paths = rp.simulate(
        model, T, market=MARKET, engine=rp.MonteCarlo(paths=300_000, steps=20, seed=1)
    )
    spots, dates = paths.spot[:, 4::4], paths.times[4::4]
    returns = spots / paths.spot[:, :-1:4] - 1
    payoffs = {
        rp.Asian(100, T, "put", fixings=dates): np.maximum(100 - spots.mean(axis=1), 0),
        rp.Barrier(100, T, **DOWN, fixings=dates): np.maximum(spots[:, -1] - 100, 0)
        * (spots.min(axis=1) > 85),
        rp.Lookback(100, T, fixings=dates): np.maximum(spots.max(axis=1) - 100, 0),
        rp.Cliquet(dates, local_cap=0.05, global_floor=0): np.maximum(
            np.minimum(returns, 0.05).sum(axis=1), 0
        ),
        rp.VolatilitySwap(T, fixings=dates): np.sqrt((np.log1p(returns) ** 2).sum(axis=1) / T),
        rp.Custom(lambda p: p.variance[:, 1] ** 0.5 * (p.spot[:, 1] < 100), T, fixings=dates): (
            paths.variance[:, 4] ** 0.5 * (spots[:, 0] < 100)
        ),
    }
    for found, values in zip(
        price(list(payoffs), model, paths=300_000), payoffs.values(), strict=True
    ):
        discounted = np.exp(-0.05 * T) * values
        assert found.error < 1.05 * discounted.std() / np.sqrt(300_000)
        assert_mean(discounted, found.value, cap=0.01 * found.value, slack=3 * found.error)


@pytest.mark.parametrize("fixings", [None, OFF_GRID])
def test_in_plus_out_is_the_vanilla(fixings):
    contracts = [rp.Barrier(100, T, **UP, knock=knock, fixings=fixings) for knock in ("in", "out")]
    inside, outside, vanilla = price([*contracts, rp.European(100, T)], estimator="plain")
    assert min(inside.value, outside.value) > 1
    assert inside.value + outside.value == pytest.approx(vanilla.value, rel=1e-5)
    inside, outside, vanilla = price([*contracts, rp.European(100, T)])
    assert_within(inside.value + outside.value, vanilla.value, vanilla.error, cap=0.01, sigmas=1)


@pytest.mark.parametrize(("estimator", "cap"), [("controlled", 1e-8), ("plain", 3e-4)])
def test_the_variance_swap_is_the_mean_of_xi(estimator, cap):
    found = price(rp.VarianceSwap(T), paper(xi=STEPPED), None, estimator=estimator)
    assert_within(found.value, (0.009 + 0.0105 + 0.015) / T, found.error, cap=cap, slack=1e-9)


def test_a_crossed_barrier_is_priced_as_such():
    for fixings in (None, [0, 0.5]):
        crossed = rp.Barrier(100, T, barrier=100, direction="down", fixings=fixings)
        assert price(crossed) == (0, 0)
        assert price(replace(crossed, knock="in")) == price(rp.European(100, T))


def test_today_counts_only_if_it_is_a_fixing():
    found = price(rp.Barrier(100, T, barrier=105, direction="down", fixings=[T]), FLAT)
    expected = BlackScholes().european(105) + 5 * BlackScholes().digital(105)
    assert_within(found.value, expected, found.error, cap=0.03)


def test_a_list_keeps_its_order_and_each_maturity_its_grid():
    contracts = [rp.Asian(100, 2), rp.European(100, 0.1), rp.Lookback(None, 2)]
    assert_allclose(price(contracts), [price(contract) for contract in contracts], rtol=1e-9)


def test_a_european_to_a_tolerance_is_the_smiles():
    engine = rp.MonteCarlo(vol_tolerance=10 * BP)
    found = rp.price(PAPER, rp.European(90, T, "put"), market=MARKET, engine=engine)
    smile = rp.smile(PAPER, T, strikes=[90], market=MARKET, engine=engine)
    assert found == (smile.puts[0], smile.price_errors[0])


@pytest.mark.slow
def test_backends_agree_and_ignore_threads(backend_name):
    contracts = [contract for contract, _ in CASES]
    one, three, reference = (
        price(contracts, paths=4_999, steps=7, dtype="float64", backend=backend, threads=threads)
        for backend, threads in ((backend_name, 1), (backend_name, 3), ("numpy", 1))
    )
    assert one == three
    assert_allclose(one, reference, rtol=1e-6)


@pytest.mark.slow
def test_memory_does_not_grow_with_paths():
    peaks, contract = [], rp.Barrier(100, T, **DOWN)
    price(contract, paths=1_000)
    for paths in (200_000, 2_000_000):  # a smaller run has smaller blocks, to share out
        tracemalloc.start()
        price(contract, paths=paths, steps=100, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0] < 100e6


def test_a_price_that_few_paths_carry_warns():
    with pytest.warns(UserWarning, match="too few paths carry"):
        price(rp.Asian(400, T))
    with pytest.warns(UserWarning, match="paths too rare"):
        price(rp.VarianceSwap(T), paper(eta=9))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rp.European(-1, 1), "strike .* got -1"),
        (lambda: rp.European(1, 1, "straddle"), "kind .* got 'straddle'"),
        (lambda: rp.Asian(1, 1, fixings=[0.5, 0.2]), r"fixings\[1\] = 0.2 follows 0.5"),
        (lambda: rp.Asian(1, 1, fixings=[0.5, 1.5]), r"fixings\[1\] .* \[0, 1\], got 1.5"),
        (lambda: rp.Barrier(1, 1, barrier=1.2, direction="over"), "direction .* got 'over'"),
        (lambda: rp.ForwardStart(1, 1, start=1), "start .* got 1"),
        (lambda: rp.ForwardStart(4000, 1, start=0.5), "a share of the spot"),
        (lambda: rp.Cliquet([1], local_floor=0.1, local_cap=0), "local_cap .* >= 0.1, got 0"),
        (lambda: price(lambda paths: 1), r"Custom\(payoff, maturity\)"),
        (lambda: price(rp.Custom(lambda paths: paths.spot, 1)), "one number a path"),
        (lambda: price(rp.Custom(lambda p: p.spot[:, -1] * np.nan, 1)), "returned nan"),
        (lambda: price(rp.Asian(100, 1), paths=None, steps=None, vol_tolerance=1e-3), "for Asian"),
        (lambda: price(rp.Lookback(100, 1), scheme=rp.Averaged()), "use Hybrid"),
        (lambda: rp.MonteCarlo(price_tolerance=0.01, paths=10), "contradicts paths"),
        (lambda: rp.smile(PAPER, 1, engine=rp.MonteCarlo(price_tolerance=1)), "give vol_tolerance"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
