"""Shapes, batches, optimisers and bad input."""

import io
import re
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares, minimize

import roughpricer as rp
from roughpricer.benchmarking.surfaces import LOG_STRIKES, MATURITIES, box_parameters
from roughpricer.smiles.projected import sampler
from tests.support import STEPPED

SMALL = rp.MonteCarlo(paths=1_024, steps=16)
MODEL = {"hurst": 0.1, "eta": 1.9, "rho": -0.8, "xi": 0.04}
TIMES, STRIKES = [0.2, 1.5], [-0.4, 0, 0.3]


def vols(maturities=TIMES, log_strikes=STRIKES, **changes):
    return rp.implied_vols(maturities, log_strikes, **MODEL | {"engine": SMALL} | changes)


def test_parameters_broadcast_and_a_row_is_the_same_in_any_batch():
    hursts, rhos, decays = np.array([[0.05], [0.3]]), [-0.9, -0.5, -0.1], [0, 2, 0]
    found = vols(hurst=hursts, rho=rhos, decay=decays)
    assert type(found) is np.ndarray and found.dtype == np.float64 and found.shape == (2, 3, 2, 3)
    for row, column in np.ndindex(2, 3):
        alone = vols(hurst=hursts[row, 0], rho=rhos[column], decay=decays[column])
        assert_allclose(found[row, column], alone, atol=1e-11)


def test_an_option_is_the_same_on_any_grid():
    found = vols(["1y", "73d"], [[0.3, 0.1], [-0.4, 0]])
    assert_allclose(found[1], vols()[0, :2], atol=1e-12)
    assert_allclose(found[0, 0], vols(1, 0.3)[0, 0], atol=1e-12)


def test_a_curve_is_the_last_axis_of_xi():
    levels = np.array([[0.04] * 3, STEPPED.variances])
    found = vols(xi=levels, knots=STEPPED.times)
    assert_allclose(found, [vols(), vols(xi=STEPPED)], atol=1e-12)


def test_a_tables_columns_and_an_empty_batch_serve():
    table = pd.DataFrame(box_parameters(3))
    assert_array_equal(vols(**table), vols(**box_parameters(3)))
    assert vols(**table[:0]).shape == (0, 2, 3)


@pytest.mark.parametrize("link", [None, rp.links.Mixed(0.3, 0.5)])
def test_backends_agree(backend_name, link):
    changes = {"hurst": [0.1, 0.4], "decay": [0, 1], "link": link, "errors": True}
    found = vols(**changes, engine=replace(SMALL, backend=backend_name))
    assert_allclose(found, vols(**changes, engine=replace(SMALL, backend="numpy")), atol=1e-7)


