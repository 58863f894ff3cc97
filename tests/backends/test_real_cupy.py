"""Whole public calls under real CuPy, whose kernels run on the host, against NumPy's backend.

The driver must be in place before CuPy is imported, so all that touches CuPy is a function that
`on_driver` calls in another process.
"""

from functools import cache
from importlib import import_module
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from roughpricer.backends import comparison, selection
from roughpricer.backends.cupy.opening import DeviceFailedError
from roughpricer.backends.cupy.source import cuda_source
from tests.ptx_on_host import COUNTS, LAUNCHED
from tests.ptx_on_host.process import driver_process
from tests.support import PAPER, assert_within

LOG_STRIKES = [-0.2, -0.1, 0.0, 0.1]
#: The backends share their random numbers, so they differ only by rounding.
MOST_STANDARD_ERRORS = 0.01


class Estimates(NamedTuple):
    values: Any
    errors: Any
    backend: str


@pytest.fixture(scope="module")
def on_driver(tmp_path_factory):
    with driver_process(tmp_path_factory) as call:
        yield call


def counted(job, *arguments):
    """Return a job's result on CuPy, and what it launched apart from the self-check."""
    self_check = comparison.require_agreement

    def uncounted_self_check(*given):
        with mock.patch.dict(LAUNCHED), mock.patch.dict(COUNTS):
            self_check(*given)

    COUNTS.clear()
    LAUNCHED.clear()
    with mock.patch.object(comparison, "require_agreement", uncounted_self_check):
        return job("cupy", *arguments), LAUNCHED, COUNTS


def assert_agrees(on_driver, job, *arguments, cap, sigmas=MOST_STANDARD_ERRORS):
    """Compare a job with NumPy's, and return the counts of what it asked of the driver."""
    found, launched, counts = on_driver(counted, job, *arguments)
    expected = job("numpy", *arguments)
    assert (found.backend, expected.backend) == ("cupy", "numpy")
    assert any(not name.startswith("cupy") for name in launched), "none of our kernels ran"
    assert_within(found.values, expected.values, expected.errors, cap=cap, sigmas=sigmas)
    assert_allclose(found.errors, expected.errors, rtol=0.05, equal_nan=False)
    return counts


def on_host(array):
    return np.array(array.tolist())


def smile(backend, scheme, dtype):
    engine = rp.MonteCarlo(paths=8_192, steps=32, scheme=scheme, dtype=dtype, backend=backend)
    found = rp.smile(PAPER, 0.5, log_strikes=LOG_STRIKES, engine=engine)
    return Estimates(found.implied_vols, found.vol_errors, found.run.backend)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("scheme", "library_call"),
    [(rp.Averaged(), "products"), (rp.Hybrid(), "transforms")],
    ids=["averaged", "hybrid"],
)
def test_a_smile(on_driver, scheme, library_call, dtype):
    counts = assert_agrees(on_driver, smile, scheme, dtype, cap=0.001)
    assert counts[library_call]


def vix_smile(backend):
    engine = rp.MonteCarlo(paths=4_096, backend=backend)
    found = rp.vix_smile(PAPER, 0.25, log_strikes=[-0.1, 0.0, 0.2], engine=engine)
    values = np.append(found.implied_vols, found.forward)
    return Estimates(values, np.append(found.vol_errors, found.forward_error), found.run.backend)


@pytest.mark.slow
def test_a_vix_smile(on_driver):
    assert_agrees(on_driver, vix_smile, cap=0.001)


@cache
def quotes():
    engine = rp.MonteCarlo(paths=8_192, steps=64, seed=1, scheme=rp.Averaged(), backend="numpy")
    deltas = [-0.1, -0.25, 0.45, 0.1]
    rows = rp.surface(PAPER, [0.1, 1.0], deltas=deltas, engine=engine).to_frame()
    return rp.read_quotes(rows[["maturity", "strike", "forward", "implied_vol"]])


def fit(backend):
    engine = rp.MonteCarlo(paths=4_096, steps=32, scheme=rp.Averaged(), backend=backend)
    found = rp.calibrate(quotes(), engine=engine)
    assert found.converged
    names, rows = ("hurst", "eta", "rho"), found.to_frame()
    values = np.append([getattr(found.model, name) for name in names], rows["model_vol"])
    errors = np.append([found.errors[name] for name in names], rows["vol_error"])
    return Estimates(values, errors, found.run.backend)


