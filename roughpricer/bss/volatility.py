"""The user's sigma, as one value for each cell of a batch."""

from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats, Reals
from roughpricer.backends.batches import host_normals
from roughpricer.numerics.stream import Component, Stream
from roughpricer.schemes.device import Backend
from roughpricer.schemes.hybrid.filters import Filter


class Volatility:
    """A sigma that varies, given as an array or a function, on `lags` past cells and the steps."""

    def __init__(self, sigma: Any, process: Filter, lags: int, dt: float, paths: int) -> None:
        self._process = process
        self._dt = dt
        self._times = dt * np.arange(-lags, process.steps)
        self._times.setflags(write=False)
        self._function = sigma if callable(sigma) else None
        if self._function is None:
            self._array = self._checked("sigma", sigma, paths)

    def for_batch(self, backend: Backend, stream: Stream, batch: range) -> Reals:
        """Return sigma with shape (batch, the filter's cells)."""
        process = self._process
        cells = len(self._times)
        if self._function is None:
            values = self._array[batch.start : batch.stop]
        else:
            normals = (
                host_normals(backend, stream, batch, part, process.cells, -process.history)
                for part in (Component.DRIVER, Component.SPOT)
            )
            driver, orthogonal = (part[:, -cells:] * np.sqrt(self._dt) for part in normals)
            values = self._call(driver, orthogonal)
            if batch.start == 0:
                self._warn_of_foresight(values, driver, orthogonal)
        padded = np.zeros((len(batch), process.cells), stream.dtype)
        padded[:, -cells:] = values
        return padded

    def _call(self, driver: Floats, orthogonal: Floats) -> Floats:
        assert self._function is not None
        result = self._function(self._times, driver.copy(), orthogonal.copy())
        return self._checked("sigma(times, dw, dw_perp)", result, len(driver))

    def _warn_of_foresight(self, values: Floats, driver: Floats, orthogonal: Floats) -> None:
        """Warn if sigma reads its own cell's increment, as an unshifted cumulative sum does."""
        flipped = np.column_stack([driver[:, :-1], -driver[:, -1]])

        def is_unchanged(increments: Floats) -> bool:
            return np.allclose(self._call(increments, orthogonal), values, rtol=1e-7, atol=0)

        # The second call rules out a sigma that draws random numbers of its own.
        if not is_unchanged(flipped) and is_unchanged(driver):
            check.warn(
                "sigma[:, j] depends on dw[:, j], which lies ahead of it, and that gives the "
                "process a drift; use dw[:, :j] only, as np.cumsum(dw, axis=1) - dw does"
            )

    def _checked(self, name: str, values: Any, paths: int) -> Floats:
        cells = len(self._times)
        try:
            array = np.asarray(values, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise check.InputTypeError(
                f"{name} must be a number or an array of numbers, got {check.shown(values)}"
            ) from error
        # A further value, at the horizon, is allowed and ignored.
        shapes = [(*rows, size) for rows in ((), (1,), (paths,)) for size in (cells, cells + 1)]
        if array.ndim and array.shape not in shapes:
            raise check.InputError(
                f"{name} has shape {array.shape}; it needs a value for each cell from time "
                f"{self._times[0]:g}, so shape ({cells},) or ({paths}, {cells})"
            )
        if not np.isfinite(array).all():
            raise check.InputError(
                f"{name} holds {array[~np.isfinite(array)].flat[0]}; it must be finite"
            )
        return np.broadcast_to(array[..., :cells] if array.ndim else array, (paths, cells))