def test_threads_executors_and_pieces_change_nothing(monkeypatch):
    parameters = box_parameters(9)
    expected = vols(**parameters, engine=replace(SMALL, threads=1))
    assert_array_equal(vols(**parameters, engine=replace(SMALL, threads=3)), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(vols(**parameters, engine=replace(SMALL, executor=pool)), expected)
    monkeypatch.setattr(sampler, "_MOST_INCREMENTS", 16 * 256)
    assert_allclose(vols(**parameters), expected, atol=1e-12)


def test_the_normals_are_drawn_once(monkeypatch):
    backend, calls = sampler.get_backend("numba"), []
    draw = backend.increments
    monkeypatch.setattr(backend, "increments", lambda *given: calls.append(1) or draw(*given))
    monkeypatch.setattr(sampler, "_TASK_WORK", 1)
    vols(**box_parameters(5), engine=replace(SMALL, seed=98_765, backend="numba", threads=2))
    assert len(calls) == 1


@pytest.mark.slow
def test_memory_grows_only_with_the_output(monkeypatch):
    monkeypatch.setattr(sampler, "_TASK_VALUES", 2**16)

    def extra_bytes(count):
        parameters, engine = box_parameters(count), rp.MonteCarlo(paths=512, steps=16, threads=1)
        tracemalloc.start()
        found = vols(log_strikes=[-0.1, 0, 0.1], **parameters, engine=engine)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - found.nbytes

    extra_bytes(1)
    assert extra_bytes(3_000) < 1.1 * extra_bytes(200)


def test_a_long_batch_shows_progress_on_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr("roughpricer._progress._QUIET_SECONDS", 0)
    vols(**box_parameters(12))
    assert "12 surfaces" in terminal.getvalue()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:at .* vols")  # an optimiser's first step may go anywhere
@pytest.mark.parametrize("truth", [(0.07, 1.9, -0.9, 0.055), (0.33, 1.4, -0.9, 0.013)])
@pytest.mark.parametrize("engine", [None, SMALL])
def test_scipy_recovers_the_parameters_with_its_default_steps(truth, engine):
    def surface(x):
        return vols(
            MATURITIES[::3], LOG_STRIKES[::2], **dict(zip(MODEL, x, strict=True)), engine=engine
        )

    market, start = surface(truth), [0.2, 2.5, -0.5, 0.06]
    bounds = [0.01, 0.1, -1, 0.001], [0.5, 5, 0, 1]
    fitted = least_squares(lambda x: (surface(x) - market).ravel(), start, bounds=bounds)
    assert fitted.x == pytest.approx(truth, rel=1e-4)
    least = minimize(
        lambda x: ((surface(x) - market) ** 2).sum(), start, bounds=np.transpose(bounds)
    )
    assert least.x == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hurst": 0.6}, r"^hurst must be a number in \(0, 0.5\], got 0.6"),
        ({"hurst": [0.1, 0.2, 0]}, r"^hurst\[2\] must be"),
        ({"rho": [[-0.5, -0.6], [np.nan, -2]]}, r"^rho\[1, 0\] must be .* got nan"),
        ({"eta": [1, np.inf], "rho": [[-0.5], [-0.6]]}, r"^eta\[0, 1\] must be"),
        ({"eta": np.ma.masked_greater([1.0, 2.0], 1)}, r"^eta\[1\] must be .* got nan"),
        ({"xi": [[0.1, 0.1], [0.1, -1]], "knots": [1, 2]}, r"^xi\[1, 1\] must be .* > 0, got -1"),
        ({"decay": [-1, 1]}, r"^decay\[0\] must be"),
        ({"maturities": [1, 0]}, r"^maturities\[1\] must be"),
        ({"maturities": ["1m", "2027-06-18"]}, "the date 2027-06-18, .* minus the valuation date"),
        ({"maturities": []}, "maturities must be one row"),
        ({"log_strikes": [[0, 0], [0, 90]]}, r"^log_strikes\[1, 1\] must be"),
        ({"log_strikes": [[0]] * 3}, "for 2 maturities; give one row"),
        ({"log_strikes": [[0], [0, 1]]}, "rows of one length"),
        ({"log_strikes": []}, "length of a row of log_strikes"),
        ({"xi": [0.1, 0.1], "knots": [2, 1]}, r"knots\[1\] = 1 follows 2"),
        ({"xi": [0.1, 0.1], "knots": [0, 1]}, r"^knots\[0\] must be"),
        ({"xi": [0.1, 0.1], "knots": [1, 2, 3]}, "a level for each of the 3 knots"),
        ({"xi": [0.1] * 3, "hurst": [0.1, 0.2]}, r"hurst \(2,\), xi \(3,\); if the last axis"),
        ({"xi": np.exp}, "its levels and their knots"),
        ({"eta": "1.9"}, "eta must be a number"),
        ({"eta": None}, "eta must be a number"),
        ({"link": "mixed"}, "link must be"),
        ({"errors": "yes"}, "errors must be a bool"),
        ({"engine": rp.MonteCarlo(vol_tolerance=1e-3)}, "vol_tolerance = 0.001 does not apply"),
        ({"engine": rp.MonteCarlo(scheme=rp.Hybrid())}, "scheme = Hybrid.* does not apply"),
        ({"engine": rp.MonteCarlo(steps=5_000)}, "steps must be .* to 2,048"),
    ],
)
def test_bad_input_is_named_with_its_index(changes, message):
    with pytest.raises(ValueError, match=message):
        vols(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"xi": [0.04, 23.5]}, r"xi\[1\] = 23.5 is a vol of"),
        ({"xi": [0.04, 0.09], "knots": [30, 365]}, r"knots\[0\] ends .* give it as 30d"),
        ({"rho": [-0.5, 0.2]}, r"rho\[1\] = 0.2 is above 0"),
    ],
)
def test_unusual_values_get_the_models_warnings(changes, message):
    with pytest.warns(UserWarning, match=message):
        vols([0.01], [0], **changes)


@pytest.mark.parametrize(
    ("changes", "message", "error"),
    [
        (
            {"decay": [0, 900]},
            r"at 6 of 12 vols, the first at \[1, 0, 0\], the grid is too",
            np.inf,
        ),
        ({"xi": [[0.02] * 2, [2, 0.02]], "knots": [0.01, 1]}, "the grid is too", np.inf),
        ({"rho": -1, "maturities": 0.25, "log_strikes": [0, 0.3]}, "the grid is too", np.inf),
        ({"hurst": 0.5, "rho": -1, "log_strikes": [0, 2]}, "too few paths carry", np.inf),
        (
            {"link": rp.links.Hyperbolic(0, 0.3, 1), "log_strikes": [0, -5], "maturities": 0.01},
            r"the first at \[0, 1\], too few paths",
            np.inf,
        ),
        (
            {"eta": 0.1, "xi": 1e-4, "maturities": 0.003, "log_strikes": [0, 5]},
            "no vol gives",
            np.nan,
        ),
    ],
)
def test_a_vol_in_doubt_has_a_warning_and_no_finite_error(changes, message, error):
    with pytest.warns(UserWarning, match="vols, the first at") as caught:
        found, errors = vols(**changes, errors=True)
    assert re.search(message, str(caught[0].message))
    assert_array_equal(errors.flat[-1], error)
    assert np.isfinite(errors.flat[0]) and np.isnan(found.flat[-1]) == np.isnan(error)


@pytest.mark.parametrize(
    "strikes", [[0.8, 1, 1.2], np.log([90, 100, 110]), [-10, 0, 10]], ids=["K/F", "log K", "%"]
)
def test_log_strikes_in_other_units_get_a_warning(strikes):
    with pytest.warns(UserWarning, match=r"they must be log\(K / F\)"):
        vols([2.0], strikes, engine=None)
    with pytest.warns(UserWarning, match=r"they must be log\(K / F\)"):
        rp.smile(rp.RoughBergomi(**MODEL), 2.0, log_strikes=strikes, engine=SMALL)
