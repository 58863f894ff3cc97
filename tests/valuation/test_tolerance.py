"""Prices to a tolerance, their bias at fixed sizes, and `Price` itself."""

import json
import pickle

import numpy as np
import pytest

import roughpricer as rp
from tests.closed_forms import BlackScholes
from tests.contracts.test_payoffs import FLAT, MARKET, cases
from tests.support import BP, PAPER, STEPPED, assert_within, paper

MONTHS = np.arange(1, 13) / 12
#: The paper's model in continuous time, from a separate NumPy implementation of the averaged scheme
#: with 16 and 32 cells a month. Their standard errors are at most 0.4 bp.
PRECISE = {
    rp.European(1.2, 1): 0.009338,
    rp.Asian(1.1, 1, fixings=MONTHS): 0.010270,
    rp.Cliquet(MONTHS, local_floor=-0.05, local_cap=0.02, global_floor=0): 0.025058,
    rp.Barrier(1, 1, barrier=1.2, direction="up", fixings=MONTHS): 0.036849,
    rp.Barrier(1, 1, "put", barrier=0.8, direction="down", fixings=MONTHS): 0.013878,
}


@pytest.mark.slow
def test_precise_references_hold_by_default():
    for found, expected in zip(rp.price(PAPER, PRECISE), PRECISE.values(), strict=True):
        assert (found.status, found.run.scheme) == ("ok", "averaged")
        assert found.error < BP and abs(found.value - expected) < 2 * BP


@pytest.mark.slow
@cases
def test_no_vol_of_vol_is_black_scholes(contract, formula):
    expected = formula(BlackScholes())
    tolerance = 0.005 * abs(expected) * (4 if getattr(contract, "barrier", 0) == 99.5 else 1)
    found = rp.price(FLAT, contract, market=MARKET, engine=rp.MonteCarlo(price_tolerance=tolerance))
    assert found.status == "ok"
    assert_within(found.value, expected, found.error, cap=tolerance / 1.9, slack=1e-5 * expected)


@pytest.mark.slow
def test_the_two_schemes_agree_on_uneven_fixings_and_a_stepped_curve():
    model, fixings = paper(xi=STEPPED, decay=0.5), [0.01, 0.15, 0.2, 0.6]
    contracts = [
        rp.Asian(1, 0.6, "put", fixings=fixings),
        rp.Lookback(None, 0.6, fixings=fixings),
        rp.Barrier(1, 0.6, "put", barrier=0.85, direction="down", knock="in", fixings=fixings),
        rp.ForwardStart(1.05, 0.6, start=0.2),
        rp.VolatilitySwap(0.6, fixings=fixings),
    ]
    fine = rp.price(
        model, contracts, engine=rp.MonteCarlo(paths=300_000, steps=1_920, extrapolate=True)
    )
    for found, other in zip(rp.price(model, contracts), fine, strict=True):
        assert (found.run.scheme, other.run.scheme) == ("averaged", "hybrid")
        assert_within(
            found.value,
            other.value,
            np.hypot(found.error, other.error),
            cap=3 * BP,
            sigmas=3,
            slack=BP,
        )


@pytest.mark.slow
def test_the_bias_at_fixed_sizes_is_the_gap_to_the_limit():
    contracts, limits = list(PRECISE)[:3], list(PRECISE.values())[:3]
    prices = rp.price(PAPER, contracts, engine=rp.MonteCarlo(paths=600_000, steps=500))
    for found, limit in zip(prices, limits, strict=True):
        assert found.run.scheme == "hybrid" and abs(found.value - limit) > 2 * BP
        assert found.bias == pytest.approx(found.value - limit, rel=0.4, abs=2 * BP)
    assert np.isnan(rp.price(PAPER, contracts[0], engine=rp.MonteCarlo(steps=1)).bias)


@pytest.mark.slow
def test_a_daily_cliquet_comes_back_with_the_bound_that_it_reached():
    cliquet = rp.Cliquet(np.arange(1, 253) / 252, local_floor=-0.01, local_cap=0.01, global_floor=0)
    with pytest.warns(UserWarning, match="imprecise: within about"):
        found = rp.price(PAPER, cliquet)
    assert found.status.startswith("imprecise") and found.value > 0.199
    # The Euler step's order is far below its usual 0.71 here, and the bias must show that.
    coarse = rp.price(PAPER, cliquet, engine=rp.MonteCarlo(paths=50_000, steps=500))
    assert coarse.value == pytest.approx(0.096, abs=0.001) and coarse.bias < -0.1


