"""Autocallables, payoffs that pay early, and Bermudans."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import roughpricer as rp
from tests.support import PAPER, assert_within, paper

MARKET = rp.Market(100, 0.08, 0.01, date="2027-01-04")
QUARTERS = np.array([0.2, 0.5, 0.75, 1.25])
TERMS = {"call_levels": [np.inf, 1.05, 1.0, 0.97], "coupon": 0.03, "coupon_levels": 0.95}


def note_by_loop(paths, *, memory, watched, owed=0):
    """The note's cash flows, written as a term sheet would have them."""
    shares, flows = paths.spot / 100, np.zeros_like(paths.spot)
    alive, owed = np.ones(len(shares), bool), np.full(len(shares), owed)
    for at, level in enumerate(TERMS["call_levels"], 1):
        owed = owed * memory + 1
        paid, called = shares[:, at] >= 0.95, shares[:, at] >= level
        flows[:, at] = alive * (0.03 * owed * paid + called)
        alive, owed = alive & ~called, owed * ~paid
    knocked = shares[:, watched].min(axis=1) <= 0.8
    flows[:, -1] += alive * (1 - knocked * np.maximum(1 - shares[:, -1], 0))
    return flows


@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize("engine", [None, rp.MonteCarlo(paths=100_000, steps=25)], ids=["to", "at"])
def test_a_note_matches_its_term_sheet(memory, engine):
    watched = {"knock_in_fixings": QUARTERS} if memory else {}
    note = rp.Autocallable(QUARTERS, **TERMS, memory=memory, knock_in=0.8, **watched)
    by_loop = rp.Custom(
        lambda paths: note_by_loop(paths, memory=memory, watched=slice(1 if memory else 4, 5)),
        1.25,
        fixings=QUARTERS,
        pays_early=True,
    )
    found = rp.price(PAPER, note, market=MARKET, engine=engine)
    sizes = engine or rp.MonteCarlo(paths=2**18, steps=96, scheme=rp.Averaged(), seed=3)
    expected = rp.price(PAPER, by_loop, market=MARKET, engine=sizes)
    assert_within(found.value, expected.value, np.hypot(found.error, expected.error), cap=6e-4)


def test_calls_have_their_gaussian_chances_and_their_own_discounts():
    times = np.array([0.5, 1.5])
    limits = -(0.07 - 0.02) * times / np.sqrt(0.04 * times)
    never = multivariate_normal.cdf(limits, cov=[[1, 3**-0.5], [3**-0.5, 1]])
    first = norm.sf(limits[0])
    found = rp.price(paper(eta=0.0, xi=0.04), rp.Autocallable(times, coupon=0.1), market=MARKET)
    chances = np.array([first, 1 - first - never])
    assert found.details["call_probabilities"] == pytest.approx(chances, abs=2e-3)
    expected = 1.1 * chances @ np.exp(-0.08 * times) + never * np.exp(-0.12)
    assert_within(found.value, expected, found.error, cap=1e-4, slack=1e-5)


def test_a_live_note_remembers_its_missed_coupons_and_its_call():
    terms = TERMS | {"call_levels": [1.1, 1.1, 1.1, *TERMS["call_levels"]], "strike": 100}
    past = {"2026-04-06": 99.0, "2026-07-06": 90.0, "2026-10-05": 91.0}
    note = rp.Autocallable([*past, *QUARTERS], **terms, memory=True, knock_in=0.8)
    by_loop = rp.Custom(
        lambda paths: note_by_loop(paths, memory=True, watched=slice(4, 5), owed=2),
        1.25,
        fixings=QUARTERS,
        pays_early=True,
    )
    engine = rp.MonteCarlo(paths=2**17, steps=48, scheme=rp.Averaged())
    found, expected = rp.price(PAPER, [note, by_loop], market=MARKET, history=past, engine=engine)
    assert_within(found.value, expected.value, np.hypot(found.error, expected.error), cap=5e-4)
    with pytest.warns(UserWarning, match="called on 2026-07-06"):
        assert rp.price(PAPER, note, market=MARKET, history=past | {"2026-07-06": 111}) == (0, 0)


def test_a_note_at_its_call_level_on_a_fixing_today_is_called():
    found = rp.price(PAPER, rp.Autocallable([0, 0.5], coupon=0.02), market=MARKET)
    assert found.value == pytest.approx(1.02, abs=1e-6)


def tree(strike, maturity, dates, sign, rate, dividend, vol=0.3, steps_a_date=300):
    steps = dates * steps_a_date
    up, step = np.exp(vol * np.sqrt(maturity / steps)), maturity / steps
    chance = (np.exp((rate - dividend) * step) - 1 / up) / (up - 1 / up)
    values = np.zeros(steps + 1)
    for level in range(steps, 0, -1):
        if level % steps_a_date == 0:
            values = np.maximum(
                values, sign * (100 * up ** np.arange(-level, level + 1, 2) - strike)
            )
        values = np.exp(-rate * step) * (chance * values[1:] + (1 - chance) * values[:-1])
    return values[0]


@pytest.mark.parametrize(("kind", "strike", "dividend"), [("put", 110, 0.0), ("call", 95, 0.12)])
def test_a_bermudan_is_just_under_the_tree(kind, strike, dividend):
    contract = rp.Bermudan(strike, 1.5, kind, exercises=np.linspace(0.25, 1.5, 6))
    found = rp.price(paper(eta=0.0, xi=0.09), contract, market=rp.Market(100, 0.06, dividend))
    expected = tree(strike, 1.5, 6, 1 if kind == "call" else -1, 0.06, dividend)
    assert found.details["bound"] == "lower"
    assert_within(found.value, expected - 0.01, found.error, cap=0.011, slack=0.01)


def test_a_bermudan_lies_between_published_bounds():
    """The bounds are from the repository lucapelizzari/Optimal_Stopping_with_signatures."""
    contract = rp.Bermudan(110, 1.0, "put", exercises=np.arange(1, 13) / 12)
    found = rp.price(paper(xi=0.09), contract, market=rp.Market(100, 0.05))
    assert found.error < 0.01 and 13.23 + 2 * found.error < found.value < 13.74


def test_a_bermudan_matches_a_far_richer_regression():
    """The figure is from benchmarks/bermudan.py, which shares no code with the library.

    The repository above has 0.10375 to 0.10946 here, whose lower end neither reaches.
    """
    contract = rp.Bermudan(1.05, 1.0, "put", exercises=np.arange(1, 13) / 12)
    engine = rp.MonteCarlo(paths=100_000, steps=120)
    found = rp.price(paper(hurst=0.1, xi=0.09), contract, market=rp.Market(1, 0.05), engine=engine)
    assert_within(found.value, 0.10264, np.hypot(found.error, 0.00022), cap=3e-4, sigmas=2)
