"""The hybrid scheme's kernels: each path's I and Q, and Euler paths for contracts.

I and Q are the integrals of sqrt(v) dW and of v dt, equation (M4) of docs/method.md.
"""

from typing import NamedTuple

from roughpricer.backends.numba.compiling import kernel
from roughpricer.backends.numba.functions import exp2_pair, look_up_pair
from roughpricer.backends.numba.gaussian import RecursiveFilter, SampleVector
from roughpricer.backends.numba.vectors import FLOAT64, LANES, Array, Rows, Value, Variable, loop
from roughpricer.numerics.stream import Component

#: Steps summed in working precision before they are added in float64. All strides divide it.
CHUNK = 64


class Scenarios(NamedTuple):
    """A plan's scenarios, and a buffer for one chunk of steps."""

    mix: Array  # the weights of the driver and of the orthogonal noise in the spot's noise
    strides: Array
    vol_of_vols: Array  # scaled for powers of 2
    compensators: Array
    cell_vols: Array
    cell_variances: Array  # by level: at a coarse cell's first step, the sum over that cell
    chunk: Array
    reaches: Array
    tables: Array  # under a link; else it has one axis, and is empty

    def root_factors(self, index: Value | int, step: Value, process: Value) -> list[Value]:
        """Return sqrt(v / xi) on a path and on its mirror image."""
        if len(self.tables.shape) > 1:
            pair = look_up_pair(self.tables[index, step], process * self.reaches[step], 1)
            return [factor for (factor,) in pair]
        compensator = self.compensators[index, step]
        return [power * compensator for power in exp2_pair(process * self.vol_of_vols[index])]


class Totals(NamedTuple):
    """The arrays that kernels add I and Q to, and from which `Integrals` are made."""

    integrals: Array  # (scenarios, levels, I or Q, pair, samples)
    driver_ends: Array  # (samples,)


class Bridge(NamedTuple):
    """The arrays of `Observations`, and a buffer for the normals that they draw."""

    starts: Array
    pulls: Array
    stds: Array
    draws: Array
    draw_count: Value
    normals: Array


class PathArrays(NamedTuple):
    """The arrays of `Trajectories`."""

    log_spot: Array
    variance: Array
    running: Array


def spot_noise(scheme: RecursiveFilter, scenarios: Scenarios, vector: SampleVector) -> Rows:
    """Draw the normals behind the increments of Z, into the filter's `extra` buffer."""
    shocks = scheme.extra
    shared = scenarios.mix[0]
    orthogonal = scenarios.mix[1]
    vector.draw(shocks, Component.SPOT, scheme.steps)
    for step in loop(0, scheme.steps):
        shocks[step] = scheme.driver[step] * shared + shocks[step] * orthogonal
    return shocks


class _Sums:
    """I and Q of each path of a sample, over part of one chunk."""

    def __init__(self, zeros: Value, paths_per_sample: int) -> None:
        self._by_path = [(Variable(zeros), Variable(zeros)) for _ in range(paths_per_sample)]

    def add(self, factors: list[Value], shock: Value, cell_variance: Value) -> None:
        for antithetic, (noise, variance) in enumerate(self._by_path):
            move = factors[antithetic] * shock
            noise.value = noise.value - move if antithetic else noise.value + move
            variance.value += factors[antithetic] * factors[antithetic] * cell_variance

    def flush(self, out: Array, column: Value) -> None:
        for antithetic, pair in enumerate(self._by_path):
            for part, total in enumerate(pair):
                row = out[part, antithetic]
                row.store(column, row.load(column) + total.value.to(FLOAT64))


def _integrate(
    scheme: RecursiveFilter,
    scenarios: Scenarios,
    shocks: Rows,
    out: Totals,
    column: Value,
    paths_per_sample: int,
) -> None:
    """Add a vector's I and Q to the totals, and write its end points."""
    totals = out.integrals
    ends = out.driver_ends
    zeros = scenarios.chunk.zeros()
    held = [Rows(scenarios.chunk[antithetic]) for antithetic in range(paths_per_sample)]
    running = Rows(scenarios.chunk[2])
    end = Variable(zeros)
    for step in loop(0, scheme.steps):
        end.value += shocks[step]
    ends.store(column, end.value.to(FLOAT64) / scheme.steps.to(FLOAT64).call("sqrt"))

    for start in loop(0, scheme.steps, CHUNK):
        length = (scheme.steps - start).at_most(CHUNK)
        for index in loop(0, totals.shape[0]):
            sums = _Sums(zeros, paths_per_sample)
            moved = Variable(zeros)
            for offset in loop(0, length):
                step = start + offset
                factors = scenarios.root_factors(index, step, scheme.process[step])
                shock = shocks[step] * scenarios.cell_vols[index, step]
                sums.add(factors, shock, scenarios.cell_variances[index, 0, step])
                moved.value += shock
                running[offset + 1] = moved.value
                for antithetic in range(paths_per_sample):
                    held[antithetic][offset] = factors[antithetic]
            sums.flush(totals[index, 0], column)

            # Coarser levels reuse the chunk's factors, and difference its running sum of shocks.
            for level in loop(1, scenarios.strides.shape[0]):
                sums = _Sums(zeros, paths_per_sample)
                stride = scenarios.strides[level]
                for offset in loop(0, length, stride):
                    shock = running[(offset + stride).at_most(length)] - running[offset]
                    cell_variance = scenarios.cell_variances[index, level, start + offset]
                    sums.add([rows[offset] for rows in held], shock, cell_variance)
                sums.flush(totals[index, level], column)


