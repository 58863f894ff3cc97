"""Autocallables, payoffs that pay early, and Bermudans."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import roughpricer as rp
from tests.support import PAPER, assert_within, black_price, paper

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


def tree(strike, maturity, dates, kind, vol, rate, dividend=0.0, cash=()):
    """A binomial tree on the spot less its dividends, whose last step is Black's formula."""
    each, sign = 2_400 // dates, 1 if kind == "call" else -1
    steps, carry = dates * each, rate - dividend
    up, step = np.exp(vol * np.sqrt(maturity / steps)), maturity / steps
    chance = (np.exp(carry * step) - 1 / up) / (up - 1 / up)

    def escrow(now):
        return sum(paid * np.exp(carry * (now - at)) for at, paid in cash if now < at <= maturity)

    def risky(level):
        return (100 - escrow(0)) * up ** np.arange(-level, level + 1, 2)

    values = black_price(risky(steps - 1) * np.exp(carry * step), strike, vol**2 * step, sign)
    values *= np.exp(-rate * step)
    for level in range(steps - 1, 0, -1):
        if level % each == 0:
            values = np.maximum(values, sign * (risky(level) + escrow(level * step) - strike))
        values = np.exp(-rate * step) * (chance * values[1:] + (1 - chance) * values[:-1])
    return values[0]


BERMUDANS = {
    "put": (110, 1.5, 6, "put", 0.3, 0.06),
    "call with a high yield": (95, 1.5, 6, "call", 0.3, 0.06, 0.12),
    "call at high vol, never early": (100, 3.0, 36, "call", 0.6, 0.03),
    "call at high vol": (100, 3.0, 12, "call", 0.6, 0.03, 0.04),
    "deep call": (40, 0.9, 12, "call", 0.25, 0.05, 0.02),
    "deep put": (180, 0.9, 12, "put", 0.25, 0.05, 0.02),
    "weekly put at high vol": (100, 0.5, 26, "put", 0.8, 0.05),
    "put at no rate": (100, 0.9, 48, "put", 0.25, 0.0),
    "put at a negative rate": (105, 0.9, 48, "put", 0.25, -0.01),
    "call at a negative rate": (90, 2.0, 24, "call", 0.15, -0.03),
    "put with two boundaries": (115, 2.0, 12, "put", 0.1, -0.01, -0.04),
    "call before cash": (90, 0.8, 40, "call", 0.25, 0.04, 0.0, [(0.31, 3), (0.77, 4), (0.9, 5)]),
    "put after cash": (110, 1.2, 24, "put", 0.3, 0.06, 0.01, [(0.33, 5), (0.82, 5)]),
}


@pytest.mark.parametrize("terms", BERMUDANS.values(), ids=BERMUDANS)
def test_a_bermudan_is_just_under_the_tree(terms):
    strike, maturity, dates, kind, vol, *market = terms
    rate, dividend, cash = (*market, *(0.0, ())[len(market) - 1 :])
    exercises = np.linspace(0, maturity, dates + 1)[1:]
    found, european = rp.price(
        paper(eta=0.0, xi=vol**2),
        [
            rp.Bermudan(strike, maturity, kind, exercises=exercises),
            rp.European(strike, maturity, kind),
        ],
        market=rp.Market(100, rate, dividend, cash_dividends=cash),
    )
    assert found.details["bound"] == "lower"
    assert found.value >= european.value - 3 * european.error
    assert_within(found.value, tree(*terms) - 0.005, found.error, cap=0.011, sigmas=3, slack=0.006)


def test_a_rule_that_loses_money_gives_way_to_the_european(monkeypatch):
    monkeypatch.setattr("roughpricer.contracts.bermudan._basis", lambda *state: [0 * state[-1]])
    terms, market = (100, 0.7, "put"), rp.Market(100, 0.01)
    contracts = [rp.Bermudan(*terms, exercises=[0.1, 0.3, 0.5]), rp.European(*terms)]
    found, european = rp.price(PAPER, contracts, market=market)
    assert_within(found.value, european.value, np.hypot(found.error, european.error), cap=0.02)


def test_todays_exercise_is_chosen_at_the_close():
    contract = rp.Bermudan(150, 0.5, "put", exercises=[0, 0.25])
    keywords = {"which": "delta", "market": MARKET, "engine": rp.MonteCarlo(paths=4_096, steps=8)}
    after, during = (rp.greeks(PAPER, contract, intraday=way, **keywords) for way in (False, True))
    assert after.price.value == pytest.approx(50, abs=1e-4)
    assert [after.delta.value, during.delta.value] == pytest.approx([0, -1], abs=1e-4)


def test_a_bermudan_lies_between_published_bounds():
    """The bounds are from the repository lucapelizzari/Optimal_Stopping_with_signatures."""
    contract = rp.Bermudan(110, 1.0, "put", exercises=np.arange(1, 13) / 12)
    found = rp.price(paper(xi=0.09), contract, market=rp.Market(100, 0.05))
    assert found.error < 0.01 and 13.23 + 2 * found.error < found.value < 13.74


def test_a_bermudan_matches_a_far_richer_regression():
    """The figure is from benchmarks/bermudan.py, which shares no code with the library.

    The repository above has a lower bound of 0.10332 +- 0.00079 here, once it is discounted to 0.
    """
    contract = rp.Bermudan(1.05, 1.0, "put", exercises=np.arange(1, 13) / 12)
    engine = rp.MonteCarlo(paths=100_000, steps=120)
    found = rp.price(paper(hurst=0.1, xi=0.09), contract, market=rp.Market(1, 0.05), engine=engine)
    assert_within(found.value, 0.10264, np.hypot(found.error, 0.00022), cap=3e-4, sigmas=2)
