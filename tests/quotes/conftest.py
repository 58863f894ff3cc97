"""The round trip, as a property of every chain that a test in this folder reads.

It is fitted, saved and loaded, and its options are booked by their terms. Each must come back
inside its spread if the marks pass inside it.
"""

import warnings

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from tests.support import black_price, quick_fit

#: So many of a large chain's options are booked, at even intervals.
MOST_OPTIONS = 24


@pytest.fixture(scope="session")
def chains_seen():
    return set()


@pytest.fixture(autouse=True)
def round_trip(monkeypatch, tmp_path_factory, chains_seen):
    read, found = rp.read_quotes, []

    def recording(*arguments, **options):
        found.append(read(*arguments, **options))
        return found[-1]

    monkeypatch.setattr(rp, "read_quotes", recording)
    yield
    monkeypatch.undo()
    for quotes in found:
        rounded = quotes.to_frame().round({"vol": 3}).round(5).drop(columns=["bid_vol", "ask_vol"])
        key = (
            rounded.round({"forward": 1}).to_csv(),
            quotes.market._origin,
            quotes.market.close // 1,
        )
        if key not in chains_seen:  # many spellings give one chain
            chains_seen.add(key)
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                assert_comes_back(quotes, tmp_path_factory.mktemp("fit"))


def assert_comes_back(quotes, folder):
    fit = quick_fit(quotes, folder)
    marks = fit.marks()
    marks = marks[:: len(marks) // MOST_OPTIONS + 1].reset_index(drop=True)
    trades = marks[["strike", "settlement"]].assign(
        type="european " + marks["kind"],  # as an American chain's vols are those of Europeans
        maturity=marks["expiry"].where(marks["expiry"] != "", marks["maturity"]),
        quantity=1,
    )
    prices = rp.book(fit, pd.DataFrame(trades)).to_frame()["price"]
    signs = np.where(marks["kind"] == "call", 1, -1)
    leeway = 0.0025 * (marks["bid_vol"].isna() & marks["ask_vol"].isna())
    bids, asks = (
        marks["discount"]
        * black_price(marks["forward"], marks["strike"], vols**2 * marks["maturity"], signs)
        for vols in (
            marks["bid_vol"].fillna((marks["vol"] - leeway) * (leeway > 0)).clip(lower=1e-9),
            marks["ask_vol"].fillna((marks["vol"] + leeway).where(leeway > 0, 100)),
        )
    )
    rounding = 1e-9 * marks["forward"]
    is_inside = prices.between(bids - rounding, asks + rounding)
    assert (is_inside | marks["gave_way"]).all() and is_inside.any()
