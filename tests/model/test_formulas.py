import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from vollib.black.implied_volatility import implied_volatility

import roughpricer as rp
from roughpricer._times import tenor_years
from roughpricer.model import black
from roughpricer.model.curve import cell_variances, total_variance
from tests.support import STEPPED, black_price


@given(st.floats(-6, 6), st.floats(0.02, 2), st.floats(0.003, 10))
def test_the_inversion_undoes_blacks_formula_as_vollib_does(depth, vol, maturity):
    strike = np.array([depth * vol * maturity**0.5])
    price = black_price(1, np.exp(strike), vol**2 * maturity, black.otm_sign(strike))
    assert_allclose(black.otm_prices(strike, vol, maturity), price, rtol=1e-7)
    found, flag = black.implied_vols(price, strike, maturity), "p" if strike[0] < 0 else "c"
    assert_allclose(found, vol, rtol=1e-6)
    assert_allclose(
        found, implied_volatility(price[0], 1, np.exp(strike[0]), 0, maturity, flag), rtol=1e-6
    )


def test_an_impossible_price_has_no_vol():
    prices, strikes = np.array([0, -0.1, 1.0, 0.7, np.nan]), np.array([0, 0, 0.1, -0.5, 0])
    assert np.isnan(black.implied_vols(prices, strikes, 0.5)).all()


def test_a_piece_holds_up_to_its_time_and_the_last_for_ever():
    assert STEPPED([0, 0.1, 0.11, 0.45, 9]).tolist() == [0.09, 0.09, 0.03, 0.03, 0.06]
    assert_allclose(cell_variances(STEPPED, np.array([0, 0.2, 3])), [0.012, 0.0075 + 0.153])


@given(st.lists(st.tuples(st.floats(0.01, 2), st.floats(0.001, 1)), min_size=1, max_size=6))
def test_a_curve_reprices_its_variance_swaps(pieces):
    widths, variances = np.array(pieces).T
    times, totals = widths.cumsum(), (widths * variances).cumsum()
    curve = rp.ForwardVariance.from_variance_swaps(times, np.sqrt(totals / times))
    assert_allclose([total_variance(curve, time) for time in times], totals)


@pytest.mark.parametrize(
    "xi", [lambda t: 0.04 + 0.03 * t**2, lambda t: 0.04 + 0.03 * float(t) ** 2]
)
def test_a_function_may_take_arrays_or_floats(xi):
    assert total_variance(xi, 2.0) == pytest.approx(0.16)


def test_market_interpolates_logs_and_continues_the_average_rates():
    market = rp.Market.from_forwards(100, [1, 2], [104, 110], [0.97, 0.9])
    assert_allclose(market.forward([0, 1, 1.5, 4]), [100, 104, (104 * 110) ** 0.5, 121])
    assert_allclose(market.discount([0.5, 2, 4]), [0.97**0.5, 0.9, 0.81])


def test_times():
    found = [tenor_years(text) for text in ("1w", "3M", "2y", "1y6m", "30 days", "soon", "3")]
    assert found == [7 / 365, 0.25, 2, 1.5, 30 / 365, None, None]
