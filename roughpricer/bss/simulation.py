"""Simulating a Brownian semistationary process with any kernel, apart from the pricing model.

"The paper" is Bennedsen, Lunde and Pakkanen, arXiv 1507.03004.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats, ReadOnlyArrays
from roughpricer._memory import require_memory
from roughpricer._parallel import checked_threads
from roughpricer.backends.batches import for_each_batch
from roughpricer.backends.selection import checked_backend_name, get_backend
from roughpricer.bss.volatility import Volatility
from roughpricer.model.kernels import Kernel, PowerKernel
from roughpricer.numerics.stream import Stream, checked_dtype, checked_seed
from roughpricer.schemes.hybrid.euler import EulerScheme, checked_path_scheme
from roughpricer.schemes.hybrid.scheme import Exact, Hybrid

#: Every path draws and transforms this many cells of history, so it bounds the memory.
MAX_TRUNCATION = 2**24
#: The share of the variance that truncation may lose without a warning. It is a convention.
_TOLERATED_LOSS = 0.01


@dataclass(frozen=True, eq=False)
class Paths(ReadOnlyArrays):
    """Paths of a process, each a row.

    Attributes
    ----------
    times : ndarray of shape (steps + 1,)
        From 0 to the horizon.
    values : ndarray of shape (paths, steps + 1)
    """

    times: Floats
    values: Floats


def simulate(
    kernel: Kernel,
    *,
    horizon: float = 1.0,
    steps: int,
    paths: int = 1,
    scheme: EulerScheme = Hybrid(),
    seed: int = 0,
    stationary: bool | None = None,
    truncation: int | None = None,
    sigma: Any = 1.0,
    backend: str = "auto",
    dtype: str = "float64",
    threads: int | None = None,
) -> Paths:
    """Simulate the integral of ``kernel(t - s) * sigma(s) dW(s)`` on a grid.

    With one seed and grid, all hybrid schemes run on the same Brownian increments, and so does
    `Exact` for the truncated process.

    Parameters
    ----------
    kernel : GammaKernel, PowerLawKernel, PowerKernel or CustomKernel
    horizon : float
    steps : int
        Cells up to the horizon, so the paper's n is ``steps / horizon``.
    paths : int
    scheme : Hybrid or Exact
        `Exact` is for the Gaussian case, a constant `sigma`.
    seed : int
    stationary : bool, optional
        Whether the integral starts in the far past, or at 0 (the truncated process). By default
        it is stationary for all kernels but `PowerKernel`, which cannot be.
    truncation : int, optional
        The cells that the stationary process looks back, the paper's N; by default
        ``floor(n**1.5)``. It warns if that loses over 1% of the variance.
    sigma : float, array_like or callable
        An array has sigma at the start of each cell, the `truncation` cells before 0 included, and
        may have a row for each path. A function ``sigma(times, dw, dw_perp)`` returns such an
        array for a batch of paths. It gets the cells' starts, and the increments of W and of an
        independent Brownian motion with a row for each path. Column j of its result may use only
        the increments before column j. It may be called from several threads at once.
    backend, dtype, threads
        As for `roughpricer.MonteCarlo`.

    Returns
    -------
    Paths

    Examples
    --------
    >>> from roughpricer.bss import GammaKernel
    >>> simulate(GammaKernel(alpha=-0.4, decay=1.0), steps=100, paths=3).values.shape
    (3, 101)
    """
    check.instance("kernel", kernel, Kernel)  # type: ignore[type-abstract]
    steps = checked_path_scheme(scheme).checked_steps(steps)
    paths = check.whole("paths", paths, 1, 2**40)
    horizon = check.positive("horizon", horizon)
    dt = horizon / steps
    stream = Stream(checked_seed(seed), checked_dtype(dtype))
    threads = checked_threads(threads)
    require_memory(paths, steps, path_bytes=8 * (steps + 1))
    if stationary is None:
        stationary = not isinstance(kernel, PowerKernel)
    check.instance("stationary", stationary, bool)
    constant = np.isscalar(sigma) or getattr(sigma, "ndim", None) == 0
    level = check.real("sigma", sigma, 0) if constant else 1.0
    if isinstance(scheme, Exact) and not constant:
        raise check.InputError("Exact() needs a constant sigma; use Hybrid() for one that varies")

    lags = _lags(kernel, scheme, stationary, truncation, steps, horizon)
    if stationary:
        process = scheme.stationary_filter(kernel, steps, dt, lags)
    else:
        process = scheme.truncated_filter(kernel, steps, dt)
    volatility = None if constant else Volatility(sigma, process, lags, dt, paths)
    device = get_backend(
        checked_backend_name(backend), paths * process.cells, scheme.name, stream.dtype
    )
    values = np.zeros((paths, steps + 1))

    def fill(batch: range) -> None:
        scales = volatility.for_batch(device, stream, batch) if volatility else None
        outputs = device.filtered(process, stream, batch, scales)
        values[batch.start : batch.stop, -process.outputs :] = level * outputs

    for_each_batch(fill, device, paths, process.cells, threads)
    return Paths(np.linspace(0, horizon, steps + 1), values)


def _lags(
    kernel: Kernel,
    scheme: EulerScheme,
    stationary: bool,
    truncation: Any,
    steps: int,
    horizon: float,
) -> int:
    """Return how many cells before time 0 are simulated."""
    if stationary and math.isinf(kernel.variance()):
        raise check.InputError(
            f"{kernel} has no stationary process, as its square is not integrable; "
            "pass stationary=False to start it at 0"
        )
    if not stationary or isinstance(scheme, Exact):
        if truncation is not None:
            raise check.InputError(
                f"truncation = {check.shown(truncation)} applies only to the stationary process "
                "under a hybrid scheme; leave it out"
            )
        return 0
    if truncation is None:
        truncation = max(math.floor(min(steps / horizon, 1e100) ** 1.5 + 1e-9), 1)
        if truncation > MAX_TRUNCATION:
            raise check.InputError(
                f"steps / horizon = {steps / horizon:g} makes the default truncation "
                f"{truncation:.3g} cells; set truncation, to at most {MAX_TRUNCATION:,}"
            )
    lags = check.whole("truncation", truncation, 1, MAX_TRUNCATION)
    lost = 1 - kernel.variance(lags * horizon / steps) / kernel.variance()
    if lost > _TOLERATED_LOSS:
        check.warn(
            f"truncation = {lags:,} cells loses {lost:.1%} of the variance; raise it, or use "
            "Exact() if sigma is constant"
        )
    return lags
