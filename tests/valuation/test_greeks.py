from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from tests.closed_forms import BlackScholes
from tests.contracts.test_payoffs import DOWN, FLAT, MARKET, T, cases
from tests.support import PAPER, STEPPED, assert_within, paper

#: Greeks that are 0, such as that in rho with no vol of vol, are rightly lost in their noise.
pytestmark = pytest.mark.filterwarnings("ignore:.*lost in the noise")
ENGINE = rp.MonteCarlo(paths=200_000, steps=20)
CALL = rp.European(105, T)


@pytest.mark.slow
@cases
def test_no_vol_of_vol_is_black_scholes(contract, formula):
    beside_barrier = getattr(contract, "barrier", 0) == 99.5  # one-sided bumps are noisier
    engine = replace(ENGINE, paths=500_000) if beside_barrier else ENGINE
    # The formulas are of trades that are struck at whatever the spot is.
    found = rp.greeks(FLAT, contract, market=MARKET, engine=engine, intraday=True)
    down, here, up = (formula(BlackScholes(spot=100 + h)) for h in (-0.05, 0, 0.05))
    vega = (formula(BlackScholes(vol=0.2501)) - formula(BlackScholes(vol=0.2499))) / 2e-4
    # Each is capped in units of the price and of the input's natural scale.
    rate, dividend = (
        (
            formula(BlackScholes(**{name: level + 1e-4}))
            - formula(BlackScholes(**{name: level - 1e-4}))
        )
        / 2e-4
        for name, level in (("rate", 0.05), ("dividend", 0.02))
    )
    for estimate, expected, cap in (
        (found.interest_rate, rate, here),
        (found.dividend_yield, dividend, here),
        (found.delta, (up - down) / 0.1, 0.01 * here),
        (found.min_variance_delta, (up - down) / 0.1, 0.01 * here),
        (found.gamma, (up - 2 * here + down) / 0.05**2, 0.01 * here),
        (found.vega, vega, 0.5 * here),
        (found.rho, 0, 0.5 * here),
        (found.hurst, 0, 1e-6),
    ):
        slack = 3e-3 * abs(expected) + (3e-3 if cap == here else 1e-5) * here
        assert_within(estimate.value, expected, estimate.error, cap=cap, slack=slack)


def test_a_lookback_struck_today_keeps_todays_close_as_its_extreme():
    def formula(spot):
        model = BlackScholes(spot=spot)
        return model.on_extreme(100, -1) + spot * np.exp(-0.02 * T) - 100 * model.discount

    found = rp.greeks(
        FLAT, rp.Lookback(None, T), which=["delta", "gamma"], market=MARKET, engine=ENGINE
    )
    here, up, far = (formula(100 + h) for h in (0, 0.01, 0.02))
    assert_within(found.delta.value, (up - here) / 0.01, found.delta.error, cap=2e-3, slack=5e-4)
    assert_within(found.gamma.value, (far - 2 * up + here) / 1e-4, found.gamma.error, cap=4e-3)


@pytest.mark.slow
@pytest.mark.parametrize("contract", [CALL, rp.Asian(100, T), rp.Barrier(100, T, **DOWN)], ids=str)
def test_greeks_match_differences_of_prices_on_other_paths(contract):
    model = paper(hurst=0.15, xi=0.05)

    def difference(bumped, size):
        values = []
        for seed in range(1, 9):
            engine = replace(ENGINE, paths=100_000, seed=seed)
            up, down = (
                rp.price(m, contract, market=k, engine=engine)
                for m, k in map(bumped, (size, -size))
            )
            values.append((up.value - down.value) / (2 * size))
        return np.mean(values), np.std(values, ddof=1) / np.sqrt(8)

    bumps = {
        "delta": (lambda h: (model, replace(MARKET, spot=100 + h)), 0.5),
        "vega": (lambda h: (replace(model, xi=(0.05**0.5 + h) ** 2), MARKET), 0.005),
        "hurst": (lambda h: (replace(model, hurst=0.15 + h), MARKET), 0.01),
        "eta": (lambda h: (replace(model, eta=1.9 + h), MARKET), 0.05),
        "rho": (lambda h: (replace(model, rho=-0.9 + h), MARKET), 0.02),
    }
    found = rp.greeks(model, contract, which=list(bumps), market=MARKET, engine=ENGINE)
    for name, bump in bumps.items():
        (expected, error), estimate = difference(*bump), getattr(found, name)
        cap = 0.05 * abs(expected) + 0.03
        assert_within(estimate.value, expected, np.hypot(error, estimate.error), cap=cap)


