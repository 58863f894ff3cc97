"""Tracks which kernels CuPy has compiled, so that "auto" can count the time to compile the rest.

CuPy's cache keys are private. So an empty marker file in its cache folder stands for each source
that has run, and goes when that folder is cleared. Reading the markers needs no CuPy, which is slow
to import.
"""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from roughpricer.backends.cupy.emitting import kernel_source
from roughpricer.backends.cupy.source import cuda_source
from roughpricer.numerics.tape.program import Program

#: Rounded from `python -m benchmarks.compiling`: a scheme's kernels with those of its self-check,
#: and one formula.
_SCHEME_SECONDS, _FORMULA_SECONDS = 5.0, 0.3


def _marker(source: str) -> Path:
    folder = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")
    return Path(folder, f"roughpricer-{hashlib.sha256(source.encode()).hexdigest()[:32]}")


def self_check_source(scheme: str, dtype: str) -> str:
    """Return the text whose marker stands for a self-check's kernels. Empty names mean all."""
    return f"{scheme} {dtype} {cuda_source('float32')}"


def remember(source: str) -> None:
    """Mark a source as compiled. A failed write is ignored, as it only makes "auto" warier."""
    if os.environ.get("CUPY_CACHE_IN_MEMORY", "0") == "0":
        with suppress(OSError):
            _marker(source).touch()


def seconds_to_compile(scheme: str, dtype: str, programs: Iterable[Program]) -> float:
    """Return about how long a job would wait for NVRTC."""
    formulas = {kernel_source(program.loops) for program in programs}
    new_formulas = sum(not os.path.exists(_marker(source)) for source in formulas)
    checks = self_check_source(scheme, dtype), self_check_source("", "")
    is_checked = any(os.path.exists(_marker(source)) for source in checks)
    return new_formulas * _FORMULA_SECONDS + (0 if is_checked else _SCHEME_SECONDS)
