"""Payoffs as kernels: what shares one, and which of a user's functions become one."""

import math
import os
import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest

import roughpricer as rp
from roughpricer.backends.numba.backend import NumbaBackend
from tests.support import PAPER, ROOT, assert_within, black_price, paper

SMALL = rp.MonteCarlo(paths=512, steps=16, dtype="float64", backend="numba")
FIXINGS = [0.1, 0.25, 0.4, 0.6]
WEIGHTS = np.array([0.0, 0.1, 0.2, 0.3, 0.4])
MARKET = rp.Market(spot=1.1, rate=0.03, dividend=0.01)


@pytest.fixture
def kernels(monkeypatch):
    """Collect the kernel of each formula that runs."""
    found, run = set(), NumbaBackend.run

    def spy(backend, program, *given):
        found.add(program.loops)
        run(backend, program, *given)

    monkeypatch.setattr(NumbaBackend, "run", spy)
    return found


def barrier(count, maturity, level, strike=1.0, kind="put"):
    fixings = maturity * np.arange(1, count + 1) / count
    direction = "up" if level > 1 else "down"
    return rp.Barrier(strike, maturity, kind, barrier=level, direction=direction, fixings=fixings)


@pytest.mark.parametrize("scheme", [rp.Averaged(), rp.Hybrid()], ids=["averaged", "hybrid"])
def test_barriers_of_any_terms_share_their_kernels(kernels, scheme):
    engine = replace(SMALL, scheme=scheme, paths=2_048)
    rp.price(PAPER, barrier(4, 0.5, 0.8), engine=engine)
    first = set(kernels)
    others = [barrier(64, 2.0, 0.6, 0.9), barrier(8, 0.3, 1.3, 1.05, "call")]
    rp.price(paper(hurst=0.2, rho=-0.5), others, market=MARKET, engine=engine)
    assert first and kernels == first


@pytest.mark.slow
def test_a_second_run_compiles_nothing(tmp_path):
    script = (
        "import logging, roughpricer as rp; logging.basicConfig(level='INFO');"
        "rp.greeks(rp.RoughBergomi(0.1, 1.5, -0.7, 0.04), rp.Asian({}, fixings={}), which='delta')"
    )

    def log_of(*terms):
        command = [sys.executable, "-c", script.format(*terms)]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, check=True)
        return done.stderr.decode()

    assert log_of("1.0, 0.5", [0.25, 0.375, 0.5]).count("compiling the formula kernel") == 1
    assert "compiling" not in log_of("1.1, 0.8", [0.2, 0.4, 0.6, 0.8])


def drawdown(paths):
    peaks = np.maximum.accumulate(paths.spot, axis=1)
    return (1 - paths.spot / peaks).max(axis=1)


def coupons_until_called(paths):
    total, alive = 0.0, 1.0
    for at in range(1, len(paths.times)):
        total += alive * math.exp(-paths.times[at]) * (paths.spot[:, at] > 1.0)
        alive = alive * (paths.spot[:, at] < 1.2)
    return total


def call(paths, strike):
    return np.maximum(paths.spot[:, -1] - strike, 0)


def called(function):
    """Return the same payoff in a form that is never compiled."""

    class Called:
        def __call__(self, paths):
            return function(paths)

    return Called()


TRACED = [
    drawdown,
    coupons_until_called,
    partial(call, strike=1.05),
    lambda p: p.spot[:, -1] > 1.1,
    lambda p: np.clip(p.spot @ WEIGHTS - 1, 0, 0.2),
    lambda p: np.diff(np.log(p.spot), axis=1).std(axis=1, ddof=1),
    lambda p: ((p.spot > 1) & ~(p.spot > 1.2)).mean(axis=1),
    lambda p: (p.spot[:, 1] > 1.1) + (p.spot[:, 2] > 1.1),  # for flags, NumPy's sum is "or"
    lambda p: np.where((p.spot[:, 1:] < 1).any(axis=1), 0, p.spot[:, -1] ** 1.5),
    lambda p: np.sign(p.spot[:, [1, 3]] - 1.1).sum(axis=-1) + abs(p.spot[:, -1] - 1) ** -0.5,
    lambda p: np.cumprod(p.spot / p.spot[:, :1], axis=1)[:, ::-1][:, 1],
    lambda p: np.sqrt(p.variance).mean(axis=1) * p.times[-1],
    lambda p: (p.spot[:, 0] == 1.1) * p.spot[:, -1],
    lambda p: np.diff(np.clip(p.spot, a_min=1, a_max=1.2), 1, axis=1, prepend=0).copy()[:, 2],
    lambda p: 1.02 ** (p.spot > 1).sum(axis=1) + p.spot[:, 1] ** 11 / p.spot[:, 1] ** 10,
    lambda p: np.ones_like(np.log(p.spot[:, 1])) * (np.minimum(p.spot[:, -1], 1.2) ** 2 >= 1.2**2),
    # In floating point, three of these coupons come to more than 0.3.
    lambda p: np.cumsum(0.1 * (p.spot > 1), axis=1)[:, -1] > 0.3,
]


