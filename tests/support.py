import json
import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import roughpricer as rp

ROOT = Path(__file__).parent.parent
PAPER = rp.RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
STEPPED = rp.ForwardVariance.piecewise([0.1, 0.45, 2.0], [0.09, 0.03, 0.06])
BP = 1e-4


def paper(**changes):
    return replace(PAPER, **changes)


def assert_within(estimate, expected, error, *, cap, sigmas=4.0, slack=0.0):
    """Bound the miss in standard errors, and cap the standard error."""
    assert np.all(np.asarray(error) <= cap), f"standard error {error} is over {cap}"
    miss = np.abs(np.asarray(estimate) - expected)
    assert np.all(miss <= sigmas * np.asarray(error) + slack), f"missed by {miss}, error {error}"


def assert_mean(samples, expected, *, cap, **options):
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert_within(samples.mean(axis=0), expected, error, cap=cap, **options)


def black_price(forward, strike, variance, sign=1):
    upper = np.log(forward / strike) / np.sqrt(variance) + np.sqrt(variance) / 2
    lower = upper - np.sqrt(variance)
    return sign * (forward * norm.cdf(sign * upper) - strike * norm.cdf(sign * lower))


def skip_outside_ci(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def optional(name):
    """Import PyTorch or JAX, which only CI must have."""
    try:
        return import_module(name)
    except ImportError as error:
        skip_outside_ci(f"{name} is not installed: {error}")


def assert_same_fit_file(path, fixture):
    """Compare saved fits. Their grid of scores is computed, and its last bit is the processor's."""
    found, expected = (json.loads(file.read_text()) for file in (path, fixture))
    scores = [document["marks"].pop("scores") for document in (found, expected)]
    np.testing.assert_allclose(*scores, rtol=1e-13, atol=1e-14)
    assert found == expected


def quick_fit(quotes, folder, **options):
    """Return a saved and loaded fit whose model is held, so that only its marks take time."""
    held = {"hurst": 0.2, "eta": 1.0, "rho": -0.5, "xi": quotes.to_frame()["vol"].median() ** 2}
    engine = rp.MonteCarlo(paths=256, steps=8, scheme=rp.Averaged())
    fit = rp.calibrate(quotes, fixed=held, min_maturity=0, min_delta=0, engine=engine, **options)
    fit.save(folder / "fit.json")
    return rp.load(folder / "fit.json")
