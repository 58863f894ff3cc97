"""Recorded array code gives what NumPy gives, on every backend, or it is refused."""

import numpy as np
import pytest
from llvmlite import ir
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from roughpricer.backends.numba import vectors
from roughpricer.backends.numba.compiling import kernel
from roughpricer.backends.numpy_backend import NumpyBackend
from roughpricer.numerics.tape.adjoint import gradients
from roughpricer.numerics.tape.operations import OPERATIONS
from roughpricer.numerics.tape.program import Program
from roughpricer.numerics.tape.recording import Tape
from roughpricer.schemes.blocks import Formula, GivenRows, computed

OF_ANY_OBJECT = ["bool(x)", "x == 1", "x != x", "list(x)", "np.where(x, 1, 2)", "np.sum(x)"]
POWERS = ["x ** 1.5", "x ** 0", "x ** -1", "x ** 0.25", "x ** x", "2 ** x"]
OF_ARRAYS = [
    "x[:, :1]",
    "x[:, ::2]",
    "x[:, 0]",
    "x[:1,]",
    "x[:0, :]",
    "x + xp.concat([x, x])",
    "x @ np.ones((1, 1))",
    "xp.sum(x, axis=0, keepdims=False)",
    "xp.sum(x, axis=1, keepdims=True)",
    "xp.max(x, axis=None, keepdims=True)",
    "xp.sum(x, axis=0, keepdims=True, dtype=xp.float32)",
    "xp.exp(x, x)",
    "xp.concat([x, x], axis=1)",
    "xp.stack([x, x], axis=-1)",
    "xp.reshape(x, (1, 6))",
]
#: Each operation's meaning, written apart from the table.
MEANINGS = {
    name: getattr(np, name, None) or getattr(special, name, None) for name in OPERATIONS
} | {"multiply_add": lambda a, b, c: a * b + c}


def run(backend, function, values, dtype="float64", **options):
    """Return a formula's results on some rows, with a column for each sample's paths."""

    def formula(block):
        return function(block.arrays, block.read(lambda given: given.rows, len(values), dtype))

    def job(_):
        paths_per_sample = 2 if options.get("averages") else 1
        rows = backend.arrays.upload(values, dtype)
        block = GivenRows(rows=rows, paths_per_sample=paths_per_sample)
        samples = range(values.shape[1] // paths_per_sample)
        return backend.arrays.download(Formula(formula, **options)(block.on(backend, samples, {})))

    return backend.in_batches(job, range(1), 1, 1)


def operands_of(name, x):
    return [x[at : at + 1, :] for at in range(len(OPERATIONS[name].slopes))]


def every_operation(arrays, x):
    return [arrays.apply(name, *operands_of(name, x)) for name in OPERATIONS]


@pytest.mark.parametrize("code", [*OF_ANY_OBJECT, *POWERS, *OF_ARRAYS])
def test_the_tape_refuses(code):
    tape = Tape()
    with pytest.raises(TypeError):
        eval(code, {"np": np, "xp": tape.xp, "x": tape.input(len, 2, "float64")})


@pytest.mark.parametrize(
    "code", [*OF_ANY_OBJECT, *POWERS, "n * 0.5", "n < 1.5", "n / 2", "x // 2", "(x < 1) * 2"]
)
def test_a_kernels_values_refuse(code):
    signature = ir.FunctionType(ir.VoidType(), [vectors.FLOAT64, vectors.INT64])
    function = ir.Function(ir.Module(), signature, "kernel")
    builder = ir.IRBuilder(function.append_basic_block())
    x, n = (vectors.Value(builder, argument) for argument in function.args)
    with pytest.raises(TypeError):
        eval(code, {"np": np, "x": x, "n": n})


def test_a_kernel_takes_a_float32_scalar_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    @kernel
    def doubled(value, out):
        out[0] = 2 * value

    doubled(np.float32(1.25), out := np.zeros(1))
    assert out[0] == 2.5


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-5), ("float64", 1e-10)])
def test_every_operation_means_the_same_on_any_number(backend, dtype, tolerance):
    edges = [0.0, 1.0, -1.0, 0.5, 1e-9, -1e-9, 7.0, -7.0, 1e4, -1e4, np.inf, -np.inf, np.nan]
    grid = np.reshape(np.meshgrid(edges, edges, edges), (3, -1))
    values = np.hstack([grid, np.random.default_rng(0).uniform(-0.2, 1.2, (3, 500))]).astype(dtype)
    with np.errstate(all="ignore"):
        found = run(backend, every_operation, values, dtype, differentiates=True)
        for name, row in zip(OPERATIONS, found, strict=True):
            operands = operands_of(name, values.astype(float))
            # A chance of exactly 0 or 1 is never inverted: the payoffs clip theirs.
            is_used = ~np.isin(values[0], [0, 1]) | (name != "ndtri")
            expected = MEANINGS[name](*operands)[0].astype(dtype)
            floor = tolerance * (name in ("multiply_add", "log", "ndtri"))
            assert_allclose(row[is_used], expected[is_used], tolerance, floor, err_msg=name)


