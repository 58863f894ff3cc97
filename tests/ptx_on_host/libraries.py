"""cuBLAS and cuFFT, served by NumPy and SciPy from the pointers that CuPy passes.

These take the place of CuPy's thin wrappers of the two libraries. All that CuPy does before such a
call, such as choosing transposes, padding, scaling and keeping plans, is its own.
"""

import ctypes
import sys
from importlib import import_module
from types import ModuleType

import numpy as np
from scipy import fft

from benchmarks.counting_driver import COUNTS, CUBLAS_VERSION
from tests.ptx_on_host import memory

_PLAIN, _TRANSPOSED, _CONJUGATED = range(3)
_DATA_TYPES = {0: "float32", 1: "float64", 4: "complex64", 5: "complex128"}
_COMPUTE_TYPES = {
    "CUBLAS_COMPUTE_32F": 68,
    "CUBLAS_COMPUTE_32F_PEDANTIC": 69,
    "CUBLAS_COMPUTE_64F": 70,
    "CUBLAS_COMPUTE_64F_PEDANTIC": 71,
    "CUBLAS_COMPUTE_32F_FAST_TF32": 77,
}
_FORWARD, _INVERSE = -1, 1
#: Each kind of transform has cuFFT's number for it, and the types of its input and output.
_TRANSFORMS = {
    "CUFFT_R2C": (0x2A, "float32", "complex64"),
    "CUFFT_C2R": (0x2C, "complex64", "float32"),
    "CUFFT_C2C": (0x29, "complex64", "complex64"),
    "CUFFT_D2Z": (0x6A, "float64", "complex128"),
    "CUFFT_Z2D": (0x6C, "complex128", "float64"),
    "CUFFT_Z2Z": (0x69, "complex128", "complex128"),
}


def _values_at(address, count, dtype):
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype)


def _matrix(address, dtype, leading, shape, operation=_PLAIN):
    """Return a view of a matrix that is stored by columns, and has `shape` after the operation."""
    rows, columns = shape if operation == _PLAIN else shape[::-1]
    if leading < max(rows, 1):
        raise ValueError(f"cuBLAS refuses a leading dimension of {leading} for {rows} rows")
    values = _values_at(address, leading * (columns - 1) + rows, dtype)
    strides = (values.itemsize, leading * values.itemsize)
    stored = np.lib.stride_tricks.as_strided(values, (rows, columns), strides)
    if operation == _PLAIN:
        return stored
    return stored.T.conj() if operation == _CONJUGATED else stored.T


def _multiply(operations, sizes, factors, data_types, leading, batch):
    """Set C to alpha A B + beta C, for the addresses of A, B and C in each item of the batch."""
    COUNTS["launches"] += 1
    COUNTS["products"] += 1
    if len(set(data_types)) > 1 or data_types[0] not in _DATA_TYPES:
        raise NotImplementedError(f"cuBLAS on the host does not serve the types {data_types}")
    dtype, (m, n, k) = _DATA_TYPES[data_types[0]], sizes
    alpha, beta = (_values_at(address, 1, dtype)[0] for address in factors)
    for a, b, c in batch:
        left = _matrix(a, dtype, leading[0], (m, k), operations[0])
        right = _matrix(b, dtype, leading[1], (k, n), operations[1])
        out = _matrix(c, dtype, leading[2], (m, n))
        with np.errstate(all="ignore"):
            product = alpha * (left @ right)
            # With a beta of zero, cuBLAS does not read C.
            out[...] = product + beta * out if beta else product


def _refuse_tf32(compute_type):
    if compute_type == _COMPUTE_TYPES["CUBLAS_COMPUTE_32F_FAST_TF32"]:
        raise NotImplementedError("cuBLAS on the host does not round to TF32")


def _gemm(_, op_a, op_b, m, n, k, alpha, a, a_type, lda, b, b_type, ldb, beta, *output):
    c, c_type, ldc, compute_type, _algorithm = output
    _refuse_tf32(compute_type)
    data_types, leading = (a_type, b_type, c_type), (lda, ldb, ldc)
    _multiply((op_a, op_b), (m, n, k), (alpha, beta), data_types, leading, [(a, b, c)])