@pytest.mark.parametrize("contract", [CALL, rp.Digital(95, T, "put")], ids=str)
def test_conditional_delta_and_gamma_are_the_slopes_of_the_same_estimate(contract):
    engine = replace(ENGINE, dtype="float64")
    found = rp.greeks(PAPER, contract, market=MARKET, engine=engine)
    down, here, up = (
        rp.price(PAPER, contract, market=replace(MARKET, spot=100 + h), engine=engine).value
        for h in (-0.01, 0, 0.01)
    )
    assert found.price.value == pytest.approx(here, rel=1e-10)
    assert found.delta.value == pytest.approx((up - down) / 0.02, rel=1e-4)
    assert found.gamma.value == pytest.approx((up - 2 * here + down) / 1e-4, rel=1e-3)


@pytest.mark.slow
def test_min_variance_delta_is_the_regression_on_the_first_move_of_the_spot():
    model, engine = paper(hurst=0.4, eta=1.5), rp.MonteCarlo(paths=400_000, steps=50, seed=1)
    found = rp.greeks(model, rp.European(1, T), engine=engine)
    paths = rp.simulate(model, T, engine=replace(engine, seed=2))
    moves, payoffs = paths.spot[:, 1] - 1, np.maximum(paths.spot[:, -1] - 1, 0)
    # The later moves have mean 0 given the first, and take out most of the noise.
    products = (payoffs - payoffs.mean() - 0.45 * (paths.spot[:, -1] - paths.spot[:, 1])) * moves
    slope, error = products.mean() / moves.var(), products.std() / moves.var() / len(moves) ** 0.5
    assert_within(found.min_variance_delta.value, slope, error, cap=0.005, slack=0.005)
    assert found.delta.value > slope + 0.1


@pytest.mark.parametrize("contract", [rp.European(100, 0.3), rp.Asian(100, 0.3)], ids=str)
def test_buckets_add_up_and_end_at_the_maturity(contract):
    found = rp.greeks(paper(xi=STEPPED), contract, market=MARKET, engine=ENGINE)
    first, second, third = found.bucket_vegas
    total = first + second + third
    assert_within(total.value, found.vega.value, total.error, cap=0.008 * total.value, sigmas=2)
    assert found.bucket_times == ((0, 0.1), (0.1, 0.45), (0.45, 2))
    assert third == (0, 0)
    assert found.to_frame()["value"].tolist()[-3:] == [first.value, second.value, 0]


def test_bucket_vegas_of_a_variance_swap_are_exact():
    found = rp.greeks(paper(xi=STEPPED), rp.VarianceSwap(T), engine=ENGINE)
    expected = 2 * np.sqrt(STEPPED.variances) * [0.1, 0.35, 0.25] / T
    assert_allclose([vega.value for vega in found.bucket_vegas], expected, rtol=1e-4)


def test_a_function_as_the_curve_gives_the_flat_curves_greeks():
    flat, function = (
        rp.greeks(paper(xi=xi), CALL, market=MARKET, engine=ENGINE).to_frame()["value"]
        for xi in (0.04, lambda t: 0.04)
    )
    assert_allclose(function, flat, rtol=1e-4)


