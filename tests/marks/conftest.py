import warnings

import pytest

import roughpricer as rp
from tests.support import ROOT


@pytest.fixture(scope="session")
def fit():
    """The example chain, fitted with decay."""
    return rp.load(ROOT / "tests" / "data" / "fit_v3.json")


@pytest.fixture(autouse=True)
def _without_a_fits_caveats():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield
