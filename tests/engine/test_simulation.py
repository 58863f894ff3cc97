"""The fields of `simulate`, against the model's formulas and against each other."""

import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

import roughpricer as rp
from roughpricer.engine.path_request import FIELDS
from tests.support import PAPER, STEPPED, assert_mean, paper

T = 0.6
MARKET = rp.Market(100, 0.03, 0.01, date="2027-01-04", cash_dividends=[(0.31, 2.0)])
LINKS = [rp.links.Hyperbolic(-1.6, 1.09, 0.94), rp.links.Polynomial(0.6, 1, 0, 0.1)]
SCHEMES = [rp.Hybrid(), rp.Hybrid(3), rp.Hybrid(1, "forward"), rp.Hybrid(0, "forward"), rp.Exact()]


def simulated(model=PAPER, paths=45, steps=12, *, fields=FIELDS[:2], engine=None, **options):
    settings = {"paths": paths, "steps": steps, "dtype": "float64"} | (engine or {})
    return rp.simulate(model, T, engine=rp.MonteCarlo(**settings), fields=fields, **options)


def kernel(model, lag):
    return np.sqrt(2 * model.hurst) * lag**model.alpha * np.exp(-model.decay * lag)


def kernel_integral(model, start, end, power=1):
    return integrate.quad(lambda lag: kernel(model, lag) ** power, start, end)[0]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("model", "scheme", "paths", "steps", "times"),
    [
        (PAPER, rp.Hybrid(), 77, 37, None),
        (paper(xi=STEPPED, decay=2.0), rp.Hybrid(3), 64, 7, None),
        (paper(link=LINKS[1], eta=1), rp.Hybrid(), 33, 30, T * np.arange(1, 31, 3) / 30),
        (paper(hurst=0.5), rp.Exact(), 1, 1, [T]),
    ],
)
def test_every_backend_gives_the_same_fields(
    backend_name, dtype, model, scheme, paths, steps, times
):
    options = {"fields": FIELDS, "times": times, "horizons": [0.3, 0, 0.004], "market": MARKET}
    found, expected = (
        simulated(model, paths, steps, engine={"scheme": scheme} | engine, **options)
        for engine in ({"backend": backend_name, "dtype": dtype}, {"backend": "numpy"})
    )
    tolerance = 2e-4 if dtype == "float32" else 1e-8
    for field in FIELDS:
        values = getattr(found, field)
        assert values.dtype == np.float64 and not values.flags.writeable
        assert_allclose(values, getattr(expected, field), tolerance, tolerance / 10, err_msg=field)


def test_the_shapes_and_the_start(backend_name):
    engine = {"backend": backend_name, "dtype": "float32"}
    paths = simulated(fields=FIELDS, horizons=["1m", 2], market=rp.Market(101.3), engine=engine)
    assert paths.spot.shape == paths.variance.shape == paths.volterra.shape == (45, 13)
    assert paths.dW.shape == paths.dZ.shape == (45, 12)
    assert (paths.forward_variance.shape, paths.normals.shape) == ((45, 13, 2), (3, 45, 12))
    assert (paths.spot[:, 0] == 101.3).all() and not paths.volterra[:, 0].any()
    assert_allclose(paths.forward_variance[:, 0], PAPER.xi, rtol=1e-6)


@pytest.mark.parametrize("field", FIELDS)
def test_one_field_at_some_times_is_a_part_of_the_whole(backend_name, field):
    common = {"market": MARKET, "engine": {"backend": backend_name}}
    whole = simulated(fields=FIELDS, horizons=[0.1], **common)
    horizons = [0.1] if field == "forward_variance" else None
    part = simulated(fields=field, horizons=horizons, times=["2027-03-18", "6m", T], **common)
    expected = getattr(whole, field)
    by_step = field in ("dW", "dZ", "normals")
    assert_array_equal(getattr(part, field), expected if by_step else expected[:, [4, 10, 12]])
    assert_array_equal(part.times, whole.times[[4, 10, 12]])
    assert [name for name in FIELDS if getattr(part, name) is not None] == [field]


def test_times_in_float32_are_on_the_grid():
    times = simulated(paths=1, steps=65_536, library="numpy", engine={"dtype": "float32"}).times
    assert simulated(paths=1, steps=65_536, times=times[1::3]).spot.shape == (1, 21_846)


