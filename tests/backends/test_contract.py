"""What every backend must do. The reference is NumPy in float64, itself checked by a plain loop."""

from dataclasses import is_dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import roughpricer as rp
from roughpricer.backends.batches import host_normals
from roughpricer.backends.numpy_backend import NumpyBackend
from roughpricer.engine.settings import sampling_of
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.kernels import GammaKernel
from roughpricer.numerics.stream import Component, Stream, normals
from roughpricer.paths.bridges import Bridges
from roughpricer.paths.bridges import highest as highest_of
from roughpricer.paths.bridges import survival as survival_of
from roughpricer.schemes.blocks import Formula, GivenRows
from roughpricer.schemes.hybrid.planning import even_times, make_observations
from tests.support import BP, STEPPED, paper

REFERENCE = NumpyBackend()
MODEL = paper(xi=STEPPED)
SAMPLES = range(2**32 - 30, 2**32 + 47)
TOLERANCES = {"float32": 3e-4, "float64": 2e-8}
SCHEMES = [rp.Hybrid(), rp.Hybrid(0, "forward"), rp.Hybrid(2, "forward"), rp.Hybrid(9), rp.Exact()]
dtypes = pytest.mark.parametrize("dtype", TOLERANCES)
estimators = pytest.mark.parametrize("estimator", ["controlled", "plain"])


def make_plan(steps, strides=(1, 2, 8), maturities=(0.7, 0.02), **settings):
    scenarios = [Dynamics.of(MODEL).up_to(maturity, steps) for maturity in maturities]
    engine = rp.MonteCarlo(seed=2**63 + 5, **settings)
    return engine.scheme.plan(scenarios, sampling_of(engine, strides))


def on_host(backend, compute):
    """Compute on a backend, and bring back the array or the record of arrays that results."""

    def downloaded(value):
        if is_dataclass(value):
            return replace(value, **{name: downloaded(part) for name, part in vars(value).items()})
        return backend.arrays.download(value)

    def job(_):
        results.append(downloaded(compute()))
        return np.zeros(1)

    results = []
    backend.in_batches(job, range(1), 1, 1)
    return results[0]


def assert_close(found, expected, dtype):
    assert found.shape == expected.shape
    assert_allclose(
        found, expected, rtol=TOLERANCES[dtype], atol=TOLERANCES[dtype] / 10, equal_nan=False
    )


@dtypes
@pytest.mark.parametrize(("steps", "first_step"), [(1, 0), (23, -8)])
def test_normals_are_the_shared_stream(backend, dtype, steps, first_step):
    found = host_normals(backend, Stream(2**64 - 1, dtype), SAMPLES, 3, steps, first_step)
    assert found.dtype == dtype
    assert_close(found, normals(2**64 - 1, SAMPLES, 3, steps, "float64", first_step), dtype)


@dtypes
@pytest.mark.parametrize("scheme", [rp.Hybrid(0), rp.Hybrid(1), rp.Hybrid(6)], ids=str)
@pytest.mark.parametrize("lags", [None, 3, 50])
def test_filter_equals_its_defining_sum(backend, dtype, scheme, lags):
    kernel, steps = GammaKernel(-0.3, 1.0), 13
    arguments = (kernel, steps, 0.1)
    process = (
        scheme.stationary_filter(*arguments, lags) if lags else scheme.truncated_filter(*arguments)
    )
    sigma = np.random.default_rng(0).uniform(0.5, 2, (len(SAMPLES), process.cells))
    expected = np.zeros_like(sigma)
    sources = [(Component.DRIVER, process.weights), *enumerate(process.near, Component.RESIDUAL)]
    for component, taps in sources:
        drawn = sigma * normals(4, SAMPLES, component, process.cells, "float64", -process.history)
        expected += [np.convolve(row, taps)[: process.cells] for row in drawn]
    found = backend.filtered(process, Stream(4, dtype), SAMPLES, sigma.astype(dtype))
    assert_close(found, expected[:, -process.outputs :], dtype)


@dtypes
def test_the_normal_law_keeps_its_precision_in_the_tail(backend, dtype):
    points = np.append(np.linspace(-9, 9, 4_093), [-1e30, 1e30, 0]).astype(dtype)
    found = on_host(backend, lambda: backend.arrays.ndtr(backend.arrays.upload(points, dtype)))
    assert_allclose(found, special.ndtr(points.astype(float)), rtol=TOLERANCES[dtype] / 10)


def test_exact_stationary_filter(backend):
    process = rp.Exact().stationary_filter(GammaKernel(0.2, 1.0), 9, 0.1, 0)
    expected = normals(1, SAMPLES, Component.RESIDUAL, 10, "float64") @ process.dense.T
    assert_close(backend.filtered(process, Stream(1, "float64"), SAMPLES), expected, "float64")


@dtypes
@estimators
@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_paths_and_sums_agree_with_the_reference(backend, dtype, estimator, scheme):
    plan, exact = (
        make_plan(131, scheme=scheme, estimator=estimator, dtype=name)
        for name in (dtype, "float64")
    )
    found, expected = (
        on_host(backend, lambda: backend.integrals(plan, SAMPLES)),
        REFERENCE.integrals(exact, SAMPLES),
    )
    for name in ("noise", "variance", "driver"):
        assert_close(getattr(found, name), getattr(expected, name), dtype)

    strikes = np.array([[-0.4, 0.0, 0.15], [-0.05, 0.01, 0.0]])
    found, expected = (
        b.sums(p, strikes, SAMPLES, 32) for b, p in ((backend, plan), (REFERENCE, exact))
    )
    assert_close(found / 32, expected / 32, dtype)


