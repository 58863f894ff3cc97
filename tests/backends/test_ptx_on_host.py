"""The driver that runs PTX on the host: small kernels and library calls, against NumPy."""

import math
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from tests.ptx_on_host import KernelFaultError, UnknownPtxError
from tests.ptx_on_host.process import driver_process

RANDOM = np.random.default_rng(0).normal(size=(3, 40, 70))
EDGES = [0.0, -0.0, 0.5, 1.0, -1.0, 2.5, 1e-30, 1e12, np.inf, -np.inf, np.nan]
FUNCTIONS = {
    "exp(x)": np.exp,
    "expm1(x)": np.expm1,
    "log(x)": np.log,
    "log1p(x)": np.log1p,
    "sqrt(x)": np.sqrt,
    "rsqrt(x)": lambda x: 1 / np.sqrt(x),
    "cbrt(x)": np.cbrt,
    "pow(x, (real)1.75)": lambda x: np.where(np.isinf(x), np.inf, x**1.75),
    "pow((real)0.75, x)": lambda x: 0.75**x,
    "floor(x)": np.floor,
    "ceil(x)": np.ceil,
    "rint(x)": np.rint,
    "round(x)": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "fmod(x, (real)0.75)": lambda x: np.fmod(x, 0.75),
    "sin(x)": np.sin,
    "cos(x)": np.cos,
    "tanh(x)": np.tanh,
    "atan(x)": np.arctan,
    "erf(x)": special.erf,
    "erfc(x)": special.erfc,
    "normcdf(x)": special.ndtr,
    "normcdfinv(x)": special.ndtri,
    "fmax(x, (real)0.5)": lambda x: np.fmax(x, 0.5),
    "fmin((real)0.5, x)": lambda x: np.fmin(x, 0.5),
    "copysign((real)2, x)": lambda x: np.copysign(2, x),
    "isnan(x) ? 1 : isinf(x) ? 2 : x > 0 ? x : 3": lambda x: np.select(
        [np.isnan(x), np.isinf(x), x > 0], [1, 2, x], 3
    ),
    "isnan(x) ? 0 : (int)x": lambda x: np.trunc(np.clip(np.nan_to_num(x), -(2**31), 2**31 - 1)),
}
INTEGER_FUNCTIONS = {
    "x / y": lambda x, y: abs(x) // abs(y) * (1 if x * y > 0 else -1),
    "x % y": lambda x, y: abs(x) % abs(y) * (1 if x > 0 else -1),
    "x / 7": lambda x, _: abs(x) // 7 * (1 if x > 0 else -1),
    "x >> (y & 63)": lambda x, y: x >> (y & 63),
    "__mul64hi(x, y)": lambda x, y: x * y >> 64,
    "__umulhi(x, y)": lambda x, y: (x % 2**32) * (y % 2**32) >> 32,
    "(long long)(int)x * (int)y": lambda *xy: math.prod((v + 2**31) % 2**32 - 2**31 for v in xy),
    "(signed char)(x >> 5)": lambda x, _: ((x >> 5) + 128) % 256 - 128,
    "__popcll(x)": lambda x, _: (x % 2**64).bit_count(),
    "__clz(x)": lambda x, _: 32 - (x % 2**32).bit_length(),
    "__ffsll(x)": lambda x, _: (x & -x).bit_length(),
    "__brev(x)": lambda x, _: int(f"{x % 2**32:032b}"[::-1], 2),
    "__byte_perm(x, y, 0x4411)": lambda x, y: (x >> 8 & 255) * 0x101 + (y & 255) * 0x1010000,
    "__funnelshift_l(x, y, 5)": lambda x, y: (y << 5 | x % 2**32 >> 27) % 2**32,
    "min(x, y)": min,
}


@pytest.fixture(scope="module")
def on_driver(tmp_path_factory):
    with driver_process(tmp_path_factory) as call:
        yield call


def launched(source, blocks, threads, shape, dtype, *arguments, shared_bytes=0):
    """Launch a kernel named `run`, and return its first argument, which is a new array."""
    cupy = import_module("cupy")
    out = cupy.empty(shape, dtype)
    uploaded = (cupy.asarray(each) if isinstance(each, np.ndarray) else each for each in arguments)
    kernel = cupy.RawModule(code=source, options=("--std=c++17",)).get_function("run")
    kernel((blocks,), (threads,), (out, *uploaded), shared_mem=shared_bytes)
    return out.get()