def loops(arrays, x):
    """Use each kind of step, with some that must wait for a whole loop to end."""
    xp, count = arrays.xp, x.shape[0]
    logs = arrays.running_sum(x / 4)
    lowest = arrays.scan("minimum", np.inf, xp.exp(logs))[1:, :]
    kept = arrays.scan("multiply_add", 0.5, x * x / 4, logs[:-1, :])
    weights = np.random.default_rng(1).normal(size=(3, count + 1)) * np.tri(3, count + 1, 1)
    joined = xp.concat([arrays.weighted(weights, kept), x[:1, :], lowest - arrays.total(x)])
    backwards = arrays.rows(joined, np.arange(count + 4, -1, -1))
    return [
        xp.prod(1 + x / 3, axis=0, keepdims=True) + xp.max(joined, axis=0, keepdims=True),
        backwards * arrays.column(np.arange(count + 5), x) + np.float64(2) * x[-1:, :] ** 3,
        arrays.total((joined**2.0) ** 0.5),
    ]


@pytest.mark.parametrize(("rows", "columns"), [(1, 2), (2, 38), (13, 64), (300, 70)])
@pytest.mark.parametrize("averages", [False, True])
def test_loops_over_any_number_of_rows_are_numpys(backend, rows, columns, averages):
    values = np.random.default_rng(rows).normal(size=(rows, columns))
    expected = np.vstack(loops(NumpyBackend().arrays, values))
    if averages:
        expected = sum(np.split(expected, 2, axis=1)) / 2
    found = run(backend, loops, values, averages=averages, differentiates=True)
    assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


def test_a_kernel_does_not_depend_on_the_number_of_rows():
    def recorded(rows):
        tape = Tape()
        return Program(loops(tape, tape.input(len, rows, "float64"))).loops

    assert recorded(5) is recorded(300)


def smooth_use_of_every_operation(arrays, x):
    shifted = x * 0.6 + arrays.column([0.2, 0.1, 0.35], x)
    weights = 1 + np.arange(len(OPERATIONS))[None] / 7
    return arrays.weighted(weights, arrays.xp.concat(every_operation(arrays, shifted)))


def sum_of_loops(arrays, x):
    return arrays.total(arrays.xp.concat(loops(arrays, 2 * x - 1)))


@pytest.mark.parametrize(
    ("function", "rows"), [(smooth_use_of_every_operation, 3), (sum_of_loops, 1), (sum_of_loops, 6)]
)
def test_the_adjoint_is_the_limit_of_differences(backend, function, rows):
    values, bump = np.random.default_rng(2).uniform(size=(rows, 50)), 1e-7

    def at(moved):
        return run(NumpyBackend(), lambda *given: [function(*given)], moved, differentiates=True)[0]

    moves = bump * np.eye(rows)[:, :, None]
    expected = [(at(values + move) - at(values - move)) / (2 * bump) for move in moves]
    found = run(
        backend, lambda tape, x: gradients(function(tape, x), [x]), values, differentiates=True
    )
    assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def test_the_adjoint_of_a_product_takes_factors_of_zero_and_below(backend):
    values = np.array([[0.5, 0.0, 1.5, 0.0], [-1.0, 0.25, 0.0, 0.0]])

    def slopes(tape, x):
        return gradients(tape.xp.prod(x, axis=0, keepdims=True), [x])

    assert_array_equal(run(backend, slopes, values, differentiates=True), values[::-1])


def test_an_input_that_does_not_bear_on_the_output_has_no_gradient():
    tape = Tape()
    used, compared, unused = (tape.input(len, 1, "float64") for _ in range(3))
    found = gradients(used * (compared > 0), [used, compared, unused])
    assert [slope is None for slope in found] == [False, True, True]


def test_equal_and_opposite_terms_cancel_exactly(backend):
    values = np.random.default_rng(3).normal(size=(1, 99)).repeat(2, axis=0)
    weights = np.array([[0.1, -0.1], [1 / 3, -1 / 3]])
    found = computed(backend, lambda arrays, x: [arrays.weighted(weights, x)], values)
    # BLAS may fuse a product with its sum, which leaves the product's rounding.
    assert np.abs(found).max() <= (0 if backend.compiles else 1e-15)
