"""The averaged scheme on a GPU: scenarios and levels are axes of a few large launches."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer.backends.cupy.device import Device
from roughpricer.model.black import otm_sign
from roughpricer.numerics.sobol import sobol_for
from roughpricer.numerics.stream import Stream
from roughpricer.schemes.averaged.arrays import PathSums
from roughpricer.schemes.averaged.plan import AveragedPlan
from roughpricer.statistics.moments import Layout, block_moments


def sobol_normals(device: Device, stream: Stream, coordinates: Ints, samples: range) -> Array:
    """Return `sobol.normals` by a kernel: standard normals with shape (coordinates, samples)."""
    sobol = sobol_for(stream.seed, coordinates, samples)
    numbers = device.upload(np.concatenate([sobol.shifts[None], sobol.directions]), "uint32")
    out = device.cupy.empty((len(coordinates), len(samples)), stream.dtype)
    sizes = {"first": samples.start, "count": len(samples), "coordinates": len(coordinates)}
    device.launch(stream.dtype, "sobol_normals", out.size, 0, **sizes, numbers=numbers, out=out)
    return out


class DevicePlan:
    """An `AveragedPlan` on the device, with the cells of all its levels laid end to end."""

    def __init__(self, device: Device, plan: AveragedPlan) -> None:
        self._device = device
        levels = plan.levels
        dtype = plan.stream.dtype
        self._stream = plan.stream
        self._coordinates = plan.coordinates
        self._regressors = plan.regressors
        self._starts = np.cumsum([0, *(level.grid.cells for level in levels)])
        bridges = [
            np.pad(level.grid.bridge_matrix, ((0, 0), (0, plan.steps - level.grid.cells)))
            for level in levels
        ]
        # The weights are put on the bridge's normals, so that one product serves every level.
        weights = [level.weights @ bridge for level, bridge in zip(levels, bridges, strict=True)]
        matrices = np.concatenate([np.vstack(bridges)[None], np.concatenate(weights, axis=1)])
        self._matrix = device.upload(matrices.reshape(-1, plan.steps), dtype)
        coefficients = np.concatenate(
            [np.stack(level.coefficients, axis=-1) for level in levels], axis=1
        )
        constants = np.column_stack([plan.vol_of_vols, plan.rhos, plan.mean_variances])
        tables = [level.tables for level in levels if level.tables is not None]
        self._arguments: dict[str, Any] = {
            "cells": self._starts[-1],
            "scenarios": plan.scenarios,
            "convolutions": device.upload(plan.convolutions, "int64"),
            "coefficients": device.upload(coefficients, dtype),
            "constants": device.upload(constants, dtype),
            "linked": bool(tables),
            "table_sets": device.upload(plan.table_sets if tables else [0], "int64"),
            "tables": device.upload(np.concatenate(tables, axis=1) if tables else [0], dtype),
        }

    def sample_bytes(self, strikes: int) -> int:
        """Return about the memory that `option_moments` needs for each sample."""
        variables = self._regressors + (strikes + 1) * (len(self._starts) - 1)
        return int(16 * self._matrix.shape[0] + 24 * self._arguments["scenarios"] * variables)

    def _launch(self, kernel: str, periods: Sequence[Ints], samples: range, **more: Any) -> None:
        """Draw the Gaussian process, and launch a kernel on each scenario, period and sample."""
        device = self._device
        cells = int(self._starts[-1])
        spans: list[tuple[int, ...]] = []
        for start, edges in zip(self._starts, periods, strict=False):
            first = len(spans)
            spans += [(*ends, first, len(edges) - 1) for ends in pairwise(start + edges)]
        normals = sobol_normals(device, self._stream, self._coordinates, samples)
        gaussians = self._matrix @ normals
        device.launch(
            self._stream.dtype,
            kernel,
            self._arguments["scenarios"] * len(spans) * len(samples),
            0,
            count=len(samples),
            span_count=len(spans),
            spans=device.upload(spans, "int64"),
            normals=normals,
            increments=gaussians[:cells, :],
            processes=gaussians[cells:, :],
            **self._arguments,
            **more,
        )

    def period_sums(self, periods: Sequence[Ints], samples: range) -> list[Array]:
        """See `Backend.period_sums`."""
        scenarios = self._arguments["scenarios"]
        sums = len(PathSums._fields)
        ends = np.cumsum([0, *(len(edges) - 1 for edges in periods)]).tolist()
        out = self._device.cupy.empty(
            (ends[-1], scenarios * sums * 2 * len(samples)), self._stream.dtype
        )
        self._launch("period_sums", periods, samples, out=out)
        shape = (scenarios, sums, -1, 2, len(samples))
        xp = self._device.arrays.xp
        return [xp.reshape(out[first:stop, :], shape) for first, stop in pairwise(ends)]

    def option_moments(self, log_strikes: Floats, samples: range, block: int) -> Floats:
        """See `Backend.averaged_moments`."""
        device = self._device
        scenarios, strikes = log_strikes.shape
        levels = len(self._starts) - 1
        terms = np.stack([np.exp(log_strikes), log_strikes, otm_sign(log_strikes)], axis=-1)
        out = device.cupy.empty(
            (scenarios, self._regressors + (strikes + 1) * levels, len(samples)), "float64"
        )
        whole = [np.array([0, cells]) for cells in np.diff(self._starts)]
        options = device.upload(terms, self._stream.dtype)
        self._launch(
            "option_variables",
            whole,
            samples,
            levels=levels,
            strikes=strikes,
            options=options,
            out=out,
        )
        return device.arrays.download(
            block_moments(device.arrays, out, Layout(self._regressors), block)
        )