@pytest.mark.parametrize(("name", "edge", "near"), [("rho", -1, -0.99), ("hurst", 0.5, 0.49)])
def test_greeks_are_continuous_up_to_the_bounds(name, edge, near):
    at_edge, nearby = (
        rp.greeks(paper(**{name: value}), CALL, market=MARKET, engine=ENGINE).to_frame()
        for value in (edge, near)
    )
    errors = np.hypot(at_edge["error"], nearby["error"])
    cap, slack = 0.1 * nearby["value"].abs() + 0.05, 0.05 * nearby["value"].abs()
    assert_within(at_edge["value"], nearby["value"], errors, cap=cap.to_numpy(), slack=slack)


@pytest.mark.slow
def test_errors_match_the_spread_over_seeds():
    runs = [
        rp.greeks(
            PAPER, CALL, market=MARKET, engine=replace(ENGINE, paths=10_000, seed=seed)
        ).to_frame()
        for seed in range(120)
    ]
    ratios = np.std([run["value"] for run in runs], axis=0) / np.mean(
        [run["error"] for run in runs], axis=0
    )
    assert np.all((ratios > 0.8) & (ratios < 1.25)), ratios


@pytest.mark.slow
def test_backends_agree(backend_name):
    found, expected = (
        rp.greeks(
            PAPER, CALL, market=MARKET, engine=rp.MonteCarlo(paths=2_000, steps=9, backend=name)
        )
        for name in (backend_name, "numpy")
    )
    assert_allclose(found.to_frame()["value"], expected.to_frame()["value"], rtol=1e-3, atol=1e-3)


def test_a_dead_contract_has_no_risk_and_a_tolerance_is_refused():
    dead = rp.greeks(paper(xi=STEPPED), rp.Barrier(1, T, barrier=1.1, direction="down"))
    assert dead.to_frame()["value"].tolist() == [0] * 14
    with pytest.raises(ValueError, match="no meaning for greeks"):
        rp.greeks(PAPER, CALL, engine=rp.MonteCarlo(vol_tolerance=1e-3))


def bumped_piece(piece, size):
    return paper(xi=STEPPED.shifted(size * (np.arange(3) == piece)))


FIXINGS = [0.05, 0.2, 0.31, 0.5, T]
BUCKETED = [
    rp.Digital(95, T),
    rp.Asian(100, T, fixings=FIXINGS, average="geometric"),
    rp.Barrier(100, T, barrier=115, direction="up", fixings=FIXINGS),
    rp.Barrier(100, T, "put", **DOWN, knock="in", fixings=FIXINGS),
    rp.Barrier(100, T, **DOWN),
    rp.Lookback(None, T),
    rp.Lookback(105, T, fixings=FIXINGS),
    rp.Cliquet(FIXINGS, local_cap=0.03, global_floor=0),
    rp.ForwardStart(1, T, start=0.31),
    rp.VolatilitySwap(T, start=0.2),
    rp.Autocallable(FIXINGS, coupon=0.02, knock_in=0.8),
    rp.Custom(
        lambda p: np.abs(p.spot[:, 2] - 100) + 50 * p.variance[:, 3] ** 0.5, T, fixings=FIXINGS
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [rp.Hybrid(), rp.Averaged()], ids=str)
@pytest.mark.parametrize("contract", BUCKETED, ids=lambda contract: type(contract).__name__)
def test_bucket_vegas_match_bumps_of_each_piece(contract, scheme):
    if (
        scheme == rp.Averaged()
        and (getattr(contract, "fixings", 0) is None or isinstance(contract, rp.Custom))
        and not isinstance(contract, rp.VolatilitySwap)
    ):
        scheme = rp.Exact()
    engine = rp.MonteCarlo(paths=120_000, steps=24, scheme=scheme, dtype="float64")
    found = rp.greeks(
        paper(xi=STEPPED), contract, which="bucket_vegas", market=MARKET, engine=engine
    )
    assert found.delta is None and found.vega is None
    for piece, vega in enumerate(found.bucket_vegas):
        slopes = []
        for seed in range(1, 7):
            other = replace(engine, paths=20_000, seed=seed, dtype="float32")
            up, down = (
                rp.price(bumped_piece(piece, h), contract, market=MARKET, engine=other)
                for h in (0.01, -0.01)
            )
            slopes.append((up.value - down.value) / 0.02)
        error = np.hypot(vega.error, np.std(slopes, ddof=1) / 6**0.5)
        assert_within(
            vega.value,
            np.mean(slopes),
            error,
            cap=0.3 * found.price.value,
            slack=0.005 * abs(vega.value) + 1e-9,
        )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [rp.Hybrid(), rp.Averaged()], ids=str)
