"""Kernels that simulate: normals, each path's I and Q, and Euler paths."""

from typing import Any, NamedTuple

from roughpricer.backends.numba.compiling import kernel
from roughpricer.backends.numba.functions import exp2_pair
from roughpricer.backends.numba.gaussian import Scheme, Tile
from roughpricer.backends.numba.tracing import FLOAT64, LANES, Array, Rows, Value, Variable, loop
from roughpricer.backends.stream import Component

#: Steps summed in working precision before they are added in float64. All strides divide it.
CHUNK = 64


class Slices(NamedTuple):
    """A plan's slices, with loadings in base 2, and a buffer for one chunk of steps."""

    rho: Array
    strides: Array
    loadings: Array
    compensators: Array
    cell_vols: Array
    cell_variances: Array  # by level: at a coarse cell's first step, the sum over that cell
    chunk: Array

    def root_factors(self, index: Value | int, step: Value, process: Value) -> list[Value]:
        """Return sqrt(v / xi) on a path and on its mirror image."""
        compensator = self.compensators[index, step]
        return [power * compensator for power in exp2_pair(process * self.loadings[index])]


def _spot_noise(scheme: Scheme, slices: Slices, tile: Tile) -> Rows:
    shocks, shared, own = scheme.extra, slices.rho[0], slices.rho[1]
    tile.draw(shocks, Component.SPOT, scheme.steps)
    for step in loop(0, scheme.steps):
        shocks[step] = scheme.driver[step] * shared + shocks[step] * own
    return shocks


class _Sums:
    """I and Q of each side, over part of one chunk."""

    def __init__(self, zeros: Value, sides: int) -> None:
        self._sides = [(Variable(zeros), Variable(zeros)) for _ in range(sides)]

    def add(self, factors: list[Value], shock: Value, cell_variance: Value) -> None:
        for side, (noise, variance) in enumerate(self._sides):
            move = factors[side] * shock
            noise.value = noise.value - move if side else noise.value + move
            variance.value += factors[side] * factors[side] * cell_variance

    def flush(self, out: Array, column: Value) -> None:
        for side, pair in enumerate(self._sides):
            for part, total in enumerate(pair):
                row = out[part, side]
                row.store(column, row.load(column) + total.value.to(FLOAT64))


def _integrate(
    scheme: Scheme, slices: Slices, shocks: Rows, outs: list[Array], column: Value, sides: int
) -> None:
    """Add a tile's I and Q to `totals[slice, level, 0 or 1, side]`, and write its end points."""
    totals, ends = outs
    zeros = slices.chunk.zeros()
    held = [Rows(slices.chunk[side]) for side in range(sides)]
    running = Rows(slices.chunk[2])
    end = Variable(zeros)
    for step in loop(0, scheme.steps):
        end.value += shocks[step]
    ends.store(column, end.value.to(FLOAT64) / scheme.steps.to(FLOAT64).call("sqrt"))

    for start in loop(0, scheme.steps, CHUNK):
        length = (scheme.steps - start).at_most(CHUNK)
        for index in loop(0, totals.shape[0]):
            sums, moved = _Sums(zeros, sides), Variable(zeros)
            for offset in loop(0, length):
                step = start + offset
                factors = slices.root_factors(index, step, scheme.process[step])
                shock = shocks[step] * slices.cell_vols[index, step]
                sums.add(factors, shock, slices.cell_variances[index, 0, step])
                moved.value += shock
                running[offset + 1] = moved.value
                for side in range(sides):
                    held[side][offset] = factors[side]
            sums.flush(totals[index, 0], column)

            for level in loop(1, slices.strides.shape[0]):
                sums, stride = _Sums(zeros, sides), slices.strides[level]
                for offset in loop(0, length, stride):
                    shock = running[(offset + stride).at_most(length)] - running[offset]
                    cell_variance = slices.cell_variances[index, level, start + offset]
                    sums.add([rows[offset] for rows in held], shock, cell_variance)
                sums.flush(totals[index, level], column)


@kernel
def normals(seed: Value, first: Value, place: list[Value], out: Array) -> None:
    """Fill `out[tile]` with rows of normals. `place` is (component, first quad, steps)."""
    component, first_quad, steps = place
    for index in loop(0, out.shape[0]):
        Tile(seed, first + index * LANES).draw(Rows(out[index]), component, steps, first_quad)


@kernel
def integrals(
    seed: Value,
    first: Value,
    count: Value,
    scheme_parts: list[Any],
    slice_parts: list[Array],
    outs: list[Array],
    *,
    conditional: bool,
) -> None:
    """Simulate `count` samples, rounded up to whole tiles, and keep their I and Q."""
    scheme, slices = Scheme(*scheme_parts), Slices(*slice_parts)
    for column in loop(0, count, LANES):
        tile = Tile(seed, first + column)
        scheme.run(tile)
        shocks = scheme.driver if conditional else _spot_noise(scheme, slices, tile)
        _integrate(scheme, slices, shocks, outs, column, 2 if conditional else 1)


@kernel
def trajectories(
    seed: Value,
    first: Value,
    count: Value,
    scheme_parts: list[Any],
    slice_parts: list[Array],
    outs: list[Array],
    observations: list[Any],
    path_outs: list[Array],
    *,
    conditional: bool,
    with_variance: bool,
    with_integrals: bool,
) -> None:
    """Simulate as `integrals` does, and write the first slice's Euler paths too."""
    scheme, slices, sides = Scheme(*scheme_parts), Slices(*slice_parts), 2 if conditional else 1
    starts, pulls, spreads, draws, bridge_draws, bridge_buffer = observations
    log_spots, variances, running = path_outs
    held = -slices.strides[slices.strides.shape[0] - 1]  # as a mask, it finds a coarse cell's start
    bridge, zeros = Rows(bridge_buffer), log_spots.zeros()

    def root_factors(step: Value, column: Value) -> list[Value]:
        factors = slices.root_factors(0, step & held, scheme.process[step & held])[:sides]
        for side, factor in enumerate(factors if with_variance else []):
            variances[step, side].store(column, factor * factor)
        return factors

    for column in loop(0, count, LANES):
        tile = Tile(seed, first + column)
        scheme.run(tile)
        shocks = _spot_noise(scheme, slices, tile)
        tile.draw(bridge, Component.BRIDGE, bridge_draws)
        integrator = scheme.driver if conditional else shocks
        _integrate(scheme, slices, integrator, outs, column, sides)

        # The log spot, then I and Q, each for every side.
        outputs = [log_spots, *([running[0], running[1]] if with_integrals else [])]
        tracks = [(out, side, Variable(zeros)) for out in outputs for side in range(sides)]
        for out, side, _ in tracks:
            out[0, side].store(column, zeros)
        for step in loop(0, scheme.steps):
            vols = [factor * slices.cell_vols[0, step] for factor in root_factors(step, column)]
            signed = [-vol if side else vol for side, vol in enumerate(vols)]
            # The Euler step.
            moves = [move * shocks[step] - move * move * 0.5 for move in signed]
            moves += [move * integrator[step] for move in signed] + [vol * vol for vol in vols]
            ends = [track.value + move for (*_, track), move in zip(tracks, moves, strict=False)]
            for row in loop(starts[step], starts[step + 1]):
                wobble = bridge[draws[row]] * spreads[row]
                for (out, side, track), end in zip(tracks, ends, strict=True):
                    value = end + (track.value - end) * pulls[row]
                    track.value = value + signed[side] * wobble if out is log_spots else value
                    out[row, side].store(column, track.value)
            for (*_, track), end in zip(tracks, ends, strict=True):
                track.value = end
        root_factors(scheme.steps, column)