def _strided_gemm(_, op_a, op_b, m, n, k, alpha, *matrices):
    # Each matrix has an address, a type, a leading dimension and a stride.
    a, b, beta, c = matrices[:4], matrices[4:8], matrices[8], matrices[9:13]
    count, compute_type, _algorithm = matrices[13:]
    _refuse_tf32(compute_type)
    starts, data_types, leading, strides = zip(a, b, c, strict=True)
    size = np.dtype(_DATA_TYPES[data_types[0]]).itemsize
    batch = [
        [start + item * stride * size for start, stride in zip(starts, strides, strict=True)]
        for item in range(count)
    ]
    _multiply((op_a, op_b), (m, n, k), (alpha, beta), data_types, leading, batch)


def _gemm_by_pointers(data_type):
    def gemm(_, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
        tables = (_values_at(table, count, np.uintp).tolist() for table in (a, b, c))
        batch = zip(*tables, strict=True)
        _multiply((op_a, op_b), (m, n, k), (alpha, beta), [data_type] * 3, (lda, ldb, ldc), batch)

    return gemm


class Plan1d:
    """A batch of transforms of one length, each contiguous, with no scaling in either direction."""

    gpus = None
    work_area = None

    def __init__(self, nx, fft_type, batch, *, devices=None):
        self.nx, self.fft_type, self.batch = nx, fft_type, batch
        (types,) = (types for number, *types in _TRANSFORMS.values() if number == fft_type)
        self._source_type, self._target_type = map(np.dtype, types)
        bins = nx // 2 + 1
        self._source_length = bins if self._target_type.kind == "f" else nx
        self._target_length = bins if self._source_type.kind == "f" else nx

    @classmethod
    def _create(cls, *arguments, **keywords):
        """CuPy makes its plans with this from version 14.3 on."""
        return cls(*arguments, **keywords)

    def get_output_array(self, source):
        shape = (*source.shape[:-1], self._target_length)
        return import_module("cupy").empty(shape, self._target_type)

    def fft(self, source, target, direction):
        COUNTS["launches"] += 1
        COUNTS["transforms"] += 1
        rows = _values_at(source.data.ptr, self.batch * self._source_length, self._source_type)
        out = _values_at(target.data.ptr, self.batch * self._target_length, self._target_type)
        out[:] = self._transformed(rows.reshape(self.batch, -1), direction).ravel()
        if self._target_type.kind == "f":
            # cuFFT may overwrite the input of a transform to real values.
            memory.poison(source.data.ptr, rows.nbytes)

    def _transformed(self, rows, direction):
        if self._source_type.kind == "f":
            return fft.rfft(rows)
        if self._target_type.kind == "f":
            return fft.irfft(rows, self.nx, norm="forward")
        return fft.fft(rows) if direction == _FORWARD else fft.ifft(rows, norm="forward")


class PlanNd:
    def __init__(self, *_):
        raise NotImplementedError("cuFFT on the host serves transforms along one axis only")


def _put_module(name, **contents):
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(contents)
    parent, _, child = name.rpartition(".")
    setattr(import_module(parent), child, module)


def install():
    _put_module(
        "cupy_backends.cuda.libs.cublas",
        **_COMPUTE_TYPES,
        CUBLAS_OP_N=_PLAIN,
        CUBLAS_OP_T=_TRANSPOSED,
        CUBLAS_OP_C=_CONJUGATED,
        CUBLAS_GEMM_DEFAULT=-1,
        CUBLAS_GEMM_DEFAULT_TENSOR_OP=99,
        create=lambda: 1,
        destroy=lambda _: None,
        getVersion=lambda _: CUBLAS_VERSION,
        setStream=lambda *_: None,
        gemmEx=_gemm,
        gemmStridedBatchedEx=_strided_gemm,
        **{
            f"{letter}gemmBatched": _gemm_by_pointers(data_type)
            for letter, data_type in zip("sdcz", _DATA_TYPES, strict=True)
        },
    )
    _put_module(
        "cupy.cuda.cufft",
        **{name: number for name, (number, *_) in _TRANSFORMS.items()},
        CUFFT_FORWARD=_FORWARD,
        CUFFT_INVERSE=_INVERSE,
        Plan1d=Plan1d,
        PlanNd=PlanNd,
        get_current_plan=lambda: None,
    )
