"""Derivatives in PyTorch and JAX, against differences of the vols in NumPy."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from tests.support import optional

ENGINE = rp.MonteCarlo(paths=1_024, steps=32)
TIMES, STRIKES, KNOTS = [0.2, 1.5], [-0.5, -0.01, 0.02, 0.3], [0.1, 0.7, 1.0]
POINT = np.array([0.12, 1.9, -0.8, 0.6, 0.03, 0.07, 0.05])
BATCH = POINT * np.array([[1], [1.2], [0.7]])


def vols(x, engine=ENGINE, **more):
    shape = {name: x[..., at] for at, name in enumerate(("hurst", "eta", "rho", "decay"))}
    return rp.implied_vols(
        TIMES, STRIKES, **shape, xi=x[..., 4:], knots=KNOTS, engine=engine, **more
    )


def differences(x, step=1e-6, **more):
    steps = step * np.eye(len(x))
    return np.moveaxis(vols(x + steps, **more) - vols(x - steps, **more), 0, -1) / (2 * step)


def assert_slopes(found, expected):
    assert_allclose(found, expected, rtol=2e-4, atol=2e-5)


@pytest.fixture(scope="module")
def torch():
    return optional("torch")


@pytest.fixture(scope="module")
def jax():
    return optional("jax")


@pytest.mark.slow
@pytest.mark.parametrize("link", [None, rp.links.Hyperbolic(-1.6, 1.09, 0.94)])
def test_torch_has_the_slopes_of_every_parameter(torch, backend_name, link):
    more = {"link": link, "engine": replace(ENGINE, backend=backend_name)}
    found = torch.autograd.functional.jacobian(lambda x: vols(x, **more), torch.tensor(POINT))
    assert_slopes(found, differences(POINT, link=link))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("link", [rp.links.Mixed(0.3, 0.4), rp.links.Hyperbolic(-1.6, 1.09, 0.94)])
def test_a_links_slopes_in_a_batch_whose_paths_come_in_pieces(torch, monkeypatch, backend, link):
    engine = rp.MonteCarlo(paths=512, steps=48, backend=backend)
    monkeypatch.setattr("roughpricer.smiles.projected.sampler._MOST_INCREMENTS", 256 * 48)
    # With so few paths, a far call's vol bends within the usual step.
    by_row = [differences(x, step=1e-8, link=link, engine=engine) for x in BATCH]
    expected = np.sum(by_row, axis=1)
    batch = torch.tensor(BATCH, requires_grad=True)
    found = vols(batch, link=link, engine=engine)
    for strike in range(len(STRIKES)):
        (slopes,) = torch.autograd.grad(found[..., strike].sum(), batch, retain_graph=True)
        assert_slopes(slopes, expected[:, strike])


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.filterwarnings("ignore:at .* vols")
def test_slopes_where_paths_leave_a_links_tables(torch, backend):
    def run(eta):
        model = {"hurst": 0.1, "eta": eta, "rho": -0.8, "xi": 0.01}
        link, engine = rp.links.Hyperbolic(-1.6, 1.09, 0.94), replace(ENGINE, backend=backend)
        return rp.implied_vols([0.01], [-1.5], **model, link=link, engine=engine, errors=True)

    assert np.isinf(run(1.0)[1]).all()
    found = torch.func.grad(lambda eta: run(eta)[0].sum())(torch.tensor(1.0, dtype=torch.float64))
    assert_slopes(found, (run(1 + 1e-6)[0] - run(1 - 1e-6)[0]).sum() / 2e-6)


def test_a_links_gradient_that_would_not_fit_in_memory_is_refused(torch, monkeypatch):
    monkeypatch.setattr("roughpricer.smiles.projected.sampler.usable_bytes", lambda: 3_000_000)
    more = {"link": rp.links.Mixed(0.3, 0.4), "engine": replace(ENGINE, threads=1)}
    with pytest.raises(ValueError, match=r"at 4 strikes with steps = 32 .* at most 3 strikes"):
        vols(torch.tensor(POINT, requires_grad=True), **more)
    assert vols(torch.tensor(POINT), **more).isfinite().all()


@pytest.mark.parametrize("edge", [(0, 0.5), (1, 0.0), (2, -1.0), (3, 0.0)])
@pytest.mark.filterwarnings("ignore:at .* vols")  # the far call, at a rho of -1
def test_slopes_at_the_edges(torch, edge):
    (at, value), point = edge, POINT.copy()
    point[at], inward = value, (-1e-7 if value > 0 else 1e-7) * np.eye(len(POINT))[at]
    found = torch.func.jacrev(vols)(torch.tensor(point))[..., at]
    assert_allclose(found, (vols(point + inward) - vols(point)) / inward[at], rtol=2e-3, atol=2e-5)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_torchs_transforms(torch):
    func, batch = torch.func, torch.tensor(BATCH)
    expected = np.array([differences(x) for x in BATCH])
    assert_slopes(func.vmap(func.jacrev(vols))(batch), expected)
    assert_slopes(func.jacfwd(vols)(batch[0]), expected[0])
    assert_slopes(func.grad(lambda x: func.vmap(vols)(x).sum())(batch), expected.sum(axis=(1, 2)))


def test_a_shared_parameter_gathers_the_batchs_gradient_in_its_own_precision(torch):
    eta, rhos = torch.nn.Parameter(torch.tensor(1.5)), np.array([-0.9, -0.3])

    def run(eta):
        model = {"hurst": 0.1, "eta": eta, "rho": rhos, "xi": 0.04}
        return rp.implied_vols(TIMES, STRIKES, **model, engine=ENGINE, errors=True)

    found, errors = run(eta)
    found.sum().backward()
    assert found.dtype == errors.dtype == torch.float32 and not errors.requires_grad
    assert_allclose([found.detach(), errors], run(1.5), rtol=1e-6)
    assert_slopes(eta.grad, (run(1.5 + 1e-6)[0] - run(1.5)[0]).sum() / 1e-6)


def test_torch_refuses_what_it_cannot_differentiate(torch):
    point = torch.tensor(POINT, requires_grad=True)
    (gradient,) = torch.autograd.grad(vols(point).sum(), point, create_graph=True)
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        gradient.sum().backward()
    with pytest.raises(ValueError, match="no derivative in maturities"):
        rp.implied_vols(point[:1], [0], hurst=0.1, eta=1, rho=0, xi=0.04)
    with pytest.raises(ValueError, match=r"hurst\[2\] must be"):
        vols(torch.tensor(BATCH * [[1], [1], [-1]]))
    with pytest.raises(TypeError, match="stack a list"):
        rp.implied_vols([1], [0], hurst=[point[0], point[0]], eta=1, rho=0, xi=0.04)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("outer", ["jacfwd", "jacrev"])
@pytest.mark.parametrize("inner", ["jacfwd", "jacrev"])
def test_a_second_derivative_is_an_error_in_every_mode(torch, jax, outer, inner):
    for library, point in ((torch.func, torch.tensor(POINT)), (jax, jax.numpy.asarray(POINT))):
        first = getattr(library, inner)(lambda x: (vols(x) ** 2).sum())
        with pytest.raises(NotImplementedError, match="only first derivatives"):
            getattr(library, outer)(first)(point)


@pytest.mark.filterwarnings("ignore:at .* vols")
@pytest.mark.parametrize("power", [1, 2])  # a square hands a NaN back to the missing vol
def test_a_loss_can_leave_out_a_missing_vol(torch, jax, power):
    def run(eta):
        model = {"hurst": 0.1, "eta": eta, "rho": -0.8, "xi": 1e-4}
        return rp.implied_vols([0.003], [0, 5], **model, engine=ENGINE)[0]

    assert np.isnan(run(0.1)[1])
    expected = (run(0.1 + 1e-6)[0] ** power - run(0.1 - 1e-6)[0] ** power) / 2e-6
    in_torch = torch.func.grad(lambda eta: (run(eta) ** power).nansum())(torch.tensor(0.1))
    in_jax = jax.grad(lambda eta: jax.numpy.nansum(run(eta) ** power))
    assert_allclose([in_torch, in_jax(0.1), jax.jit(in_jax)(0.1)], expected, rtol=1e-3)


def test_a_grid_that_would_hide_scipys_steps_gets_a_warning(torch, jax):
    def run(strikes, eta):
        return rp.implied_vols(TIMES, strikes, hurst=0.1, eta=eta, rho=-0.8, xi=0.04, engine=ENGINE)

    for strikes in torch.tensor(STRIKES), jax.numpy.asarray(STRIKES):
        with pytest.warns(UserWarning, match="float32, as log_strikes is.* give it as a NumPy"):
            run(strikes, POINT[1])
    with warnings.catch_warnings(action="error"):
        run(torch.tensor(STRIKES), 1.9)
        run(torch.tensor(STRIKES, dtype=torch.float64), POINT[1])


def test_a_model_takes_scalar_tensors_as_numbers(torch, jax):
    hurst, xi = torch.tensor(0.125, requires_grad=True), jax.numpy.asarray(0.0625)
    model = rp.RoughBergomi(hurst, torch.tensor(2), -0.5, xi)
    assert model == rp.RoughBergomi(0.125, 2.0, -0.5, 0.0625) and type(model.xi) is float
    with pytest.raises(ValueError, match="hurst must be"):
        rp.RoughBergomi(torch.tensor([0.1, 0.2]), 2, -0.5, 0.04)


@pytest.mark.slow
def test_jax_under_jit_and_vmap(jax):
    expected, batch = np.array([differences(x) for x in BATCH]), jax.numpy.asarray(BATCH)
    found, errors = jax.jit(jax.vmap(lambda x: vols(x, errors=True)))(batch)
    assert isinstance(found, jax.Array) and found.dtype == np.float32
    assert_allclose([found, errors], vols(BATCH, errors=True), rtol=1e-4)
    assert_slopes(jax.jit(jax.vmap(jax.jacrev(vols)))(batch), expected)
    assert_slopes(jax.jacfwd(vols)(batch[0]), expected[0])
    summed = jax.grad(lambda x: jax.jit(vols)(x).sum())(batch)
    assert_slopes(summed, expected.sum(axis=(1, 2)))


def test_jax_maps_over_one_argument_beside_a_batch_of_another(jax):
    def run(times):
        return rp.implied_vols(
            times, STRIKES, hurst=0.1, eta=[1, 2, 3], rho=-0.5, xi=0.04, engine=ENGINE
        )

    times = np.array([[0.25, 0.5], [1, 2]])
    assert_allclose(jax.vmap(run)(jax.numpy.asarray(times)), list(map(run, times)), rtol=1e-6)


def test_jax_refuses_a_bad_value_or_under_jit_loses_only_its_row(jax):
    batch = jax.numpy.asarray(BATCH).at[1, 2].set(-1.5)
    with pytest.raises(ValueError, match=r"rho\[1\] must be"):
        jax.grad(lambda x: vols(x).sum())(batch)
    with pytest.warns(UserWarning, match=r"rho\[1\] must be .* are NaN"):
        found = np.asarray(jax.jit(vols)(batch))
    assert np.isnan(found[1]).all()
    assert_allclose(found[::2], vols(BATCH[::2]), rtol=1e-5)
    with pytest.warns(UserWarning, match=r"rho\[1\] must be .* are NaN"):
        gradients = np.asarray(jax.jit(jax.vmap(jax.grad(lambda x: vols(x).sum())))(batch))
    assert np.isnan(gradients[1]).all()
    assert_slopes(gradients[2], differences(BATCH[2]).sum(axis=(0, 1)))


def test_a_surfaces_jacobian_covers_its_far_strikes():
    engine = rp.MonteCarlo(paths=4_096, steps=32, scheme=rp.Averaged(), dtype="float64")

    def surface(x, **more):
        curve = rp.ForwardVariance.piecewise([0.05, 1], x[3:5])
        model = rp.RoughBergomi(*x[:3], curve, decay=x[5])
        return rp.surface(model, [0.1], log_strikes=[-0.9, 0, 0.6], engine=engine, **more)

    point = np.array([0.2, 1.2, -0.6, 0.03, 0.05, 0.5])
    ends = np.array(
        [[surface(point + s * step).implied_vols for step in 1e-6 * np.eye(6)] for s in (1, -1)]
    )
    expected = np.moveaxis(ends[0] - ends[1], 0, -1) / 2e-6
    assert_allclose(surface(point, jacobian=True).jacobian, expected, rtol=2e-3, atol=1e-5)


def test_no_gradient_is_lost_in_silence_outside_the_models_parameters(torch, jax):
    with pytest.raises(TypeError, match="weight must be a plain number, as no gradient"):
        rp.links.Mixed(torch.tensor(0.3, requires_grad=True), 0.5)
    with pytest.raises(TypeError, match="eta must be a plain number, as no gradient"):
        jax.grad(lambda eta: rp.RoughBergomi(0.1, eta, -0.5, 0.04).eta)(1.0)
    levels = torch.tensor([0.25, 0.5], requires_grad=True)
    with pytest.raises(TypeError, match="variances must be plain numbers, as no gradient"):
        rp.ForwardVariance.piecewise([1, 2], levels)
    with torch.no_grad():
        assert rp.ForwardVariance.piecewise([1, 2], levels).variances == (0.25, 0.5)
    assert rp.links.Mixed(torch.tensor(0.25), 0.5).weight == 0.25