def rows_of(expressions):
    """Return the statements that write a row for each expression, with a column for each thread."""
    return "".join(
        f"out[{row} * blockDim.x + threadIdx.x] = {expression};"
        for row, expression in enumerate(expressions)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("real", "dtype"), [("float", "float32"), ("double", "float64")])
def test_mathematical_functions(on_driver, real, dtype):
    x = np.concatenate([EDGES, 3 * RANDOM[0, 0], special.ndtr(2 * RANDOM[0, 1])]).astype(dtype)
    source = f"""typedef {real} real;
    extern "C" __global__ void run(real* out, const real* in) {{
        const real x = in[threadIdx.x];
        {rows_of(FUNCTIONS)}
    }}"""
    rows = on_driver(launched, source, 1, len(x), (len(FUNCTIONS), len(x)), dtype, x)
    limits = np.finfo(dtype)
    for row, (name, function) in zip(rows, FUNCTIONS.items(), strict=True):
        with np.errstate(all="ignore"):
            expected = function(x.astype("float64")).astype(dtype)
        assert_allclose(row, expected, rtol=50 * limits.eps, atol=limits.tiny, err_msg=name)


def test_integer_functions(on_driver):
    random = np.random.default_rng(1)
    x, y = random.integers(-(2**62), 2**62, (2, 200)) >> random.integers(0, 50, (2, 200))
    source = f"""extern "C" __global__ void run(long long* out, long long* xs, long long* ys) {{
        const long long x = xs[threadIdx.x], y = ys[threadIdx.x];
        {rows_of(INTEGER_FUNCTIONS)}
    }}"""
    rows = on_driver(launched, source, 1, len(x), (len(INTEGER_FUNCTIONS), len(x)), "int64", x, y)
    for row, (name, function) in zip(rows, INTEGER_FUNCTIONS.items(), strict=True):
        assert row.tolist() == list(map(function, x.tolist(), y.tolist())), name


def test_single_precision_is_rounded_and_flushed_as_asked(on_driver):
    expressions = ["__fadd_rd(1, -x)", "__fadd_ru(1, x)", "1 + x", "x * x", "__saturatef(1 / x)"]
    source = f'extern "C" __global__ void run(float* out, float x) {{ {rows_of(expressions)} }}'
    found = on_driver(launched, source, 1, 1, 5, "float32", np.float32(1e-20))
    assert found.tolist() == [1 - 2**-24, 1 + 2**-23, 1, 0, 1]


def test_calls_loops_and_tables(on_driver):
    source = """
    struct Pair { double sum; int count; };
    __constant__ double weights[3] = {0.5, -2, 4};
    __device__ __noinline__ Pair walk(const double* __restrict__ x, const long long* at, int n) {
        double kept[8];
        for (int i = 0; i < n; i++) kept[i] = x[at[i]];
        Pair pair = {0, n};
        for (int i = 0; i < n; i++) pair.sum += weights[i % 3] * kept[n - 1 - i];
        return pair;
    }
    extern "C" __global__ void __launch_bounds__(32) run(
        double* __restrict__ out, const double* __restrict__ x, const long long* at, int n
    ) {
        const int row = blockIdx.x * blockDim.x + threadIdx.x;
        if (row >= 40) return;
        const Pair pair = walk(x + 70 * row, at, n);
        out[row] = pair.sum / pair.count;
    }"""
    at = np.array([69, 3, 3, 0, 41])
    found = on_driver(launched, source, 2, 32, 40, "float64", RANDOM[0], at, np.int32(5))
    assert_allclose(found, RANDOM[0][:, at[::-1]] @ [0.5, -2, 4, 0.5, -2] / 5, atol=1e-14)
    with pytest.raises(KernelFaultError, match="over 32 threads"):
        on_driver(launched, source, 1, 64, 40, "float64", RANDOM[0], at, np.int32(5))


