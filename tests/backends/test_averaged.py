"""The averaged scheme's points and kernels, on every backend and on a device that hides nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr
from scipy.stats import qmc

import roughpricer as rp
from roughpricer.backends.selection import get_backend
from roughpricer.model.dynamics import Dynamics
from roughpricer.numerics import sobol
from roughpricer.numerics.arrays import host_arrays
from roughpricer.numerics.stream import Stream
from roughpricer.schemes.averaged import arrays as averaged
from roughpricer.schemes.averaged.grids import even_grid, grid_of
from roughpricer.schemes.averaged.planning import averaged_plan
from tests.backends.test_contract import MODEL, REFERENCE, assert_close, dtypes
from tests.strict_arrays import STRICT
from tests.support import BP, paper

STRIKES = np.array([[-0.4, 0.0, 0.15], [-0.05, 0.01, 0.0], [-0.2, 0.1, 0.3]])
SAMPLES = range(2**21 - 256, 2**21 + 352)
GRIDS = {"even": even_grid(32), "uneven": grid_of(np.linspace(0, 1, 22) ** 1.5)}


def make_plan(grid, dtype, strides=(1, 2, 8), decay=0.0):
    cases = [(MODEL, 0.7), (MODEL, 0.02), (paper(hurst=0.3, rho=-1, decay=decay), 2.0)]
    scenarios = [Dynamics.of(model).on(maturity * grid.edges) for model, maturity in cases]
    return averaged_plan(scenarios, grid, strides, Stream(2**63 + 5, dtype))


def test_direction_numbers_give_scipys_points():
    directions = sobol.direction_numbers(300, 7)
    points = [
        np.bitwise_xor.reduce(directions[[b for b in range(7) if gray >> b & 1]], axis=0)
        for gray in (i ^ i >> 1 for i in range(128))
    ]
    assert_array_equal(np.array(points) / 2**32, qmc.Sobol(300, scramble=False).random(128))


def test_each_scrambling_has_one_point_in_each_stratum():
    normals = sobol.normals(
        host_arrays(), Stream(3, "float64"), np.arange(70), range(64 * 32, 128 * 32)
    )
    strata = np.sort((64 * ndtr(normals)).astype(int).reshape(70, 64, 32), axis=1)
    assert (strata == np.arange(64)[:, None]).all()


def test_a_point_depends_only_on_the_seed_and_its_index():
    def draw(seed, dimensions, samples):
        return sobol.normals(host_arrays(), Stream(seed, "float64"), np.arange(dimensions), samples)

    whole = draw(1, 200, range(2**21 - 4_096, 2**21 + 64))
    assert_array_equal(draw(1, 5, range(2**21 - 96, 2**21 - 32)), whole[:5, 4_000:4_064])
    assert not np.isin(draw(2, 5, range(2**21 - 96, 2**21 - 32)), whole).any()


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_the_bridge_gives_independent_increments_that_nest(grid):
    fine, coarse = grid.bridge_matrix, grid.coarsened(4)
    assert_allclose(fine @ fine.T, np.eye(grid.cells), atol=1e-12)
    joined = np.add.reduceat(fine * np.sqrt(grid.widths)[:, None], grid.kept_edges(4)[:-1])
    expected = coarse.bridge_matrix * np.sqrt(coarse.widths)[:, None]
    assert_allclose(joined[:, : coarse.cells], expected, atol=1e-12)


@pytest.mark.slow
@dtypes
@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_moments_agree_with_the_reference(backend, dtype, grid):
    found = backend.averaged_moments(make_plan(grid, dtype), STRIKES, SAMPLES, 256)
    expected = REFERENCE.averaged_moments(make_plan(grid, "float64"), STRIKES, SAMPLES, 256)
    assert_close(found / 32, expected / 32, dtype)


@dtypes
@pytest.mark.parametrize(
    "grid", [even_grid(512), grid_of(np.linspace(0, 1, 302) ** 1.5)], ids=GRIDS
)
def test_a_long_grids_running_state_matches_the_dense_convolution(dtype, grid):
    def moments(backend, dtype):
        plan = make_plan(grid, dtype, (1, 4, 16), decay=3.0)
        return backend.averaged_moments(plan, STRIKES, range(64), 64) / 2

    assert_close(moments(get_backend("numba"), dtype), moments(REFERENCE, "float64"), dtype)


@dtypes
def test_the_array_code_runs_on_a_device_that_refuses_the_host(dtype):
    plan = make_plan(GRIDS["uneven"], dtype)
    found = averaged.option_moments(STRICT, plan, STRIKES, SAMPLES, 256)
    assert_close(found, REFERENCE.averaged_moments(plan, STRIKES, SAMPLES, 256), dtype)


def test_a_tight_tolerances_grids_agree(backend):
    plans = (make_plan(even_grid(64), dtype, (1, 4, 8, 16)) for dtype in ("float32", "float64"))
    found = backend.averaged_moments(next(plans), STRIKES, SAMPLES, 256)
    expected = REFERENCE.averaged_moments(next(plans), STRIKES, SAMPLES, 256)
    assert_close(found / 32, expected / 32, "float32")


def test_public_results_agree_and_ignore_threads(backend_name):
    def surface(backend, threads):
        engine = rp.MonteCarlo(
            paths=9_001, steps=20, scheme=rp.Averaged(), backend=backend, threads=threads
        )
        return rp.surface(MODEL, [0.3, 1.5], log_strikes=[-0.1, 0.05], engine=engine)

    one, three, reference = surface(backend_name, 1), surface(backend_name, 3), surface("numpy", 1)
    assert (one[0].run.backend, one[0].run.paths) == (backend_name, 9_024)
    assert_array_equal(one.implied_vols, three.implied_vols)
    assert_allclose(one.implied_vols, reference.implied_vols, atol=0.1 * BP, equal_nan=False)
    assert_allclose(one.vol_errors, reference.vol_errors, rtol=2e-2)
