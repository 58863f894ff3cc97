"""A price is a number in arithmetic, and a pair everywhere else."""

import operator

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from tests.support import ROOT

PRICE, OTHER = rp.Price(3.0, 0.5, 0.1), rp.Price(2.0, 0.25)
OPERATORS = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow"]
SIZES = [np.array([10.0, 20.0]), np.array([1.0, 2.0, 4.0]), np.array([[1.0, 2.0], [4.0, 5.0]])]
HOLDERS = {
    "array": np.array,
    "unsigned": lambda sizes: sizes.astype(np.uint8),
    "series": lambda sizes: pd.Series(sizes.ravel(), name="size").rename(index=str),
    "nullable": lambda sizes: pd.Series(sizes.ravel(), dtype="Float64"),
    "frame": pd.DataFrame,
}


def assert_same(found, expected):
    assert type(found) is type(expected)
    pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected))


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("name", OPERATORS)
def test_with_an_array_it_is_its_value(name, holder):
    apply = getattr(operator, name)
    for held in map(HOLDERS[holder], SIZES):
        assert_same(apply(held, PRICE), apply(held, 3.0))
        assert_same(apply(PRICE, held), apply(3.0, held))


@pytest.mark.filterwarnings("ignore:Operation with Price is deprecated")
@pytest.mark.parametrize("holder", ["array", "series"])
@pytest.mark.parametrize("name", OPERATORS)
def test_it_changes_an_array_in_place(name, holder):
    for sizes in SIZES:
        held = HOLDERS[holder](sizes.copy())
        expected = getattr(operator, name)(held, 3.0)
        getattr(operator, f"i{name}")(held, PRICE)
        assert_same(held, expected)


@pytest.mark.parametrize("holder", ["nullable", "frame"])
def test_where_pandas_would_take_the_pair_in_place_it_is_refused(holder):
    with pytest.raises(TypeError, match=r"use price\.value"):
        operator.imul(HOLDERS[holder](SIZES[-1]), PRICE)


@pytest.mark.parametrize("kind", [int, np.int64, np.float32, np.float64, np.array])
def test_with_a_scalar_it_stays_a_price(kind):
    two = kind(2)
    found = [two * PRICE, PRICE * two, PRICE / two, two + PRICE, two - PRICE, PRICE - two]
    expected = [(6, 1), (6, 1), (1.5, 0.25), (5, 0.5), (-1, 0.5), (1, 0.5)]
    assert found == expected
    assert [price.bias for price in found] == [0.2, 0.2, 0.05, 0.1, -0.1, 0.1]
    assert two / PRICE == 2 / 3


def test_everywhere_else_it_is_a_pair():
    for function in (np.round, np.abs, np.isfinite, np.sum, np.max, np.sqrt, np.cumsum, np.shape):
        assert np.array_equal(function(PRICE), function((3.0, 0.5)))
    assert np.array([PRICE, OTHER]).tolist() == [[3, 0.5], [2, 0.25]]
    assert pd.DataFrame([PRICE, OTHER]).shape == (2, 2)
    assert np.subtract(PRICE, OTHER).tolist() == [1, 0.25]
    assert np.allclose(PRICE, np.array([3, 0.5])) and (np.array([3, 0.5]) == PRICE).all()
    assert (pd.Series([PRICE, OTHER]) == PRICE).tolist() == [True, False]
    assert sorted({PRICE, OTHER, (3.0, 0.5)}) == [OTHER, PRICE]
    assert operator.add(PRICE, ("ok",)) == (3, 0.5, "ok")


def test_scaling_reaches_the_money_and_the_hedge_and_nothing_else():
    fit = rp.load(ROOT / "tests" / "data" / "fit_v3.json")
    swap = rp.VarianceSwap(0.25, fixings=[0.1, 0.25])
    one = rp.price(fit, swap, engine=rp.MonteCarlo(paths=2_048, steps=16))
    short = -one * 200 / 2
    scales = {"model_price": -100, "mark": -100, "hedge_error": 100, "explained": 1, "fair_vol": 1}
    assert {name: short.details[name] / one.details[name] for name in scales} == pytest.approx(
        scales
    )
    assert short.details["model_price"] + short.details["mark"] == pytest.approx(short.value)
    unit = one.hedge.to_frame()
    expected = unit.assign(quantity=-100 * unit["quantity"], vega=-100 * unit["vega"])
    pd.testing.assert_frame_equal(short.hedge.to_frame(), expected)
