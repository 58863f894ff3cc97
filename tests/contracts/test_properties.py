"""Relations that hold in any model, over random terms, markets and dates, for every contract."""

import datetime
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from roughpricer._progress import Progress
from roughpricer.books.ladder import Holding, Shift, changes
from roughpricer.valuation.valuer import Valuer

ENGINE = rp.MonteCarlo(paths=2**14, steps=24, dtype="float64")
DAY = datetime.timedelta(1)
#: Each takes a `Case`. Their units are the spot's, but for the last five.
CONTRACTS = {
    "european": lambda c: rp.European(c.strike, c.end, c.kind),
    "asian": lambda c: rp.Asian(c.strike, c.end, c.kind, fixings=c.fixings),
    "geometric": lambda c: rp.Asian(
        c.strike, c.end, c.kind, fixings=c.fixings, average="geometric"
    ),
    "continuous asian": lambda c: rp.Asian(c.strike, c.end, c.kind, start=c.start),
    "barrier": lambda c: c.barrier(fixings=c.fixings),
    "continuous barrier": lambda c: c.barrier(start=c.start),
    "lookback": lambda c: rp.Lookback(c.strike, c.end, c.kind, fixings=c.fixings, start=c.start),
    "continuous lookback": lambda c: rp.Lookback(None, c.end, c.kind, start=c.start),
    "forward start": lambda c: rp.ForwardStart(c.strike / c.spot, c.end, c.kind, start=c.today),
    "bermudan": lambda c: rp.Bermudan(c.strike, c.end, c.kind, exercises=c.ahead),
    "custom": lambda c: rp.Custom(c.range_of_fixings, c.end, fixings=c.fixings),
    "digital": lambda c: rp.Digital(c.strike, c.end, c.kind),
    "cliquet": lambda c: rp.Cliquet(c.fixings, local_floor=-0.08, local_cap=0.04, start=c.start),
    "variance swap": lambda c: rp.VarianceSwap(c.end, fixings=c.fixings, start=c.start),
    "continuous swap": lambda c: rp.VolatilitySwap(c.end, start=c.start),
    "autocallable": lambda c: rp.Autocallable(
        c.fixings,
        strike=c.spot,
        call_levels=1.04,
        coupon=0.02,
        coupon_levels=1.01,
        memory=True,
        knock_in=0.9,
    ),
}
ON_A_NOTIONAL = list(CONTRACTS)[-5:]
every_contract = pytest.mark.parametrize("name", CONTRACTS)
every_seed = pytest.mark.parametrize("seed", range(3))


class Case:
    """A model, a market, a history, and terms with a fixing today. Money is in `unit`s."""

    def __init__(self, seed, name="", unit=1.0):
        random = np.random.default_rng([seed, *name.encode()])
        draw = random.uniform
        self.model = rp.RoughBergomi(
            draw(0.1, 0.4), draw(0.3, 1.5), draw(-0.9, -0.2), draw(0.15, 0.3) ** 2
        )
        self.today = datetime.date(2026, 1, 1) + int(draw(0, 900)) * DAY
        self.start = self.today - int(draw(25, 40)) * DAY
        self.ahead = [self.today + int(days) * DAY for days in np.cumsum(draw(25, 70, 3))]
        self.fixings, self.end = [self.today - 12 * DAY, self.today, *self.ahead], self.ahead[-1]
        self.spot = unit * float(np.exp(draw(0, 8)))
        self.strike, self.kind = self.spot * draw(0.93, 1.07), str(random.choice(["call", "put"]))
        self.direction = str(random.choice(["up", "down"]))
        self.level = self.spot * (1.2 if self.direction == "up" else 0.83)
        cash = {self.ahead[0] + 9 * DAY: draw(0.01, 0.04) * self.spot} if seed % 2 else {}
        self.market = rp.Market(self.spot, draw(-0.01, 0.06), draw(0, 0.03), self.today, cash)
        days = pd.date_range(self.start, self.today - DAY)
        self.history = pd.Series(self.spot * draw(0.98, 1.02, len(days)), days)

    def barrier(self, **terms):
        return rp.Barrier(
            self.strike, self.end, self.kind, barrier=self.level, direction=self.direction, **terms
        )

    def range_of_fixings(self, paths):
        days = [(day - self.today).days for day in self.fixings]
        now = np.round(paths.times * 365) - np.round(paths.times[-1] * 365) + days[-1]
        return np.ptp(paths.spot[:, np.isin(now, days)], axis=1)

    def price(self, contract, market=None, history=None):
        history = self.history if history is None else history
        return rp.price(
            self.model, contract, market=market or self.market, history=history, engine=ENGINE
        )

    def tomorrow(self, contract, spot):
        history = {**self.history, self.today: self.spot}
        return self.price(contract, replace(self.market, spot=spot, date=self.today + DAY), history)

    def size(self, name):
        return 1.0 if name in ON_A_NOTIONAL else self.spot


def assert_same(first, second, size, slack=0.0):
    error = np.hypot(first.error, second.error)
    assert error < 4e-3 * size
    assert abs(first.value - second.value) <= 4 * error + (slack + 1e-9) * size, (first, second)