@pytest.mark.parametrize("payoff", TRACED)
def test_a_traced_payoff_is_the_function_as_numpy_runs_it(payoff):
    contracts = [rp.Custom(form, 0.6, fixings=FIXINGS) for form in (payoff, called(payoff))]
    found, expected = rp.price(PAPER, contracts, market=MARKET, engine=SMALL)
    assert not found.run.uncompiled and "a plain function" in expected.run.uncompiled
    assert found.value == pytest.approx(expected.value, rel=1e-9)
    # Where the controls replicate a payoff, its variance is only the rounding of their sums.
    assert found.error**2 == pytest.approx(expected.error**2, rel=2e-7, abs=1e-16)
    assert found.status == expected.status


def test_a_traced_payoff_reads_the_past_and_pays_early(backend_name):
    market = replace(MARKET, date="2026-01-16")
    terms = {"fixings": ["2025-12-16", "2026-03-16", "2026-06-16"], "pays_early": True}

    def gains(paths):
        return np.maximum(paths.spot - paths.spot[:, :1], 0)

    found, expected = rp.price(
        PAPER,
        [rp.Custom(form, "2026-06-16", **terms) for form in (gains, called(gains))],
        market=market,
        history={"2025-12-16": 1.04},
        engine=replace(SMALL, backend=backend_name),
    )
    assert not found.run.uncompiled and expected.run.uncompiled
    assert found.value == pytest.approx(expected.value, rel=1e-9)


@pytest.mark.slow
def test_a_traced_call_has_blacks_price_and_delta(backend_name):
    model, custom = (
        paper(eta=0.0, xi=0.04),
        rp.Custom(partial(call, strike=1.05), 0.4, fixings=[0.4]),
    )
    engine = rp.MonteCarlo(paths=16_384, steps=4, backend=backend_name)
    found = rp.greeks(model, custom, engine=engine, which="delta")
    up, price, down = black_price(np.array([1.001, 1, 0.999]), 1.05, 0.016)
    assert not found.price.run.uncompiled
    assert_within(found.price.value, price, found.price.error, cap=2e-4)
    assert_within(found.delta.value, (up - down) / 0.002, found.delta.error, cap=4e-3)


def catches_errors(paths):
    try:
        return np.median(paths.spot, axis=1)
    except TypeError:
        return paths.spot[:, -1]


def is_unrolled(paths):
    total = paths.spot[:, -1]
    for _ in range(500):
        total = np.sqrt(total)
    return total


@pytest.mark.parametrize(
    ("payoff", "reason"),
    [
        (lambda p: np.sort(p.spot, axis=1)[:, 2], "sort"),
        (lambda p: np.median(p.spot, axis=1), "numpy.median"),
        (lambda p: np.array([max(row) for row in p.spot]), "iteration"),
        (lambda p: p.spot[:, -1] - 0 * p.spot[:, -1].mean(), "across the paths"),
        (lambda p: p.spot[:, -1] if p.spot.min() > 0 else 0, "across the paths"),
        (lambda p: p.spot[np.arange(len(p.spot)), -1], "the number of paths"),
        (lambda p: p.spot[:, -1] + 0 * np.random.default_rng(0).normal(), "random"),
        (lambda p: np.round(p.spot[:, -1], 1), "numpy.round"),
        (lambda p: np.zeros(p.spot.shape[0]) + p.spot[:, -1], "at line .*np.zeros"),
        (lambda p: np.asarray(p.spot)[:, -1], "numpy.asarray"),
        # Each has a tie on many paths, which a kernel's own rounding could break.
        (lambda p: (np.log(p.spot) >= np.log(1.0)).mean(axis=1), "a comparison after log"),
        (lambda p: np.minimum(p.spot[:, -1], 1.1) ** 1.5 >= 1.1**1.5, "a comparison after"),
        (lambda p: np.sign((p.spot > 1) @ WEIGHTS - 0.3), "a comparison after"),
        (catches_errors, "`try`"),
        (is_unrolled, "over 400 operations"),
    ],
)
def test_any_other_payoff_runs_as_it_stands_and_says_why(payoff, reason):
    contracts = [rp.Custom(form, 0.6, fixings=FIXINGS) for form in (payoff, called(payoff))]
    found, expected = rp.price(PAPER, contracts, engine=SMALL)
    assert re.search(reason, found.run.uncompiled)
    assert (found.value, found.error, found.status) == (*expected, expected.status)