@pytest.mark.parametrize("steps", [8, 64])
def test_forwards_are_exact_on_uneven_fixings(steps):
    fixings, engine = (
        [0.003, 0.4, 0.41, 1.7],
        rp.MonteCarlo(paths=2**18, steps=steps, scheme=rp.Averaged()),
    )
    for at in (1, 2):
        contract = rp.Custom(lambda paths, at=at: paths.spot[:, at], 1.7, fixings=fixings)
        found = rp.price(paper(eta=2.5), contract, market=MARKET, engine=engine)
        expected = MARKET.forward(fixings[at - 1]) * MARKET.discount(1.7)
        assert_within(found.value, expected, found.error, cap=0.02, slack=1e-5)


@pytest.mark.slow
def test_a_custom_payoff_sees_the_same_times_and_a_true_variance():
    seen = set()

    def log_variance_squared(paths):
        seen.add(tuple(paths.times))
        return np.log(paths.variance[:, 250] / PAPER.xi) ** 2

    found = rp.price(
        PAPER, rp.Custom(log_variance_squared, 0.8), engine=rp.MonteCarlo(price_tolerance=0.3)
    )
    variance = 1.9**2 * 0.4**0.14
    assert seen == {tuple(np.linspace(0, 0.8, 501))} and found.run.scheme == "hybrid"
    assert_within(found.value, variance + variance**2 / 4, found.error, cap=0.1)


@pytest.mark.parametrize("notional", [100, 1])
def test_a_custom_payoff_on_the_spot_alone_takes_the_averaged_scheme(notional):
    def call(paths):
        return notional * np.maximum(paths.spot[:, -1] / 100 - 1.2, 0)

    found = rp.price(PAPER, rp.Custom(call, 1, fixings=[0.5]), market=rp.Market(100))
    assert (found.run.scheme, found.status) == ("averaged", "ok")
    assert found.error < notional * BP and abs(found.value / notional - 0.009338) < 2 * BP


def test_a_price_is_a_pair_and_a_number():
    price = rp.price(PAPER, rp.VolatilitySwap(0.5, strike=0.2))
    value, error = price
    assert (value, error) == price == (price.value, price.error) and float(price) == value
    assert json.dumps(price) == json.dumps([value, error]) and price._asdict() == {
        "value": value,
        "error": error,
    }
    assert (price * -2, (2 * price).bias, price / 2) == (
        (-2 * value, 2 * error),
        2 * price.bias,
        (value / 2, error / 2),
    )
    assert sum([price, price]) == 2 * price and (price - price).value == 0
    again = pickle.loads(pickle.dumps(price))
    assert (again, again.run, again.details["fair_vol"]) == (
        price,
        price.run,
        pytest.approx(value + 0.2),
    )
    with pytest.raises(AttributeError):
        price.bias = 0


@pytest.mark.parametrize("nudge", [1e-16, 1e-13, 1e-9, 1e-7, 1e-5])
@pytest.mark.parametrize("scheme", [rp.Averaged(), rp.Hybrid()], ids=["averaged", "hybrid"])
def test_fixings_that_nearly_coincide_are_as_one(nudge, scheme):
    engine = rp.MonteCarlo(paths=2**14, steps=32, scheme=scheme)
    fixings = [nudge, 0.3, 0.3 + nudge, 0.7 - nudge]
    found = rp.price(PAPER, rp.Lookback(1.0, 0.7, fixings=fixings), engine=engine)
    expected = rp.price(PAPER, rp.Lookback(1.0, 0.7, fixings=[0.3, 0.7]), engine=engine)
    error = np.hypot(found.error, expected.error)
    assert_within(found.value, expected.value, error, cap=6e-4, slack=5e-4)


@pytest.mark.parametrize(
    "engine", [None, rp.MonteCarlo(paths=2**13, steps=32, extrapolate=True)], ids=["to", "at"]
)
def test_a_price_does_not_depend_on_its_neighbours(engine):
    contracts = [rp.European(1.1, 0.7), rp.Digital(1, 0.7), rp.VolatilitySwap(0.7)]
    together = rp.price(PAPER, contracts, engine=engine)
    for contract, found in zip(contracts, together, strict=True):
        assert found == pytest.approx(rp.price(PAPER, contract, engine=engine), rel=1e-6)
    if engine:
        assert rp.greeks(PAPER, contracts[0], which="delta", engine=engine).price == together[0]
