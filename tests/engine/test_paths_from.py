"""Paths from a user's normals, and their derivatives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

import roughpricer as rp
from tests.strict_arrays import memory_of, on_device
from tests.support import STEPPED, assert_mean, optional, paper

T = 0.7
POINT = {"hurst": 0.12, "eta": 1.7, "rho": -0.6, "xi": 0.05, "decay": 0.9}
NORMALS = np.random.default_rng(5).standard_normal((3, 6, 11))
FIELDS = ("spot", "variance", "dW", "dZ", "volterra", "normals")


def assert_gives_simulates_paths(model, steps, library, dtype):
    engine = rp.MonteCarlo(paths=40, steps=steps, dtype=dtype)
    expected = rp.simulate(model, T, engine=engine, fields=FIELDS, library=library)
    found = rp.paths_from(expected.normals, T, **{name: getattr(model, name) for name in POINT})
    tolerance = 1e-4 if dtype == "float32" else 1e-6
    for field in ("times", *FIELDS):
        ours, theirs = getattr(found, field), getattr(expected, field)
        assert type(ours) is type(theirs) and ours.dtype == theirs.dtype
        assert_allclose(np.asarray(ours), np.asarray(theirs), tolerance, tolerance / 10)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpy", "torch", "jax"])
@pytest.mark.parametrize("model", [paper(), paper(xi=STEPPED, decay=2), paper(hurst=0.5, decay=9)])
def test_simulates_normals_give_its_paths(library, model):
    optional(library)
    assert_gives_simulates_paths(model, 33, library, "float32")


@given(
    hurst=st.floats(1e-3, 0.5),
    eta=st.floats(0, 4),
    rho=st.floats(-1, 0),
    decay=st.just(0) | st.floats(0, 1_000),
    steps=st.integers(1, 70),
)
def test_so_they_do_for_any_model(hurst, eta, rho, decay, steps):
    assert_gives_simulates_paths(
        rp.RoughBergomi(hurst, eta, rho, 0.04, decay), steps, "numpy", "float64"
    )


def test_a_device_that_refuses_numpy():
    rho = on_device(np.linspace(-0.9, 0, 6))
    found = rp.paths_from(on_device(NORMALS), T, **POINT | {"rho": rho})
    expected = rp.paths_from(NORMALS, T, **POINT | {"rho": memory_of(rho)})
    assert_allclose(memory_of(found.spot), expected.spot)
    assert NORMALS.flags.writeable


@pytest.mark.parametrize("names", [*([name] for name in POINT), list(POINT)], ids="+".join)
@pytest.mark.parametrize("steps", [6, 11])
def test_a_value_for_each_path(names, steps):
    normals, scales = NORMALS[..., :steps], np.linspace(0.5, 1.5, 6)
    varied = {name: POINT[name] * scales for name in names}
    together = rp.paths_from(normals, T, **POINT | varied)
    for path in range(6):
        own = {name: values[path] for name, values in varied.items()}
        alone = rp.paths_from(normals[:, path : path + 1], T, **POINT | own)
        assert_allclose(together.spot[path], alone.spot[0], rtol=1e-12)
        assert_allclose(together.variance[path], alone.variance[0], rtol=1e-12)


def outcome(normals, point):
    paths = rp.paths_from(normals, T, **point)
    return (paths.spot[:, -1] * (1 + paths.variance[:, 4])).sum()


def inward_slopes(point):
    """Differentiate the engine itself, by one-sided differences, which stay within the limits."""
    engine, slopes = rp.MonteCarlo(paths=6, steps=11, dtype="float64", backend="numpy"), {}

    def value(**changes):
        paths = rp.simulate(rp.RoughBergomi(**point | changes), T, engine=engine)
        return (paths.spot[:, -1] * (1 + paths.variance[:, 4])).sum()

    for name, start in point.items():
        step = -2e-4 if start == 0.5 else 1e-5
        near, far = (value(**{name: start + count * step}) for count in (1, 2))
        slopes[name] = (4 * near - far - 3 * value()) / (2 * step)
    return rp.simulate(paper(), T, engine=engine, fields="normals").normals.copy(), slopes


EDGES = [POINT, POINT | {"decay": 0.0, "hurst": 0.02}, POINT | {"eta": 0.0, "decay": 40.0}]
EDGES.append({name: value for name, value in POINT.items() if name != "decay"} | {"hurst": 0.5})


@pytest.mark.parametrize("point", EDGES)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_pytorchs_gradients_are_the_engines_slopes(point, dtype):
    torch = optional("torch")
    normals, slopes = inward_slopes(point)
    leaves = {
        name: torch.tensor(value, dtype=torch.float64, requires_grad=True)
        for name, value in point.items()
    }
    outcome(torch.tensor(normals.astype(dtype)), leaves).backward()
    assert {name: leaf.grad.item() for name, leaf in leaves.items()} == pytest.approx(
        slopes, rel=1e-3, abs=2e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("point", EDGES)
def test_jaxs_compiled_gradients_are_the_engines_slopes(point):
    jax = optional("jax")
    normals, slopes = inward_slopes(point)
    by_normal, found = jax.jit(jax.grad(outcome, (0, 1)))(jax.numpy.asarray(normals), point)
    assert {name: float(slope) for name, slope in found.items()} == pytest.approx(
        slopes, rel=1e-3, abs=2e-5
    )
    direction = 1e-6 * NORMALS
    change = outcome(normals + direction, point) - outcome(normals - direction, point)
    assert (np.asarray(by_normal) * direction).sum() == pytest.approx(change / 2, rel=1e-3)


@pytest.mark.slow
def test_first_and_second_derivatives_in_the_normals_and_in_values_for_each_path():
    torch = optional("torch")
    values = [NORMALS[:, :2, :5], *(value * np.array([1, 0.8]) for value in POINT.values())]
    leaves = [torch.tensor(value, requires_grad=True) for value in values]

    def spots(normals, *point):
        return rp.paths_from(normals, T, **dict(zip(POINT, point, strict=True))).spot

    assert torch.autograd.gradcheck(spots, leaves)
    assert torch.autograd.gradgradcheck(spots, leaves)


def test_the_pathwise_vega_with_no_vol_of_vol_is_blacks():
    torch = optional("torch")
    normals = torch.from_numpy(np.random.default_rng(1).standard_normal((3, 100_000, 4)))
    vols = torch.full((100_000,), 0.3, requires_grad=True)
    paths = rp.paths_from(normals, T, hurst=0.1, eta=0, rho=-0.5, xi=vols**2)
    (paths.spot[:, -1] - 1).relu().sum().backward()
    assert_mean(vols.grad.numpy(), np.sqrt(T) * norm.pdf(0.15 * np.sqrt(T)), cap=0.003)


@pytest.mark.slow
def test_the_result_is_on_the_device_of_the_normals():
    torch = optional("torch")
    paths = rp.paths_from(torch.empty(3, 4, 5, device="meta"), T, **POINT | {"eta": torch.ones(4)})
    assert all(getattr(paths, field).is_meta for field in ("times", *FIELDS))


@pytest.mark.slow
def test_values_that_jax_hides_are_checked_when_it_runs():
    jax = optional("jax")
    normals, hursts = jax.numpy.asarray(NORMALS), np.array([0.1, 0.5, 0.7, 0.1, 0.1, 0.1])
    compiled = jax.jit(lambda hurst: rp.paths_from(normals, T, **POINT | {"hurst": hurst}))
    with pytest.warns(UserWarning, match=r"hurst must be a number in \(0, 0.5\], got 0.69.*NaN"):
        spots = np.asarray(compiled(hursts).spot[:, -1])
        jax.effects_barrier()
    assert np.isnan(spots).tolist() == (hursts > 0.5).tolist()
    with pytest.raises(ValueError, match="eta must be"):
        jax.jit(lambda given: outcome(given, POINT | {"eta": -1}))(normals)
    with pytest.raises(ValueError, match="xi must be"):
        jax.grad(outcome, 1)(normals, POINT | {"xi": -1.0})


def test_pytorchs_transforms():
    torch = optional("torch")
    slopes = torch.func.vmap(
        torch.func.grad(lambda eta: outcome(torch.tensor(NORMALS), POINT | {"eta": eta}))
    )
    up, down = (outcome(NORMALS, POINT | {"eta": 2 + step}) for step in (1e-5, -1e-5))
    assert slopes(torch.tensor([1.0, 2.0]))[1].item() == pytest.approx((up - down) / 2e-5, rel=1e-5)
    with pytest.raises(ValueError, match="eta must be"):
        slopes(torch.tensor([1.0, -2.0]))


def test_a_derivative_that_is_not_finite_comes_with_its_reason():
    torch = optional("torch")
    with pytest.warns(UserWarning, match="derivative in rho is not finite"):
        outcome(torch.tensor(NORMALS), POINT | {"rho": torch.tensor(-1.0, requires_grad=True)})


def test_so_it_does_in_forward_mode():
    torch = optional("torch")
    slopes = torch.func.jacfwd(lambda rho: outcome(torch.tensor(NORMALS), POINT | {"rho": rho}))
    with pytest.warns(UserWarning, match="derivative in rho is not finite"):
        slopes(torch.tensor(-1.0))


@pytest.mark.slow
def test_a_function_that_pytorch_compiles_may_call_it_at_any_sizes():
    torch = optional("torch")

    def last_spots(normals, maturity, hurst):
        return rp.paths_from(normals, maturity, **POINT | {"hurst": hurst}).spot[:, -1].sum()

    compiled, hurst = torch.compile(last_spots, backend="eager"), torch.tensor(0.1)
    for steps, maturity in ((11, 0.5), (11, 0.25), (7, 0.25)):
        arguments = torch.tensor(NORMALS[..., :steps]), maturity, hurst
        assert compiled(*arguments).item() == pytest.approx(last_spots(*arguments).item())


@pytest.mark.parametrize("changes", [{"eta": 190.0}, {"rho": 0.9}, {"xi": 23.5}], ids=str)
def test_the_models_warnings_are_given_and_also_under_jit(changes):
    ((name, value),) = changes.items()
    with pytest.warns(UserWarning, match=f"{name} = {value:g} is"):
        outcome(NORMALS, POINT | changes)
    jax = optional("jax")
    with pytest.warns(UserWarning, match=f"{name} = {value:g} is"):
        jax.jit(outcome)(NORMALS, POINT | changes).block_until_ready()
        jax.effects_barrier()


def test_increments_in_place_of_normals_get_a_warning():
    with pytest.warns(UserWarning, match="not increments"):
        outcome(np.tile(NORMALS, 10) * 0.1, POINT)
    assert outcome(np.zeros((3, 100, 10)), POINT) > 0


def test_tensors_where_they_cannot_be_differentiated_are_refused():
    torch = optional("torch")
    normals, level = torch.tensor(NORMALS), torch.tensor(0.04, requires_grad=True)
    with pytest.raises(TypeError, match="a curve, which is not differentiated"):
        outcome(normals, POINT | {"xi": lambda _: level})
    with pytest.raises(TypeError, match="stack a list"):
        outcome(normals, POINT | {"xi": [level] * 6})
    for maturity in (level, "2027-01-04"):
        with pytest.raises(TypeError, match="plain number of years or a tenor"):
            rp.paths_from(normals, maturity, **POINT)


def test_a_tensor_beside_numpys_normals_is_refused():
    with pytest.raises(TypeError, match=r"eta is an array of torch.*library='torch'"):
        outcome(NORMALS, POINT | {"eta": optional("torch").tensor(1.0)})


@pytest.mark.parametrize(
    ("normals", "changes", "message"),
    [
        (NORMALS[:2], {}, r"\(3, paths, steps\), got \(2, 6, 11\)"),
        (NORMALS[0], {}, r"got \(6, 11\)"),
        (NORMALS[:, :0], {}, r"got \(3, 0, 11\)"),
        (NORMALS.astype(int), {}, "float32 or float64, got int64"),
        (None, {}, "must be an array of NumPy"),
        (NORMALS * np.nan, {}, "each of normals must be a finite number, got nan"),
        (NORMALS, {"hurst": 0.7}, r"hurst must be a number in \(0, 0.5\], got 0.7$"),
        (NORMALS, {"xi": [0.04, 0, 0.04, 0.04, 0.04, 0.04]}, "xi must be .* > 0, got 0"),
        (NORMALS, {"rho": np.zeros(11)}, r"each of the 6 paths, got the shape \(11,\)"),
        (NORMALS, {"decay": "1"}, "decay must be"),
        (NORMALS, {"decay": None}, "decay must be"),
    ],
)
def test_bad_input(normals, changes, message):
    with pytest.raises(ValueError, match=message):
        rp.paths_from(normals, T, **POINT | changes)