def test_a_payoff_that_keeps_what_it_sees_gets_real_paths_only():
    seen = []

    def keeping(paths):
        seen.append(paths.spot)
        return paths.spot[:, -1]

    found = rp.price(PAPER, rp.Custom(keeping, 0.6, fixings=FIXINGS), engine=SMALL)
    assert "append" in found.run.uncompiled
    assert all(type(spots) is np.ndarray for spots in seen)
    assert sum(map(len, seen)) >= SMALL.paths


def test_a_changed_constant_is_read_again():
    terms = {"strike": 1.0}
    custom = rp.Custom(lambda paths: call(paths, terms["strike"]), 0.6, fixings=FIXINGS)
    first = rp.price(PAPER, custom, engine=SMALL)
    terms["strike"] = 1.1
    second = rp.price(PAPER, custom, engine=SMALL)
    assert not first.run.uncompiled and 0 < second.value < first.value / 1.5


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_a_traced_payoff_that_is_not_finite_is_an_error(backend_name):
    custom = rp.Custom(lambda paths: np.log(paths.spot[:, -1] - 1), 0.6, fixings=FIXINGS)
    with pytest.raises(ValueError, match="returned nan on a path that ends at a spot of 0"):
        rp.price(PAPER, custom, engine=replace(SMALL, backend=backend_name))


def test_a_traced_payoff_gives_numpys_warnings_and_errors(backend_name):
    def price(payoff):
        custom = rp.Custom(payoff, 0.6, fixings=FIXINGS)
        return rp.price(PAPER, custom, engine=replace(SMALL, backend=backend_name))

    with pytest.warns(RuntimeWarning, match="overflow"):
        found = price(lambda p: np.minimum((1e100 * p.spot).prod(axis=1), p.spot[:, -1]))
    assert not found.run.uncompiled
    with pytest.raises(ValueError, match="negative integer powers"):
        price(lambda p: (1 + (p.spot > 1).sum(axis=1)) ** -1)


@pytest.mark.slow
def test_workers_record_a_payoff_again():
    contracts = [rp.Custom(drawdown, 0.6, fixings=FIXINGS), barrier(4, 0.6, 0.8)]
    engine = replace(SMALL, paths=4_096)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = rp.price(PAPER, contracts, engine=replace(engine, executor=pool))
    local = rp.price(PAPER, contracts, engine=engine)
    assert [tuple(price) for price in remote] == [tuple(price) for price in local]
    assert not remote[0].run.uncompiled


def test_trades_that_draw_the_same_paths_share_them_and_keep_their_prices(monkeypatch):
    drawn, period_sums = [], NumbaBackend.period_sums

    def spy(backend, plan, edges, samples):
        drawn.append(len(samples))
        return period_sums(backend, plan, edges, samples)

    monkeypatch.setattr(NumbaBackend, "period_sums", spy)
    trades = [
        rp.Asian(1.0, 0.6, fixings=FIXINGS),
        rp.Cliquet(FIXINGS, local_floor=-0.05, local_cap=0.05),
        rp.Barrier(1.0, 0.6, "put", barrier=0.8, direction="down", fixings=FIXINGS),
        rp.VarianceSwap(0.6, fixings=FIXINGS),
    ]
    engine = replace(SMALL, paths=8_192, scheme=rp.Averaged())
    rp.price(PAPER, trades, engine=engine)
    assert sum(drawn) == engine.paths / 2
    for sizes in (engine, rp.MonteCarlo(price_tolerance=1e-3, dtype="float64")):
        together = rp.price(PAPER, trades, engine=sizes)
        for trade, price in zip(trades, together, strict=True):
            alone = rp.price(PAPER, trade, engine=sizes)
            assert tuple(price) == pytest.approx(tuple(alone), rel=1e-7)