@pytest.mark.slow
def test_a_fit(on_driver):
    assert_agrees(on_driver, fit, cap=0.1)


def book(backend):
    trades = [
        {"type": "european put", "strike": 95},
        {"type": "digital call", "strike": 102},
        {"type": "asian call", "strike": 100, "fixings": "quarterly"},
        {"type": "asian put", "strike": 100, "fixings": "0.0625:1:16"},
        {"type": "down-and-out call", "strike": 100, "barrier": 85},
        {"type": "autocallable", "strike": 100, "fixings": "quarterly", "coupon": 0.02},
        {"type": "bermudan put", "strike": 100, "exercises": "quarterly"},
    ]
    found = rp.book(
        PAPER,
        pd.DataFrame(trades).assign(maturity="1y", quantity=1),
        market=rp.Market(100, rate=0.03, date="2027-01-04"),
        engine=rp.MonteCarlo(paths=2_048, steps=32, backend=backend),
        greeks=["delta", "gamma", "vega"],
    )
    rows = found.to_frame()
    assert not found.failures
    assert rows["fixings"].max() > 12
    values = rows[["value", "delta", "gamma", "vega"]].to_numpy()
    errors = rows[["error", "delta_error", "gamma_error", "vega_error"]].to_numpy()
    (used,) = {line.prices["price"].run.backend for line in found._lines}
    return Estimates(values, errors, used)


@pytest.mark.slow
def test_a_book_with_greeks(on_driver):
    # Vega, in the last column, magnifies float32's rounding: Numba's misses by 0.07 errors.
    sigmas = np.array([*[MOST_STANDARD_ERRORS] * 3, 0.1])
    assert_agrees(on_driver, book, cap=2, sigmas=sigmas)


def implied_vols(backend):
    """The result has no record of its run, but it comes in the library of the parameters."""
    xp = import_module(backend)
    vols, errors = rp.implied_vols(
        [0.25, 1.0],
        LOG_STRIKES,
        hurst=xp.asarray([0.05, 0.1, 0.3]),
        eta=1.5,
        rho=-0.7,
        xi=0.04,
        engine=rp.MonteCarlo(backend=backend),
        errors=True,
    )
    return Estimates(on_host(vols), on_host(errors), type(vols).__module__)


@pytest.mark.slow
def test_implied_vols(on_driver):
    counts = assert_agrees(on_driver, implied_vols, cap=0.001)
    assert counts["products"]


def second_batch(backend):
    stream = rp.batches(
        PAPER,
        0.5,
        engine=rp.MonteCarlo(paths=300, steps=20, backend=backend),
        fields=["spot", "variance", "forward_variance"],
        times=[0.1, 0.5],
        horizons=[0, 0.1],
        library=backend,
    )
    paths = stream[1]
    arrays = [paths.spot, paths.variance, paths.forward_variance]
    assert {type(array).__module__ for array in arrays} == {backend}
    return [on_host(array) for array in arrays]


def test_batches_of_paths(on_driver):
    found, launched, counts = on_driver(counted, second_batch)
    assert launched["draw"] and counts["transforms"]
    for field, expected in zip(found, second_batch("numpy"), strict=True):
        assert_allclose(field, expected, rtol=2e-5, equal_nan=False)


def smile_with(right, wrong):
    """Price on a device that is opened afresh, with a change to its kernels' source."""
    assert right in cuda_source("float32")

    def planted(dtype):
        return cuda_source(dtype).replace(right, wrong)

    with (
        mock.patch("roughpricer.backends.cupy.device.cuda_source", planted),
        mock.patch.object(selection, "_open", selection._open.__wrapped__),
    ):
        smile("cupy", rp.Hybrid(), "float32")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong"),
    [("__syncthreads();", ""), ("#define ROUNDS ", "#define ROUNDS -1 + ")],
    ids=["no barrier", "a round too few"],
)
def test_the_self_check_catches_a_planted_fault(on_driver, right, wrong):
    with pytest.raises(DeviceFailedError, match="differs from NumPy's"):
        on_driver(smile_with, right, wrong)