@dtypes
@estimators
@pytest.mark.parametrize(
    ("steps", "strides"), [(1, (1,)), (2, (1, 2)), (65, (1,)), (512, (1, 4)), (515, (1, 4))]
)
def test_trajectories_agree_with_the_reference(backend, dtype, estimator, steps, strides):
    plan = make_plan(steps, strides, [0.7], estimator=estimator, dtype=dtype)
    times = np.array([0, 0.001, 0.1, 0.1001, 0.1002, 0.35, 0.69, 0.7])
    observed = make_observations(STEPPED, even_times(0.7, steps), times, with_variance=True)
    observed = replace(observed, with_integrals=True)
    found = on_host(backend, lambda: backend.trajectories(plan, observed, SAMPLES))
    expected = REFERENCE.trajectories(plan, observed, SAMPLES)
    assert_close(found.running, expected.running, dtype)
    assert_close(found.running[1, -1], expected.integrals.variance[0, -1], dtype)
    assert_close(found.log_spot, expected.log_spot, dtype)
    assert_close(found.variance, expected.variance, dtype)
    assert_close(found.integrals.noise, expected.integrals.noise, dtype)


def test_a_coarse_level_is_the_euler_scheme_on_every_fourth_point(backend):
    plan = make_plan(22, (1, 4), [0.7], dtype="float64")
    edges = even_times(0.7, 22)
    observed = make_observations(STEPPED, edges, edges, with_variance=True)
    paths = on_host(backend, lambda: backend.trajectories(plan, observed, SAMPLES))
    vols = np.sqrt(paths.variance[np.arange(22) // 4 * 4, 0].T) * plan.cell_vols[0]
    driver = normals(plan.stream.seed, SAMPLES, Component.DRIVER, 22, "float64")
    assert_allclose(paths.integrals.noise[0, 1, 0], (vols * driver).sum(axis=1), atol=1e-10)
    assert_allclose(paths.integrals.variance[0, 1, 0], (vols**2).sum(axis=1), atol=1e-10)


@dtypes
def test_long_grids_keep_their_precision(backend, dtype):
    plan, exact = (make_plan(4_099, maturities=[3.0], dtype=name) for name in (dtype, "float64"))
    found, expected = (
        on_host(backend, lambda: backend.integrals(plan, range(9))),
        REFERENCE.integrals(exact, range(9)),
    )
    assert_close(found.variance, expected.variance, dtype)


@pytest.mark.slow
@estimators
def test_public_results_agree_and_ignore_threads(backend_name, estimator):
    def engine(backend, threads):
        return rp.MonteCarlo(
            paths=9_001,
            steps=17,
            extrapolate=True,
            estimator=estimator,
            backend=backend,
            threads=threads,
        )

    one, three, reference = (
        rp.surface(MODEL, [0.3, 1.5], log_strikes=[-0.1, 0.05], engine=engine(*choice))
        for choice in ((backend_name, 1), (backend_name, 3), ("numpy", 1))
    )
    assert one[0].run.backend == backend_name
    # cuFFT promises the same bits only for the same batch size.
    gap = 0.01 * BP if backend_name == "cupy" else 0
    assert_allclose(one.implied_vols, three.implied_vols, rtol=0, atol=gap, equal_nan=False)
    assert_allclose(one.implied_vols, reference.implied_vols, atol=0.1 * BP, equal_nan=False)
    assert_allclose(one.vol_errors, reference.vol_errors, rtol=1e-2)


def test_simulate_agrees(backend_name):
    found, expected = (
        rp.simulate(MODEL, 0.29, engine=rp.MonteCarlo(paths=45, steps=33, backend=name))
        for name in (backend_name, "numpy")
    )
    assert_close(found.spot, expected.spot, "float32")
    assert_close(found.variance, expected.variance, "float32")


@dtypes
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "samples", [SAMPLES, range(2**32 - 32, 2**32 + 32)], ids=["ragged", "whole"]
)
def test_survival_and_extremes_follow_the_bridges_laws(backend, dtype, sign, samples):
    rng, stream = np.random.default_rng(0), Stream(5, dtype)
    logs = np.cumsum(rng.normal(0, 0.04, (10, 2 * len(samples))), axis=0)
    factors, means = rng.lognormal(0, 1, (9, logs.shape[1])), np.linspace(1e-3, 2e-3, 9)
    levels = -sign * np.linspace(0.15, 0.1, 10)
    heights, variances = sign * (logs - levels[:, None]), factors * means[:, None]
    crossings = np.exp(-2 * np.abs(heights[:-1] * heights[1:]) / variances)
    survival = np.prod(1 - crossings, axis=0) * (heights > 0).all(axis=0)
    squares = normals(5, samples, Component.EXTREME, 18, "float64").T ** 2
    spreads = np.diff(heights, axis=0) ** 2 + variances * np.tile(squares[::2] + squares[1::2], 2)
    highest = (heights[:-1] + heights[1:] + np.sqrt(spreads)).max(axis=0) / 2

    def formulas(block):
        rows = [block.read(lambda _, x=x: x, x.shape[0], dtype) for x in block.rows]
        bridges = Bridges(*rows[:2], means, levels, sign)
        return survival_of(block.arrays, bridges), highest_of(block.arrays, bridges, rows[2])

    def found():
        rows = [backend.arrays.upload(x, dtype) for x in (logs, factors)]
        rows.append(backend.exponentials(stream, samples, 9))
        return Formula(formulas)(GivenRows(rows=rows, paths_per_sample=2).on(backend, samples, {}))

    assert 0.1 < survival.mean() < 0.9
    assert_close(on_host(backend, found), np.stack([survival, highest]), dtype)
