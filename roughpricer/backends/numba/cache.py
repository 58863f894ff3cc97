"""Keeping machine code on disk, so that a later run neither compiles nor imports Numba.

Numba's own cache takes as long to start as the rest of a command, and its shared index can be
corrupted by a full disk or by two processes. Here each entry is one file, which appears whole or
not at all and carries a checksum. A file that cannot be read or written is simply a miss.
"""

import hashlib
import os
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import llvmlite
from llvmlite import binding

from roughpricer._files import write_atomically

_CHECKSUM_BYTES = 32


@cache
def processor() -> tuple[str, str]:
    """Return the name and the features of the processor that Numba compiles for."""
    name = os.environ.get("NUMBA_CPU_NAME", binding.get_host_cpu_name())
    features = ""
    if name != "generic":
        with suppress(RuntimeError):  # LLVM cannot list them on some systems
            features = binding.get_host_cpu_features().flatten()
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


def _numba_release() -> list[bytes]:
    """Read Numba's record of its version, as importing it is slow."""
    spec = find_spec("numba")
    files = Path(spec.origin).parent.glob("_version.py") if spec and spec.origin else ()
    return [file.read_bytes() for file in files]


@cache
def _build_fingerprint() -> bytes:
    """Fingerprint the compiler, the processor and every source: any may hold a constant."""
    package = Path(__file__).parents[2]
    sources = [path.read_bytes() for path in sorted(package.rglob("*.py"))]
    switches = [os.environ.get(f"NUMBA_{name}") for name in ("OPT", "ENABLE_AVX")]
    # A new Numba must compile the probe again, as it may have moved the parts that kernels use.
    compiler = llvmlite.__version__, _numba_release()
    target = (compiler, binding.get_process_triple(), processor(), switches)
    return hashlib.sha256(b"".join([repr(target).encode(), *sources])).digest()


def _candidate_paths(name: str, key: bytes) -> list[Path]:
    """List where an entry may be: in NUMBA_CACHE_DIR, or else by the package and in the home."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folders = [Path(chosen, "roughpricer")]
    else:
        folders = [Path(__file__).parent / "__pycache__"]
        with suppress(RuntimeError):  # there may be no home
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            folders.append(Path(home, "roughpricer"))
    return [folder / f"{name}-{key.hex()[:32]}.kernel" for folder in folders]


def _key(name: str, variant: str) -> bytes:
    return hashlib.sha256(_build_fingerprint() + f"{name} {variant}".encode()).digest()


def load(name: str, variant: str) -> bytes | None:
    """Return a kernel's machine code, if an intact copy for this very build is on disk."""
    key = _key(name, variant)
    for path in _candidate_paths(name, key):
        with suppress(OSError):
            content = path.read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(key + code).digest():
                return code
    return None


def save(name: str, variant: str, code: bytes) -> None:
    """Write a kernel's machine code to the first cache folder that can be written, if any."""
    key = _key(name, variant)
    for path in _candidate_paths(name, key):
        with suppress(OSError, ValueError):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, hashlib.sha256(key + code).digest() + code)
            return