def test_all_greeks_of_a_barrier_stay_on_the_device(backend_name, scheme):
    contracts = [BUCKETED[2], BUCKETED[-2], rp.Bermudan(100, T, "put", exercises=FIXINGS)]
    found, expected = (
        rp.greeks(
            paper(xi=STEPPED),
            contracts,
            which=["gamma", "theta", "bucket_vegas"],
            market=MARKET,
            engine=engine,
        )
        for engine in (
            rp.MonteCarlo(paths=512, steps=10, scheme=scheme, dtype="float64", backend=name)
            for name in (backend_name, "numpy")
        )
    )
    for one, other in zip(found, expected, strict=True):
        assert_allclose(
            one.to_frame()["value"],
            other.to_frame()["value"],
            rtol=1e-4,
            atol=1e-6,
            equal_nan=False,
        )


@pytest.mark.parametrize("engine", [None, ENGINE], ids=["averaged", "hybrid"])
def test_theta_is_blacks_with_no_vol_of_vol(engine):
    def value(elapsed):
        later = BlackScholes(maturity=T - elapsed)
        return np.array(
            [later.european(105), later.geometric_asian(98, np.array(FIXINGS) - elapsed)]
        )

    contracts = [CALL, rp.Asian(98, T, fixings=FIXINGS, average="geometric")]
    found = rp.greeks(FLAT, contracts, which="theta", market=MARKET, engine=engine)
    values, errors = np.transpose([greeks.theta for greeks in found])
    assert_within(values, (value(1e-5) - value(0)) / 1e-5, errors, cap=0.4, slack=0.06)


@pytest.mark.slow
def test_default_greeks_are_the_slopes_of_precise_prices():
    model = paper(hurst=0.15, decay=1.0)
    found = rp.greeks(model, CALL, market=MARKET)
    engine = rp.MonteCarlo(paths=2**18, steps=256, scheme=rp.Averaged(), seed=1)
    changes = {"hurst": 0.005, "eta": 0.02, "decay": 0.05}
    for name, size in changes.items():
        up, down = (
            rp.price(
                replace(model, **{name: getattr(model, name) + h}),
                CALL,
                market=MARKET,
                engine=engine,
            ).value
            for h in (size, -size)
        )
        greek, slope = getattr(found, name), (up - down) / (2 * size)
        assert greek.status == "ok" and greek.run.scheme == "averaged"
        assert_within(
            greek.value, slope, greek.error, cap=0.02 * abs(slope), slack=0.01 * abs(slope)
        )
    assert rp.greeks(PAPER, CALL, market=MARKET, engine=ENGINE).decay is None


def test_a_greek_lost_in_its_noise_says_so():
    barrier = rp.Barrier(100, T, "put", barrier=80, direction="down")
    with pytest.warns(UserWarning, match="lost in the noise.*: gamma"):
        found = rp.greeks(
            PAPER, barrier, which="gamma", market=MARKET, engine=replace(ENGINE, paths=500)
        )
    assert found.gamma.status.startswith("unresolved")
    with pytest.raises(ValueError, match=r"a Greek in which must be one of .* got 'vanna'"):
        rp.greeks(PAPER, CALL, which=["vanna"])