@kernel
def integrals(
    seed: Value,
    first: Value,
    count: Value,
    scheme: RecursiveFilter,
    scenarios: Scenarios,
    totals: Totals,
    *,
    conditional: bool,
) -> None:
    """Simulate `count` samples, rounded up to whole vectors, and keep their I and Q."""
    for column in loop(0, count, LANES):
        vector = SampleVector(seed, first + column)
        scheme.run(vector)
        shocks = scheme.driver if conditional else spot_noise(scheme, scenarios, vector)
        _integrate(scheme, scenarios, shocks, totals, column, 2 if conditional else 1)


@kernel
def trajectories(
    seed: Value,
    first: Value,
    count: Value,
    scheme: RecursiveFilter,
    scenarios: Scenarios,
    totals: Totals,
    bridge: Bridge,
    paths: PathArrays,
    *,
    conditional: bool,
    with_variance: bool,
    with_integrals: bool,
) -> None:
    """Simulate as `integrals` does, and write the first scenario's Euler paths too."""
    paths_per_sample = 2 if conditional else 1
    log_spots, variances, running = paths
    # A stride is a power of two, so this mask rounds a step down to the start of its coarse cell.
    mask = -scenarios.strides[scenarios.strides.shape[0] - 1]
    bridge_normals = Rows(bridge.normals)
    zeros = log_spots.zeros()

    def root_factors(step: Value, column: Value) -> list[Value]:
        """Return sqrt(v / xi) on the sample's paths, and write v / xi if it is wanted."""
        start = step & mask
        factors = scenarios.root_factors(0, start, scheme.process[start])[:paths_per_sample]
        for antithetic, factor in enumerate(factors if with_variance else []):
            variances[step, antithetic].store(column, factor * factor)
        return factors

    for column in loop(0, count, LANES):
        vector = SampleVector(seed, first + column)
        scheme.run(vector)
        shocks = spot_noise(scheme, scenarios, vector)
        vector.draw(bridge_normals, Component.BRIDGE, bridge.draw_count)
        integrator = scheme.driver if conditional else shocks
        _integrate(scheme, scenarios, integrator, totals, column, paths_per_sample)

        # The log spot, then I and Q, each on every path of the sample.
        outputs = [log_spots, *([running[0], running[1]] if with_integrals else [])]
        tracks = [
            (out, antithetic, Variable(zeros))
            for out in outputs
            for antithetic in range(paths_per_sample)
        ]
        for out, antithetic, _ in tracks:
            out[0, antithetic].store(column, zeros)
        for step in loop(0, scheme.steps):
            vols = [factor * scenarios.cell_vols[0, step] for factor in root_factors(step, column)]
            signed = [-vol if antithetic else vol for antithetic, vol in enumerate(vols)]
            # The Euler step of the paper's section 3.3.
            moves = [move * shocks[step] - move * move * 0.5 for move in signed]
            moves += [move * integrator[step] for move in signed] + [vol * vol for vol in vols]
            ends = [track.value + move for (*_, track), move in zip(tracks, moves, strict=False)]
            # The Brownian bridge to each time that is observed in this cell.
            for row in loop(bridge.starts[step], bridge.starts[step + 1]):
                bridge_noise = bridge_normals[bridge.draws[row]] * bridge.stds[row]
                for (out, antithetic, track), end in zip(tracks, ends, strict=True):
                    value = end + (track.value - end) * bridge.pulls[row]
                    if out is log_spots:
                        value += signed[antithetic] * bridge_noise
                    track.value = value
                    out[row, antithetic].store(column, track.value)
            for (*_, track), end in zip(tracks, ends, strict=True):
                track.value = end
        root_factors(scheme.steps, column)  # for the variance at the last grid point
