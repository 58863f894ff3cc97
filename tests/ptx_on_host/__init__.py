"""Real CuPy with no GPU: each kernel's PTX is translated to C, and runs on host memory.

Call `install` before CuPy is imported, and then use CuPy or `backend="cupy"` as on a device:

    from tests.ptx_on_host import install

    install()

Or leave a script as it is, and run `python -m tests.ptx_on_host script.py`.

Threads run one at a time, and every launch has ended when it returns, so races between blocks or
streams do not show. Approximate instructions give the host's more exact values. A write past the
end of an array is not caught. Thrust, which sorts, and CUB are not served.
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
