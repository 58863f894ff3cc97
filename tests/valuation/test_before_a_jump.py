"""Greeks a few days before a fixing at which the value jumps or bends."""

import numpy as np
import pytest
from scipy.stats import norm

import roughpricer as rp
from tests.support import assert_within, black_price

pytestmark = pytest.mark.filterwarnings("ignore:of the Greeks")
VOL, MARKET = 0.25, rp.Market(100)
FLAT = rp.RoughBergomi(0.2, 0.0, 0.0, VOL**2)
ENGINE = rp.MonteCarlo(paths=2**19, steps=16, scheme=rp.Averaged())


def digital(spot, strike, time):
    return norm.cdf((np.log(spot / strike) - VOL**2 * time / 2) / (VOL * time**0.5))


def cases(soon):
    """Each is long, but all its risk is in one option to its first fixing."""
    times = [soon, 3.0]
    note = rp.Autocallable(
        times, strike=100, call_levels=[1.005, np.inf], coupon=0.12, coupon_levels=[1.005, np.inf]
    )
    put = rp.Barrier(1e4, 3.0, "put", barrier=100.5, direction="down", fixings=[soon])
    return {
        "autocallable": (note, lambda s, t: 1 + 0.12 * digital(s, 100.5, t)),
        "barrier": (
            put,
            lambda s, t: (1e4 - 100.5) * digital(s, 100.5, t) - black_price(s, 100.5, VOL**2 * t),
        ),
        "custom": (
            rp.Custom(lambda paths: paths.spot[:, 1] > 100.5, 3.0, fixings=times),
            lambda s, t: digital(s, 100.5, t),
        ),
        "lookback": (
            rp.Lookback(100.5, 3.0, fixings=[soon]),
            lambda s, t: black_price(s, 100.5, VOL**2 * t),
        ),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:strike = 10000")
@pytest.mark.parametrize("days", [1, 3])
@pytest.mark.parametrize("name", cases(1.0))
def test_greeks_are_those_of_the_option_to_that_fixing(name, days):
    soon = days / 365
    contract, formula = cases(soon)[name]
    found = rp.greeks(
        FLAT, contract, market=MARKET, engine=ENGINE, which=["delta", "gamma", "theta"]
    )
    down, here, up = (formula(100 + move, soon) for move in (-0.01, 0, 0.01))
    gamma = (up - 2 * here + down) / 1e-4
    for greek, expected, share in (
        (found.delta, (up - down) / 0.02, 0.004),
        (found.gamma, gamma, 0.03),
        (found.theta, -((100 * VOL) ** 2) / 2 * gamma, 0.015),
    ):
        slack = share * abs(expected)
        assert_within(greek.value, expected, greek.error, cap=3 * slack, slack=slack)
