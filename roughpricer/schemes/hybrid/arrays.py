"""The hybrid and the exact scheme as array code, from normals to paths. This is the reference.

It runs on any library that follows the array API, and writes to no array, so PyTorch and JAX can
differentiate it. Each path is a row. Equations (M1) to (M3) are those of docs/method.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from roughpricer._arrays import Array
from roughpricer._parallel import once
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.lookup import look_up
from roughpricer.numerics.stream import Component
from roughpricer.schemes.hybrid.filters import Filter
from roughpricer.schemes.hybrid.plan import EulerPlan, PathPlan, Report


class Taps(NamedTuple):
    """A `Filter` in one library's arrays. Its terms may have a row for each path."""

    outputs: int
    spectrum: Array  # of the weights, padded to `transform_length`
    near: Sequence[Sequence[Array]]  # by residual normal, then by lag
    dense: Array | None = None


def transform_length(least: int) -> int:
    """Return an even FFT length of at least `least`, with small prime factors."""
    return 2 * int(fft.next_fast_len(-(-least // 2), real=True))


def taps_of(arrays: ArrayLibrary, process: Filter, dtype: str) -> Taps:
    """Put a filter on a device."""
    spectrum = fft.rfft(process.weights, transform_length(process.padded_length))
    return Taps(
        process.outputs,
        arrays.upload(spectrum, np.result_type(dtype, 1j).name),
        process.near.tolist(),
        arrays.upload(process.dense, dtype) if process.dense.size else None,
    )


def with_leading_zeros(xp: Any, values: Array, count: int = 1) -> Array:
    """Return rows with `count` zeros put in front."""
    if not count:
        return values
    return xp.concat([xp.zeros_like(values[..., :1])] * count + [values], axis=-1)


def filtered(xp: Any, taps: Taps, driver: Array, residual: Callable[[int], Array]) -> Array:
    """Return the Gaussian process at the ends of the last cells. See `Filter`.

    `residual` gives the residual normals of each index, for as many of the last cells as matter.
    """
    transforms = fft if isinstance(driver, np.ndarray) else xp.fft  # SciPy's beats NumPy's
    cells = driver.shape[1]
    length = 2 * (taps.spectrum.shape[-1] - 1)
    # The convolution (3.4) of the paper.
    convolved = transforms.irfft(transforms.rfft(driver, n=length) * taps.spectrum, n=length)
    process = convolved[:, cells - taps.outputs : cells]
    for index, by_lag in enumerate(taps.near):
        normals = residual(index)
        for lag, tap in enumerate(by_lag):
            end = normals.shape[1] - lag
            delayed = normals[:, max(end - taps.outputs, 0) : end]
            process = process + tap * with_leading_zeros(xp, delayed, max(taps.outputs - end, 0))
    return process if taps.dense is None else process + residual(0) @ taps.dense.mT


def lognormal_root_factors(
    xp: Any, vol_of_vol: Array, log_compensators: Array, process: Array
) -> Array:
    """Return sqrt(v / xi) of (M2)."""
    return xp.exp(log_compensators + process * vol_of_vol)


def root_factors_of(arrays: ArrayLibrary, plan: EulerPlan, index: int) -> Callable[[Array], Array]:
    """Return one scenario's map from the process on the grid to sqrt(v / xi)."""
    dtype = plan.stream.dtype
    tables = plan.tables
    if tables is None:
        compensators = arrays.upload(plan.log_compensators[index], dtype)
        vol_of_vol = float(plan.vol_of_vols[index])
        return partial(lognormal_root_factors, arrays.xp, vol_of_vol, compensators)
    reaches = arrays.upload(plan.reaches, dtype)
    return lambda process: look_up(arrays, tables[index], (process * reaches).mT)[0].mT


def spot_shocks(mix: tuple[Array, Array], driver: Array, orthogonal: Array) -> Array:
    """Return the normals behind the increments of Z, from the driver's and the orthogonal ones."""
    return mix[0] * driver + mix[1] * orthogonal


def log_spots(xp: Any, vols: Array, shocks: Array) -> Array:
    """Return log(S / forward) on the grid, by the Euler step of the paper's section 3.3."""
    return with_leading_zeros(xp, xp.cumulative_sum(vols * (shocks - vols / 2), axis=-1))


class Terms(NamedTuple):
    """All of a `PathPlan` but its filter, in one library's arrays."""

    root_factors: Callable[[Array], Array]
    cell_vols: Array
    mix: tuple[Array, Array]
    report: Report


def terms_of(arrays: ArrayLibrary, plan: PathPlan) -> Terms:
    """Put a plan on a device."""
    euler = plan.euler
    dtype = euler.stream.dtype
    points, *rows = plan.report
    return Terms(
        root_factors_of(arrays, euler, 0),
        arrays.upload(euler.cell_vols[0], dtype),
        euler.mix,
        Report(arrays.upload(points, "int64"), *(arrays.upload(row, plan.dtype) for row in rows)),
    )


@dataclass(frozen=True, eq=False)
class ArrayPaths:
    """The paths that some normals give. Each field of `Paths` is computed when it is read."""

    xp: Any
    terms: Terms
    #: Gives the normals of a `Component`, with shape (paths, steps).
    normals: Callable[[int], Array]
    #: Gives the filter's outputs, from the driver's normals.
    filtered: Callable[[Array], Array]

    @once
    def _driver(self) -> Array:
        return self.normals(Component.DRIVER)

    @once
    def _shocks(self) -> Array:
        return spot_shocks(self.terms.mix, self._driver, self.normals(Component.SPOT))

    @once
    def _process(self) -> Array:
        return with_leading_zeros(self.xp, self.filtered(self._driver))

    @once
    def _root_factors(self) -> Array:
        return self.terms.root_factors(self._process)

    def _reported(self, on_grid: Array) -> Array:
        """Return the kept times' columns, in the precision of the results."""
        xp = self.xp
        report = self.terms.report
        if report.points.shape[0] < on_grid.shape[1]:
            on_grid = xp.take(on_grid, report.points, axis=1)
        return xp.astype(on_grid, report.forwards.dtype, copy=False)

    @property
    def spot(self) -> Array:
        """S of (M1)."""
        report = self.terms.report
        vols = self._root_factors[:, :-1] * self.terms.cell_vols
        logs = self._reported(log_spots(self.xp, vols, self._shocks))
        return self.xp.exp(logs) * report.forwards + report.escrows

    @property
    def variance(self) -> Array:
        """The variance v of (M2)."""
        return self._reported(self._root_factors**2) * self.terms.report.forward_variances

    @property
    def volterra(self) -> Array:
        """Y of (M3)."""
        return self._reported(self._process) * self.terms.report.volterra_scale

    @property
    def dW(self) -> Array:
        """The increments of W."""
        return self._driver * self.terms.report.root_dt

    @property
    def dZ(self) -> Array:
        """The increments of Z."""
        return self._shocks * self.terms.report.root_dt
