"""Real CuPy with no GPU: each kernel's PTX is translated to C, and runs on host memory.

Call `install` before CuPy is imported, and then use CuPy or `backend="cupy"` as on a device:

    from tests.ptx_on_host import install

    install()

Or leave a script as it is, and run `python -m tests.ptx_on_host script.py`.
"""

from benchmarks.counting_driver import COUNTS
from tests.ptx_on_host.driver import LAUNCHED, install, why_unavailable
from tests.ptx_on_host.kernels import KernelFaultError
from tests.ptx_on_host.parsing import UnknownPtxError

__all__ = [
    "COUNTS",
    "LAUNCHED",
    "KernelFaultError",
    "UnknownPtxError",
    "install",
    "why_unavailable",
]
