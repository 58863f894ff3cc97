"""Cash dividends, in the escrowed model."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from tests.support import assert_within, black_price, paper

FLAT = paper(eta=0.0, xi=0.0625)


@pytest.mark.parametrize(
    ("spot", "strike", "kind", "dividend", "delta"),
    [(100, 100, "call", 4, 0.4846), (200, 300, "put", 50, -0.996)],
)
def test_deltas_are_quantlibs(spot, strike, kind, dividend, delta):
    """The figures are from QuantLib 1.44's escrowed model."""
    market = rp.Market(spot, date="2026-01-16", cash_dividends={"2026-07-17": dividend, 1.5: 9})
    contract = rp.European(strike, "364d", kind)
    found = rp.greeks(FLAT, contract, which="delta", market=market)
    expected = black_price(spot - dividend, strike, 0.0625 * 364 / 365, 1 if kind == "call" else -1)
    assert_within(found.price.value, expected, found.price.error, cap=5e-3, slack=2e-4)
    assert_within(
        found.delta.value, delta, found.delta.error, cap=2e-4, slack=5e-4 * (dividend > 4) + 5e-5
    )


def test_greeks_in_rates_and_time_follow_the_escrow():
    def value(rate=0.05, now=0.0):
        risky = 100 - 6 * np.exp(-rate * (0.3 - now))
        return black_price(risky, 98 * np.exp(-rate * (0.8 - now)), 0.0625 * (0.8 - now))

    market = rp.Market(100, 0.05, cash_dividends={0.3: 6})
    found = rp.greeks(FLAT, rp.European(98, 0.8), market=market, which=["interest_rate", "theta"])
    slopes = [(value(rate=0.050001) - value()) / 1e-6, (value(now=1e-6) - value()) / 1e-6]
    assert [found.interest_rate.value, found.theta.value] == pytest.approx(slopes, rel=3e-3)


def test_path_contracts_match_a_plain_simulation():
    times, paid = np.array([0.1, 0.3, 0.45, 0.7]), 8.0
    steps = np.diff(times, prepend=0)[:, None]
    normals = np.random.default_rng(1).standard_normal((4, 1_000_000))
    risky = (100 - paid) * np.exp(np.cumsum(0.25 * steps**0.5 * normals - 0.03125 * steps, axis=0))
    spots = risky + paid * (times < 0.4)[:, None]
    returns = spots / np.vstack([np.full(normals.shape[1], 100), spots[:-1]]) - 1
    call = np.maximum(spots[-1] - 90, 0)
    payoffs = {
        rp.Asian(97, 0.7, fixings=times): np.maximum(spots.mean(axis=0) - 97, 0),
        rp.Barrier(90, 0.7, barrier=112, direction="up", fixings=times): call
        * (spots < 112).all(0),
        rp.Lookback(100, 0.7, fixings=times): np.maximum(spots.max(axis=0) - 100, 0),
        rp.Cliquet(times, local_cap=0.03): np.minimum(returns, 0.03).sum(axis=0),
        rp.VarianceSwap(0.7, fixings=times): (np.log1p(returns) ** 2).sum(axis=0) / 0.7,
    }
    found = rp.price(FLAT, payoffs, market=rp.Market(100, cash_dividends={0.4: paid}))
    for price, values in zip(found, payoffs.values(), strict=True):
        error = np.hypot(price.error, values.std() / 1_000)
        assert_within(price.value, values.mean(), error, cap=0.005 * abs(values.mean()))


def test_simulated_paths_hold_the_escrow():
    market = rp.Market(100, cash_dividends={0.25: 30})
    paths = rp.simulate(FLAT, 0.4, market=market, engine=rp.MonteCarlo(paths=20_000, steps=2))
    assert_allclose(paths.spot.mean(axis=0), [100, 100, 70], rtol=4e-3)
    assert paths.spot[:, 1].std() == pytest.approx(70 * 0.25 * 0.2**0.5, rel=0.03)


def test_quoted_forwards_are_already_net_of_the_dividends():
    cash, times = {0.2: 3.0, 0.7: 4.0, 1.4: 5.0}, np.array([0.1, 0.3, 0.5, 0.8, 1.0, 2.0])
    flat = rp.Market(100, 0.04, 0.01, cash_dividends=cash)
    quotes = [0.5, 1.0], flat.forward([0.5, 1.0]), flat.discount([0.5, 1.0])
    for quoted in (
        rp.Market.from_forwards(100, *quotes, cash_dividends=cash),
        replace(rp.Market.from_forwards(100, *quotes), cash_dividends=cash),
    ):
        assert_allclose(quoted.forward(times), flat.forward(times))
        assert_allclose(
            quoted.shifted(spot=0.1).forward(times[:-1]), flat.shifted(spot=0.1).forward(times[:-1])
        )


@pytest.mark.parametrize(
    ("cash", "message"),
    [
        ({0.5: 120}, "120% of the spot"),
        ({0.5: -1}, "got -1"),
        ([1.5], "must map"),
        ({"2027-01-04": 1}, "no valuation date"),
    ],
)
def test_bad_dividends_are_named(cash, message):
    with pytest.raises(ValueError, match=message):
        rp.Market(100, cash_dividends=cash)


def test_a_continuous_barrier_sees_only_the_risky_part_move():
    """With no rates and a dividend at the very end, the rest of the spot is a lognormal one."""
    market = rp.Market(100, cash_dividends={0.7999: 40})
    put = rp.Barrier(55, 0.8, "put", barrier=106, direction="up")
    found = rp.price(FLAT, put, market=market, engine=rp.MonteCarlo(paths=400_000, steps=24))
    # The method of images, for a spot of 60 under a barrier at 66.
    direct, image = (black_price(spot, 55, 0.0625 * 0.8, -1) for spot in (60, 66**2 / 60))
    assert_within(found.value, direct - 60 / 66 * image, found.error, cap=0.006, slack=0.006)