@pytest.mark.parametrize("model", [PAPER, paper(decay=3, rho=0, hurst=0.5), paper(rho=-1, eta=0)])
def test_the_fields_obey_the_models_equations(model):
    paths, dt = (
        simulated(model, fields=[*FIELDS[:5], "normals"], market=rp.Market(90, 0.04)),
        T / 12,
    )
    variance = paths.variance[:, :-1]
    returns = 0.04 * dt + np.sqrt(variance) * paths.dZ - variance * dt / 2
    assert_allclose(np.diff(np.log(paths.spot)), returns, atol=1e-12)
    driver, _, own = paths.normals * np.sqrt(dt)
    assert_allclose(paths.dW, driver)
    assert_allclose(paths.dZ, model.rho * driver + np.sqrt(1 - model.rho**2) * own, atol=1e-14)
    variances = np.array([kernel_integral(model, 0, t, 2) for t in paths.times[1:]])
    logs = model.eta * paths.volterra[:, 1:] - model.eta**2 * variances / 2
    assert_allclose(np.log(paths.variance[:, 1:] / model.xi), logs, atol=2e-3)


@pytest.mark.parametrize("model", [paper(hurst=0.02), paper(hurst=0.3, decay=2, rho=-0.3)])
def test_the_joint_law_of_the_increments_and_the_volterra_process(model):
    paths = simulated(model, 200_000, 24, fields=["dW", "dZ", "volterra"], times=[T])
    w, z, y = paths.dW.sum(axis=1), paths.dZ.sum(axis=1), paths.volterra[:, 0]
    mean = kernel_integral(model, 0, T)
    products = np.column_stack([w * w, z * z, w * z, y * y, y * w, y * z])
    expected = [T, T, model.rho * T, kernel_integral(model, 0, T, 2), mean, model.rho * mean]
    assert_mean(products, expected, cap=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize(
    "model",
    [paper(eta=1), paper(eta=1, xi=STEPPED, decay=4), *(paper(eta=1, link=link) for link in LINKS)],
)
def test_the_forward_variance_is_the_conditional_mean_of_the_variance(model, scheme):
    fields, engine = ["variance", "forward_variance"], {"scheme": scheme}
    options = {"times": [0.15, 0.2, 0.45], "horizons": [0, 0.05, 0.3], "engine": engine}
    paths = simulated(model, 200_000, fields=fields, **options)
    assert_array_equal(paths.forward_variance[:, :, 0], paths.variance)
    forecasts = paths.forward_variance[:, 0, 1:]
    surprises = (paths.variance[:, 1:] - forecasts) / forecasts.mean(axis=0)
    # A surprise has no mean, whatever was known.
    for known in (1, np.log(forecasts / forecasts.mean(axis=0)), paths.variance[:, :1] > 0.04):
        assert_mean(surprises * known, 0, cap=0.006)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("decay", [0, 4])
def test_so_it_is_path_by_path(scheme, decay):
    """Log v is linear in the normals, so a regression finds its law given the earlier ones."""
    options = {
        "fields": ["variance", *FIELDS[-2:]],
        "horizons": [0.05],
        "engine": {"scheme": scheme},
    }
    paths = simulated(paper(decay=decay), 200, **options)
    by_step = paths.normals.transpose(1, 2, 0)
    known, unknown = by_step[:, :5].reshape(200, -1), by_step[:, 5]
    design = np.column_stack([np.ones(200), known, unknown])
    slopes = np.linalg.lstsq(design, np.log(paths.variance[:, 6]))[0]
    early, late = np.split(slopes, [-unknown.shape[1]])
    expected = np.exp(design[:, : len(early)] @ early + late @ late / 2)
    assert_allclose(paths.forward_variance[:, 5, 0], expected, rtol=1e-7)


@pytest.mark.parametrize("decay", [0, 1.5])
def test_the_forward_variance_off_the_grid_and_past_the_maturity(decay):
    model, horizons = paper(decay=decay, xi=STEPPED), [0.083, 1.7]
    paths = simulated(model, fields=["dW", "forward_variance"], horizons=horizons, times=[T])
    for at, horizon in enumerate(horizons):
        ends = horizon + T * np.arange(12, 0, -1) / 12
        means = np.array([kernel_integral(model, end - 0.05, end) / 0.05 for end in ends])
        known = model.eta * paths.dW @ means - model.eta**2 * 0.05 * means @ means / 2
        assert_allclose(
            paths.forward_variance[:, 0, at], STEPPED(T + horizon) * np.exp(known), 1e-7
        )


@pytest.mark.parametrize("scheme", [rp.Hybrid(), rp.Hybrid(2), rp.Exact()], ids=repr)
def test_a_horizon_within_one_step_keeps_what_the_last_step_tells(scheme):
    """The covariance of Y(t) with the known part of Y(t + h) is that with all of Y(t + h)."""
    horizons, fields = np.array([1e-6, 1e-3, 0.02]), ["volterra", "forward_variance"]
    options = {"fields": fields, "times": [T], "horizons": horizons, "engine": {"scheme": scheme}}
    paths = simulated(PAPER, 200_000, **options)
    products = paths.volterra * np.log(paths.forward_variance[:, 0] / PAPER.xi) / PAPER.eta

    def covariance(horizon):
        def product(log_lag):
            lag = np.exp(log_lag)
            return lag * kernel(PAPER, lag) * kernel(PAPER, lag + horizon)

        return integrate.quad(product, -60, np.log(T))[0]

    assert_mean(products, list(map(covariance, horizons)), cap=0.003)


@pytest.mark.parametrize("decay", [0, 1_000])
def test_an_exponential_link_gives_the_forward_variance_of_no_link(decay):
    plain, linked = (
        simulated(paper(link=link, decay=decay), fields="forward_variance", horizons=[0.01, 0.1, 3])
        for link in (None, lambda y: np.exp(y / 2))
    )
    assert_allclose(linked.forward_variance, plain.forward_variance, rtol=3e-3)


@pytest.mark.parametrize("steps", [12, 120, 360, 1_200])
def test_a_piece_of_a_curve_holds_at_its_own_end_on_any_grid(steps):
    ends, levels = np.arange(1, 13) / 12, np.linspace(0.02, 0.13, 12)
    model = paper(eta=0, xi=rp.ForwardVariance.piecewise(ends, levels))
    options = {"fields": ["variance", "forward_variance"], "times": ends, "horizons": ["1m"]}
    paths = rp.simulate(model, 1, engine=rp.MonteCarlo(paths=1, steps=steps), **options)
    assert_allclose(paths.variance[0], levels, rtol=1e-6)
    assert_allclose(paths.forward_variance[0, :-1, 0], levels[1:], rtol=1e-6)


def test_a_changed_function_is_read_again():
    level = [0.04]
    model = paper(xi=lambda t: level[0] + 0 * t)
    before = simulated(model).variance
    level[0] = 0.08
    assert_allclose(simulated(model).variance, 2 * before)


def test_the_threads_change_nothing(backend_name):
    engines = ({"threads": n, "backend": backend_name, "dtype": "float32"} for n in (1, 3))
    one, three = (simulated(PAPER, 2_500, 128, engine=engine) for engine in engines)
    assert_array_equal(one.spot, three.spot)


@pytest.mark.parametrize(
    "options",
    [
        {"paths": 10_000, "steps": 30},
        {"paths": 20_000, "steps": 250, "library": None},
        {"paths": 40_000, "steps": 500, "times": np.linspace(0, T, 11)},
        {"paths": 20_000, "steps": 100, "fields": FIELDS[-2:], "horizons": [0.1, 0.2]},
        {"paths": 20_000, "steps": 120, "fields": FIELDS[-2], "horizons": range(40), "times": [T]},
    ],
)
def test_the_peak_memory_is_near_the_output(options):
    engine = {"dtype": "float32", "backend": "numba", "threads": 2}
    run = partial(simulated, engine=engine, **{"library": "numpy"} | options)
    run(paths=1)  # which compiles
    tracemalloc.start()
    paths = run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * sum(array.nbytes for array in vars(paths).values() if array is not None)


def test_paths_are_built_as_they_always_were():
    assert replace(simulated(), variance=None).dW is None
    assert not rp.Paths(*np.zeros((3, 2))).spot.flags.writeable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fields": ["spot", "dw"]}, "one of 'spot', 'variance', 'dW'.* got 'dw'"),
        ({"fields": []}, "fields is empty"),
        ({"fields": None}, "got None"),
        ({"library": "tensorflow"}, "'numpy', 'torch', 'jax', 'cupy', got 'tensorflow'"),
        (
            {"times": [0.1, 0.32]},
            r"times\[1\] = 0.32 is not on the grid .* 0.3 or 0.35, or .* multiple of 30",
        ),
        ({"times": [0.3 / np.e]}, "or a number of steps that"),
        ({"times": [0.65]}, "0.65 is after the maturity"),
        ({"times": [0.2, 0.1]}, "strictly increasing"),
        ({"times": [0.1, 0.1 + 1e-10]}, "strictly increasing"),
        ({"times": [-0.05]}, ">= 0, got -0.05"),
        ({"times": []}, "times must hold"),
        ({"times": ["2027-03-18"]}, "no valuation date"),
        ({"horizons": [0.1]}, "not among fields"),
        ({"fields": "forward_variance"}, "needs horizons"),
        ({"fields": "forward_variance", "horizons": [-1]}, r"horizons\[0\] .* got -1"),
        ({"fields": "forward_variance", "horizons": "2027-03-18"}, "a length of time"),
        ({"paths": 10**10, "fields": "normals", "library": "numpy"}, "2,880.0 GB.*batches"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        simulated(**options)


def test_horizons_whose_plans_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr("roughpricer.schemes.hybrid.path_planning.usable_bytes", lambda: 10**5)
    with pytest.raises(ValueError, match="9 horizons of 12 steps need more"):
        simulated(paper(link=LINKS[0]), fields="forward_variance", horizons=np.arange(9))
