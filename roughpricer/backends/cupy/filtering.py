"""The hybrid scheme's Gaussian process on a GPU: the paper's convolution (3.4), by cuFFT.

Work is only queued here; nothing waits for the device.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import fft

from roughpricer._arrays import Reals, round_up
from roughpricer.backends.cupy.device import Device
from roughpricer.numerics.stream import Component, Stream
from roughpricer.schemes.hybrid.filters import Filter


def _transform_length(process: Filter) -> int:
    """Return a length with small prime factors that holds whole groups of four normals."""
    return 4 * int(fft.next_fast_len(-(-process.padded_length // 4), real=True))


@lru_cache(maxsize=4)
def _uploaded(device: Device, process: Filter, dtype: str) -> tuple[Any, Any, Any]:
    """Return the weights' spectrum, the exact cells' weights and the exact scheme's factor."""
    # The inverse transform's scaling is folded in.
    spectrum = fft.rfft(process.weights, _transform_length(process), norm="forward")
    padding_rows = -len(process.dense) % 4
    return (
        device.upload(spectrum, np.result_type(dtype, 1j)),
        device.upload(process.near, dtype),
        device.upload(np.pad(process.dense.T, ((0, padding_rows), (0, 0))), dtype),
    )


def draw_normals(
    device: Device, stream: Stream, rows: range, component: int, steps: int, first_step: int = 0
) -> Any:
    """Return one component's normals, with each row padded by zeros to a multiple of 4."""
    out = device.cupy.empty((len(rows), round_up(steps, 4)), stream.dtype)
    unused = device.cupy.empty((0,), stream.dtype)
    device.launch(
        stream.dtype,
        "draw",
        threads=out.size // 4,
        traffic=out.size * np.dtype(stream.dtype).itemsize,
        seed=stream.seed,
        first=rows.start,
        batch=len(rows),
        component=component,
        first_quad=first_step // 4,
        cells=steps,
        length=out.shape[1],
        padded=out,
        **dict.fromkeys(("near", "sigma", "local"), unused),
        **dict.fromkeys(("residuals", "kappa", "scaled", "outputs"), 0),
    )
    return out


class FilterPipeline:
    """Draws batches of a filter's normals, and convolves them."""

    def __init__(self, device: Device, process: Filter, stream: Stream, batch: int) -> None:
        self.device = device
        self.process = process
        self.stream = stream
        self.batch = batch
        self.launch = partial(device.launch, stream.dtype)
        self.length = _transform_length(process)
        #: The bytes of one value for each sample.
        self.column_bytes = batch * np.dtype(stream.dtype).itemsize
        self.padded = device.cupy.empty((batch, self.length), stream.dtype)
        self._local = device.cupy.empty((batch, process.outputs), stream.dtype)
        self._spectrum, self._near, self._dense = _uploaded(device, process, stream.dtype)

    @staticmethod
    def sample_bytes(process: Filter, stream: Stream) -> int:
        """Return a sample's bytes: input, transform, output, cuFFT work area and small buffers."""
        values = 4 * _transform_length(process) + process.cells + 4 * process.outputs
        return values * np.dtype(stream.dtype).itemsize

    def parts(self, first: int, sigma: Reals | None = None) -> tuple[Any, Any]:
        """Return the two terms of the outputs, for the batch that starts at sample `first`.

        They are the driver's convolution, and the part of the exact cells that the driver does not
        explain.
        """
        device = self.device
        process = self.process
        local = self._local
        self.launch(
            "draw",
            threads=self.padded.size // 4,
            traffic=(self.length + process.outputs) * self.column_bytes,
            seed=self.stream.seed,
            first=first,
            batch=self.batch,
            component=Component.DRIVER,
            first_quad=-process.history // 4,
            cells=process.cells,
            length=self.length,
            near=self._near,
            residuals=process.near.shape[0],
            kappa=process.near.shape[1],
            sigma=self._near if sigma is None else device.upload(sigma, self.stream.dtype),
            scaled=0 if sigma is None else len(sigma),
            outputs=process.outputs,
            padded=self.padded,
            local=local,
        )
        if process.dense.size:
            rows = range(first, first + self.batch)
            extra = draw_normals(device, self.stream, rows, Component.RESIDUAL, process.outputs)
            with device.stage("matmul", 2 * process.outputs * self.column_bytes):
                local = device.cupy.matmul(extra, self._dense)
        return self._convolved(), local

    def _convolved(self) -> Any:
        device = self.device
        traffic = 2 * self.length * self.column_bytes
        with device.stage("rfft", traffic):
            transform = device.fft.rfft(self.padded)
        self.launch(
            "multiply",
            threads=transform.size,
            traffic=traffic,
            batch=self.batch,
            bins=transform.shape[1],
            spectrum=self._spectrum,
            transform=transform,
        )
        with device.stage("irfft", traffic):
            return device.fft.irfft(transform, self.length, norm="forward", overwrite_x=True)

    def outputs(self, first: int, sigma: Reals | None) -> Any:
        """Return the filter's outputs for the batch that starts at sample `first`."""
        convolved, local = self.parts(first, sigma)
        self.launch(
            "gather",
            threads=local.size,
            traffic=3 * self.process.outputs * self.column_bytes,
            batch=self.batch,
            cells=self.process.cells,
            length=self.length,
            outputs=self.process.outputs,
            convolved=convolved,
            local=local,
        )
        return local
