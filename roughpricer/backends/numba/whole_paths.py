"""Kernels that write arrays with a row for each path: normals, and the fields of `ArrayPaths`.

A vector holds one time of many paths. So a few times are gathered in a *tile*, and transposed.
"""

from collections.abc import Callable
from typing import NamedTuple

from roughpricer.backends.numba.compiling import kernel
from roughpricer.backends.numba.functions import exp, squared_radius
from roughpricer.backends.numba.gaussian import RecursiveFilter, SampleVector
from roughpricer.backends.numba.paths import Scenarios, spot_noise
from roughpricer.backends.numba.vectors import (
    FLOAT32,
    FLOAT64,
    LANES,
    Array,
    Rows,
    Value,
    Variable,
    loop,
    when,
)
from roughpricer.numerics.stream import Component
from roughpricer.schemes.hybrid.plan import Report

#: The times in a tile: as many vectors as the registers hold.
TILE = 8
#: The values in a cache line.
_LINE_VALUES = {FLOAT32: 16, FLOAT64: 8}


class Scratch(NamedTuple):
    """One thread's buffers."""

    filter_buffers: Array
    log_spots: Array  # on the grid; the first row stays 0
    tile: Array


class Fields(NamedTuple):
    """The outputs, of shape (paths, columns). One that is not wanted has no columns."""

    spot: Array
    variance: Array
    volterra: Array
    dW: Array
    dZ: Array


def _write(out: Array, first: Value, tile: Rows, column: Callable[[Value], Value]) -> None:
    """Fill a vector's rows of `out`, from `first` on. `column` gives the vector of each column."""
    lanes = (out.shape[0] - first).at_most(LANES)
    columns = out.shape[1]
    width = columns.at_most(TILE)
    missing = LANES * TILE - lanes * width
    for start in loop(0, columns, TILE):
        start = start.at_most(columns - width)  # the last tile overlaps the one before
        for at in loop(0, width):
            tile[at] = column(start + at).to(out.kind)
            # The processor cannot foresee writes that leap rows, so fetch the next vector's.
            for line in range(0, LANES, _LINE_VALUES[out.kind]):
                out[first].prefetch((columns + start + at) * LANES + line)
        with when(missing < 1):  # a full tile is transposed in registers
            out[first].scatter(start, columns, [tile[at] for at in range(TILE)])
        with when(-missing < 0):  # a ragged one is copied number by number
            for lane in loop(0, lanes):
                for at in loop(0, width):
                    out[first + lane][start + at] = tile.array[at * LANES + lane]


@kernel
def normals(
    seed: Value, first: Value, component: Value, first_quad: Value, scratch: Array, out: Array
) -> None:
    """Fill `out` with normals from step 4 * `first_quad` on.

    `scratch` holds a tile, and then a vector of paths.
    """
    tile = Rows(scratch)
    drawn = Rows(scratch, TILE)
    for row in loop(0, out.shape[0], LANES):
        SampleVector(seed, first + row).draw(drawn, component, out.shape[1], first_quad)
        _write(out, row, tile, drawn.__getitem__)


def _take_euler_steps(
    scheme: RecursiveFilter, scenarios: Scenarios, shocks: Rows, log_spots: Rows
) -> None:
    log_spot = Variable(scheme.buffers.zeros())
    for step in loop(0, scheme.steps):
        factor = scenarios.root_factors(0, step, scheme.process[step])[0]
        vol = factor * scenarios.cell_vols[0, step]
        log_spot.value += vol * shocks[step] - vol * vol * 0.5
        log_spots[step + 1] = log_spot.value


@kernel
def whole_paths(
    seed: Value,
    first: Value,
    count: Value,
    scheme: RecursiveFilter,
    scenarios: Scenarios,
    report: Report,
    scratch: Scratch,
    out: Fields,
) -> None:
    """Simulate `count` paths, and write their fields. Each thread needs its own `scratch`."""
    scheme = scheme._replace(buffers=scratch.filter_buffers)
    tile = Rows(scratch.tile)
    log_spots = Rows(scratch.log_spots)
    kind = scratch.tile.kind

    def spot(column: Value) -> Value:
        log_spot = log_spots[report.points[column]].to(kind)
        # The polynomial behind `exp` may miss 1 by a rounding, and paths start at the very spot.
        ratio = (-report.points[column] < 0).select(exp(log_spot), 1)
        spots: Value = ratio * report.forwards[column] + report.escrows[column]
        return spots

    def variance(column: Value) -> Value:
        point = report.points[column]
        factor = scenarios.root_factors(0, point, scheme.process[point])[0]
        variances: Value = (factor * factor).to(kind) * report.forward_variances[column]
        return variances

    def volterra(column: Value) -> Value:
        values: Value = scheme.process[report.points[column]].to(kind) * report.volterra_scale[0]
        return values

    def increments(normals: Rows) -> Callable[[Value], Value]:
        return lambda column: normals[column].to(kind) * report.root_dt[0]

    for row in loop(0, count, LANES):
        vector = SampleVector(seed, first + row)
        scheme.run(vector)
        _write(out.variance, row, tile, variance)
        _write(out.volterra, row, tile, volterra)
        _write(out.dW, row, tile, increments(scheme.driver))
        with when(-(out.spot.shape[1] + out.dZ.shape[1]) < 0):  # if either is wanted
            shocks = spot_noise(scheme, scenarios, vector)
            _write(out.dZ, row, tile, increments(shocks))
            _take_euler_steps(scheme, scenarios, shocks, log_spots)
            _write(out.spot, row, tile, spot)


@kernel
def exponentials(seed: Value, first: Value, out: Array) -> None:
    """Fill `out[cell, sample]`, for whole pairs of cells. See `Backend.exponentials`."""
    for pair in loop(0, out.shape[0], 2):
        for sample in loop(0, out.shape[1], LANES):
            words = SampleVector(seed, first + sample).words(Component.EXTREME, pair >> 1)
            for at in range(2):
                out[pair + at].store(sample, squared_radius(words[2 * at], out.kind) * 0.5)
