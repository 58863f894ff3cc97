"""A recorder of array code gives what NumPy gives, or an error."""

import numpy as np
import pytest
from llvmlite import ir
from numpy.testing import assert_allclose

from roughpricer.backends.cupy.tracing import Tape
from roughpricer.backends.numba import tracing
from roughpricer.backends.numba.compiling import kernel
from roughpricer.backends.selection import get_backend
from roughpricer.numerics.adjoint import gradients
from roughpricer.numerics.arrays import host_arrays

VALUES = np.array([[0.5, 2.0, 1.5, 3.0], [-1.0, 0.25, 4.0, -2.0]])
OF_ANY_OBJECT = ["bool(x)", "x == 1", "x != x", "list(x)", "np.where(x, 1, 2)", "np.sum(x)"]
POWERS = ["x ** 1.5", "x ** 0", "x ** -1", "x ** 0.25", "x ** x", "2 ** x"]
OF_ARRAYS = [
    "x[:, :1]",
    "x[:, ::2]",
    "x[:, 0]",
    "x[:1,]",
    "xp.sum(x, axis=0, keepdims=False)",
    "xp.sum(x, axis=1, keepdims=True)",
    "xp.max(x, axis=None, keepdims=True)",
    "xp.sum(x, axis=0, keepdims=True, dtype=xp.float32)",
    "xp.exp(x, x)",
]


@pytest.mark.parametrize(
    "code",
    [
        *OF_ANY_OBJECT,
        *POWERS,
        *OF_ARRAYS,
        "x @ np.ones((1, 1))",
        "xp.stack([x, x], axis=-1)",
        "xp.reshape(x, (1, 6))",
    ],
)
def test_the_cuda_tracer_refuses(code):
    tape = Tape(samples=4)
    with pytest.raises(TypeError):
        eval(code, {"np": np, "xp": tape, "x": tape.input(None, (2, 1), "float64")})


@pytest.mark.parametrize("code", [*OF_ANY_OBJECT, *POWERS, *OF_ARRAYS])
def test_the_adjoint_refuses(code):
    def record(arrays, leaves):
        with pytest.raises(TypeError):
            eval(code, {"np": np, "xp": arrays.xp, "x": leaves[0]})
        return leaves[0]

    gradients(host_arrays(), record, [VALUES])


@pytest.mark.parametrize(
    "code", [*OF_ANY_OBJECT, *POWERS, "n * 0.5", "n < 1.5", "n / 2", "x // 2", "(x < 1) * 2"]
)
def test_the_llvm_tracer_refuses(code):
    signature = ir.FunctionType(ir.VoidType(), [tracing.FLOAT64, tracing.INT64])
    function = ir.Function(ir.Module(), signature, "kernel")
    builder = ir.IRBuilder(function.append_basic_block())
    x, n = (tracing.Value(builder, argument) for argument in function.args)
    with pytest.raises(TypeError):
        eval(code, {"np": np, "x": x, "n": n})


def test_powers_that_the_cuda_tracer_knows_are_numpys(install_gpu, monkeypatch):
    install_gpu()
    monkeypatch.setattr("roughpricer.backends.comparison.require_agreement", lambda *_: None)
    backend = get_backend("cupy")

    def powers(x):
        return np.float64(2) * x**3 + (x**2.0) ** 0.5 + x**1

    def traced(_):
        arrays = backend.fusing(VALUES.shape[1])
        symbol = arrays.constant(backend.arrays.upload(VALUES, "float64"))
        return backend.arrays.download(arrays.evaluated([powers(symbol)])[0])

    assert_allclose(backend.in_batches(traced, range(1), 1, 1), powers(VALUES))


def test_the_adjoint_of_a_product_takes_negative_factors():
    (found,) = gradients(
        host_arrays(), lambda arrays, x: arrays.xp.prod(x[0], axis=0, keepdims=True), [VALUES]
    )
    assert_allclose(found, VALUES[::-1])


def test_a_kernel_takes_a_float32_scalar_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    @kernel
    def doubled(value, out):
        out[0] = 2 * value

    doubled(np.float32(1.25), out := np.zeros(1))
    assert out[0] == 2.5