def test_threads_work_together(on_driver):
    expressions = [
        "kept[63 - threadIdx.x]",
        "total",
        "__shfl_down_sync(~0u, x, 3)",
        "__shfl_up_sync(~0u, x, 1, 8)",
        "__shfl_xor_sync(~0u, x, 5)",
        "__shfl_sync(~0u, x, 2, 16)",
        "__popc(__ballot_sync(~0u, x > 0))",
        "__syncthreads_count(x > 0)",
    ]
    source = f"""__device__ __noinline__ void wait() {{ __syncthreads(); }}
    extern "C" __global__ void run(double* out, const double* in) {{
        __shared__ double kept[64], total;
        const double x = kept[threadIdx.x] = in[threadIdx.x];
        if (threadIdx.x == 63) total = 0;
        wait();
        atomicAdd(&total, x);
        wait();
        {rows_of(expressions)}
    }}"""
    x, at = RANDOM[0, 0, :64], np.arange(64)
    expected = [
        x[::-1],
        np.full(64, x.sum()),
        x[np.where(at % 32 < 29, at + 3, at)],
        x[np.where(at % 8, at - 1, at)],
        x[at ^ 5],
        x[at // 16 * 16 + 2],
        np.repeat((x > 0).reshape(2, 32).sum(axis=1), 32),
        np.full(64, (x > 0).sum()),
    ]
    assert_allclose(on_driver(launched, source, 1, 64, (8, 64), "float64", x), expected, rtol=1e-13)


def unwritten_memory():
    cupy = import_module("cupy")
    address = cupy.ones(3).data.ptr
    reused = cupy.empty(3)
    assert reused.data.ptr == address
    source = """extern "C" __global__ void run(float* out) {
        extern __shared__ float kept[];
        if (blockIdx.x == 0) kept[1] = 7;
        __syncthreads();
        out[blockIdx.x] = kept[1];
    }"""
    return reused.get(), launched(source, 2, 1, 3, "float32", shared_bytes=8)


def test_unwritten_memory_is_nan(on_driver):
    reused, written = on_driver(unwritten_memory)
    assert np.isnan(reused).all()
    assert_array_equal(written, [7, np.nan, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statement", "error", "message"),
    [
        ('asm volatile("pmevent 1;");', UnknownPtxError, "unknown instruction pmevent.* in run"),
        (
            'asm("add.sat.s32 %0, %0, 1;" : "+r"(out[0]));',
            UnknownPtxError,
            "unknown instruction add.sat.s32",
        ),
        ("out[0] = clock();", UnknownPtxError, "unknown operand %clock"),
        ('printf("a");', UnknownPtxError, "unknown function vprintf"),
        ("__syncthreads(); if (threadIdx.x) __trap();", KernelFaultError, "run failed: it ran a"),
        ("assert(out[0] == 12);", KernelFaultError, "run failed: out.0. == 12"),
        ("*(double*)(out + 1) = 1;", KernelFaultError, "misaligned"),
        ("extern __shared__ int kept[]; out[0] = kept[0];", KernelFaultError, "shared memory"),
        ("if (threadIdx.x) __syncwarp(); else __syncthreads();", KernelFaultError, "each other"),
    ],
)
def test_what_cannot_run_is_an_error(on_driver, statement, error, message):
    source = f'extern "C" __global__ void run(int* out) {{ {statement} }}'
    with pytest.raises(error, match=message):
        on_driver(launched, source, 1, 2, 4, "int32")


ARRAY_CODE = {
    "reduction": lambda xp, x: x[:, ::2].sum(axis=1),
    "scan": lambda xp, x: xp.cumsum(x),
    "mask": lambda xp, x: x[x > 0],
    "take": lambda xp, x: xp.take(x, xp.asarray([5, 0, 5]), axis=2),
    "bincount": lambda xp, x: xp.bincount((x[0, 0] > 0).astype("int64"), x[0, 1]),
    "product": lambda xp, x: x[0, :7] @ x[1].T,
    "transposed product": lambda xp, x: x[0].T @ x[1, :, :9],
    "batch of products": lambda xp, x: x[:, :7] @ x.transpose(0, 2, 1),
    "broadcast products": lambda xp, x: x[:2, None, :7] @ x.transpose(0, 2, 1),
    "real transform": lambda xp, x: xp.fft.rfft(x, 75, axis=1),
    "its inverse": lambda xp, x: xp.fft.irfft(xp.fft.rfft(x), 90, norm="forward"),
}


def array_code(name):
    cupy = import_module("cupy")
    return ARRAY_CODE[name](cupy, cupy.asarray(RANDOM)).get()


@pytest.mark.slow
@pytest.mark.parametrize("name", ARRAY_CODE)
def test_cupys_own_kernels_and_library_calls(on_driver, name):
    assert_allclose(on_driver(array_code, name), ARRAY_CODE[name](np, RANDOM), atol=1e-11)