@every_seed
@every_contract
def test_value_scales_with_the_unit_of_money(name, seed):
    one, other = Case(seed, name), Case(seed, name, unit=37.0)
    found, expected = (
        case.price(CONTRACTS[name](case)).value / case.size(name) for case in (other, one)
    )
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.slow
@every_seed
@every_contract
def test_value_does_not_jump_across_a_fixing(name, seed):
    """A day's theta is allowed for: it is a day's share of the time value, at most."""
    case = Case(seed, name)
    contract = CONTRACTS[name](case)
    assert_same(case.price(contract), case.tomorrow(contract, case.spot), case.size(name), 2e-3)


@pytest.mark.slow
@every_seed
@every_contract
def test_a_shift_agrees_with_pricing_tomorrows_history(name, seed):
    case = Case(seed, name)
    contract, move = CONTRACTS[name](case), (-0.06, 0.05, -0.03)[seed]
    valuer = Valuer(case.model, case.market, ENGINE, case.history, Progress(False))
    trade = valuer.trade(contract)
    (priced,) = valuer.estimate([valuer.price_estimand(trade)]).values()
    (change,) = changes(valuer, [Holding(trade, 1.0, priced)], [Shift(move, 0.0)]).values()
    moved, still = (case.tomorrow(contract, case.spot * (1 + shift)) for shift in (move, 0))
    found = rp.Price(change.value, change.error)
    assert_same(found, rp.Price(moved.value - still.value, moved.error), case.size(name), 4e-4)


@every_seed
@every_contract
def test_value_does_not_jump_on_the_last_day(name, seed):
    case = Case(seed, name)
    contract, days = CONTRACTS[name](case), pd.date_range(case.today, case.end)
    history = {**case.history, **dict.fromkeys(days, case.spot)}
    calm = replace(case.model, eta=0.0, xi=1e-8)
    eve, last = last_two_days(case, contract, history, calm)
    assert last.status == "ok" and last.error == 0
    assert_same(eve, last, case.size(name), 1e-4)


def last_two_days(case, contract, history, model):
    with warnings.catch_warnings(action="ignore"):  # no path may carry a worthless option
        return [
            rp.price(
                model,
                contract,
                market=rp.Market(case.spot, date=day),
                history=history,
                engine=rp.MonteCarlo(paths=256, steps=2),
            )
            for day in (case.end - DAY, case.end)
        ]


@pytest.mark.slow
@every_seed
@every_contract
def test_value_is_the_same_in_any_list(name, seed):
    case = Case(seed, name)
    contract = CONTRACTS[name](case)
    others = [rp.Digital(case.spot, case.end), rp.Asian(case.spot, case.end, fixings=[0.01, 0.1])]
    assert case.price([*others, contract])[-1] == pytest.approx(case.price(contract), rel=1e-9)


@pytest.mark.filterwarnings("ignore:too few paths")  # a knock-in may be nearly worthless
@pytest.mark.parametrize("seed", range(6))
def test_parities(seed):
    case = Case(seed)
    market, strike, end, discount = (
        case.market,
        case.strike,
        case.end,
        case.market.discount(case.end),
    )
    fixed = [case.history[str(case.fixings[0])], case.spot, *market.forward(case.ahead)]
    differences = {
        "european": market.forward(end) - strike,
        "asian": np.mean(fixed) - strike,
        "forward start": market.forward(end) - strike,
    }
    for name, difference in differences.items():
        call, put = case.price([replace(CONTRACTS[name](case), kind=k) for k in ("call", "put")])
        assert_same(call - put, rp.Price(discount * difference, 0), case.spot)
    assert_same(
        sum(case.price([rp.Digital(strike, end, k) for k in ("call", "put")])),
        rp.Price(discount, 0),
        4.0,
    )
    vanilla = case.price(CONTRACTS["european"](case))
    for terms in ({"fixings": case.fixings}, {"start": case.start}):
        both = case.price([case.barrier(knock=knock, **terms) for knock in ("in", "out")])
        assert_same(sum(both), vanilla, case.spot)


@pytest.mark.parametrize("seed", range(6))
def test_orderings(seed):
    case = Case(seed)
    named = {name: make(case) for name, make in CONTRACTS.items()}
    named["watched always"] = rp.Lookback(case.strike, case.end, case.kind, start=case.start)
    named["volatility swap"] = rp.VolatilitySwap(case.end, fixings=case.fixings, start=case.start)
    prices = dict(zip(named, case.price(list(named.values())), strict=True))
    averages = ("geometric", "asian")[:: 1 if case.kind == "call" else -1]
    for chain in (
        ("continuous barrier", "barrier", "european", "bermudan"),
        ("european", "lookback", "watched always"),
        (*averages, "lookback"),
    ):
        for low, high in pairwise(prices[name] for name in chain):
            assert -4 * low.error <= low.value <= high.value + 4 * np.hypot(low.error, high.error)
    vols = [prices[name].details["fair_vol"] for name in ("volatility swap", "variance swap")]
    assert vols[0] < vols[1]
